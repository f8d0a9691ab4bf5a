"""One call that chooses a method, reaches the target, and says what it chose."""

import dataclasses
import enum
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.estimators.driver import analyse
from jaxrel.estimators.simulation import monte_carlo, sis, subset, tempering
from jaxrel.estimators.simulation.goal import (
    DEFAULT_TARGET,
    Goal,
    Plan,
    kept_failures,
    read_devices,
    read_goal,
    read_population,
)
from jaxrel.estimators.simulation.record import either
from jaxrel.model.base import ExternalModel
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem
from jaxrel.progress import shows_progress
from jaxrel.result import Result
from jaxrel.sampling.draws import split

_PILOT = 10_000
# Monte Carlo assumes nothing, so it is kept while it costs up to about twice what SIS would.
_PATIENCE, _PATIENCE_A_DIMENSION, _PATIENCE_IN_FAILURES = 100_000, 1000, 20
_LEAST_BUDGET_FOR_LEVELS = 1000


class _Choice(enum.IntEnum):
    COMMON = 0
    SMALL_BUDGET = 1
    RARE = 2
    NO_MIXTURE = 3
    MANY_DIMENSIONS = 4
    BLACK_BOX = 5


_EXPLANATIONS = {
    _Choice.COMMON: (
        "monte_carlo",
        "a pilot run saw enough failures for plain sampling, which assumes nothing, to be cheap",
    ),
    _Choice.SMALL_BUDGET: ("monte_carlo", "max_calls is too small for a method with levels"),
    _Choice.RARE: ("sis", "a pilot run saw too few failures for plain sampling at this dimension"),
    _Choice.NO_MIXTURE: (
        "subset",
        "a pilot run saw too few failures for plain sampling, and sis could not fit the region",
    ),
    _Choice.MANY_DIMENSIONS: (
        "subset",
        "a pilot run saw too few failures for plain sampling, in too many dimensions for a mixture",
    ),
    _Choice.BLACK_BOX: ("meta_is", "g is a black box, so its runs are taken to be expensive"),
}


class Estimate(Result):
    """The result of the method that ``estimate`` chose."""

    _: dataclasses.KW_ONLY
    choice_code: jax.Array
    history: Any
    """The history of the chosen method."""
    surrogate: Any = None
    """The surrogate of a black box."""

    @property
    def choice(self) -> Any:
        """The name of the method that gave the estimate; a list of them for a batch."""
        return self._explain(0)

    @property
    def reason(self) -> Any:
        """Why that method was chosen; a list for a batch."""
        return self._explain(1)

    def _explain(self, part: int) -> Any:
        if options.is_traced(self.choice_code):
            return "not known while tracing"
        words = np.array([_EXPLANATIONS[choice][part] for choice in _Choice])
        return words[np.asarray(self.choice_code)].tolist()

    def _figures(self) -> dict[str, Any]:
        if np.ndim(self.choice_code) == 0:
            return super()._figures() | {"choice": self.choice, "reason": self.reason}
        return super()._figures() | {"choice": ", ".join(np.unique(self.choice))}


