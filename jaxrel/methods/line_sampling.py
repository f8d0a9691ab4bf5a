"""Line sampling through the design points: methods B and C of Fujita and Rackwitz."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp

from jaxrel import options
from jaxrel.inputs.normal_tails import log_cdf, log_pdf, tail
from jaxrel.methods.driver import analyse
from jaxrel.methods.updating import Coverage, Terms, design_points_for, read_batches, update
from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import LimitState, Points
from jaxrel.model.problem import Problem
from jaxrel.runtime.compiling import compiled, recipe
from jaxrel.runtime.progress import shows_progress
from jaxrel.sampling.checked import Demand
from jaxrel.sampling.draws import normal, split, uniform
from jaxrel.sampling.goal import counted, read_goal
from jaxrel.sampling.subspace import variances_across
from jaxrel.search.centres import Centres
from jaxrel.search.curvatures import Curvatures, measure_curvatures
from jaxrel.search.design_points import Search
from jaxrel.search.lines import NODES, REACH, Crossing, Lines, cross
from jaxrel.search.results import DesignPointResult, FormResult

_BATCH = 256
"""Enough lines for a first error bar that can be believed."""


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
        batches = read_batches(limit_state, n, goal, _BATCH, calls_a_term=NODES + 1)
        search_key, sample_key = split(key)
        G, curvatures = counted(limit_state, goal, progress, None), None
        search, slopes = design_points_for(search_key, G, form)
        if curvature:
            curvatures, slopes = measure_curvatures(slopes, search.points, with_axes=True)
        result = _methods_b_and_c(sample_key, slopes.G, search, curvatures, batches)
        return result._replace(recognised=slopes.recognised)

    return analyse(run, problem, gradient, max_calls)


@recipe
def _methods_b_and_c(
    key: jax.Array,
    G: CountedLimitState,
    search: Search,
    curvatures: Curvatures | None,
    batches: Demand,
) -> DesignPointResult:
    centres, spread, coverage = _proposal(search, curvatures)
    G = G.balanced(reserved=least_calls(G, batches.size))

    def draw(key: jax.Array, G: CountedLimitState) -> tuple[Terms, CountedLimitState]:
        return line_terms(key, G, centres, spread, batches.size)

    result = update(key, G, search, draw, batches, least_calls(G, batches.size), coverage)
    return result._replace(method="line_sampling")


class Spread(NamedTuple):
    """Method C's density of v at each design point."""

    axes: jax.Array
    """Orthonormal columns, then columns of zeros."""
    deviations: jax.Array
    """Along each axis, and last in every other direction."""
    plain_shares: jax.Array
    """Lines that ignore the curvature bound the weights where the paraboloid is a poor guide."""

    @classmethod
    def of(cls, axes: jax.Array, variances: jax.Array) -> "Spread":
        """The more the curvature narrows the sample, the more plain lines it takes."""
        deviations = jnp.sqrt(variances)
        return cls(axes, deviations, jnp.clip(0.8 - deviations.min(axis=1), 0.05, 0.5))


def line_terms(
    key: jax.Array, G: CountedLimitState, centres: Centres, spread: Spread | None, n: int
) -> tuple[Terms, CountedLimitState]:
    """The weighted probabilities on ``n`` lines: method B's, or with a ``spread`` method C's."""
    (line_key, root_key), is_system = split(key), G.limit_state.system is not None
    lines, log_weights = _draw_lines(line_key, centres, spread, n)
    crossing, G = cross(root_key, G, lines, reserve=n * is_system)
    terms, any_failed = _weighted(crossing, log_weights)
    if is_system:
        points, G = G.observe(crossing.u, any_failed)
        terms = terms._replace(points=points)
    return terms, G


def least_calls(G: CountedLimitState, n: int) -> int:
    """Of ``n`` lines. A system's failure sample needs its components, which takes a call more."""
    return n * (NODES + (G.limit_state.system is not None))


