"""One call that chooses a method, checks the choice, reaches the target, and says what it did."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.methods import monte_carlo, sis, subset, subspace_sampling, union_sampling
from jaxrel.methods.choices import Choice, Estimate
from jaxrel.methods.curved_lines import CALLS_A_LINE, sample_lines
from jaxrel.methods.directional_sampling import ray_demand, sample_rays
from jaxrel.methods.driver import analyse
from jaxrel.model.base import ExternalModel
from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem
from jaxrel.runtime.compiling import compiled, recipe
from jaxrel.runtime.loops import peek, when
from jaxrel.runtime.progress import shows_progress
from jaxrel.sampling import goal as sizes
from jaxrel.sampling.checked import SMALL_BATCH, Demand, large_batch
from jaxrel.sampling.counting import Blocks, count_failures, plan_blocks
from jaxrel.sampling.draws import split
from jaxrel.sampling.goal import DEFAULT_TARGET, Goal, Plan, counted, read_goal, read_population
from jaxrel.sampling.moves import ConditionalSampling
from jaxrel.sampling.population import systematic, take
from jaxrel.sampling.tempering import WEIGHT_COV, read_overlap
from jaxrel.search.component_planes import component_planes
from jaxrel.search.modes import as_series, find_modes
from jaxrel.search.slopes import Slopes
from jaxrel.status import Status

# Monte Carlo assumes nothing, so it is kept while it costs a few times what another method would.
_PATIENCE, _PATIENCE_IN_FAILURES = {"time": 50_000, "calls": 12_000}, 5
# Where only the levels are left, the pilot is large enough to see any pf that it would be kept for.
_LONG_PILOT, _LONG_PATIENCE, _PATIENCE_A_DIMENSION = 10_000, 100_000, 1000
# Levels of fewer than 50 points lose their way.
_LEAST_BUDGET = 1000
# With more components, sampling each one's curvatures costs more than it saves.
_FEW_COMPONENTS = 8
# A term's relative variance at which the levels cost as much; theirs grows with the dimension.
_TOLERABLE, _TOLERABLE_A_DIMENSION, _TOLERABLE_FOR_A_RAY = 60.0, 0.25, 8.0
# A draw of `subspace_sampling` has a relative variance near 1, so such lines cost as much.
_TOLERABLE_FOR_A_LINE = 1 / CALLS_A_LINE
# From here on, a batch of lines that is tried in vain adds under a third to the calls.
_TARGET_FOR_LINES = 0.01

_CONVERGED = Status.CONVERGED.value


@shows_progress
def estimate(
    key: jax.Array,
    problem: Problem,
    *,
    target_cov: float = DEFAULT_TARGET,
    minimise: str | None = None,
    max_calls: int | None = None,
    gradient: str = "auto",
    progress: bool = False,
    devices: Any = None,
) -> Estimate:
    """The failure probability to a given precision, by a method chosen for the problem.

    A pilot of Monte Carlo samples carries on if failure is common. Otherwise one or two variables
    go to ``directional_sampling``, a series system of many components to ``union_sampling``, and
    the rest to ``subspace_sampling``, or to ``line_sampling`` where that saves calls. If that
    method fails its checks, ``sis`` or ``subset`` takes over. The result's ``choice`` and
    ``reason`` say what happened, and it counts every call.

    Args:
        key: A JAX random key.
        problem: The limit state and its inputs.
        target_cov: The standard error over pf to reach.
        minimise: ``"time"``, for a cheap ``g``, or ``"calls"``. The second is the default for a
            ``BlackBox``, and sends it to ``meta_is``.
        max_calls: The most evaluations of ``g``.
        gradient: How ``jax.grad`` differentiates pf: ``"auto"``, ``"score"`` or ``"pathwise"``.
        progress: Show a line of progress.
        devices: A count, ``"all"`` or a list of JAX devices, for a JAX limit state.

    >>> import jax, jaxrel as rel
    >>> result = rel.estimate(jax.random.key(0), rel.catalog.get("capacity-demand").problem)
    >>> result.choice, round(float(result.beta))
    ('directional_sampling', 4)
    """
    key = options.as_key(key)
    target_cov = options.positive("target_cov", target_cov)
    if minimise is not None:
        options.choice("minimise", minimise, tuple(_PATIENCE))
    if isinstance(problem, Problem) and isinstance(problem.g, ExternalModel):
        if devices is not None:
            raise ValueError("devices spreads a JAX limit state; give a BlackBox an executor")
        if minimise != "time":
            return _by_surrogate(key, problem, target_cov, max_calls, gradient, progress)

    def run(limit_state: LimitState) -> Estimate:
        goal = read_goal(limit_state, None, target_cov, max_calls)
        G = counted(limit_state, goal, progress, devices)
        return _by_simulation(key, G, goal, minimise or "time")

    few = isinstance(problem, Problem) and problem.inputs.dim <= 2
    return analyse(run, problem, gradient, max_calls, slopes=not few)


def _by_surrogate(
    key: jax.Array, problem: Problem, target: float, max_calls: Any, gradient: str, progress: bool
) -> Estimate:
    from jaxrel.methods.meta_is import meta_is

    budget = {} if max_calls is None else {"max_calls": max_calls}
    found = meta_is(key, problem, target_cov=target, gradient=gradient, progress=progress, **budget)
    return Estimate.of(found, Choice.BLACK_BOX.value)._replace(
        surrogate=found.surrogate,
        search_power=found.search_power,
        search_distance=found.search_distance,
    )


class _Attempt(NamedTuple):
    """The method to try before the levels: on which G, and in what batches."""

    run: Callable[..., Estimate]
    G: CountedLimitState
    terms: Demand
    rays: Demand
    lines: Demand | None
    """None if they are not worth a trial."""


def _by_simulation(key: jax.Array, G: CountedLimitState, goal: Goal, minimise: str) -> Estimate:
    dim, target = G.dim, goal.target_cov
    if goal.max_calls < _LEAST_BUDGET:
        found = monte_carlo.crude(key, *plan_blocks(G, goal, 0), target, np.int64(0))
        return Estimate.of(found, Choice.SMALL_BUDGET.value)
    length = ConditionalSampling().chain_length
    n = read_population(None, sizes.conditional_population(dim), dim, goal, length)
    # The levels keep enough of the budget to start.
    attempt = _plan_attempt(G, goal._replace(max_calls=goal.max_calls - 2 * n), minimise)
    if attempt is None:
        pilot, patience = _LONG_PILOT, _LONG_PATIENCE + _PATIENCE_A_DIMENSION * dim + 20 / target**2
    else:
        pilot = SMALL_BATCH if minimise == "calls" else large_batch(dim)
        patience = max(_PATIENCE[minimise], _PATIENCE_IN_FAILURES / target**2)
    pilot, kept = min(pilot, goal.max_calls // 10), sizes.kept_failures(goal, dim)
    one_device, blocks = plan_blocks(G, Goal(math.inf, pilot), pilot, kept)
    limits = np.int64(pilot - blocks.odd), float(min(patience, goal.max_calls / 2))
    blocks = blocks._replace(odd=0, turns=max(1, kept // blocks.per_round))
    result = _choose(key, one_device, G, blocks, *limits, Plan.of(goal, dim, n), attempt)
    return result._replace(recognised=attempt and attempt.G.limit_state.recognised)


def _plan_attempt(G: CountedLimitState, goal: Goal, minimise: str) -> _Attempt | None:
    """What the problem's form allows: it takes no call of g to decide."""
    run: Callable[..., Estimate] = _by_rays
    system, dim = G.limit_state, G.dim
    if dim > 2:
        system = as_series(system)
        count = system.model.n_components if system.system == "series" else 1
        if not Slopes.of(G).exact or system.inputs.steps:
            return None
        if count > _FEW_COMPONENTS and count * dim <= union_sampling.MOST_NUMBERS:
            run = _by_union
        elif dim <= subspace_sampling.MAX_DIM:
            run = _by_subspace
        else:
            return None
    terms = Demand.of(goal, system)._replace(tolerable=_TOLERABLE + _TOLERABLE_A_DIMENSION * dim)
    rays = ray_demand(goal, system)._replace(tolerable=_TOLERABLE_FOR_A_RAY)
    lines = None
    # Lines leave a thin failure sample, and so a rough gradient: only calls are worth that.
    if minimise == "calls" and goal.target_cov <= _TARGET_FOR_LINES:
        lines = Demand.of(goal, system, SMALL_BATCH, CALLS_A_LINE)
        lines = lines._replace(tolerable=_TOLERABLE_FOR_A_LINE)
    own = dataclasses.replace(G, limit_state=system, max_calls=np.int64(goal.max_calls))
    return _Attempt(run, own, terms, rays, lines)


