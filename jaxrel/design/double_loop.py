"""The double loop: a whole analysis of the real limit state at each design, by SIS or by FORM."""

import abc
import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from jaxrel.design.analysis import (
    CORNELL_POINTS,
    Analysis,
    Index,
    beta_error,
    beta_gradient,
    cornell_index,
    sis_calls,
)
from jaxrel.design.parameters import limit_state_parameters, traced_limit_state
from jaxrel.gradients.attachment import NoDerivativeError
from jaxrel.methods.estimate import estimate
from jaxrel.methods.form import form
from jaxrel.methods.sis import sis
from jaxrel.model.base import ExternalModel
from jaxrel.model.problem import Problem
from jaxrel.result import Result
from jaxrel.search.geometry import is_single_precision
from jaxrel.search.look import POINTS
from jaxrel.status import Status

# Over one step of a difference, β changes by more only if that analysis failed.
_LARGEST_CHANGE = 3.0
# Past this, one slope by differences takes thousands of analyses.
_MOST_DIFFERENCED = 1000


@dataclasses.dataclass
class _DoubleLoop(Analysis):
    _last_cost: int = dataclasses.field(default=0, init=False)

    def __call__(self, x: np.ndarray, looseness: float) -> Index:
        result = self._at(x)
        if self._is_out_of_reach(result):
            return Index(math.inf, np.zeros(len(x)), 0.0)
        if not self._is_usable(result):
            return self._way_from(x, result)
        return Index(float(result.beta), self._slope(x, result), self._noise(result))

    @abc.abstractmethod
    def _analyse(self, problem: Problem) -> Result: ...

    @abc.abstractmethod
    def _noise(self, result: Result) -> float: ...

    def _at(self, x: np.ndarray) -> Result:
        self.budget.require(self._last_cost)
        result = self._analyse(self.problem(x))
        self._last_cost = int(result.tally.calls)
        return result

    @functools.cached_property
    def _moves_a_black_box(self) -> bool:
        is_black_box = isinstance(self.problem(np.zeros(self.space.size)).g, ExternalModel)
        return is_black_box and bool(limit_state_parameters(self).any())

    def _slope(self, x: np.ndarray, result: Result) -> np.ndarray:
        note = "the slope of beta took two more analyses a variable, as "
        if self._moves_a_black_box:
            self.notes["slope"] = note + "the design reaches a BlackBox"
        if "slope" not in self.notes:
            try:
                return self._gradient(x, result)
            except NoDerivativeError as reason:
                self.notes["slope"] = note + str(reason)
        if len(x) > _MOST_DIFFERENCED:
            raise NoDerivativeError(
                f"{self.notes['slope']}; that is allowed up to {_MOST_DIFFERENCED:,} design "
                f"variables, not {len(x):,}"
            )
        here = float(result.beta)

        def beta(x: np.ndarray) -> float:
            return here + np.clip(float(self._at(x).beta) - here, -_LARGEST_CHANGE, _LARGEST_CHANGE)

        # The step grows with the noise, so that noise and curvature spoil the slope about equally.
        step = float(np.clip(self._noise(result) ** 0.5 / 3, 1e-4, 0.05))
        return np.nan_to_num(self.space.differences(beta, x, step))

    def _gradient(self, x: np.ndarray, result: Result) -> np.ndarray:
        limit_state_at = functools.partial(traced_limit_state, self.constraint)
        return self.space.slopes(beta_gradient(result, limit_state_at, self.space.design(x)))

    def _way_from(self, x: np.ndarray, unusable: Result) -> Index:
        def index_at(x: np.ndarray) -> float:
            self.budget.require(CORNELL_POINTS)
            index, tally = cornell_index(self.problem(x))
            self.budget.count(tally)
            return index

        return self._guess(x, index_at)


class SisAnalysis(_DoubleLoop):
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
        index = guide(x, 0.0)
        if index.guessed or (math.isfinite(index.beta) and index.beta * float(unusable.beta) > 0):
            return index._replace(guessed=True)
        return super()._way_from(x, unusable)


@dataclasses.dataclass
class FormAnalysis(_DoubleLoop):
    """By FORM. The check samples, so it shows the error of the approximation."""

    look_around: bool | None = False
    """As for `form`. A check sees a nearer design point too, so the look can wait for it."""

    leeway = 2.0
    """Whoever chooses FORM accepts some error, and at β = 3 this is 0.2."""

    def learn(self, x: np.ndarray, check: Result, index: Index) -> bool:
        affordable = self.budget.remaining >= 2 * max(self._last_cost, POINTS)
        if self.look_around or self.confirms(check, index) or not affordable:
            return False
        self.look_around = True
        return float(self._at(x).beta) < index.beta - 3 * index.noise

    def _analyse(self, problem: Problem) -> Result:
        return self._run(form, problem, max_calls=self.budget.allow(), look_around=self.look_around)

    def _check(self, key: jax.Array, problem: Problem, rough: bool) -> Result:
        if isinstance(problem.g, ExternalModel):
            return self._meta_is(key, problem, rough)
        # It may fall back on subset simulation, which takes up to 50 times the calls of SIS.
        allowed = self.budget.allow(max(10**6, 10**4 / self.target_cov**2))
        own = {"target_cov": self._cov(rough), "max_calls": allowed, "minimise": "calls"}
        return self._run(estimate, key, problem, **own)

    def _is_out_of_reach(self, result: Result) -> bool:
        return result.status == Status.NO_FAILURE

    def _is_usable(self, result: Result) -> bool:
        return result.status == Status.CONVERGED and math.isfinite(result.beta)

    def _noise(self, result: Any) -> float:
        return form_noise(int(result.n_gradient_calls) > 0, result.noise)


def form_noise(exact: bool, scatter: Any) -> float:
    """What the search's tolerance leaves of β, or the scatter of g if that is more."""
    return max(1e-7 if exact and not is_single_precision() else 1e-4, 2 * float(scatter))
