"""What the optimiser asks of a reliability analysis: β and its slope at a design, and a check."""

import abc
import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np

from jaxrel import options
from jaxrel.active.first_design import wide_size
from jaxrel.design.budget import Budget
from jaxrel.design.constraint import Constraint
from jaxrel.design.index import INACTIVE, NEARLY_CERTAIN, Index
from jaxrel.design.space import Space
from jaxrel.errors import ConvergenceWarning
from jaxrel.gradients.rule import attach_gradient
from jaxrel.methods.meta_is import meta_is
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem
from jaxrel.result import Result
from jaxrel.runtime.compiling import is_staging
from jaxrel.runtime.tally import Tally
from jaxrel.status import Status

META_IS_CALLS = 5000
"""The most runs of a check by Meta-IS, unless the user has set a budget."""

# An inactive constraint's pf is a small fraction of its target, which even this error shows.
_ROUGH_COV = 0.5
# How far over its target a pf may be: the optimiser stops within a few errors of it.
_LEEWAY = 1.05
# Of the calls that are left: a gradient would take them all, and some ten more steps may follow.
_GRADIENT_SHARE = 0.05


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

    @abc.abstractmethod
    def __call__(self, x: np.ndarray, looseness: float) -> Index:
        """The index at x. An error of ``looseness`` in β will do, if that saves runs."""

    @abc.abstractmethod
    def _check(self, key: jax.Array, problem: Problem, rough: bool) -> Result: ...

    def check(self, key: jax.Array, x: np.ndarray, index: Index, share: float) -> Result:
        """An analysis at x that shares no random number with the optimisation.

        It is rough for an inactive constraint, unless that leaves the target in doubt. ``share`` is
        the constraint's part of the sum of the prices.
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
        pf = check.interval(0.999)[0] if self._is_precise(check) else check.interval()[1]
        return float(pf) <= _LEEWAY * self.constraint.pf

    def learn(self, x: np.ndarray, check: Result, index: Index, errors: float) -> bool:
        """Take in a check, and say whether the search should resume: if it is ``errors`` off."""
        return False

    def reconsider(self, x: np.ndarray, index: Index) -> bool:
        """Look for a cause of the optimiser's stalling at x, and say whether β has changed."""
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
        usual = META_IS_CALLS if self.budget.remaining == math.inf else math.inf
        allowed = self.budget.allow(3 * wide_size(problem.inputs.dim) if rough else usual)
        cov = self._cov(rough)
        return self._run(meta_is, key, problem, target_cov=cov, max_calls=allowed, **options)

    def _cov(self, rough: bool) -> float:
        return max(_ROUGH_COV, self.target_cov) if rough else self.target_cov

    def _is_precise(self, check: Result) -> bool:
        """One that aimed at more than ``target_cov`` may have run out of calls on the way."""
        ran_out = check.status == Status.TARGET_NOT_MET
        return bool(check.converged) or (ran_out and float(check.cov) <= self.target_cov)

    def _reserve_for(self, check: Result) -> None:
        """Keep calls for another check like that one, while the optimisation resumes."""
        self.budget.reserved = min(self.budget.remaining / 2, 2.0 * int(check.tally.calls))

    def _is_out_of_reach(self, result: Result) -> bool:
        """Whether pf is too small to estimate, and known to be well under the target."""
        return not result.converged and float(result.interval()[1]) < self.constraint.pf / 10

    def _is_usable(self, result: Result) -> bool:
        lowest = min(NEARLY_CERTAIN, self.constraint.beta - INACTIVE)
        return lowest < float(result.beta) < math.inf and float(result.cov) < 1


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


def beta_gradient(
    result: Result, limit_state_at: Callable[[Any], LimitState], at: Any, budget: Budget
) -> Any:
    """The gradient of a finished analysis's β in what its limit state was built from."""
    share = max(_GRADIENT_SHARE * budget.remaining, int(result.tally.calls))
    most = None if budget.remaining == math.inf else budget.allow(share)
    uncounted = result._replace(tally=jax.tree.map(np.zeros_like, result.tally))

    def log_pf(at: Any) -> tuple[jax.Array, Tally]:
        live = attach_gradient(uncounted, limit_state_at(at), "auto", most)
        return live.log_pf, live.tally

    gradient, tally = jax.grad(log_pf, has_aux=True)(at)
    budget.count(tally)
    ratio = mills_ratio(result.log_pf, result.beta)
    return jax.tree.map(lambda leaf: -ratio * np.asarray(leaf, np.float64), gradient)
