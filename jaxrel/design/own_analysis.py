"""A constraint on the result of the user's own analysis, such as a pf after inspection."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxrel.design.by_sis import SisAnalysis
from jaxrel.design.index import Index
from jaxrel.design.parameters import traced_limit_state
from jaxrel.result import Result


class OwnAnalysis(SisAnalysis):
    """By ``Constraint(analysis=)`` and its ``jax.grad``, and checked by it with another key."""

    def check(self, key: jax.Array, x: np.ndarray, index: Index, share: float) -> Result:
        return self._answer(key, self.problem(x), self.space.design(x))

    def _at(self, x: np.ndarray) -> Result:
        return self._answer(self.key, self.problem(x), self.space.design(x))

    def _gradient(self, x: np.ndarray, result: Result) -> np.ndarray:
        def beta(design: Any) -> jax.Array:
            # It says so, if make_problem cannot be traced.
            traced_limit_state(self.constraint, design)
            return self._answer(self.key, self.constraint.problem(design), design).beta

        return self.space.slopes(jax.grad(beta)(self.space.design(x)))

    def _noise(self, result: Result) -> float:
        """An approximation has none."""
        return float(np.nan_to_num(super()._noise(result), nan=1e-4))

    def _answer(self, key: jax.Array, problem: Any, design: Any) -> Result:
        result = self._run(self._checked, key, problem, design)
        if np.ndim(result.log_pf) == 0:
            return result
        worst = int(np.argmax(np.asarray(jax.lax.stop_gradient(result.log_pf))))
        own = {field.name: getattr(result, field.name) for field in dataclasses.fields(Result)}
        return Result(**own | {n: own[n][worst] for n in ("log_pf", "cov", "dof", "resolution")})

    def _checked(self, *arguments: Any) -> Result:
        result = self.constraint.analysis(*arguments)  # type: ignore[misc]
        if not isinstance(result, Result) or np.ndim(result.code):
            raise TypeError(f"analysis must return one estimate of pf, not {type(result).__name__}")
        return result
