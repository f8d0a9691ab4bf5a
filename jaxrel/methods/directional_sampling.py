"""Directional sampling: the failed probability along rays from the origin."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.gradients.autodiff import unit
from jaxrel.methods.driver import analyse
from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import LimitState, Points
from jaxrel.model.problem import Problem
from jaxrel.runtime.compiling import compiled, recipe
from jaxrel.runtime.namespace import choose
from jaxrel.runtime.progress import shows_progress
from jaxrel.sampling.checked import Checked, Demand
from jaxrel.sampling.draws import normal, split, uniform
from jaxrel.sampling.goal import DEFAULT_TARGET, Goal, counted, read_goal
from jaxrel.sampling.history import SimulationResult
from jaxrel.sampling.moments import Moments
from jaxrel.sampling.population import normalised
from jaxrel.sampling.until import sample_until
from jaxrel.search.lines import Crossing, Lines, cross
from jaxrel.status import Status

_NODES, _CALLS_A_RAY = 12, 20
_REACH = 8.0
"""A ray leaves out Φ(−8) = 6e-16 of its probability at each end."""
_RESOLVED = math.log(1e-13)
"""That is under 1% of any larger pf."""
_TABLE = 2048
"""Intervals in the table of radii; interpolation then errs by under 1e-5."""
_EVEN_SHARE = 1 / 3
"""Of the rays, wherever failure was seen: no weight is then above 3."""
_SMOOTHING = np.array([1.0, 2.0, 3.0, 2.0, 1.0])
"""One ray that fails may have only clipped a region that lies in the sectors beside its own."""


@shows_progress
def directional_sampling(
    key: jax.Array,
    problem: Problem,
    *,
    target_cov: float = DEFAULT_TARGET,
    max_calls: int | None = None,
    gradient: str = "auto",
    progress: bool = False,
) -> SimulationResult:
    """pf = mean of P(G(R a) ≤ 0) over random directions a, where R² is χ²-distributed.

    Bjerager, "Probability integration by directional simulation". It needs no gradient, and suits
    two or three variables, or a limit state that surrounds the origin. A ray may have several
    roots, and takes about 18 calls. The directions are stratified in one angle, so in two variables
    the error falls faster than for independent ones. There, rays also gather where earlier ones
    failed, which resolves a corner or a thin region.

    Args:
        key: A JAX random key.
        problem: The limit state and its inputs.
        target_cov: The standard error over pf to reach.
        max_calls: The most evaluations of ``g``.
        gradient: How ``jax.grad`` differentiates pf: ``"auto"``, ``"score"`` or ``"pathwise"``.
        progress: Show a line of progress.

    >>> import jax, jaxrel as rel
    >>> problem = rel.catalog.get("parabola").problem
    >>> print(f"{rel.directional_sampling(jax.random.key(0), problem).pf:.3f}")
    0.003
    """
    key = options.as_key(key)

    def run(limit_state: LimitState) -> SimulationResult:
        goal = read_goal(limit_state, None, options.positive("target_cov", target_cov), max_calls)
        G = counted(limit_state, goal, progress, None)
        return sample_rays(key, G, ray_demand(goal, limit_state))

    return analyse(run, problem, gradient, max_calls, slopes=False)


def ray_demand(goal: Goal, G: LimitState) -> Demand:
    """Enough rays in one batch for a smooth limit state in two variables to meet the target."""
    size = min(128 if goal.target_cov > 0.03 else 512, max(16, 2**16 // G.dim))
    return Demand.of(goal, G, size, _CALLS_A_RAY)


class _Rays(Lines):
    """Lines whose standard normal t is the radius of the same rank."""

    @property
    def nodes(self) -> int:
        return _NODES

    @property
    def spread(self) -> float:
        return 3.0

    def at(self, t: jax.Array) -> jax.Array:
        radii = jnp.asarray(_radii(self.base.shape[1]).copy(), float)
        place = jnp.clip((t + _REACH) / (2 * _REACH), 0, 1) * _TABLE
        below = jnp.minimum(place.astype(int), _TABLE - 1)
        radius = radii[below] + (place - below) * (radii[below + 1] - radii[below])
        return radius[..., None] * self.direction


class _Sums(NamedTuple):
    checked: Checked
    steps: Moments
    """Of the differences between neighbouring rays, over √2."""
    misread: Moments
    """Of the terms of rays that were safe at a point taken to fail."""


class _Sectors(NamedTuple):
    """Equal sectors of the plane of the first two coordinates, and the terms seen in each."""

    seen: jax.Array
    lessons: jax.Array
    """The batches so far, counted from the first that saw failure."""

    @property
    def shares(self) -> jax.Array:
        """Of the next rays. The root is the more careful guess from one ray a sector."""
        reach = len(_SMOOTHING) // 2
        near = sum(w * jnp.roll(self.seen, k - reach) for k, w in enumerate(_SMOOTHING.tolist()))
        guided = (1 - _EVEN_SHARE) * normalised(jnp.sqrt(near))
        return guided + (1 - guided.sum()) / len(guided)


class _Angles(NamedTuple):
    """For each ray."""

    sector: jax.Array
    weight: jax.Array


class _Progress(NamedTuple):
    sums: _Sums
    sectors: _Sectors

    def figures(self) -> dict[str, jax.Array]:
        return self.sums.checked.figures()


@recipe
def sample_rays(key: jax.Array, G: CountedLimitState, demand: Demand) -> SimulationResult:
    """Batches of rays, each stratified about the origin, until the target is met."""
    G = G.balanced()

    def add_batch(key: jax.Array, state: _Progress, G: CountedLimitState) -> tuple[_Progress, Any]:
        rays, angles, root_key, keep_key = _draw_rays(key, state.sectors, G.dim)
        crossing, G = cross(root_key, G, rays, reserve=demand.size)
        points, G = G.observe(crossing.u, _any_failed(crossing))
        return _with_batch(keep_key, state, angles, crossing, points, demand), G

    def unfinished(state: _Progress, _: Any) -> Any:
        return state.sums.checked.unfinished

    none = _no_rays(demand, G.dim, G.limit_state.shown_components)
    (sums, _), G = sample_until(key, G, none, add_batch, unfinished, (_NODES + 1) * demand.size)
    return sums.checked.result("directional_sampling", G.tally, Status.CONVERGED.value, 1.0)


@compiled
def _no_rays(demand: Demand, dim: int, components: int) -> _Progress:
    sums = _Sums(Checked.empty(demand, dim, components), Moments.empty(), Moments.empty())
    return _Progress(sums, _Sectors(jnp.zeros(demand.size), jnp.zeros((), int)))


@compiled
def _draw_rays(key: jax.Array, sectors: _Sectors, dim: int) -> tuple:
    """One direction in each of as many equally likely strata as there are sectors."""
    (key, root_key, keep_key), shares, n = split(key, 3), sectors.shares, len(sectors.seen)
    rank, ends = (jnp.arange(n) + uniform(key, (n,))) / n, jnp.cumsum(shares)
    sector = jnp.minimum(jnp.searchsorted(ends, rank, method="scan_unrolled"), n - 1)
    angle = 2 * math.pi * (sector + 1 - (ends[sector] - rank) / shares[sector]) / n
    direction = jnp.column_stack([jnp.cos(angle), jnp.sin(angle)])
    if dim > 2:
        z = normal(key, (n, dim), 1)
        direction = jnp.hstack([direction * jnp.hypot(z[:, :1], z[:, 1:2]), z[:, 2:]])
    direction, ones = unit(direction[:, :dim]), jnp.ones(n)
    rays = _Rays(0 * direction, direction, -jnp.inf * ones, 3 * ones, -_REACH * ones, _REACH * ones)
    return rays, _Angles(sector, 1 / (n * shares[sector])), root_key, keep_key


@compiled
def _any_failed(crossing: Crossing) -> jax.Array:
    return crossing.failed > 0


@compiled
def _with_batch(
    key: jax.Array,
    state: _Progress,
    angles: _Angles,
    crossing: Crossing,
    points: Points,
    demand: Demand,
) -> _Progress:
    """The rays that first showed where failure lies are set aside, as their error would rule."""
    (sums, sectors), terms, dim = state, angles.weight * crossing.failed, points.u.shape[1]
    # Among more variables, one angle says little of a ray.
    if dim == 2:
        none = _no_rays(demand, dim, points.components.shape[1]).sums
        sums = choose(sectors.lessons == 1, none, sums)
        seen = sectors.seen.at[angles.sector].add(terms)
        sectors = _Sectors(seen, sectors.lessons + seen.any())
    added = _Progress(_with_terms(key, sums, terms, points, demand), sectors)
    return choose(crossing.complete, added, state)


def _with_terms(
    key: jax.Array, sums: _Sums, terms: jax.Array, points: Points, demand: Demand
) -> _Sums:
    """Neighbours' differences give the variance within a sector, or more where G is smooth.

    Roots closer together than the nodes can be misread, so each ray is tried at one point of its
    failed part. The share that is safe after all counts as an error that no sample lessens.
    """
    log_terms, wrong = jnp.log(terms), points.value > 0
    sample = sums.checked.sample.add(key, points, jnp.where(wrong, -jnp.inf, log_terms), log_terms)
    steps = sums.steps.add(jnp.log(jnp.abs(terms - jnp.roll(terms, 1)) / math.sqrt(2)))
    misread, moments = sums.misread.add(jnp.where(wrong, log_terms, -jnp.inf)), sample.moments
    log_error = steps.log_unit + jnp.log(steps.sums[1]) / 2 - jnp.log(moments.n_terms)
    seen = moments.effective > 0
    cov, bias = jnp.exp(jnp.stack([log_error, misread.log_mean]) - moments.log_mean)
    # Where every ray agrees, there is no variance whose degrees of freedom could be few.
    dof = jnp.where(cov * moments.n_terms < 1, jnp.inf, steps.dof)
    cov = jnp.where(seen, jnp.hypot(cov, 2 * bias), jnp.inf)
    steady = (moments.effective >= 10) & ((dof >= 10) | (points.u.shape[1] <= 2))
    checked = Checked.judge(sample, cov, dof, steady, demand)
    coarse = (2 * bias > demand.target_cov) & (misread.effective >= 3)
    unresolved = seen & (coarse | (~checked.unfinished & (moments.log_mean < _RESOLVED)))
    checked = checked._replace(code=jnp.where(unresolved, Status.UNRELIABLE.value, checked.code))
    return _Sums(checked, steps, misread)


@functools.lru_cache(maxsize=16)
def _radii(dim: int) -> np.ndarray:
    from scipy import special

    t = np.linspace(-_REACH, _REACH, _TABLE + 1)
    small = special.ndtr(-np.abs(t))
    inner, outer = special.gammaincinv(dim / 2, small), special.gammainccinv(dim / 2, small)
    return np.sqrt(2 * np.where(t < 0, inner, outer))
