"""The probability of a union of intersections of half-spaces: a system to first order.

Each mode is sampled on a fixed lattice by conditioning on its planes in turn (Genz, "Numerical
computation of multivariate normal probabilities"), and counts where no earlier mode fails. The
relative error does not grow as the probability shrinks, and dependent planes are no obstacle.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtri

from jaxrel.inputs.normal_tails import from_log_tails, log_cdf, log_pdf
from jaxrel.search.design_points import REACH, DesignPoints
from jaxrel.search.geometry import orthonormal

_POINTS = 4096


class Union(NamedTuple):
    """Logarithms of probabilities. Only ``total`` is differentiated."""

    total: jax.Array
    bounds: jax.Array
    """Ditlevsen's, from the modes' probabilities alone and in pairs."""
    modes: jax.Array


def union(modes: DesignPoints) -> Union:
    """The probability that some mode fails, if the used ones come first."""
    rows, width, dim = modes.normals.shape
    # Conditioning is accurate when the planes through the design point come first.
    order = jnp.argsort(-modes.multipliers, axis=1)
    normals = jnp.take_along_axis(modes.normals, order[..., None], axis=1)
    offsets = jnp.maximum(jnp.take_along_axis(modes.offsets, order, axis=1), -REACH)
    if dim > rows * width:
        normals = normals @ jnp.linalg.qr(jax.lax.stop_gradient(normals).reshape(-1, dim).T)[0]
    return _union(normals, offsets, modes.used)


@functools.cache
def _generators(count: int) -> np.ndarray:
    """Richtmyer's: the fractional parts of the roots of the primes, as 32-bit integers."""
    numbers = range(2, 20 * count + 10)
    primes = [n for n in numbers if all(n % d for d in range(2, math.isqrt(n) + 1))]
    return (np.sqrt(primes[:count]) % 1 * 2**32).astype(np.uint32)


def _lattice(width: int, dim: int) -> tuple[jax.Array, jax.Array]:
    """Uniform coordinates for the planes, and normal ones for the rest of the space."""
    index = jnp.arange(_POINTS, dtype=jnp.uint32)[:, None]
    points = ((index + 1) * _generators(width + dim - 1) >> 10).astype(float)
    folded = jnp.abs(2 * (points + 0.5) / 2**22 - 1)
    points = jnp.hstack([(index.astype(float) + 0.5) / _POINTS, folded])
    return points[:, :width], ndtri(points[:, width:])


def _sample(
    normals: jax.Array, offsets: jax.Array, lattice: tuple[jax.Array, jax.Array], on_face: bool
) -> tuple[jax.Array, jax.Array]:
    """Points of one mode, or of its first plane's face, with log weights that sum to its mass."""

    def condition(state: tuple, plane: tuple) -> tuple[tuple, None]:
        u, log_weights = state
        normal, offset, axis, uniform, pinned = plane
        rest = u - jnp.outer(u @ axis, axis)
        # A plane in the span of earlier ones has no axis of its own, and only accepts or rejects.
        lowest = (offset - rest @ normal) / jnp.maximum(normal @ axis, 1e-6)
        lowest = jnp.clip(lowest, -2 * REACH, 2 * REACH)
        log_share = log_cdf(-lowest)
        log_above = log_share + jnp.log(uniform)
        drawn = from_log_tails(jnp.log(-jnp.expm1(log_above)), log_above)
        log_weights += jnp.where(pinned, log_pdf(lowest), log_share)
        return (rest + jnp.outer(jnp.where(pinned, lowest, drawn), axis), log_weights), None

    pinned = (jnp.arange(len(offsets)) == 0) & on_face
    planes = (normals, offsets, orthonormal(normals), lattice[0].T, pinned)
    return jax.lax.scan(condition, (lattice[1], jnp.full(_POINTS, -math.log(_POINTS))), planes)[0]


def _others_failing(
    u: jax.Array, own: jax.Array, normals: jax.Array, offsets: jax.Array, used: jax.Array
) -> jax.Array:
    """Which other modes fail at each point. A plane that two modes share goes to the earlier."""
    depth = (jnp.einsum("pd,kmd->pkm", u, normals) - offsets).min(axis=-1)
    tie = jnp.finfo(u.dtype).eps ** 0.4 * jnp.sign(jnp.arange(len(used)) - own)
    return (depth > tie) & used & (tie != 0)


@jax.custom_jvp
def _union(normals: jax.Array, offsets: jax.Array, used: jax.Array) -> Union:
    rows, width, dim = normals.shape
    lattice = _lattice(width, dim)

    def add_mode(k: jax.Array, table: jax.Array) -> jax.Array:
        u, log_weights = _sample(normals[k], offsets[k], lattice, on_face=False)
        earlier = _others_failing(u, k, normals, offsets, used) & (jnp.arange(rows) < k)
        weights = jax.nn.softmax(log_weights)
        overlaps = weights @ earlier
        shares = [weights @ ~earlier.any(axis=1), 1 - overlaps.sum(), 1 - overlaps.max(), 1.0]
        return table.at[k].set(logsumexp(log_weights) + jnp.log(jnp.clip(jnp.array(shares), 0, 1)))

    table = jax.lax.fori_loop(0, used.sum(), add_mode, jnp.full((rows, 4), -jnp.inf))
    sums = jnp.minimum(logsumexp(table, axis=0), 0)
    return Union(sums[0], sums[1:3], table[:, 3])


@_union.defjvp
def _union_jvp(primals: tuple, tangents: tuple) -> tuple[Union, Union]:
    """The probability swept by each plane, over the part of it that bounds the union."""
    normals, offsets, used = primals
    _, width, dim = normals.shape
    value, lattice = _union(*primals), _lattice(width, dim)

    def add_face(index: jax.Array, faces: tuple) -> tuple:
        k, plane = jnp.divmod(index, width)
        own = jnp.roll(normals[k], -plane, axis=0), jnp.roll(offsets[k], -plane)
        u, log_weights = _sample(*own, lattice, on_face=True)
        exposed = ~_others_failing(u, k, normals, offsets, used).any(axis=1)
        weights = jnp.where(exposed, jnp.exp(log_weights - value.total), 0.0)
        return faces[0].at[k, plane].set(weights @ u), faces[1].at[k, plane].set(weights.sum())

    empty = jnp.zeros_like(normals), jnp.zeros_like(offsets)
    moments, masses = jax.lax.fori_loop(0, used.sum() * width, add_face, empty)
    moved = jnp.sum(moments * tangents[0]) - jnp.sum(masses * tangents[1])
    return value, Union(moved, jnp.zeros_like(value.bounds), jnp.zeros_like(value.modes))
