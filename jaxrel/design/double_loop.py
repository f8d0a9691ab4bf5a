"""The double loop: a whole analysis of the real limit state at each design."""

import abc
import dataclasses
import functools

import numpy as np

from jaxrel.design.analysis import Analysis, beta_gradient
from jaxrel.design.cornell import Cornell
from jaxrel.design.index import Index
from jaxrel.design.parameters import limit_state_parameters, traced_limit_state
from jaxrel.gradients.attachment import NoDerivativeError
from jaxrel.model.base import ExternalModel
from jaxrel.model.problem import Problem
from jaxrel.result import Result

# Over one step of a difference, β changes by more only if that analysis failed.
_LARGEST_CHANGE = 3.0
# Past this, one slope by differences takes thousands of analyses.
_MOST_DIFFERENCED = 1000


@dataclasses.dataclass
class DoubleLoop(Analysis):
    """Analyses each design afresh, and takes the slope of β by autodiff or else by differences."""

    _last_cost: int = dataclasses.field(default=0, init=False)

    def __call__(self, x: np.ndarray, looseness: float) -> Index:
        result = self._at(x)
        if self._is_out_of_reach(result):
            return Index.idle(len(x))
        if not self._is_usable(result):
            return self._way_from(x, result)
        return self._index(x, result)

    def _index(self, x: np.ndarray, result: Result) -> Index:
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
    def _is_black_box(self) -> bool:
        return isinstance(self.problem(np.zeros(self.space.size)).g, ExternalModel)

    @functools.cached_property
    def _moves_a_black_box(self) -> bool:
        return self._is_black_box and bool(limit_state_parameters(self).any())

    def _slope(self, x: np.ndarray, result: Result) -> np.ndarray:
        note = "the slope of beta took differences in each design variable, as "
        if self._moves_a_black_box:
            self.notes["slope"] = note + "the design reaches a BlackBox"
        if "slope" not in self.notes:
            try:
                # Where g has no gradient at this one design, differences stand in only here.
                if np.isfinite(slope := self._gradient(x, result)).all():
                    return slope
            except NoDerivativeError as reason:
                self.notes["slope"] = note + str(reason)
        if len(x) > _MOST_DIFFERENCED:
            cause = self.notes.get("slope", note + "its gradient is not finite")
            raise NoDerivativeError(
                f"{cause}; that is allowed up to {_MOST_DIFFERENCED:,} design "
                f"variables, not {len(x):,}"
            )
        # The step grows with the noise, so that noise and curvature spoil the slope about equally.
        step = float(np.clip(self._noise(result) ** 0.5 / 3, 1e-4, 0.05))
        return self._differences(x, result, step)

    def _differences(self, x: np.ndarray, result: Result, step: float) -> np.ndarray:
        """From two more analyses for each variable."""
        here = float(result.beta)

        def beta(x: np.ndarray) -> float:
            return here + np.clip(float(self._at(x).beta) - here, -_LARGEST_CHANGE, _LARGEST_CHANGE)

        return np.nan_to_num(self.space.differences(beta, x, step))

    def _gradient(self, x: np.ndarray, result: Result) -> np.ndarray:
        limit_state_at = functools.partial(traced_limit_state, self.constraint)
        gradient = beta_gradient(result, limit_state_at, self.space.design(x), self.budget)
        return self.space.slopes(gradient)

    def _way_from(self, x: np.ndarray, unusable: Result) -> Index:
        """An index for a design at which the analysis gave none."""
        return self._cornell.guess(x, self.constraint.beta, lambda _: None)

    @property
    def _cornell(self) -> Cornell:
        traced = functools.partial(traced_limit_state, self.constraint)
        return Cornell(self.problem, self.space, self.budget, traced)
