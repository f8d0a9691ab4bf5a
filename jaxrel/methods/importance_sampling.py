"""Importance sampling about the design points: method A of Fujita and Rackwitz."""

import jax
import jax.numpy as jnp

from jaxrel import options
from jaxrel.methods.driver import analyse
from jaxrel.methods.updating import Coverage, Terms, design_points_for, read_batches, update
from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import LimitState, Points
from jaxrel.model.problem import Problem
from jaxrel.runtime.compiling import compiled, recipe
from jaxrel.runtime.progress import shows_progress
from jaxrel.sampling.checked import Demand
from jaxrel.sampling.draws import split
from jaxrel.sampling.goal import counted, read_goal
from jaxrel.sampling.mixture import Mixture
from jaxrel.search.centres import Centres
from jaxrel.search.design_points import Search
from jaxrel.search.results import DesignPointResult, FormResult

_BATCH = 2048
"""About what a flat limit state needs for 5%."""
_DEPTHS = (1.0, 0.7, 0.4)
"""Where the draws of each width are centred, as fractions of β: a flank lies less deep."""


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
        batches = read_batches(limit_state, n, goal, _BATCH, calls_a_term=1)
        search_key, sample_key = split(key)
        G = counted(limit_state, goal, progress, None)
        search, slopes = design_points_for(search_key, G, form)
        result = _method_a(sample_key, slopes.G, search, batches)
        return result._replace(recognised=slopes.recognised)

    return analyse(run, problem, gradient, max_calls)


@recipe
def _method_a(
    key: jax.Array, G: CountedLimitState, search: Search, batches: Demand
) -> DesignPointResult:
    proposal, coverage = _proposal(search)

    def draw(key: jax.Array, G: CountedLimitState) -> tuple[Terms, CountedLimitState]:
        points, G = G.observe(proposal.sample(key, batches.size))
        return _weighted(points, proposal), G

    result = update(key, G, search, draw, batches, batches.size, coverage)
    return result._replace(method="importance_sampling")


@compiled
def _proposal(search: Search) -> tuple[Mixture, Coverage]:
    """ψ: normals of three widths across each design point's α, and φ itself."""
    centres = Centres.of(search.points)
    rows, dim = centres.alpha.shape
    at_origin = jnp.where(centres.unguided, 1.0, jnp.where(search.origin_fails, 0.5, 0.0))
    shares = jnp.append((1 - at_origin) * centres.shares[:, None] * centres.width_shares, at_origin)
    axes = jnp.vstack([centres.alpha.repeat(len(_DEPTHS), axis=0), jnp.zeros(dim)])
    depths = jnp.append(jnp.outer(centres.beta, jnp.array(_DEPTHS)), 0.0)
    widths = jnp.append(jnp.tile(centres.widths, rows), 1.0)
    scales = jnp.broadcast_to(widths[:, None], axes.shape)
    proposal = Mixture(shares, depths[:, None] * axes, scales, axes, stretch=1 / widths)
    return proposal, Coverage(plain_share=at_origin, blind_below=0.0)


@compiled
def _weighted(points: Points, proposal: Mixture) -> Terms:
    log_weights, failed = -proposal.log_ratio(points.u), points.value <= 0
    log_failed, log_safe = (jnp.where(own, log_weights, -jnp.inf) for own in (failed, ~failed))
    return Terms(points, log_failed, log_safe, complete=jnp.array(True))
