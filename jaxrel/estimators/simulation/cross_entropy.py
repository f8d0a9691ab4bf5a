"""The improved cross-entropy method."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxrel import options
from jaxrel.estimators.driver import analyse
from jaxrel.estimators.simulation import chains, tempering
from jaxrel.estimators.simulation.final_sample import (
    evaluate_proposed,
    final_sample,
    truncated,
)
from jaxrel.estimators.simulation.goal import (
    Goal,
    Plan,
    read_devices,
    read_goal,
    read_population,
    spread,
)
from jaxrel.estimators.simulation.record import SimulationResult
from jaxrel.estimators.simulation.tempering import WEIGHT_COV, Level
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem
from jaxrel.progress import shows_progress, update
from jaxrel.result import Tally
from jaxrel.sampling.draws import split
from jaxrel.sampling.mixture_fit import fit_proposal
from jaxrel.sampling.moments import Moments


@shows_progress
def cross_entropy(
    key: jax.Array,
    problem: Problem,
    *,
    n: int | None = None,
    target_cov: float | None = None,
    max_calls: int | None = None,
    weight_cov: float = WEIGHT_COV,
    gradient: str = "auto",
    progress: bool = False,
    devices: Any = None,
) -> SimulationResult:
    """Importance sampling from a mixture q, refitted to Φ(−G(u)/σ) φ(u) as σ shrinks.

    Each level maximises Σ wᵢ log q(uᵢ) with w = Φ(−G/σ) φ / q_before, as in Papaioannou, Geyer and
    Straub, "Improved cross entropy-based importance sampling with a flexible mixture model". The
    estimate is the mean of 1[G ≤ 0] φ/q over fresh draws. A level is one batch of independent
    points, which suits a vectorised or parallel model.

    Args:
        key: A JAX random key.
        problem: The limit state and its inputs.
        n: The points a level and in each batch of the final sample. The default is 2,000, or 30
            for each dimension if that is more.
        target_cov: Sample until the standard error over pf is this small; 0.05 without ``n``.
        max_calls: The most evaluations of ``g``.
        weight_cov: The coefficient of variation of the weights between levels.
        gradient: How ``jax.grad`` differentiates pf: ``"auto"``, ``"score"`` or ``"pathwise"``.
        progress: Show a line of progress.
        devices: A count, ``"all"`` or a list of JAX devices, which share the evaluations of ``g``.

    >>> import jax, jaxrel as rel
    >>> result = rel.cross_entropy(jax.random.key(0), rel.catalog.get("capacity-demand").problem)
    >>> round(float(result.beta), 1)
    4.2
    """
    key = options.as_key(key)
    overlap = tempering.read_overlap(weight_cov)

    def run(limit_state: LimitState) -> SimulationResult:
        dim, goal = limit_state.dim, read_goal(limit_state, n, target_cov, max_calls)
        size = read_population(n, max(2000, 30 * dim), dim, goal, batches=2)
        plan = Plan.of(goal, dim, size, progress)
        return _compiled(key, limit_state, goal, overlap, plan, read_devices(limit_state, devices))

    return analyse(run, problem, gradient)


@functools.partial(jax.jit, static_argnames=("plan", "mesh"))
def _compiled(
    key: jax.Array, limit_state: LimitState, goal: Goal, overlap: Any, plan: Plan, mesh: Mesh | None
) -> SimulationResult:
    limit_state = spread(limit_state, mesh)

    def unfinished(state: tuple[jax.Array, Level, Tally]) -> jax.Array:
        return tempering.can_go_on(state[1], overlap, state[2], goal.max_calls)

    def next_level(state: tuple[jax.Array, Level, Tally]) -> tuple[jax.Array, Level, Tally]:
        (key, fit_key, draw_key), (_, level, tally) = split(state[0], 3), state
        sharpness = tempering.sharpen(level, overlap)
        points, rows = level.particles
        log_weights, log_guess = level.reweight(tempering.log_smoothed(points.value, sharpness))
        proposal = fit_proposal(fit_key, points.u, truncated(log_weights, limit_state.dim), rows)

        u = proposal.sample(draw_key, plan.n)
        log_weights = -proposal.log_ratio(u)
        points, tally = evaluate_proposed(limit_state, u, log_weights, log_guess, tally)
        factor = tempering.log_smoothed(points.value, sharpness)
        log_weights += factor
        log_probability = jax.nn.logsumexp(log_weights) - math.log(plan.n)
        width = jnp.exp(-sharpness)
        update(plan.progress, tally.calls, width=width)
        history = level.history.append(width, log_probability, tally.calls)
        particles = chains.Particles(points, rows)
        return (
            key,
            Level(particles, log_weights, sharpness, factor, log_probability, history),
            tally,
        )

    key, first_key, final_key = split(key, 3)
    tally = Tally.empty(limit_state.dim)
    particles, tally = chains.first_population(first_key, limit_state, tally, plan.n)
    start = (key, Level.first(particles), tally)
    _, level, tally = chains.repeat(limit_state, unfinished, next_level, start)
    level_cov = Moments.empty().add(level.reweight(level.log_failed)[0]).cov
    return final_sample(
        final_key, "cross_entropy", limit_state, level, tally, goal, plan, level_cov
    )
