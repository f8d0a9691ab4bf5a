"""A constraint's reliability index and its slope at any design, from the real limit state."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.design.constraint import Constraint
from jaxrel.design.influence import reaches_g
from jaxrel.design.space import Space
from jaxrel.errors import ConvergenceWarning
from jaxrel.estimators.active.meta_is import meta_is
from jaxrel.estimators.approximation.form import form
from jaxrel.estimators.approximation.geometry import generic_directions
from jaxrel.estimators.approximation.slopes import is_single_precision
from jaxrel.estimators.simulation.sis import sis
from jaxrel.estimators.simulation.subset import subset
from jaxrel.gradients.attachment import NoDerivativeError, attach
from jaxrel.gradients.rule import attach_gradient
from jaxrel.model.limit_state import LimitState, lower
from jaxrel.model.problem import Problem
from jaxrel.result import Result, Tally
from jaxrel.status import Status

SLACK = 1.0
"""A constraint this far above its target needs only a rough analysis."""

_CHECK_SHARE = 0.3
_LEAST_CALLS = 10
_MARGIN_POINTS = 32
_NEARLY_CERTAIN = -1.5
_ROUGH_COV = 0.3


class Index(NamedTuple):
    """β at a design, with its gradient in x and its standard error."""

    beta: float
    slope: np.ndarray
    noise: float
    guessed: bool = False
    """The analysis gave no usable β, and this one only shows the way."""


class BudgetSpentError(Exception):
    """A limit state has too few calls left for another analysis."""


class InvalidDesignError(Exception):
    """``make_problem`` refused a design; the refusal is the cause."""


def quietly(method: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
    """Run an analysis whose status the caller reads."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return method(*arguments, **options)


def calls_for(target_cov: float) -> int:
    """A budget for SIS, so that a design too safe to fail does not take the far larger default."""
    return int(np.clip(200 / target_cov**2, 10**6, 2**30))


def beta_error(result: Result) -> float:
    """The standard error of a sampled β."""
    beta = float(result.beta)
    return float(result.cov) * math.exp(float(result.log_pf) + beta**2 / 2) * math.sqrt(2 * math.pi)


def log_pf_slope(
    space: Space, x: np.ndarray, result: Any, make_problem: Callable[[Any], Problem]
) -> np.ndarray:
    """The gradient in x of the log pf of a finished analysis."""

    def log_pf(design: Any) -> jax.Array:
        limit_state = lower(make_problem(design))
        if result.failures is None:
            return attach(result, limit_state, type(result)._tangents).log_pf
        return attach_gradient(result, limit_state, "auto").log_pf

    return space.slopes(jax.grad(log_pf)(space.design(x)))


def beta_slope(result: Result, log_pf_slope: np.ndarray) -> np.ndarray:
    """∂β = −(pf / φ(β)) ∂ log pf."""
    exponent = float(result.log_pf) + float(result.beta) ** 2 / 2
    return -math.exp(exponent) * math.sqrt(2 * math.pi) * log_pf_slope


