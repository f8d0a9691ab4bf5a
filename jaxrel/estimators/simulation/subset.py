"""Subset simulation with adaptive conditional sampling."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxrel import options
from jaxrel.estimators.driver import analyse
from jaxrel.estimators.simulation import chains
from jaxrel.estimators.simulation.chains import Particles, Walk
from jaxrel.estimators.simulation.goal import (
    Goal,
    Plan,
    read_devices,
    read_goal,
    read_population,
    spread,
)
from jaxrel.estimators.simulation.passes import Pass, pool_passes
from jaxrel.estimators.simulation.record import MAX_LEVELS, History, SimulationResult
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem
from jaxrel.progress import shows_progress, update
from jaxrel.result import Tally
from jaxrel.sampling.draws import split

LEVEL_PROBABILITY = 0.1
_POPULATION = 10_000


@shows_progress
def subset(
    key: jax.Array,
    problem: Problem,
    *,
    n: int | None = None,
    target_cov: float | None = None,
    max_calls: int | None = None,
    level_probability: float = LEVEL_PROBABILITY,
    gradient: str = "auto",
    progress: bool = False,
    devices: Any = None,
) -> SimulationResult:
    """Subset simulation: pf = Π P(g < bⱼ | g < bⱼ₋₁), with thresholds that fall to 0.

    It uses only the order of ``g``'s values, and works in any dimension. The error comes from the
    points' ancestry, so it includes the correlation between levels. See Au and Beck, "Estimation
    of small failure probabilities in high dimensions by subset simulation", and Papaioannou, Betz,
    Zwirglmaier and Straub, "MCMC algorithms for Subset Simulation".

    Args:
        key: A JAX random key.
        problem: The limit state and its inputs.
        n: The points a level, 10,000 by default, rounded down to a whole number of chains.
        target_cov: Add independent passes until the standard error over pf is this small; 0.05
            without ``n``.
        max_calls: The most evaluations of ``g``.
        level_probability: The share of a level that seeds the next, from 0.01 to 0.5.
        gradient: How ``jax.grad`` differentiates pf: ``"auto"``, ``"score"`` or ``"pathwise"``.
        progress: Show a line of progress.
        devices: A count, ``"all"`` or a list of JAX devices, which share the evaluations of ``g``.

    >>> import jax, jaxrel as rel
    >>> result = rel.subset(jax.random.key(0), rel.catalog.get("capacity-demand").problem)
    >>> round(float(result.beta))
    4
    """
    key = options.as_key(key)
    share = options.number("level_probability", level_probability)
    if not 0.01 <= share <= 0.5:
        raise ValueError(f"level_probability must lie from 0.01 to 0.5, not {level_probability}")

    def run(limit_state: LimitState) -> SimulationResult:
        goal = read_goal(limit_state, n, target_cov, max_calls)
        size = read_population(n, _POPULATION, limit_state.dim, goal, round(1 / share))
        mesh = read_devices(limit_state, devices)
        plan = Plan.of(goal, limit_state.dim, size, progress)
        return compiled_subset(key, limit_state, None, goal, plan, share, mesh)

    return analyse(run, problem, gradient)


@functools.partial(jax.jit, static_argnames=("plan", "share", "mesh"))
def compiled_subset(
    key: jax.Array,
    limit_state: LimitState,
    tally: Tally | None,
    goal: Goal,
    plan: Plan,
    share: float,
    mesh: Mesh | None,
) -> SimulationResult:
    """The analysis, after the calls in ``tally`` if there were any."""
    tally = Tally.empty(limit_state.dim) if tally is None else tally
    return run_subset(key, spread(limit_state, mesh), tally, goal, plan, share)


def run_subset(
    key: jax.Array,
    limit_state: LimitState,
    tally: Tally,
    goal: Goal,
    plan: Plan,
    share: float = LEVEL_PROBABILITY,
    enabled: Any = True,
) -> SimulationResult:
    """The analysis as a step of another; if not ``enabled``, it makes no call."""
    descend = functools.partial(_descend, limit_state, goal, plan, share)
    return pool_passes(key, "subset", descend, limit_state, tally, goal, plan, enabled)


class _Level(NamedTuple):
    key: jax.Array
    particles: Particles
    walk: Walk
    log_probability: jax.Array
    history: History


def _descend(
    limit_state: LimitState, goal: Goal, plan: Plan, share: float, key: jax.Array, tally: Tally
) -> Pass:
    """One pass, down to the first level in which failure is common."""
    n, seeds = plan.n, max(1, round(share * plan.n))

    def unfinished(level: _Level) -> jax.Array:
        value, tally = level.particles.points.value, level.walk.tally
        return (
            (jnp.sum(value <= 0) < seeds)
            & (value.min() < value.max())
            & (level.log_probability > chains.LOG_SMALLEST_PROBABILITY)
            & (level.history.n_levels < MAX_LEVELS - 1)
            & (tally.calls + n <= goal.max_calls)
            & ~tally.halted
        )

    def next_level(level: _Level) -> _Level:
        key, move_key = split(level.key)
        value = level.particles.points.value
        # Keeping only what lies strictly below the next value is unbiased, ties included. If the
        # lowest values are one plateau, that plateau is the level.
        threshold = _positive_order_statistic(value, seeds)
        on_plateau = value.min() == threshold

        def log_factor(value: jax.Array) -> jax.Array:
            return chains.log_indicator((value < threshold) | (on_plateau & (value == threshold)))

        log_weights = log_factor(value)
        log_probability = level.log_probability + jnp.log(jnp.mean(log_weights == 0, dtype=float))
        particles, walk = chains.conditional_level(
            move_key,
            limit_state,
            level.particles,
            log_weights,
            level.walk,
            log_factor,
            round(1 / share),
        )
        update(plan.progress, walk.tally.calls, threshold=threshold)
        history = level.history.append(
            threshold, log_probability, walk.tally.calls, walk.acceptance
        )
        return _Level(key, particles, walk, log_probability, history)

    key, first_key = split(key)
    particles, tally = chains.first_population(first_key, limit_state, tally, n)
    start = _Level(key, particles, Walk.start(tally), jnp.zeros(()), History.empty())
    _, particles, walk, log_probability, history = chains.repeat(
        limit_state, unfinished, next_level, start
    )
    failed = particles.points.value <= 0
    log_terms = log_probability + chains.log_indicator(failed)
    arrived, sound = failed.sum() >= seeds, jnp.ones((), bool)
    return Pass(particles, log_terms, log_probability, history, walk.tally, arrived, sound)


def _positive_order_statistic(values: jax.Array, k: int) -> jax.Array:
    """``sorted(values)[k]``, if it is positive, found bit by bit: a sort costs far more."""
    width = 8 * values.dtype.itemsize
    integer = jnp.dtype(f"int{width}")
    ranks = jax.lax.bitcast_convert_type(values, integer)

    def settle(step: jax.Array, known: jax.Array) -> jax.Array:
        trial = known | (jnp.ones((), integer) << (width - 2 - step).astype(integer))
        return jnp.where(jnp.sum(ranks < trial, dtype=jnp.int32) <= k, trial, known)

    bits = jax.lax.fori_loop(0, width - 1, settle, jnp.zeros((), integer))
    return jax.lax.bitcast_convert_type(bits, values.dtype)
