"""The improved cross-entropy method."""

import math
from typing import Any

import jax

from jaxrel import options
from jaxrel.methods.driver import analyse
from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import LimitState, Points
from jaxrel.model.problem import Problem
from jaxrel.runtime.compiling import compiled, recipe
from jaxrel.runtime.progress import shows_progress
from jaxrel.sampling.draws import split
from jaxrel.sampling.goal import Plan, counted, mixture_population, read_goal, read_population
from jaxrel.sampling.history import SimulationResult
from jaxrel.sampling.importance import FreshSample
from jaxrel.sampling.mixture_fit import fit_proposal, truncated
from jaxrel.sampling.moves import draw_weighted
from jaxrel.sampling.population import Population
from jaxrel.sampling.tempering import WEIGHT_COV, Smoothed, read_overlap, temper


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
    overlap = read_overlap(weight_cov)

    def run(limit_state: LimitState) -> SimulationResult:
        dim, goal = limit_state.dim, read_goal(limit_state, n, target_cov, max_calls)
        plan = Plan.of(goal, dim, read_population(n, mixture_population(dim), dim, goal, batches=2))
        return _cross_entropy(key, counted(limit_state, goal, progress, devices), plan, overlap)

    return analyse(run, problem, gradient, max_calls, slopes=False)


@recipe
def _cross_entropy(
    key: jax.Array, G: CountedLimitState, plan: Plan, overlap: float
) -> SimulationResult:
    level_key, final_key = split(key)
    G = G.balanced(reserved=2 * plan.n)
    level, G = temper(level_key, G, plan.n, overlap, _refit_and_draw)
    result, _ = FreshSample().estimate(final_key, G, level, plan, level.cov())
    return result._replace(method="cross_entropy")


def _refit_and_draw(
    key: jax.Array, G: Any, before: Population, log_weights: jax.Array, target: Smoothed
) -> tuple[Population, jax.Array, Any]:
    fit_key, draw_key = split(key)
    proposal = fit_proposal(fit_key, before.points.u, truncated(log_weights, G.dim), before.group)
    u, log_ratios, active = draw_weighted(
        draw_key, proposal, len(log_weights), before.log_probability
    )
    points, G = G.observe(u, active)
    return *_weighted(points, log_ratios, target), G


@compiled
def _weighted(points: Points, log_ratios: jax.Array, target: Smoothed) -> tuple[Any, jax.Array]:
    """The draws as a level, with the weights Φ(−G/σ) φ/q, whose mean is its probability."""
    log_weights = log_ratios + target(points.value)
    log_probability = jax.nn.logsumexp(log_weights) - math.log(len(log_weights))
    return Population.of(points)._replace(log_probability=log_probability), log_weights