@jax.jit
def _margins(limit_state: LimitState) -> tuple[jax.Array, Tally]:
    half = generic_directions(_MARGIN_POINTS // 2, limit_state.dim)
    points, tally = limit_state.evaluate(jnp.vstack([half, -half]), Tally.empty(limit_state.dim))
    return points.value, tally


def cornell_index(problem: Problem) -> tuple[float, Tally]:
    """The mean of g over its deviation, at fixed points. It has a slope even where all fail."""
    limit_state = lower(problem)
    values, tally = _margins(limit_state)
    limit_state.model.release()
    limit_state.raise_if_halted(tally)
    finite = np.asarray(values, np.float64)[np.isfinite(values)]
    if finite.size == 0:
        return -_MARGIN_POINTS, tally
    return float(finite.mean() / (finite.std() or 1.0)), tally


class Analyst:
    """Analyses one constraint at design after design, with the same key, and counts the calls."""

    leeway = 1.05
    """How far over its target a pf may be before the check refutes the design."""

    def __init__(
        self, key: jax.Array, constraint: Constraint, space: Space, target_cov: float, budget: float
    ) -> None:
        self.key, self.constraint, self.space, self.target_cov = key, constraint, space, target_cov
        self.tally, self._budget = Tally.empty(0), budget
        self.reserved = _CHECK_SHARE * budget if math.isfinite(budget) else 0.0
        self._by_differences: bool | None = None
        self._last_cost = 0

    def __call__(self, x: np.ndarray, looseness: float) -> Index:
        """The index at x. An error of ``looseness`` in β will do, if that saves runs."""
        result = self._analysis(x)
        if self._is_out_of_reach(result):
            return Index(math.inf, np.zeros(len(x)), 0.0)
        if not self._is_usable(result):
            return self._way_from(x, result)
        return Index(float(result.beta), self._slope(x, result), self._noise(result))

    def check(self, key: jax.Array, x: np.ndarray, beta: float) -> Result:
        """An analysis at x that shares no random number with the optimisation."""
        self.reserved = 0.0
        rough = beta > self.constraint.beta + SLACK
        return self._counted(self._check(key, self.problem(x), rough))

    def learn(self, x: np.ndarray, check: Result, index: Index) -> bool:
        """Take in a check, and say whether the optimisation should resume."""
        return False

    def problem(self, x: np.ndarray) -> Problem:
        """The problem at x."""
        try:
            return self.constraint.problem(self.space.design(x))
        except ValueError as error:
            error.add_note(f"at the design {self.space.describe(x)}")
            raise InvalidDesignError from error

    @property
    def remaining(self) -> float:
        """The calls left, less those kept for the check."""
        return self._budget - self.reserved - int(self.tally.calls)

    def count(self, tally: Tally) -> None:
        """Add the calls of an analysis to the account."""
        own = self.tally.add(tally.calls, tally.reused, tally.gradients)
        self.tally = own._replace(nans=own.nans + tally.nans)

    def _run(self, problem: Problem) -> Result:
        return self._sis(self.key, problem)

    def _check(self, key: jax.Array, problem: Problem, rough: bool) -> Result:
        return self._sis(key, problem)

    def _sis(self, key: jax.Array, problem: Problem) -> Result:
        allowed = self._allowed(calls_for(self.target_cov))
        return quietly(sis, key, problem, target_cov=self.target_cov, max_calls=allowed)

    def _meta_is(self, key: jax.Array, problem: Problem, rough: bool, **options: Any) -> Result:
        allowed = self._allowed(100 + 10 * problem.inputs.dim if rough else 5000)
        settings = {"target_cov": self._cov(rough), "max_calls": allowed}
        return quietly(meta_is, key, problem, **settings, **options)

    def _cov(self, rough: bool) -> float:
        return max(_ROUGH_COV, self.target_cov) if rough else self.target_cov

    def _allowed(self, wanted: float) -> int:
        if self.remaining < _LEAST_CALLS:
            raise BudgetSpentError
        return int(min(wanted, self.remaining, 2**30))

    def _counted(self, result: Result) -> Result:
        self.count(result.tally)
        return result

    def _analysis(self, x: np.ndarray) -> Result:
        if self.remaining < self._last_cost:
            raise BudgetSpentError
        result = self._counted(self._run(self.problem(x)))
        self._last_cost = int(result.tally.calls)
        return result

    def _is_out_of_reach(self, result: Result) -> bool:
        """Whether pf is too small to estimate, and known to be under the target."""
        return not result.converged and float(result.interval()[1]) < self.constraint.pf / 10

    def _is_usable(self, result: Result) -> bool:
        lowest = min(_NEARLY_CERTAIN, self.constraint.beta - SLACK)
        return lowest < float(result.beta) < math.inf and float(result.cov) < 1

    def _noise(self, result: Result) -> float:
        return beta_error(result)

    def _slope(self, x: np.ndarray, result: Result) -> np.ndarray:
        if self._by_differences is None:
            opaque = not lower(self.problem(x)).model.differentiable
            self._by_differences = bool(
                opaque and reaches_g(self.constraint, self.space, self.count).any()
            )
        if not self._by_differences:
            try:
                slope = log_pf_slope(self.space, x, result, self.constraint.problem)
                return beta_slope(result, slope)
            except (NoDerivativeError, TypeError, ValueError):
                # g jumps, or make_problem cannot be traced; whole analyses still work.
                self._by_differences = True

        def beta(x: np.ndarray) -> float:
            return float(np.clip(self._analysis(x).beta, result.beta - 3, result.beta + 3))

        step = float(np.clip(self._noise(result) ** 0.5 / 3, 1e-4, 0.05))
        return np.nan_to_num(self.space.differences(beta, x, step))

    def _way_from(self, x: np.ndarray, unusable: Result) -> Index:
        """FORM's index, which is on the scale of the true one, if it is on the same side of 0."""
        guide = FormAnalyst(self.key, self.constraint, self.space, self.target_cov, self.remaining)
        guide.reserved = 0.0
        try:
            index = guide(x, 0.0)
        finally:
            self.count(guide.tally)
        if index.guessed or (math.isfinite(index.beta) and index.beta * float(unusable.beta) > 0):
            return index._replace(guessed=True)
        return self._guess(x, self._cornell_index)

    def _cornell_index(self, x: np.ndarray) -> float:
        if self.remaining < _MARGIN_POINTS:
            raise BudgetSpentError
        index, tally = cornell_index(self.problem(x))
        self.count(tally)
        return index

    def _guess(self, x: np.ndarray, index_at: Callable[[np.ndarray], float]) -> Index:
        return Index(index_at(x), self.space.differences(index_at, x, 1e-3), 0.0, guessed=True)


class FormAnalyst(Analyst):
    """By FORM. The check samples, so it shows the error of the approximation."""

    leeway = 2.0

    def _run(self, problem: Problem) -> Result:
        return quietly(form, problem, max_calls=self._allowed(math.inf))

    def _check(self, key: jax.Array, problem: Problem, rough: bool) -> Result:
        if lower(problem).model.differentiable:
            enough = self._allowed(max(10**6, 10**4 / self.target_cov**2))
            return quietly(subset, key, problem, target_cov=self._cov(rough), max_calls=enough)
        return self._meta_is(key, problem, rough)

    def _is_out_of_reach(self, result: Result) -> bool:
        return result.status == Status.NO_FAILURE

    def _way_from(self, x: np.ndarray, unusable: Result) -> Index:
        return self._guess(x, self._cornell_index)

    def _is_usable(self, result: Result) -> bool:
        return bool(result.converged) and math.isfinite(result.beta)

    def _noise(self, result: Result) -> float:
        exact = result.n_gradient_calls > 0 and not is_single_precision()
        return 1e-7 if exact else 1e-4
