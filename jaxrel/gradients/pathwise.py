"""The pathwise estimator: how fast the limit state sweeps probability as a parameter moves it.

Through each failure point runs a line, and on it a failed segment of probability P. An end of the
segment moves by −∂G / (∇G · e) along the line's direction e, so ∂ log pf = E[∂P / P | failure],
with no smoothing. Two kinds of line are drawn, for each is noisy where it grazes the limit state:
the ray from the origin, and a line along the slope of G at other points of the sample. They share
each part of the limit state by how squarely they meet it (Veach's power heuristic).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, xlogy

from jaxrel.gradients.attachment import NoDerivativeError
from jaxrel.gradients.autodiff import block_size, differentiator, length, map_in_blocks, unit
from jaxrel.gradients.terms import Terms
from jaxrel.model.limit_state import LimitState
from jaxrel.result import FailureSample, Tally
from jaxrel.sampling.population import resample, take

_POINTS = 2048
_POINTS_OF_A_LARGE_MODEL = 512
_DIRECTIONS = 16
_REACH = 6.0
_STRIDES = np.cumsum([0.0, *1.25 ** np.arange(16)])
_BISECTIONS = 12
_RESOLUTION = 1e-3
_JUMP_SHARE = 0.005


class _Ends(NamedTuple):
    """Where walks from failure points left the failure region."""

    distance: jax.Array
    safe_side: jax.Array
    """A distance just past the end, where the slope of G is not hidden by a failed plateau."""
    found: jax.Array
    abrupt: jax.Array
    """Four halvings of the bracket did not so much as halve the rise of G across it."""
    rise: jax.Array


def thin(limit_state: LimitState, failures: FailureSample) -> FailureSample:
    """The sample drawn down or up to one size, which bounds the cost and compiles once."""
    is_small = block_size(limit_state) >= 64
    return _resampled(failures, _POINTS if is_small else _POINTS_OF_A_LARGE_MODEL)


@functools.partial(jax.jit, static_argnames="n")
def _resampled(failures: FailureSample, n: int) -> FailureSample:
    sizes = jnp.abs(failures.weights)
    kept = take(failures, resample(jax.random.key(0), jnp.log(sizes), n))
    return kept._replace(weights=jnp.sign(kept.weights) * sizes.sum() / n)


def pathwise_terms(limit_state: LimitState, failures: FailureSample) -> Terms:
    """A term for each end of each line, through the points of a sample from `thin`."""
    jacobian = differentiator(limit_state)
    if jacobian is None:
        raise NoDerivativeError(
            "this derivative needs the slope of g, which JAX cannot take through a BlackBox or a "
            "callback. The score needs none, but it misses parameters of g, constants, random "
            "fields and bounds of a support"
        )
    dim, block = limit_state.dim, block_size(limit_state)
    u, weights, n = failures.u, failures.weights, len(failures.u)

    def slopes(points: jax.Array) -> jax.Array:
        rows = map_in_blocks(jacobian(limit_state), points.reshape(-1, dim), block)
        return rows.reshape(points.shape)

    guides = u[n // _DIRECTIONS // 2 :: n // _DIRECTIONS]
    normals = unit(slopes(guides))
    usable = length(normals)[:, None] > 0.5
    normals = jnp.where(usable, normals, unit(guides - jnp.roll(guides, 1, axis=0) / 2))

    # The axes are: down or up the line; ray or line along a normal; point.
    along = jnp.stack([unit(u), jnp.tile(normals, (n // _DIRECTIONS, 1))])
    position = jnp.sum(along * u, axis=-1)
    power = jnp.array([[dim - 1.0], [0.0]])
    peak = jnp.sqrt(power)
    reach = jnp.hypot(position - peak, _REACH)
    lowest = jnp.where(power > 0, jnp.maximum(peak - reach, 0), -reach)
    spans = jnp.stack([lowest, peak + reach]) - position
    ends = _walk(limit_state, u, along, spans)

    edges = position + ends.distance
    density = jnp.exp(_log_density(edges, power) - _log_probability(edges, power))
    points = u + ends.safe_side[..., None] * along
    gradients = slopes(points)
    facing = unit(gradients)
    squareness = jnp.stack(
        [jnp.abs(jnp.sum(facing * unit(points), axis=-1)), jnp.abs(facing @ normals.T).mean(-1)]
    )
    own = jnp.stack([squareness[0, :, 0], squareness[1, :, 1]], axis=1)
    rates = own / jnp.sum(squareness**2, axis=0) / length(gradients)

    flux = jnp.where(ends.found, weights * density, 0.0)
    jumps = ends.abrupt & ~(ends.rise < 10 * _RESOLUTION * length(gradients))
    smooth = ~jumps & jnp.isfinite(rates)
    sound = jnp.where(smooth, 0, jnp.abs(flux)).sum() <= _JUMP_SHARE * jnp.abs(flux).sum()
    return Terms(
        integrand=lambda limit_state, u: limit_state(u),
        jacobian=jacobian,
        block=block,
        points=points.reshape(-1, dim),
        coefficients=jnp.where(smooth, -flux * rates, 0.0).ravel(),
        weights=jnp.tile(weights / 4, 4),
        group=jnp.tile(failures.group, 4),
        sound=sound,
    )


def _log_density(t: jax.Array, power: jax.Array) -> jax.Array:
    """Along a ray a χ density, along any other line a normal one; neither is normalised."""
    peak = jnp.sqrt(jnp.maximum(power, 1))
    return xlogy(power, jnp.abs(t) / peak) - (t - peak) * (t + peak) / 2


def _log_probability(edges: jax.Array, power: jax.Array) -> jax.Array:
    nodes, weights = np.polynomial.legendre.leggauss(32)
    half = jnp.maximum(edges[1] - edges[0], _RESOLUTION / 100) / 2
    t = edges.mean(axis=0)[..., None] + half[..., None] * nodes
    return jnp.log(half) + logsumexp(_log_density(t, power[..., None]) + np.log(weights), axis=-1)


def _walk(limit_state: LimitState, u: jax.Array, along: jax.Array, spans: jax.Array) -> _Ends:
    """Stride from each point until it is safe or its span is covered, and then bisect."""
    strides = jnp.asarray(_STRIDES / _STRIDES[-1], float)
    dim = limit_state.dim

    def step(state: tuple, index: jax.Array) -> tuple[tuple, None]:
        inner, outer, below, above, found, rises = state
        stride = spans * strides[jnp.minimum(index, len(strides) - 1)]
        trial = jnp.where(found, (inner + outer) / 2, stride)
        points = (u + trial[..., None] * along).reshape(-1, dim)
        value = limit_state.evaluate(points, Tally.empty(dim))[0].value.reshape(spans.shape)
        busy = ~found | (jnp.abs(outer - inner) > _RESOLUTION) | jnp.isinf(rises[0])
        safe, failed = busy & (value > 0), busy & (value <= 0)
        rise = jnp.minimum(above - below, jnp.finfo(value.dtype).max)
        rises = jnp.where(found & busy, jnp.concatenate([rises[1:], rise[None]]), rises)
        inner, below = jnp.where(failed, trial, inner), jnp.where(failed, value, below)
        outer, above = jnp.where(safe, trial, outer), jnp.where(safe, value, above)
        return (inner, outer, below, above, found | safe, rises), None

    zeros = jnp.zeros_like(spans)
    start = (zeros, zeros, zeros + 1, zeros, zeros != 0, jnp.full((4, *spans.shape), jnp.inf))
    steps = jnp.arange(len(strides) + _BISECTIONS)
    inner, outer, below, above, found, rises = jax.lax.scan(step, start, steps)[0]
    abrupt = ~(above - below < rises[0] / 2)
    share = jnp.where(abrupt | (below == 0), 0.5, below / (below - above))
    distance = jnp.where(found, inner + share * (outer - inner), spans)
    # Meta-IS weights some points that are safe; they have no failed segment.
    return _Ends(distance, outer, found & (below <= 0), abrupt, above - below)