@shows_progress
def estimate(
    key: jax.Array,
    problem: Problem,
    *,
    target_cov: float = DEFAULT_TARGET,
    max_calls: int | None = None,
    gradient: str = "auto",
    progress: bool = False,
    devices: Any = None,
) -> Estimate:
    """The failure probability to a given precision, by a method chosen for the problem.

    A ``BlackBox`` goes to ``meta_is``. A JAX limit state gets a pilot of Monte Carlo samples, which
    carries on if the (1 − pf) / (pf · target_cov²) calls that it needs are few. Otherwise ``sis``
    takes over, and hands a region that it cannot fit to subset simulation, which is
    also the choice above 200 dimensions. The result's ``choice``
    and ``reason`` say what happened, and its ``n_calls`` counts every step.

    Args:
        key: A JAX random key.
        problem: The limit state and its inputs.
        target_cov: The standard error over pf to reach.
        max_calls: The most evaluations of ``g``.
        gradient: How ``jax.grad`` differentiates pf: ``"auto"``, ``"score"`` or ``"pathwise"``.
        progress: Show a line of progress.
        devices: A count, ``"all"`` or a list of JAX devices, for a JAX limit state.

    >>> import jax, jaxrel as rel
    >>> result = rel.estimate(jax.random.key(0), rel.catalog.get("capacity-demand").problem)
    >>> result.choice, round(float(result.beta))
    ('sis', 4)
    """
    key = options.as_key(key)
    target_cov = options.positive("target_cov", target_cov)
    if isinstance(problem, Problem) and isinstance(problem.g, ExternalModel):
        if devices is not None:
            raise ValueError("devices spreads a JAX limit state; give a BlackBox an executor")
        return _by_surrogate(key, problem, target_cov, max_calls, gradient, progress)

    def run(limit_state: LimitState) -> Estimate:
        goal = read_goal(limit_state, None, target_cov, max_calls)
        return _by_simulation(key, limit_state, goal, progress, read_devices(limit_state, devices))

    return analyse(run, problem, gradient)


def _by_surrogate(
    key: jax.Array, problem: Problem, target: float, max_calls: Any, gradient: str, progress: bool
) -> Estimate:
    from jaxrel.estimators.active.meta_is import meta_is

    budget = {} if max_calls is None else {"max_calls": max_calls}
    found = meta_is(key, problem, target_cov=target, gradient=gradient, progress=progress, **budget)
    return _labelled(found, _Choice.BLACK_BOX.value)._replace(surrogate=found.surrogate)


def _by_simulation(
    key: jax.Array, limit_state: LimitState, goal: Goal, progress: bool, mesh: Any
) -> Estimate:
    pilot_key, level_key = split(key)
    dim = limit_state.dim
    if goal.max_calls < _LEAST_BUDGET_FOR_LEVELS:
        blocks = monte_carlo.plan_blocks(limit_state, goal, 0, mesh)
        counted = monte_carlo.count_failures(pilot_key, limit_state, goal, 0, blocks, progress)
        return _labelled(counted, _Choice.SMALL_BUDGET.value)

    pilot = min(_PILOT, goal.max_calls // 10)
    patience = _PATIENCE + _PATIENCE_A_DIMENSION * dim + _PATIENCE_IN_FAILURES / goal.target_cov**2
    most = kept_failures(goal, dim)
    blocks = monte_carlo.plan_blocks(limit_state, Goal(math.inf, pilot), pilot, mesh, most=most)
    blocks = blocks._replace(odd=0)
    pilot -= pilot % blocks.per_round
    counted = monte_carlo.count_failures(
        pilot_key, limit_state, goal, pilot, blocks, progress, min(patience, goal.max_calls / 2)
    )
    rare = (counted.n_samples <= pilot) & ~counted.converged & ~counted.tally.halted
    common = _labelled(counted, _Choice.COMMON.value)

    def by_levels() -> Estimate:
        n = read_population(None, sis.conditional_population(dim), dim, goal, sis.CHAIN_LENGTH)
        start, plan = (level_key, limit_state, counted.tally), Plan.of(goal, dim, n, progress)
        if dim > sis.HIGHEST_MIXTURE_DIMENSION:
            passes = subset.compiled_subset(*start, goal, plan, subset.LEVEL_PROBABILITY, mesh)
            return _labelled(passes, _Choice.MANY_DIMENSIONS.value)
        overlap = tempering.read_overlap(tempering.WEIGHT_COV)
        found = sis.run_sis(*start, goal, overlap, plan, False, mesh)
        return _labelled(found, _Choice.RARE.value + found.used_subset)

    if not options.is_traced(rare):
        return by_levels() if rare else common
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(by_levels))
    return either(rare, jax.lax.cond(rare, by_levels, lambda: blank), common)


def _labelled(result: Any, choice: Any) -> Estimate:
    shared = {field.name: getattr(result, field.name) for field in dataclasses.fields(Result)}
    shared |= {"method": "estimate", "history": result.history}
    return Estimate(**shared, choice_code=jnp.asarray(choice, int))