@compiled
def _proposal(
    search: Search, curvatures: Curvatures | None
) -> tuple[Centres, Spread | None, Coverage]:
    centres = Centres.of(search.points)
    # The failure region around a failing origin has no parts to share out.
    first_only = jnp.arange(len(centres.shares)) == 0
    centres = centres._replace(shares=jnp.where(search.origin_fails, first_only, centres.shares))
    coverage = Coverage(1.0 * centres.unguided, tail(jnp.hypot(centres.beta[0], REACH)))
    if curvatures is None:
        return centres, None, coverage
    beta, (values, axes) = centres.beta, jax.tree.map(jnp.nan_to_num, curvatures[:2])
    theta = jnp.where(beta < 0, -1, 1) * jnp.exp(log_pdf(beta) - log_cdf(-jnp.abs(beta)))
    values = jnp.pad(values, ((0, 0), (0, 1)))
    spread = Spread.of(axes, variances_across(theta, values))
    plain = jnp.where(search.origin_fails, 0.5, spread.plain_shares)
    return centres, spread._replace(plain_shares=plain), coverage


@compiled
def _draw_lines(
    key: jax.Array, centres: Centres, spread: Spread | None, n: int
) -> tuple[Lines, jax.Array]:
    """Lines through random points v, and their log weights φ(v) / ψ(v)."""
    label_key, point_key, width_key = split(key, 3)
    labels = _draw_labels(label_key, centres.shares, n)
    v, alpha = normal(point_key, (n, centres.alpha.shape[1])), centres.alpha[labels]
    v -= jnp.sum(v * alpha, axis=1, keepdims=True) * alpha
    if spread is None:
        v, log_ratio = _widen(width_key, v, centres.width_shares[labels], centres.widths)
    else:
        v, log_ratio = _stretch(width_key, v, labels, spread)
    return Lines.through(v, labels, centres), -jnp.log(centres.shares[labels]) - log_ratio


def _widen(key: jax.Array, v: jax.Array, shares: jax.Array, widths: jax.Array) -> tuple:
    """Method B's v, some of them wider, and log(ψ / φ) for each."""
    v, widths = v * widths[_draw_labels(key, shares, len(v)), None], widths[:, None]
    log_ratios = jnp.sum(v**2, axis=1) * (1 - widths**-2) / 2 - (v.shape[1] - 1) * jnp.log(widths)
    return v, logsumexp(log_ratios + jnp.log(shares).T, axis=0)


def _stretch(key: jax.Array, v: jax.Array, labels: jax.Array, spread: Spread) -> tuple:
    """Method C's v, stretched along their design point's principal axes, and log(ψ / φ)."""
    share = spread.plain_shares[labels]
    plain = uniform(key, (len(v),)) < share

    def of_point(k: jax.Array, state: tuple) -> tuple:
        axes, deviations, mine = spread.axes[k], spread.deviations[k], labels == k
        own, scales = v @ axes, jnp.where(plain[:, None], 1.0, deviations)
        moved = scales[:, -1:] * v + (own * (scales[:, :-1] - scales[:, -1:])) @ axes.T
        squares = jnp.column_stack([own**2, (v**2).sum(axis=1) - (own**2).sum(axis=1)])
        live = axes.any(axis=0).astype(float)
        volume = jnp.append(live, v.shape[1] - 1 - live.sum()) @ jnp.log(deviations)
        log_ratio = (squares * scales**2) @ (1 - deviations**-2) / 2 - volume
        return jnp.where(mine[:, None], moved, state[0]), jnp.where(mine, log_ratio, state[1])

    moved, log_ratio = jax.lax.fori_loop(0, labels.max() + 1, of_point, (v, jnp.zeros(len(v))))
    return moved, jnp.logaddexp(jnp.log(share), jnp.log1p(-share) + log_ratio)


def _draw_labels(key: jax.Array, shares: jax.Array, n: int) -> jax.Array:
    """``n`` independent indices into the last axis of ``shares``, which may have a row for each."""
    edges = jnp.cumsum(shares, axis=-1)
    return jnp.sum(edges < uniform(key, (n, 1)) * edges[..., -1:], axis=1)


@compiled
def _weighted(crossing: Crossing, log_weights: jax.Array) -> tuple[Terms, jax.Array]:
    points = Points(crossing.u, jnp.zeros_like(log_weights), crossing.u[:, :0])
    log_failed, log_safe = log_weights + jnp.log(jnp.stack([crossing.failed, crossing.safe]))
    return Terms(points, log_failed, log_safe, crossing.complete), crossing.failed > 0
