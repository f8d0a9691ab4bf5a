"""What the optimiser asks of a reliability analysis: β and its slope at a design, and a check."""

import abc
import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from jaxrel import options
from jaxrel.active.experiment import wide_size
from jaxrel.design.budget import Budget
from jaxrel.design.constraint import Constraint
from jaxrel.design.space import Space
from jaxrel.errors import ConvergenceWarning
from jaxrel.gradients.rule import attach_gradient
from jaxrel.methods.meta_is import meta_is
from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import LimitState, lower
from jaxrel.model.problem import Problem
from jaxrel.result import Result
from jaxrel.runtime.compiling import is_staging
from jaxrel.runtime.tally import Tally
from jaxrel.search.geometry import generic_directions
from jaxrel.status import Status

INACTIVE = 1.0
"""A constraint whose β is this far above its target needs only a rough analysis."""
CORNELL_POINTS = 32
"""They give the deviation of g within a fifth, which is enough to show the way."""

# An inactive constraint's pf is a small fraction of its target, which even this error shows.
_ROUGH_COV = 0.5
# Below this β, over 93% of a sample fails, and its few safe points give no slope.
_NEARLY_CERTAIN = -1.5
# Cornell's index has no noise, so its differences need only clear single precision.
_CORNELL_STEP = 1e-3


class Index(NamedTuple):
    """The reliability index at a design, with its gradient in x and its standard error."""

    beta: float
    slope: np.ndarray
    noise: float
    guessed: bool = False
    """The analysis gave no usable β, and this one only shows the way."""


class InvalidDesignError(Exception):
    """``make_problem`` refused a design; the refusal is the cause."""


@dataclasses.dataclass
class Analysis(abc.ABC):
    """Analyses one constraint at design after design, with the same key."""

    key: jax.Array
    constraint: Constraint
    space: Space
    target_cov: float
    budget: Budget
    notes: dict[str, str] = dataclasses.field(default_factory=dict, kw_only=True)
    """What the user should know of how it went, by subject."""

    refines: ClassVar[bool] = False
    """Whether a rough β costs less, and the same design may get a better one later."""
    leeway: ClassVar[float] = 1.05
    """How far over its target a pf may be: the optimiser stops within a few errors of it."""

    @abc.abstractmethod
    def __call__(self, x: np.ndarray, looseness: float) -> Index:
        """The index at x. An error of ``looseness`` in β will do, if that saves runs."""

    @abc.abstractmethod
    def _check(self, key: jax.Array, problem: Problem, rough: bool) -> Result: ...

    def check(self, key: jax.Array, x: np.ndarray, index: Index) -> Result:
        """An analysis at x that shares no random number with the optimisation.

        It is rough for an inactive constraint, unless that leaves the target in doubt.
        """
        self.budget.reserved = 0.0
        rough = index.beta > self.constraint.beta + INACTIVE
        check = self._check(key, self.problem(x), rough)
        in_doubt = float(check.interval()[1]) > self.constraint.pf and float(check.pf) > 0
        if rough and in_doubt and float(check.cov) > self.target_cov:
            return self._check(jax.random.fold_in(key, 1), self.problem(x), rough=False)
        return check

    def confirms(self, check: Result, index: Index) -> bool:
        """A precise check must not refute the target, and an imprecise one must show it met."""
        if check.status == Status.NO_FAILURE and index.beta > self.constraint.beta + INACTIVE:
            return True
        # A sound design is refuted once in 2,000 checks.
        pf = check.interval(0.999)[0] if check.converged else check.interval()[1]
        return float(pf) <= self.leeway * self.constraint.pf

    def learn(self, x: np.ndarray, check: Result, index: Index) -> bool:
        """Take in a check, and say whether the optimisation should resume."""
        return False

    def problem(self, x: np.ndarray) -> Problem:
        """The problem at x."""
        try:
            return self.constraint.problem(self.space.design(x))
        except ValueError as error:
            design = self.space.describe(x)
            self.notes["refusal"] = f"the design {design} was refused, and avoided: {error}"
            error.add_note(f"at the design {design}")
            raise InvalidDesignError from error

    def _run(self, method: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
        result = quietly(method, *arguments, **options)
        self.budget.count(result.tally)
        return result

    def _meta_is(self, key: jax.Array, problem: Problem, rough: bool, **options: Any) -> Result:
        # A rough check gets an initial design and a few steps.
        usual = 5000 if self.budget.remaining == math.inf else math.inf
        allowed = self.budget.allow(3 * wide_size(problem.inputs.dim) if rough else usual)
        cov = self._cov(rough)
        return self._run(meta_is, key, problem, target_cov=cov, max_calls=allowed, **options)

    def _cov(self, rough: bool) -> float:
        return max(_ROUGH_COV, self.target_cov) if rough else self.target_cov

    def _is_out_of_reach(self, result: Result) -> bool:
        """Whether pf is too small to estimate, and known to be well under the target."""
        return not result.converged and float(result.interval()[1]) < self.constraint.pf / 10

    def _is_usable(self, result: Result) -> bool:
        lowest = min(_NEARLY_CERTAIN, self.constraint.beta - INACTIVE)
        return lowest < float(result.beta) < math.inf and float(result.cov) < 1

    def _guess(self, x: np.ndarray, index_at: Callable[[np.ndarray], float]) -> Index:
        return Index(index_at(x), self.space.differences(index_at, x, _CORNELL_STEP), 0.0, True)


def quietly(method: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
    """Run an analysis whose status the caller reads."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return method(*arguments, **options)


def require_eager(name: str, values: Any) -> None:
    """Refuse ``jit`` and ``vmap``, for a loop on the host."""
    if options.is_traced(values) or is_staging():
        raise TypeError(
            f"{name} is a loop on the host, and cannot run under jit or vmap: call it, or its "
            "jax.grad, outside them"
        )


def sis_calls(target_cov: float) -> int:
    """Ample for SIS, yet far less than its default, which a design too safe to fail would use."""
    return int(np.clip(200 / target_cov**2, 10**6, 2**30))


def mills_ratio(log_pf: Any, beta: Any) -> float:
    """pf / φ(β), which turns a change or an error of log pf into one of β."""
    return math.sqrt(2 * math.pi) * math.exp(float(log_pf) + float(beta) ** 2 / 2)


def beta_error(result: Result) -> float:
    """The standard error of a sampled β."""
    return float(result.cov) * mills_ratio(result.log_pf, result.beta)


def beta_gradient(result: Result, limit_state_at: Callable[[Any], LimitState], at: Any) -> Any:
    """The gradient of a finished analysis's β in what its limit state was built from."""
    gradient = jax.grad(lambda at: attach_gradient(result, limit_state_at(at), "auto").log_pf)(at)
    ratio = mills_ratio(result.log_pf, result.beta)
    return jax.tree.map(lambda leaf: -ratio * np.asarray(leaf, np.float64), gradient)


def cornell_index(problem: Problem) -> tuple[float, Tally]:
    """The mean of g over its deviation, at fixed points. It has a slope even where all fail."""
    limit_state = lower(problem, slopes=False)
    half = generic_directions(CORNELL_POINTS // 2, limit_state.dim)
    try:
        values, G = CountedLimitState.of(limit_state).evaluate(np.vstack([half, -half]))  # type: ignore[arg-type]
    finally:
        limit_state.model.release()
    limit_state.raise_if_halted(G.tally)
    finite = np.asarray(values, np.float64)[np.isfinite(values)]
    # With no value at all, the design counts as worse than any other.
    return float(finite.mean() / (finite.std() or 1.0)) if finite.size else -CORNELL_POINTS, G.tally