@recipe
def _choose(
    key: jax.Array,
    one_device: CountedLimitState,
    G: CountedLimitState,
    blocks: Blocks,
    pilot: Any,
    patience: float,
    plan: Plan,
    attempt: _Attempt | None,
) -> Estimate:
    """The pilot; if failure is rare, the attempt; and if that fails its checks, the levels."""
    (pilot_key, level_key, attempt_key), target = split(key, 3), plan.target_cov
    count, one_device = count_failures(pilot_key, one_device, blocks, target, pilot, patience)
    G, failures = G.with_tally(one_device.tally), peek(count.failures)
    imprecise = (G.calls - failures) > target**2 * (1 + 2e-6) * failures * G.calls
    rare = (G.calls <= pilot) & imprecise & G.can_afford(0)

    def by_levels(tally: Any, *dropped: Any) -> Estimate:
        if G.dim > sis.HIGHEST_MIXTURE_DIMENSION:
            passes = subset.subset_simulation(level_key, G.with_tally(tally), plan)
            return Estimate.of(passes, Choice.MANY_DIMENSIONS.value, *dropped)
        settings = plan, read_overlap(WEIGHT_COV), ConditionalSampling(), False, True
        found = sis.sequential(level_key, G.with_tally(tally), *settings)
        return Estimate.of(found, Choice.RARE.value + peek(found.used_subset), *dropped)

    def by_attempt() -> Estimate:
        if attempt is None:
            return by_levels(G.tally)
        first = attempt.run(attempt_key, attempt._replace(G=attempt.G.with_tally(G.tally)))
        must_know = G.limit_state.on_nan == "error"
        setback, fails = peek(_setback(first.code, first.cov, first.tally, must_know))
        # The components of a recognised system are not the user's, and the other methods lack them.
        first = first._replace(failures=_narrowed(first.failures, G.limit_state.shown_components))
        dropped = first.tally, peek(first.choice_code), setback
        return _either(fails, lambda: by_levels(*dropped), lambda: first)

    def by_pilot() -> Estimate:
        plain = monte_carlo.conclude(pilot_key, count, G.tally, G.dim, target, pilot)
        return Estimate.of(plain, Choice.COMMON.value)

    return _either(rare, by_attempt, by_pilot)


