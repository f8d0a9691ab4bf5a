"""Points of the limit state, each with the probability that crosses there as G changes.

Through each failure point runs a line, and on it a failed segment of probability P. An end of the
segment moves by −∂G / (∇G · e) along the line's direction e, so ∂ log pf = E[∂P / P | failure],
with no smoothing. Two kinds of line are drawn, for each is noisy where it grazes the limit state:
the ray from the origin, and a line along the gradient of G at other points of the sample. They
share each part of the limit state by how squarely they meet it (Veach's power heuristic).

Arrays have the axes: down or up the line; ray or line along a normal; point.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, xlogy

from jaxrel.gradients.autodiff import gradients_at, length, linearised_at, unit
from jaxrel.gradients.terms import Terms
from jaxrel.inputs import Inputs
from jaxrel.model.limit_state import LimitState
from jaxrel.result import FailureSample
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.loops import scan
from jaxrel.runtime.roots import Bracket
from jaxrel.runtime.tally import Tally

ENDS = 4
"""For each point: two on either line."""
NORMALS = 16
"""A failure region with a tenth of the probability then has a normal of its own."""

# A line is followed until its density has fallen by exp(−6²/2), to 1e-8 of that at its point.
_REACH = 6.0
# Strides that grow by a quarter are short near the point, where most of the probability lies.
_STRIDES = np.cumsum([0.0, *1.25 ** np.arange(16)])
# In standard deviations; twelve halvings bring a stride near the point down to it.
_RESOLUTION, _HALVINGS = 2e-4, 12
# Over this many halvings the rise of a continuous G falls sixteenfold, and that of a jump stays.
_HALVINGS_COMPARED = 4
# Ends that cannot be used are dropped while the bias is far below the sampling error.
_MOST_DROPPED = 0.005

STEPS = len(_STRIDES) + _HALVINGS
"""The values of G that each end takes."""


class Boundary(NamedTuple):
    """A row for each end of each line."""

    terms: Terms
    """Their coefficients are the change of log pf for a unit change of G."""
    gradients: jax.Array
    along: jax.Array
    """The direction of the line."""
    density: jax.Array
    """Of the segment's probability at the end; 0 where there is no term."""
    dropped: jax.Array
    """The share of the limit state at which G jumps, is flat or turns NaN."""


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


def find_boundary(limit_state: LimitState, failures: FailureSample, guides: int) -> Boundary:
    """The ends of the lines through each point. The normals take ``guides`` gradients of G."""
    inputs, guide_points = limit_state.inputs, _evenly(failures.u, guides)
    lines, walk = _start(failures.u, guide_points, linearised_at(limit_state, guide_points)[0])

    def step(walk: _Walk) -> tuple[_Walk, None]:
        points, _ = limit_state.evaluate(walk.u, Tally.empty(limit_state.dim))
        return _advance(lines, walk, points.value), None

    walk, _ = scan(step, walk, STEPS)
    standing = _on_steps(inputs, lines, walk.bracket) if inputs.steps else np.False_
    return _ends(failures, lines, walk, gradients_at(limit_state, walk.u), standing)


@compiled
def _evenly(rows: jax.Array, n: int) -> jax.Array:
    stride = len(rows) // n
    return rows[stride // 2 :: stride]


@compiled
def _start(u: jax.Array, guides: jax.Array, gradients: jax.Array) -> tuple[_Lines, _Walk]:
    guides, gradients = _evenly(guides, NORMALS), _evenly(gradients, NORMALS)
    # Where G has no gradient, any direction that is not a ray will do.
    usable = length(unit(gradients))[:, None] > 0.5
    normals = unit(jnp.where(usable, gradients, guides - jnp.roll(guides, 1, axis=0) / 2))
    along = jnp.stack([unit(u), jnp.tile(normals, (len(u) // NORMALS, 1))])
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
    # The gradient is taken on the safe side, where no failed plateau hides it.
    safe_side = jnp.where(bracket.value > 0, bracket.x, bracket.opposite)
    u = lines.at(jnp.where(steps < STEPS, trial, safe_side))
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
def _ends(
    failures: FailureSample, lines: _Lines, walk: _Walk, gradients: jax.Array, standing: Any
) -> Boundary:
    bracket, power = walk.bracket, _power(lines.u)
    crossed, rise = _has_crossed(bracket), _rise(bracket)
    abrupt = ~(rise < walk.rises[0] / 2)
    plateau = jnp.minimum(bracket.value, bracket.opposite_value) == 0
    root = jnp.where(abrupt | plateau, bracket.middle, bracket.root)
    edges = jnp.sum(lines.along * lines.u, axis=-1) + jnp.where(crossed, root, lines.spans)
    density = jnp.exp(_log_density(edges, power) - _log_probability(edges, power))
    # Meta-IS weights some points that are safe; they have no failed segment.
    flux = jnp.where(crossed & (bracket.width > 0) & ~standing, failures.weights * density, 0.0)

    points, gradients = (rows.reshape(*edges.shape, -1) for rows in (walk.u, gradients))
    facing = unit(gradients)
    to_rays = jnp.abs(jnp.sum(facing * unit(points), axis=-1))
    to_normals = jnp.abs(facing @ lines.normals.T).mean(axis=-1)
    own = jnp.stack([to_rays[:, 0], to_normals[:, 1]], axis=1)
    rates = own / (to_rays**2 + to_normals**2) / length(gradients)

    # Rounding makes small steps in any G; a jump is one that the gradient cannot span in 0.002.
    jumps = abrupt & ~(rise < 10 * _RESOLUTION * length(gradients))
    smooth = ~jumps & jnp.isfinite(rates)
    whole = jnp.maximum(jnp.abs(flux).sum(), jnp.finfo(flux.dtype).tiny)
    dropped = jnp.where(smooth, 0, jnp.abs(flux)).sum() / whole
    terms = Terms(
        points=walk.u,
        coefficients=jnp.where(smooth, -flux * rates, 0.0).ravel(),
        weights=jnp.tile(failures.weights / ENDS, ENDS),
        group=jnp.tile(failures.group, ENDS),
        sound=dropped <= _MOST_DROPPED,
    )
    return Boundary(
        terms=terms,
        gradients=gradients.reshape(walk.u.shape),
        along=jnp.broadcast_to(lines.along, points.shape).reshape(walk.u.shape),
        density=jnp.where(terms.coefficients != 0, density.ravel(), 0.0),
        dropped=dropped,
    )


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
