"""The pathwise estimator: how fast the limit state sweeps probability as a parameter moves it.

Through each failure point runs a line, and on it a failed segment of probability P. An end of the
segment moves by −∂G / (∇G · e) along the line's direction e, so ∂ log pf = E[∂P / P | failure],
with no smoothing. Two kinds of line are drawn, for each is noisy where it grazes the limit state:
the ray from the origin, and a line along the slope of G at other points of the sample. They share
each part of the limit state by how squarely they meet it (Veach's power heuristic).

Arrays have the axes: down or up the line; ray or line along a normal; point.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, xlogy

from jaxrel.gradients.attachment import NoDerivativeError
from jaxrel.gradients.autodiff import (
    block_size,
    differentiator,
    gradients_at,
    length,
    no_slope,
    parameter_differentiator,
    unit,
)
from jaxrel.gradients.terms import Gradient, Terms, total
from jaxrel.inputs import Inputs
from jaxrel.inputs.steps import moves_steps
from jaxrel.model.limit_state import LimitState
from jaxrel.result import FailureSample
from jaxrel.runtime.compiling import compiled, recipe
from jaxrel.runtime.loops import scan
from jaxrel.runtime.roots import Bracket
from jaxrel.runtime.tally import Tally
from jaxrel.sampling.population import resample, take

# A term varies by about its mean, so this many points add about 2% to the error.
_POINTS = 2048
# A model too large to take 64 points at a time is slow, and gets a quarter of the work.
_POINTS_OF_A_LARGE_MODEL, _LARGE_MODEL_BLOCK = 512, 64
# A failure region with a tenth of the probability then has a normal of its own.
_NORMALS = 16
# A line is followed until its density has fallen by exp(−6²/2), to 1e-8 of that at its point.
_REACH = 6.0
# Strides that grow by a quarter are short near the point, where most of the probability lies.
_STRIDES = np.cumsum([0.0, *1.25 ** np.arange(16)])
# In standard deviations; twelve halvings bring the longest stride down to it.
_RESOLUTION, _HALVINGS = 1e-3, 12
# Over this many halvings the rise of a continuous G falls sixteenfold, and that of a jump stays.
_HALVINGS_COMPARED = 4
# Ends that cannot be used are dropped while the bias is far below the sampling error.
_MOST_DROPPED = 0.005


class _Lines(NamedTuple):
    """Two lines through each point."""

    u: jax.Array
    along: jax.Array
    normals: jax.Array
    spans: jax.Array
    """The signed distance to go, down and up each line."""

    def at(self, distance: jax.Array) -> jax.Array:
        """The points that far along the lines, as rows."""
        return (self.u + distance[..., None] * self.along).reshape(-1, self.u.shape[1])


class _Walk(NamedTuple):
    """Walks from failure points, which stride until they are safe and then halve the stride."""

    bracket: Bracket
    rises: jax.Array
    """Those of G across the bracket before the last few halvings."""
    steps: jax.Array
    trial: jax.Array
    u: jax.Array
    """Where G is wanted next; in the end, just past where the failure region was left."""


@recipe
def pathwise_gradient(moving: Any, fixed: Any, failures: FailureSample, batches: int) -> Gradient:
    """The gradient of log pf in the leaves of a limit state that ``moving`` holds."""
    limit_state = eqx.combine(moving, fixed)
    if differentiator(limit_state) is None:
        raise no_slope()
    inputs = limit_state.inputs
    if inputs.steps and moves_steps(inputs, moving.inputs):
        raise NoDerivativeError(
            f"the pathwise derivative misses what changes the probabilities of {inputs.steps}, and "
            "the score what moves a support or g: take differences of pf with one key"
        )
    return _total(boundary_terms(limit_state, failures), moving, fixed, batches)


@recipe
def boundary_terms(limit_state: LimitState, failures: FailureSample) -> Terms:
    """Points of the limit state, with the change of log pf for a unit change of G at each."""
    inputs, is_large = limit_state.inputs, block_size(limit_state) < _LARGE_MODEL_BLOCK
    failures, guides = _thinned(failures, _POINTS_OF_A_LARGE_MODEL if is_large else _POINTS)
    lines, walk = _start(failures.u, guides, gradients_at(limit_state, guides))

    def step(walk: _Walk) -> tuple[_Walk, None]:
        points, _ = limit_state.evaluate(walk.u, Tally.empty(limit_state.dim))
        return _advance(lines, walk, points.value), None

    walk, _ = scan(step, walk, len(_STRIDES) + _HALVINGS)
    standing = _on_steps(inputs, lines, walk.bracket) if inputs.steps else np.False_
    return _terms(failures, lines, walk, gradients_at(limit_state, walk.u), standing)


@compiled
def _thinned(failures: FailureSample, n: int) -> tuple[FailureSample, jax.Array]:
    """The sample drawn down or up to one size, and the few points that give the normals."""
    sizes = jnp.abs(failures.weights)
    kept = take(failures, resample(jax.random.key(0), jnp.log(sizes), n))
    guides = kept.u[n // _NORMALS // 2 :: n // _NORMALS]
    return kept._replace(weights=jnp.sign(kept.weights) * sizes.sum() / n), guides


@compiled
def _start(u: jax.Array, guides: jax.Array, slopes: jax.Array) -> tuple[_Lines, _Walk]:
    # Where G has no slope, any direction that is not a ray will do.
    usable = length(unit(slopes))[:, None] > 0.5
    normals = unit(jnp.where(usable, slopes, guides - jnp.roll(guides, 1, axis=0) / 2))
    along = jnp.stack([unit(u), jnp.tile(normals, (len(u) // _NORMALS, 1))])
    position, power = jnp.sum(along * u, axis=-1), _power(u)
    peak = jnp.sqrt(power)
    reach = jnp.hypot(position - peak, _REACH)
    lowest = jnp.where(power > 0, jnp.maximum(peak - reach, 0), -reach)
    lines = _Lines(u, along, normals, jnp.stack([lowest, peak + reach]) - position)
    zeros = jnp.zeros_like(lines.spans)
    rises = jnp.stack([zeros + jnp.inf] * _HALVINGS_COMPARED)
    bracket = Bracket.between(zeros, zeros, zeros, zeros)
    return lines, _Walk(bracket, rises, jnp.int32(0), zeros, lines.at(zeros))


@functools.partial(compiled, thorough=True)  # It runs 29 times, and serves every formula.
def _advance(lines: _Lines, walk: _Walk, values: jax.Array) -> _Walk:
    bracket, rises, steps = walk.bracket, walk.rises, walk.steps + 1
    crossed = _has_crossed(bracket)
    halving = crossed & ((bracket.width > _RESOLUTION) | jnp.isinf(rises[0]))
    rises = jnp.where(halving, jnp.concatenate([rises[1:], _rise(bracket)[None]]), rises)
    bracket = bracket.narrowed(walk.trial, values.reshape(crossed.shape), halving | ~crossed)
    stride = jnp.asarray(_STRIDES / _STRIDES[-1], float)[jnp.minimum(steps, len(_STRIDES) - 1)]
    trial = jnp.where(_has_crossed(bracket), bracket.middle, lines.spans * stride)
    # The slope is taken on the safe side, where no failed plateau hides it.
    safe_side = jnp.where(bracket.value > 0, bracket.x, bracket.opposite)
    u = lines.at(jnp.where(steps < len(_STRIDES) + _HALVINGS, trial, safe_side))
    return _Walk(bracket, rises, steps, trial, u)


def _has_crossed(bracket: Bracket) -> jax.Array:
    return jnp.maximum(bracket.value, bracket.opposite_value) > 0


def _rise(bracket: Bracket) -> jax.Array:
    rise = jnp.abs(bracket.value - bracket.opposite_value)
    return jnp.minimum(rise, jnp.finfo(rise.dtype).max)


@compiled
def _on_steps(inputs: Inputs, lines: _Lines, bracket: Bracket) -> jax.Array:
    """The ends that lie on a step of the transform. They stand still, and sweep nothing."""
    return inputs._crosses_step(*map(lines.at, bracket.ends)).reshape(bracket.x.shape)


@compiled
def _terms(
    failures: FailureSample, lines: _Lines, walk: _Walk, slopes: jax.Array, standing: Any
) -> Terms:
    """A term for each end of each line."""
    bracket, power = walk.bracket, _power(lines.u)
    crossed, rise = _has_crossed(bracket), _rise(bracket)
    abrupt = ~(rise < walk.rises[0] / 2)
    plateau = jnp.minimum(bracket.value, bracket.opposite_value) == 0
    root = jnp.where(abrupt | plateau, bracket.middle, bracket.root)
    edges = jnp.sum(lines.along * lines.u, axis=-1) + jnp.where(crossed, root, lines.spans)
    density = jnp.exp(_log_density(edges, power) - _log_probability(edges, power))
    # Meta-IS weights some points that are safe; they have no failed segment.
    flux = jnp.where(crossed & (bracket.width > 0) & ~standing, failures.weights * density, 0.0)

    points, slopes = (rows.reshape(*edges.shape, -1) for rows in (walk.u, slopes))
    facing = unit(slopes)
    to_rays = jnp.abs(jnp.sum(facing * unit(points), axis=-1))
    to_normals = jnp.abs(facing @ lines.normals.T).mean(axis=-1)
    own = jnp.stack([to_rays[:, 0], to_normals[:, 1]], axis=1)
    rates = own / (to_rays**2 + to_normals**2) / length(slopes)

    # Rounding makes small steps in any G; a jump is one that ten resolutions of slope cannot span.
    jumps = abrupt & ~(rise < 10 * _RESOLUTION * length(slopes))
    smooth = ~jumps & jnp.isfinite(rates)
    return Terms(
        points=walk.u,
        coefficients=jnp.where(smooth, -flux * rates, 0.0).ravel(),
        weights=jnp.tile(failures.weights / 4, 4),
        group=jnp.tile(failures.group, 4),
        sound=jnp.where(smooth, 0, jnp.abs(flux)).sum() <= _MOST_DROPPED * jnp.abs(flux).sum(),
    )


@compiled
def _total(terms: Terms, moving: Any, fixed: Any, batches: int) -> Gradient:
    def value(moving: Any, u: jax.Array) -> jax.Array:
        return eqx.combine(moving, fixed)(u)

    jacobian = parameter_differentiator(moving, fixed)
    return total(terms, value, moving, jacobian, block_size(eqx.combine(moving, fixed)), batches)


def _power(u: jax.Array) -> jax.Array:
    """Of the distance t in a line's density: a ray's is χ, and any other's is normal."""
    return jnp.array([[u.shape[1] - 1.0], [0.0]])


def _log_density(t: jax.Array, power: jax.Array) -> jax.Array:
    """Not normalised."""
    peak = jnp.sqrt(jnp.maximum(power, 1))
    return xlogy(power, jnp.abs(t) / peak) - (t - peak) * (t + peak) / 2


def _log_probability(edges: jax.Array, power: jax.Array) -> jax.Array:
    # So many nodes resolve a bell of unit width on the longest segment.
    nodes, weights = np.polynomial.legendre.leggauss(32)
    half = jnp.maximum(edges[1] - edges[0], _RESOLUTION / 100) / 2
    t = edges.mean(axis=0)[..., None] + half[..., None] * nodes
    return jnp.log(half) + logsumexp(_log_density(t, power[..., None]) + np.log(weights), axis=-1)
