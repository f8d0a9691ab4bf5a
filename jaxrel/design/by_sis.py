"""A design's β by sequential importance sampling."""

import dataclasses
import math

import jax
import numpy as np

from jaxrel.design.analysis import beta_error, sis_calls
from jaxrel.design.by_form import FormAnalysis
from jaxrel.design.double_loop import DoubleLoop
from jaxrel.design.index import INACTIVE, Index
from jaxrel.methods.sis import sis
from jaxrel.model.problem import Problem
from jaxrel.result import Result


@dataclasses.dataclass
class SisAnalysis(DoubleLoop):
    """By sequential importance sampling, and checked by it with another key."""

    def _analyse(self, problem: Problem) -> Result:
        return self._check(self.key, problem, rough=False)

    def _check(self, key: jax.Array, problem: Problem, rough: bool) -> Result:
        allowed = self.budget.allow(sis_calls(self.target_cov))
        return self._run(sis, key, problem, target_cov=self.target_cov, max_calls=allowed)

    def _noise(self, result: Result) -> float:
        return beta_error(result)

    def _way_from(self, x: np.ndarray, unusable: Result) -> Index:
        """FORM's index, which is on the scale of the true one, if it is on the same side of 0."""
        guide = FormAnalysis(self.key, self.constraint, self.space, self.target_cov, self.budget)
        index, sampled = guide(x, 0.0), float(unusable.beta)
        if not index.guessed and min(index.beta, sampled) > self.constraint.beta + INACTIVE:
            return index
        if index.guessed or (math.isfinite(index.beta) and index.beta * sampled > 0):
            return index._replace(guessed=True)
        return super()._way_from(x, unusable)
