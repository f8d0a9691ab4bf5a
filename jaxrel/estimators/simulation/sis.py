"""Sequential importance sampling."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxrel import options
from jaxrel.estimators.driver import analyse
from jaxrel.estimators.simulation import chains, tempering
from jaxrel.estimators.simulation.chains import LogFactor, Particles, Walk
from jaxrel.estimators.simulation.final_sample import evaluate_proposed, final_sample
from jaxrel.estimators.simulation.goal import (
    Goal,
    Plan,
    read_devices,
    read_goal,
    read_population,
    spread,
)
from jaxrel.estimators.simulation.passes import Pass, pool_passes
from jaxrel.estimators.simulation.record import SimulationResult, either
from jaxrel.estimators.simulation.subset import run_subset
from jaxrel.estimators.simulation.tempering import WEIGHT_COV, Level
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem
from jaxrel.progress import shows_progress, update
from jaxrel.result import Tally
from jaxrel.sampling import conditional
from jaxrel.sampling.draws import split
from jaxrel.sampling.mixture_fit import fit_proposal
from jaxrel.sampling.moments import Moments
from jaxrel.sampling.population import advance, take
from jaxrel.status import Status

CHAIN_LENGTH = 10
_LONG_CHAINS = (100, 50, 40, 25, 20)
_LOW_DIMENSION = 12
# Beyond this, the noise in a fitted mean gives importance weights a heavy tail.
HIGHEST_MIXTURE_DIMENSION = 200
_STEEPEST_FALL = 1e-3
# Above this relative variance of one importance sample, subset simulation is the safer estimate.
_TOLERABLE_VARIANCE = 200.0
# Independent proposals erase ancestry, so the error of their levels is taken at a cautious value.
_MIXTURE_LEVEL_COV = 0.25


class SisResult(SimulationResult):
    """An estimate by sequential importance sampling."""

    _: dataclasses.KW_ONLY
    used_subset: jax.Array
    """Whether no mixture fitted the failure region, so that subset simulation gave the estimate."""

    def _figures(self) -> dict[str, Any]:
        return super()._figures() | {"used_subset": self.used_subset}


@shows_progress
def sis(
    key: jax.Array,
    problem: Problem,
    *,
    n: int | None = None,
    target_cov: float | None = None,
    max_calls: int | None = None,
    move: str = "auto",
    weight_cov: float = WEIGHT_COV,
    gradient: str = "auto",
    progress: bool = False,
    devices: Any = None,
) -> SisResult:
    """Sequential importance sampling through the levels hⱼ(u) ∝ Φ(−G(u)/σⱼ) φ(u).

    The levels of Papaioannou, Papadimitriou and Straub, "Sequential importance sampling for
    structural reliability analysis", find the failure region. The estimate is then the mean of
    1[G ≤ 0] φ/q over fresh draws from a mixture q fitted to it, which is unbiased. With
    ``move="conditional"``, a region that no mixture fits is left to subset simulation, and above
    200 dimensions the estimate is the levels' own, with an error from the points' ancestry.

    Args:
        key: A JAX random key.
        problem: The limit state and its inputs.
        n: The points a level and in each batch of the final sample, rounded down to tens. The
            default grows with the dimension from 2,000.
        target_cov: Sample until the standard error over pf is this small; 0.05 without ``n``.
        max_calls: The most evaluations of ``g``.
        move: How chains move: ``"mixture"``, by independent draws from a fitted mixture, or
            ``"conditional"``, by local steps. ``"auto"`` takes the first up to 12 dimensions.
        weight_cov: The coefficient of variation of the weights between levels.
        gradient: How ``jax.grad`` differentiates pf: ``"auto"``, ``"score"`` or ``"pathwise"``.
        progress: Show a line of progress.
        devices: A count, ``"all"`` or a list of JAX devices, which share the evaluations of ``g``.

    >>> import jax, jaxrel as rel
    >>> result = rel.sis(jax.random.key(0), rel.catalog.get("capacity-demand").problem)
    >>> round(float(result.beta), 1)
    4.2
    """
    key = options.as_key(key)
    options.choice("move", move, ("auto", "mixture", "conditional"))
    overlap = tempering.read_overlap(weight_cov)

    def run(limit_state: LimitState) -> SisResult:
        dim, goal = limit_state.dim, read_goal(limit_state, n, target_cov, max_calls)
        by_mixture = move == "mixture" or (move == "auto" and dim <= _LOW_DIMENSION)
        default = max(2000, 30 * dim) if by_mixture else conditional_population(dim)
        size = read_population(n, default, dim, goal, CHAIN_LENGTH, batches=2)
        plan = Plan.of(goal, dim, size, progress)
        mesh = read_devices(limit_state, devices)
        return run_sis(key, limit_state, None, goal, overlap, plan, by_mixture, mesh)

    return analyse(run, problem, gradient)


def conditional_population(dim: int) -> int:
    """The default points a level for local steps, whose chains are strongly correlated."""
    return min(max(4000, 50 * dim), 10_000)


@functools.partial(jax.jit, static_argnames=("plan", "by_mixture", "mesh"))
def run_sis(
    key: jax.Array,
    limit_state: LimitState,
    tally: Tally | None,
    goal: Goal,
    overlap: Any,
    plan: Plan,
    by_mixture: bool,
    mesh: Mesh | None,
) -> SisResult:
    """The analysis, after the calls in ``tally`` if there were any."""
    limit_state = spread(limit_state, mesh)
    tally = Tally.empty(limit_state.dim) if tally is None else tally
    level_key, final_key, subset_key = split(key, 3)
    if limit_state.dim > HIGHEST_MIXTURE_DIMENSION and not by_mixture:
        descend = functools.partial(_tempered_pass, limit_state, goal, overlap, plan)
        first = pool_passes(
            level_key, "sis", descend, limit_state, tally, goal, plan, few_chains=True
        )
    else:
        level, tally = _temper(
            level_key, limit_state, tally, goal, overlap, plan, by_mixture, CHAIN_LENGTH
        )
        arguments = (final_key, "sis", limit_state, level, tally, goal, plan)
        if by_mixture:
            sampled = final_sample(*arguments, _MIXTURE_LEVEL_COV)
            return SisResult(**vars(sampled), used_subset=jnp.zeros((), bool))
        terms = chains.ancestors_terms(
            level.particles.ancestor, level.reweight(level.log_failed)[0]
        )
        first = final_sample(*arguments, Moments.empty().add(terms).cov, _TOLERABLE_VARIANCE)
    second = run_subset(subset_key, limit_state, first.tally, goal, plan, enabled=~first.converged)
    return _better(first, second)


def _tempered_pass(
    limit_state: LimitState, goal: Goal, overlap: Any, plan: Plan, key: jax.Array, tally: Tally
) -> Pass:
    """The estimate of the levels themselves, the product of their mean weights."""
    # Smooth weights compound along a short chain's lineage, so these chains are as long as can be.
    lengths = (k for k in _LONG_CHAINS if plan.n % k == 0 and plan.n >= k * k)
    length = next(lengths, CHAIN_LENGTH)
    level, tally = _temper(key, limit_state, tally, goal, overlap, plan, False, length)
    log_terms = level.log_probability + level.reweight(level.log_failed)[0]
    arrived = level.overlap(level.log_failed) >= overlap
    # Where g is far flatter near the origin than near failure, a level's probability plunges, and
    # its mass lies beyond the points that were meant to measure it.
    probability = level.history.probability
    before = jnp.concatenate([jnp.ones(1), probability[:-1]])
    sound = ~jnp.any(probability <= _STEEPEST_FALL * before)
    return Pass(
        level.particles, log_terms, level.log_probability, level.history, tally, arrived, sound
    )


def _better(sampled: SimulationResult, passes: SimulationResult) -> SisResult:
    """The first estimate, or the subset simulation that was run because it fell short."""
    ran, nothing = passes.n_calls > sampled.n_calls, jnp.isneginf(sampled.log_pf)
    # Scouts can find a region that the levels of subset simulation are led away from.
    floor = sampled.log_pf + jnp.log(jnp.maximum(1 - 2 * sampled.cov, 0))
    ceiling = jnp.where(jnp.isneginf(passes.log_pf), -math.inf, passes.log_pf + 3 * passes.cov)
    used = ran & ~(floor > ceiling) & (passes.converged | (passes.cov < sampled.cov) | nothing)
    result = either(used, passes._replace(history=sampled.history), sampled)
    history = sampled.history.amend(result.log_pf, passes.tally.calls)
    code = jnp.where(ran & (floor > ceiling), Status.UNRELIABLE.value, result.code)
    result = result._replace(method="sis", code=code, tally=passes.tally, history=history)
    return SisResult(**vars(result), used_subset=used)


def _temper(
    key: jax.Array,
    limit_state: LimitState,
    tally: Tally,
    goal: Goal,
    overlap: Any,
    plan: Plan,
    by_mixture: bool,
    length: int,
) -> tuple[Level, Tally]:
    """Move a population through the levels until failure is common in it."""

    def unfinished(state: tuple[jax.Array, Level, Walk]) -> jax.Array:
        return tempering.can_go_on(state[1], overlap, state[2].tally, goal.max_calls)

    def next_level(state: tuple[jax.Array, Level, Walk]) -> tuple[jax.Array, Level, Walk]:
        (key, move_key), (_, level, walk) = split(state[0]), state
        sharpness = tempering.sharpen(level, overlap)
        log_factor = functools.partial(tempering.log_smoothed, log_sharpness=sharpness)
        log_weights, log_probability = level.reweight(log_factor(level.particles.points.value))
        arguments = (move_key, limit_state, level.particles, log_weights, walk, log_factor)
        if by_mixture:
            particles, walk = _mixture_level(*arguments, log_probability)
        else:
            particles, walk = chains.conditional_level(*arguments, length)
        width, calls = jnp.exp(-sharpness), walk.tally.calls
        update(plan.progress, calls, width=width)
        history = level.history.append(width, log_probability, calls, walk.acceptance)
        factor = log_factor(particles.points.value)
        level = Level(particles, level.log_weights, sharpness, factor, log_probability, history)
        return key, level, walk

    key, first_key = split(key)
    particles, tally = chains.first_population(first_key, limit_state, tally, plan.n)
    start = (key, Level.first(particles), Walk.start(tally))
    _, level, walk = chains.repeat(limit_state, unfinished, next_level, start)
    return level, walk.tally


def _mixture_level(
    key: jax.Array,
    limit_state: LimitState,
    particles: Particles,
    log_weights: jax.Array,
    walk: Walk,
    log_factor: LogFactor,
    log_probability: jax.Array,
) -> tuple[Particles, Walk]:
    """The next level, by independent Metropolis-Hastings from a mixture fitted to it."""
    fit_key, draw_key, chain_key = split(key, 3)
    n, n_chains = len(log_weights), len(log_weights) // CHAIN_LENGTH
    proposal = fit_proposal(fit_key, particles.points.u, log_weights, particles.ancestor)
    # No proposal depends on a chain's state, so the whole level is one batch of calls.
    u = proposal.sample(draw_key, n)
    drawn = -proposal.log_ratio(u)
    points, tally = evaluate_proposed(limit_state, u, drawn, log_probability, walk.tally)

    def step(key: jax.Array, current: jax.Array, state: tuple) -> tuple[jax.Array, tuple]:
        steps, acceptance = state
        offered = n + steps * n_chains + jnp.arange(n_chains)
        current, rate = conditional.accept(key, current, offered, lambda rows: merit[rows])
        return current, (steps + 1, acceptance + rate / CHAIN_LENGTH)

    pool = jax.tree.map(lambda *parts: jnp.concatenate(parts), particles.points, points)
    held = -proposal.log_ratio(particles.points.u)
    merit = log_factor(pool.value) + jnp.concatenate([held, drawn])
    rows, (_, acceptance) = advance(
        chain_key, jnp.arange(n), log_weights, step, (jnp.zeros((), int), jnp.zeros(())), n_chains
    )
    labels = jnp.where(rows < n, particles.ancestor[rows % n], rows - n).astype(jnp.int32)
    return Particles(take(pool, rows), labels), walk._replace(tally=tally, acceptance=acceptance)