def _by_rays(key: jax.Array, attempt: _Attempt, choice: Choice = Choice.FEW_DIMENSIONS) -> Estimate:
    # Rays go where the inputs almost never do, so a NaN there is left for the levels to judge.
    lenient = dataclasses.replace(attempt.G, strict=np.False_)
    return Estimate.of(sample_rays(key, lenient, attempt.rays), choice.value)


def _by_union(key: jax.Array, attempt: _Attempt) -> Estimate:
    search_key, sample_key = split(key)
    found, G = component_planes(search_key, Slopes.of(attempt.G))
    sound = peek(found.code) == _CONVERGED
    result = union_sampling.sample_union(sample_key, G, found, attempt.terms, sound)
    code = _first_trouble(found.code, found.planes.beta, result.code)
    return Estimate.of(result._replace(code=code), Choice.SERIES.value)


def _by_subspace(key: jax.Array, attempt: _Attempt) -> Estimate:
    search_key, sample_key = split(key)
    modes, slopes = find_modes(search_key, Slopes.of(attempt.G.balanced()))

    def about_modes() -> Estimate:
        sound = (peek(modes.code) == _CONVERGED) & (modes.planes.beta[0] < math.inf)
        shape, G = subspace_sampling.paraboloids(slopes, modes, sound)

        def by_points(G: CountedLimitState) -> Estimate:
            arguments = shape, modes.code, attempt.terms, sound
            result = subspace_sampling.sample_about(sample_key, G, *arguments)
            code = _first_trouble(modes.code, modes.planes.beta, result.code)
            return Estimate.of(result._replace(code=code), Choice.SMOOTH.value)

        if attempt.lines is None:
            return by_points(G)
        # As for rays, a NaN is left for the levels to judge.
        lenient = dataclasses.replace(G, strict=np.False_)
        lines = sample_lines(split(sample_key)[0], lenient, shape, attempt.lines, sound)
        setback, _ = peek(_setback(lines.code, lines.cov, lines.tally, False))
        return _either(
            setback == _CONVERGED,
            lambda: Estimate.of(lines, Choice.PARABOLOID.value),
            lambda: by_points(G.with_tally(lines.tally)),
        )

    around = attempt._replace(G=slopes.G)
    return _either(modes.is_round, lambda: _by_rays(sample_key, around, Choice.ROUND), about_modes)


