"""Subset simulation with adaptive conditional sampling."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxrel import options
from jaxrel.estimators.driver import analyse, failure_sample
from jaxrel.estimators.simulation import chains
from jaxrel.estimators.simulation.chains import Particles, Walk
from jaxrel.estimators.simulation.goal import (
    Goal,
    read_devices,
    read_goal,
    read_population,
    spread,
)
from jaxrel.estimators.simulation.record import MAX_LEVELS, History, SimulationResult, first_status
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem
from jaxrel.progress import shows_progress, update
from jaxrel.result import Tally
from jaxrel.sampling.draws import split
from jaxrel.sampling.moments import Moments
from jaxrel.sampling.reservoir import Reservoir
from jaxrel.status import Status

LEVEL_PROBABILITY = 0.1
_POPULATION = 10_000
_FEWEST_ANCESTORS = 3.0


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
        return _compiled(key, limit_state, goal, size, share, progress, mesh)

    return analyse(run, problem, gradient)


@functools.partial(jax.jit, static_argnames=("n", "share", "progress", "mesh"))
def _compiled(
    key: jax.Array,
    limit_state: LimitState,
    goal: Goal,
    n: int,
    share: float,
    progress: bool,
    mesh: Mesh | None,
) -> SimulationResult:
    tally = Tally.empty(limit_state.dim)
    return run_passes(key, spread(limit_state, mesh), tally, goal, n, share, progress)


class _Level(NamedTuple):
    key: jax.Array
    particles: Particles
    walk: Walk
    log_probability: jax.Array
    history: History


class _Passes(NamedTuple):
    """The pool of all passes, and what the first of them recorded."""

    key: jax.Array
    done: jax.Array
    tally: Tally
    moments: Moments
    failures: Reservoir
    history: History
    stalled: jax.Array
    resolution: jax.Array
    cut_short: jax.Array


def run_passes(
    key: jax.Array,
    limit_state: LimitState,
    tally: Tally,
    goal: Goal,
    n: int,
    share: float,
    progress: bool,
    enabled: Any = True,
) -> SimulationResult:
    """Pool independent passes until the goal is met; if not ``enabled``, make none."""
    key, keep_key = split(key)

    def unfinished(state: _Passes) -> jax.Array:
        moments, calls = state.moments, state.tally.calls
        typical_cost = (calls - tally.calls) // jnp.maximum(state.done, 1)
        imprecise = (moments.cov > goal.target_cov) | (moments.effective < _FEWEST_ANCESTORS)
        again = imprecise & jnp.isfinite(goal.target_cov) & (moments.effective > 0)
        affordable = calls + jnp.maximum(typical_cost, n) <= goal.max_calls
        return enabled & ((state.done == 0) | again) & affordable & ~state.tally.halted

    def add_pass(state: _Passes) -> _Passes:
        key, pass_key = split(state.key)
        last = _descend(pass_key, limit_state, state.tally, goal, n, share, progress)
        value, ancestor = last.particles.points.value, last.particles.ancestor
        failed = value <= 0
        terms = last.log_probability + chains.ancestors_terms(ancestor, failed.astype(float))
        log_weights = last.log_probability + chains.log_indicator(failed)
        moments, first = state.moments.add(terms), state.done == 0
        update(progress, last.walk.tally.calls, pf=jnp.exp(moments.log_mean), cov=moments.cov)
        return _Passes(
            key,
            state.done + 1,
            last.walk.tally,
            moments,
            state.failures.offer(keep_key, state.done, last.particles, log_weights),
            jax.tree.map(lambda a, b: jnp.where(first, a, b), last.history, state.history),
            value.min() == value.max(),
            chains.unseen_resolution(last.log_probability, ancestor),
            first & (failed.mean() < share) & (last.walk.tally.calls + n > goal.max_calls),
        )

    example, _ = jax.eval_shape(lambda: chains.first_population(key, limit_state, tally, n))
    no = jnp.zeros((), bool)
    pool = (Moments.empty(), Reservoir.empty(example), History.empty())
    start = _Passes(key, jnp.zeros((), int), tally, *pool, no, jnp.ones(()), no)
    return _conclude(limit_state, chains.repeat(limit_state, unfinished, add_pass, start), goal)


def _descend(
    key: jax.Array,
    limit_state: LimitState,
    tally: Tally,
    goal: Goal,
    n: int,
    share: float,
    progress: bool,
) -> _Level:
    """One pass, down to the first level in which failure is common."""
    seeds = max(1, round(share * n))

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
        update(progress, walk.tally.calls, threshold=threshold)
        history = level.history.append(
            threshold, log_probability, walk.tally.calls, walk.acceptance
        )
        return _Level(key, particles, walk, log_probability, history)

    key, first_key = split(key)
    particles, tally = chains.first_population(first_key, limit_state, tally, n)
    start = _Level(key, particles, Walk.start(tally), jnp.zeros(()), History.empty())
    return chains.repeat(limit_state, unfinished, next_level, start)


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


def _conclude(limit_state: LimitState, passes: _Passes, goal: Goal) -> SimulationResult:
    moments, kept = passes.moments, passes.failures.particles
    none = moments.effective == 0
    outcomes = {
        Status.STALLED: none & passes.stalled & (passes.history.n_levels > 0),
        Status.NO_FAILURE: none,
        Status.TARGET_NOT_MET: (moments.cov > goal.target_cov) | passes.cut_short,
        Status.UNRELIABLE: moments.effective < _FEWEST_ANCESTORS,
    }
    return SimulationResult(
        method="subset",
        code=first_status(outcomes),
        tally=passes.tally,
        log_pf=moments.log_mean,
        cov=moments.cov,
        dof=moments.dof,
        resolution=passes.resolution,
        failures=failure_sample(
            limit_state.inputs, kept.points, passes.failures.weights, kept.ancestor.astype(int)
        ),
        history=passes.history.append(0.0, moments.log_mean, passes.tally.calls),
    )
