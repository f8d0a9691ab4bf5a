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
    the error falls faster than for independent ones.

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

    return analyse(run, problem, gradient, slopes=False)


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

    def figures(self) -> dict[str, jax.Array]:
        return self.checked.figures()


@recipe
def sample_rays(key: jax.Array, G: CountedLimitState, demand: Demand) -> SimulationResult:
    """Batches of rays, each evenly spread about the origin, until the target is met."""

    def add_batch(key: jax.Array, sums: _Sums, G: CountedLimitState) -> tuple[_Sums, Any]:
        rays, root_key, keep_key = _draw_rays(key, demand.size, G.dim)
        crossing, G = cross(root_key, G, rays, reserve=demand.size)
        points, G = G.observe(crossing.u, _any_failed(crossing))
        return _with_rays(keep_key, sums, crossing, points, demand), G

    none = _no_rays(demand, G.dim, G.limit_state.shown_components)
    least_calls = (_NODES + 1) * demand.size
    sums, G = sample_until(key, G, none, add_batch, lambda s, _: s.checked.unfinished, least_calls)
    return sums.checked.result("directional_sampling", G.tally, Status.CONVERGED.value, 1.0)


@compiled
def _no_rays(demand: Demand, dim: int, components: int) -> _Sums:
    return _Sums(Checked.empty(demand, dim, components), Moments.empty(), Moments.empty())


@compiled
def _draw_rays(key: jax.Array, n: int, dim: int) -> tuple[_Rays, jax.Array, jax.Array]:
    """One direction in each of ``n`` equal sectors of the plane of the first two coordinates."""
    key, root_key, keep_key = split(key, 3)
    angle = 2 * math.pi * (jnp.arange(n) + uniform(key, (n,))) / n
    direction = jnp.column_stack([jnp.cos(angle), jnp.sin(angle)])
    if dim > 2:
        z = normal(key, (n, dim), 1)
        direction = jnp.hstack([direction * jnp.hypot(z[:, :1], z[:, 1:2]), z[:, 2:]])
    direction, ones = unit(direction[:, :dim]), jnp.ones(n)
    ends = -_REACH * ones, _REACH * ones
    return _Rays(0 * direction, direction, -jnp.inf * ones, 3 * ones, *ends), root_key, keep_key


@compiled
def _any_failed(crossing: Crossing) -> jax.Array:
    return crossing.failed > 0


@compiled
def _with_rays(
    key: jax.Array, sums: _Sums, crossing: Crossing, points: Points, demand: Demand
) -> _Sums:
    """Neighbours' differences give the variance within a sector, or more where G is smooth.

    Roots closer together than the nodes can be misread, so each ray is tried at one point of its
    failed part. The share that is safe after all counts as an error that no sample lessens.
    """
    terms, wrong = crossing.failed, points.value > 0
    log_terms = jnp.log(terms)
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
    return choose(crossing.complete, _Sums(checked, steps, misread), sums)


@functools.lru_cache(maxsize=16)
def _radii(dim: int) -> np.ndarray:
    from scipy import special

    t = np.linspace(-_REACH, _REACH, _TABLE + 1)
    small = special.ndtr(-np.abs(t))
    inner, outer = special.gammaincinv(dim / 2, small), special.gammainccinv(dim / 2, small)
    return np.sqrt(2 * np.where(t < 0, inner, outer))