@compiled
def _first_trouble(of_search: Any, beta: Any, of_sample: Any) -> jax.Array:
    code = jnp.where(jnp.isinf(beta).all(), Status.NO_FAILURE.value, of_sample)
    return jnp.where(of_search == _CONVERGED, code, of_search)


@compiled
def _setback(code: Any, cov: Any, tally: Any, must_know: bool) -> tuple[jax.Array, jax.Array]:
    """What is wrong with an attempt. One that only ran out of calls stands, as the best so far."""
    code = jnp.where((code == Status.TARGET_NOT_MET.value) & (cov < 0.5), _CONVERGED, code)
    code = jnp.where(must_know & (tally.nans > 0), Status.MODEL_ERROR.value, code)
    return code, (code != _CONVERGED) & ~tally.halted


def _narrowed(sample: Any, components: int) -> Any:
    if sample.components.shape[1] == components:
        return sample
    return sample._replace(components=np.zeros((len(sample.weights), components)))


def _either(
    condition: Any, chosen: Callable[[], Estimate], other: Callable[[], Estimate]
) -> Estimate:
    """One of two results. Eagerly only that one is computed, and under ``jit`` both are traced."""
    if not options.is_traced(condition):
        return chosen() if condition else other()
    usual = other()
    return when(condition, lambda _: _resized(chosen(), usual), _resized(usual, usual))


def _resized(result: Estimate, like: Estimate) -> Estimate:
    """The result with a failure sample as long as another's, so that both fit one program."""
    sample: Any = result.failures
    rows, weights = len(like.failures.weights), sample.weights  # type: ignore[union-attr]
    index = jnp.arange(rows)
    if len(weights) <= rows:
        # Whole rows are repeated, so that the padding stays in the support.
        index, weights = index % len(weights), jnp.pad(weights, (0, rows - len(weights)))
    else:
        index, weights = systematic(weights, rows), jnp.full(rows, weights.sum() / rows)
    sample = take(sample, index)._replace(weights=weights)
    return jax.tree.map(
        lambda leaf, other: jnp.asarray(leaf, jnp.result_type(other)),
        result._replace(failures=sample),
        like,
    )
