"""Importance sampling about the design points: method A of Fujita and Rackwitz."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp

from jaxrel import options
from jaxrel.estimators.approximation import flanks
from jaxrel.estimators.approximation.results import DesignPointResult, FormResult
from jaxrel.estimators.approximation.search import Search
from jaxrel.estimators.approximation.updating import (
    Blocks,
    Centres,
    Draw,
    design_points_for,
    draw_labels,
    plan_blocks,
    run_until_target,
)
from jaxrel.estimators.driver import analyse
from jaxrel.estimators.simulation.goal import Goal, read_goal
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem
from jaxrel.progress import shows_progress
from jaxrel.result import Tally
from jaxrel.sampling.draws import normal, split

_BLOCK = 2048


@shows_progress
def importance_sampling(
    key: jax.Array,
    problem: Problem,
    *,
    n: int | None = None,
    target_cov: float | None = None,
    max_calls: int | None = None,
    form: FormResult | None = None,
    gradient: str = "auto",
    progress: bool = False,
) -> DesignPointResult:
    """pf = mean of 1[G(u) ≤ 0] φ(u) / ψ(u), where ψ is a unit normal about each design point.

    Method A of Fujita and Rackwitz, "Updating first- and second-order reliability estimates by
    importance sampling". Where the limit state bends toward the origin some samples are drawn
    wider, and if the origin fails, half are drawn about it. The estimate is unbiased, but its error
    bar cannot tell of a failure region far from every design point.

    Args:
        key: A JAX random key.
        problem: The limit state and its inputs.
        n: The number of samples; with ``target_cov``, the least number.
        target_cov: Sample until the standard error over pf is this small; 0.05 without ``n``.
        max_calls: The most evaluations of ``g``, the search's included.
        form: A result of ``form`` or ``multi_form``, whose design points are then used and whose
            calls are not counted again. By default they are searched for as ``multi_form`` does.
        gradient: How ``jax.grad`` differentiates pf: ``"auto"``, ``"score"`` or ``"pathwise"``.
        progress: Show a line of progress.

    >>> import jax, jaxrel as rel
    >>> problem = rel.catalog.get("parabola").problem
    >>> print(f"{rel.importance_sampling(jax.random.key(0), problem).pf:.3f}")
    0.003
    """
    key = options.as_key(key)

    def run(limit_state: LimitState) -> DesignPointResult:
        goal = read_goal(limit_state, n, target_cov, max_calls)
        blocks, least = plan_blocks(limit_state, n, goal, _BLOCK, 1)
        search_key, sample_key = split(key)
        search = design_points_for(search_key, limit_state, form, goal, progress)
        return _sample(sample_key, limit_state, search, goal, least, blocks, progress)

    return analyse(run, problem, gradient)


@functools.partial(jax.jit, static_argnames=("blocks", "progress"))
def _sample(
    key: jax.Array,
    limit_state: LimitState,
    search: Search,
    goal: Goal,
    least: Any,
    blocks: Blocks,
    progress: bool,
) -> DesignPointResult:
    centres = Centres.of(search)
    at_origin = jnp.where(centres.unguided, 1.0, jnp.where(search.origin_fails, 0.5, 0.0))
    dim, depths = limit_state.dim, centres.beta[:, None] * flanks.DEPTHS.astype(centres.beta.dtype)
    shares = (1 - at_origin) * centres.shares[:, None] * centres.widths
    levels = jnp.log(shares) - depths**2 / 2

    def draw(key: jax.Array, tally: Tally) -> tuple[Draw, Tally]:
        label_key, noise_key = split(key)
        labels = draw_labels(label_key, jnp.append(shares, at_origin), blocks.size)
        point, part = jnp.divmod(labels, shares.shape[1])
        alpha, noise = centres.alpha[point], normal(noise_key, (blocks.size, dim))
        along = jnp.sum(noise * alpha, axis=1, keepdims=True)
        across = (noise - along * alpha) * flanks.spreads(dim)[part, None]
        moved = across + (along + depths[point, part, None]) * alpha
        u = jnp.where((labels < shares.size)[:, None], moved, noise)

        t = centres.alpha @ u.T
        squared = jnp.sum(u**2, axis=1) - t**2
        shifted = levels.T[..., None] + depths.T[..., None] * t + flanks.log_ratios(squared, dim)
        plain = jnp.full((1, blocks.size), jnp.log(at_origin))
        log_weights = -logsumexp(jnp.vstack([*shifted, plain]), axis=0)
        points, tally = limit_state.evaluate(u, tally)
        log_failed = jnp.where(points.value <= 0, log_weights, -jnp.inf)
        log_safe = jnp.where(points.value > 0, log_weights, -jnp.inf)
        return Draw(points, log_failed, log_safe, jnp.array(True)), tally

    return run_until_target(
        key,
        limit_state,
        search,
        draw,
        goal,
        least,
        blocks,
        method="importance_sampling",
        least_cost=blocks.size,
        plain_share=at_origin,
        blind_below=0.0,
        progress=progress,
    )
