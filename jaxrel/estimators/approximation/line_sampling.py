"""Line sampling through the design points: methods B and C of Fujita and Rackwitz."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp

from jaxrel import options
from jaxrel.estimators.approximation import flanks
from jaxrel.estimators.approximation.curvature import at_each_point
from jaxrel.estimators.approximation.first_order import located
from jaxrel.estimators.approximation.lines import NODES, Lines, cross
from jaxrel.estimators.approximation.results import DesignPointResult, FormResult
from jaxrel.estimators.approximation.search import Search
from jaxrel.estimators.approximation.slopes import Slopes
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
from jaxrel.inputs.normal_tails import log_cdf, log_pdf, tail
from jaxrel.model.limit_state import LimitState, Points
from jaxrel.model.problem import Problem
from jaxrel.progress import shows_progress
from jaxrel.result import Tally
from jaxrel.sampling.draws import normal, split, uniform

_BLOCK = 256
_REACH = 6.0
_WIDEST = 2.0


@shows_progress
def line_sampling(
    key: jax.Array,
    problem: Problem,
    *,
    n: int | None = None,
    curvature: bool = False,
    target_cov: float | None = None,
    max_calls: int | None = None,
    form: FormResult | None = None,
    gradient: str = "auto",
    progress: bool = False,
) -> DesignPointResult:
    """pf = mean of P(G(v + tα) ≤ 0) over random lines along the design point's direction α.

    Methods B and C of Fujita and Rackwitz, "Updating first- and second-order reliability estimates
    by importance sampling". A line may have no root or several, and takes about 12 calls. With
    several design points, each one's lines cover the part of space that lies deepest behind its
    tangent plane.

    Args:
        key: A JAX random key.
        problem: The limit state and its inputs.
        n: The number of lines; with ``target_cov``, the least number.
        curvature: Draw v with the variances 1 / (1 + θκ) that the principal curvatures suggest.
        target_cov: Sample until the standard error over pf is this small; 0.05 without ``n``.
        max_calls: The most evaluations of ``g``, the search's included.
        form: A result of ``form`` or ``multi_form``, whose design points are then used and whose
            calls are not counted again. By default they are searched for as ``multi_form`` does.
        gradient: How ``jax.grad`` differentiates pf: ``"auto"``, ``"score"`` or ``"pathwise"``.
        progress: Show a line of progress.

    >>> import jax, jaxrel as rel
    >>> problem = rel.catalog.get("parabola").problem
    >>> print(f"{rel.line_sampling(jax.random.key(0), problem).pf:.3f}")
    0.003
    """
    key = options.as_key(key)
    if not isinstance(curvature, bool):
        raise TypeError(f"curvature must be True or False, not {curvature!r}")

    def run(limit_state: LimitState) -> DesignPointResult:
        goal = read_goal(limit_state, n, target_cov, max_calls)
        blocks, least = plan_blocks(limit_state, n, goal, _BLOCK, NODES + 1)
        search_key, sample_key = split(key)
        search = design_points_for(search_key, limit_state, form, goal, progress)
        step = None if form is None else jax.lax.stop_gradient(form.step)
        return _sample(
            sample_key, limit_state, search, step, goal, least, blocks, curvature, progress
        )

    return analyse(run, problem, gradient)


@functools.partial(jax.jit, static_argnames=("blocks", "curvature", "progress"))
def _sample(
    key: jax.Array,
    limit_state: LimitState,
    search: Search,
    step: Any,
    goal: Goal,
    least: Any,
    blocks: Blocks,
    curvature: bool,
    progress: bool,
) -> DesignPointResult:
    n, centres = blocks.size, Centres.of(search)
    # The failure region around a failing origin has no parts to share out.
    first_only = jnp.arange(len(centres.shares)) == 0
    centres = centres._replace(shares=jnp.where(search.origin_fails, first_only, centres.shares))
    if curvature:
        modes = located(search, limit_state.inputs)["modes"]
        modes = modes._replace(used=modes.used & (centres.shares > 0))
        (curvatures, axes), _, tally = at_each_point(
            Slopes(limit_state, step), modes, _principal_axes, goal.max_calls, search.tally
        )
        search, spreads = search._replace(tally=tally), _spreads(centres.beta, curvatures)
        # Some lines ignore the curvature. They bound the weights where the paraboloid is a poor
        # guide, and the more it narrows the sample, the more of them it takes.
        narrowest = spreads.min(axis=1)
        plain_shares = jnp.where(search.origin_fails, 0.5, jnp.clip(0.8 - narrowest, 0.05, 0.5))
    # A system's failure sample needs its components, which takes one more call a line.
    extra = 0 if limit_state.system is None else n

    def draw(key: jax.Array, tally: Tally) -> tuple[Draw, Tally]:
        label_key, base_key, plain_key, line_key = split(key, 4)
        labels = draw_labels(label_key, centres.shares, n)
        base, log_weights = normal(base_key, (n, limit_state.dim)), -jnp.log(centres.shares[labels])
        if curvature:
            plain_share = plain_shares[labels]
            plain = uniform(plain_key, (n,)) < plain_share
            base, log_ratio = _stretch(base, labels, plain, spreads, axes)
            log_weights -= jnp.logaddexp(jnp.log(plain_share), jnp.log1p(-plain_share) + log_ratio)
        lines = _lines(centres, labels, base)
        if not curvature:
            widths, dim = centres.widths[labels], limit_state.dim
            base = lines.base * flanks.spreads(dim)[draw_labels(plain_key, widths, n), None]
            log_ratios = flanks.log_ratios(jnp.sum(base**2, axis=1), dim)
            log_weights -= logsumexp(log_ratios + jnp.log(widths).T, axis=0)
            lines = _lines(centres, labels, base)
        crossing, tally = cross(line_key, limit_state, lines, goal.max_calls - extra, tally)
        points = Points(lines.at(crossing.t), jnp.zeros(n), jnp.zeros((n, 0)))
        if extra:
            points, tally = limit_state.evaluate(points.u, tally, crossing.failed > 0)
        log_failed, log_safe = log_weights + jnp.log(jnp.stack([crossing.failed, crossing.safe]))
        return Draw(points, log_failed, log_safe, crossing.complete), tally

    return run_until_target(
        key,
        limit_state,
        search,
        draw,
        goal,
        least,
        blocks,
        method="line_sampling",
        least_cost=NODES * n + extra,
        plain_share=jnp.where(centres.unguided, 1.0, 0.0),
        blind_below=tail(jnp.hypot(centres.beta[0], _REACH)),
        progress=progress,
    )


def _principal_axes(matrix: jax.Array, _: Any) -> tuple[jax.Array, jax.Array]:
    return tuple(jnp.linalg.eigh(jnp.where(jnp.isfinite(matrix).all(), matrix, 0.0)))


def _spreads(beta: jax.Array, curvatures: jax.Array) -> jax.Array:
    """(1 + θκ)^(−1/2), for the rarer side of each design point."""
    hazard = jnp.exp(log_pdf(beta) - log_cdf(-jnp.abs(beta)))
    theta = jnp.where(beta < 0, -hazard, hazard)
    return jnp.maximum(1 + theta[:, None] * curvatures, _WIDEST**-2) ** -0.5


def _stretch(
    base: jax.Array, labels: jax.Array, plain: jax.Array, spreads: jax.Array, axes: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Stretch normal draws along their design point's axes, and give log(ψ / φ) for each."""

    def of_point(k: jax.Array, state: tuple) -> tuple:
        own = base @ axes[k]
        stretched = jnp.where(plain[:, None], own, own * spreads[k])
        log_ratio = stretched**2 @ (1 - spreads[k] ** -2) / 2 - jnp.log(spreads[k]).sum()
        moved = base + (stretched - own) @ axes[k].T
        mine = labels == k
        return jnp.where(mine[:, None], moved, state[0]), jnp.where(mine, log_ratio, state[1])

    return jax.lax.fori_loop(0, labels.max() + 1, of_point, (base, jnp.zeros(len(base))))


def _lines(centres: Centres, labels: jax.Array, base: jax.Array) -> Lines:
    """Lines through ``base``, each from where it lies deepest behind its own plane."""
    direction, beta = centres.alpha[labels], centres.beta[labels]
    base = base - jnp.sum(base * direction, axis=1, keepdims=True) * direction
    index = jnp.arange(len(centres.beta))
    # The stagger parts design points that coincide, as those of two cut sets can.
    levels = centres.beta + 1e-3 * index
    lead = base @ centres.alpha.T + levels[labels, None] - levels
    overtaken = lead / jnp.maximum(1 - direction @ centres.alpha.T, 1e-7)
    rival = (centres.shares > 0) & (index != labels[:, None])
    floor = jnp.where(rival, overtaken, -jnp.inf).max(axis=1)
    highest = jnp.hypot(beta, _REACH)
    lowest = jnp.where(beta > 0, -jnp.maximum(beta + 1.5, 4.5), -highest)
    return Lines(base, direction, floor, beta + 0.25 * jnp.sign(beta), lowest, highest)
