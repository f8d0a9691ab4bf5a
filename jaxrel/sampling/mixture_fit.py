"""Fit a Gaussian mixture by weighted EM, choosing its size on points that were held out."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.sampling.draws import split
from jaxrel.sampling.kmeans import kmeans
from jaxrel.sampling.mixture import Mixture, defend, inner
from jaxrel.sampling.population import resample

# Mixtures of these sizes are fitted side by side, as one list of components.
_SIZES = np.array([1, 2, 4, 16])
_OWNER = np.repeat(np.arange(len(_SIZES)), _SIZES)
_FIRST = np.cumsum(_SIZES) - _SIZES
_MOST = int(_SIZES[-1])
_STEPS, _STEPS_ON_ALL = 10, 2
_HELD_OUT_ONE_IN = 4
_PRIOR_POINTS = 2.0
_LEAST_SHARE = 1e-4
_ROWS, _ROWS_A_DIMENSION = 1024, 80


class _Data(NamedTuple):
    u: jax.Array
    effective: jax.Array
    prior_variance: jax.Array


def fit_proposal(key: jax.Array, u: jax.Array, log_weights: jax.Array, group: jax.Array) -> Mixture:
    """A defended mixture, fitted to no more of the points than its parameters need."""
    pick_key, fit_key = split(key)
    rows = max(_ROWS, _ROWS_A_DIMENSION * u.shape[1])
    if len(u) > rows:
        picked = resample(pick_key, log_weights, rows)
        u, log_weights, group = u[picked], jnp.zeros(rows), group[picked] % rows
    weights = jnp.exp(log_weights - log_weights.max())
    return defend(fit_mixture(fit_key, u, weights, group.astype(jnp.int32)))


@jax.jit
def fit_mixture(key: jax.Array, u: jax.Array, weights: jax.Array, group: jax.Array) -> Mixture:
    """A mixture of 1 to 16 components; the unused ones have no share.

    ``group`` labels, below ``len(u)``, the rows that depend on each other. Whole groups are held
    out, so that a component cannot earn its place by memorising a Markov chain.
    """
    n, dim = u.shape
    weights = weights / weights.sum()
    effective = 1 / jnp.sum(jax.ops.segment_sum(weights, group, n) ** 2)
    variance = weights @ (u - weights @ u) ** 2
    # Points that all coincide say nothing of the region's width.
    variance = jnp.where(variance > _least_variance() ** 2, variance, 1.0)
    data = _Data(u, effective, jnp.minimum(variance, 1.0))
    held_out = jnp.where(group % _HELD_OUT_ONE_IN == 0, weights, 0.0)
    held_out = jnp.where(held_out.sum() < 0.6, held_out, 0.0)
    membership = (np.arange(len(_SIZES))[:, None] == _OWNER).astype(float)

    def step(i: jax.Array, state: tuple[Mixture, jax.Array]) -> tuple[Mixture, jax.Array]:
        mixtures, scores = state
        ratios = mixtures.log_ratios(u)
        relative = jnp.exp(jnp.maximum(ratios - ratios.max(axis=0), -60.0))
        relative = jnp.where(mixtures.shares[:, None] > 0, relative, 0.0)
        totals = membership @ relative
        training = i < _STEPS - _STEPS_ON_ALL
        scores = jnp.where(i <= _STEPS - _STEPS_ON_ALL, jnp.log(totals + 1e-5) @ held_out, scores)
        used = jnp.where(training, weights - held_out, weights)
        return _maximise(data, relative * (used / used.sum() / totals)[_OWNER]), scores

    centres, _ = kmeans(key, u, weights, _MOST, _MOST)
    sizes = _SIZES[_OWNER].astype(float)
    means = centres[np.arange(len(_OWNER)) - _FIRST[_OWNER]]
    scales = jnp.sqrt(variance) * sizes[:, None] ** (-1 / dim)
    start = Mixture(jnp.asarray(1 / sizes), means, scales, 0 * means, jnp.ones(len(sizes)))
    mixtures, scores = jax.lax.fori_loop(0, _STEPS, step, (start, jnp.zeros(len(_SIZES))))

    best = jnp.argmax(scores)
    rows = jnp.asarray(_FIRST)[best] + jnp.arange(_MOST)
    chosen = jax.tree.map(lambda leaf: leaf[rows], mixtures)
    shares = jnp.where(jnp.asarray(_OWNER)[rows] == best, chosen.shares, 0.0)
    return chosen._replace(shares=shares / shares.sum())


def _maximise(data: _Data, responsibility: jax.Array) -> Mixture:
    """The M step. A prior keeps a component from collapsing, and an empty one is dropped."""
    u, dim = data.u, data.u.shape[1]
    mass = responsibility.sum(axis=1, keepdims=True)
    own = responsibility / jnp.maximum(mass, 1e-30)
    means, squares = jnp.split(inner(own, jnp.hstack([u, u**2]).T), 2, axis=1)
    points = data.effective * mass
    trust = points / (points + _PRIOR_POINTS)
    variance = trust * (squares - means**2) + (1 - trust) * data.prior_variance
    variance = jnp.maximum(variance, _least_variance())

    # A coordinate keeps its own variance only as far as it stands out from the sampling noise.
    common = variance.mean(axis=1, keepdims=True)
    contrast, noise = jnp.log(variance / common), 4 * math.log(dim) / (points + _PRIOR_POINTS)
    kept = jnp.maximum(1 - noise / (contrast**2 + 1e-12), 0)
    scales = jnp.sqrt(common) * jnp.exp(contrast * kept / 2)

    length = jnp.sqrt(jnp.sum((scales * means) ** 2, axis=1, keepdims=True)) + 1e-15
    offsets = inner(means, u) - jnp.sum(means**2, axis=1, keepdims=True)
    along = trust * jnp.sum(own * offsets**2, axis=1, keepdims=True) / length**2 + (1 - trust)
    along = jnp.where(length > 1e-6, jnp.maximum(along, _least_variance()), 1.0)
    total = jnp.sum(variance / scales**2, axis=1, keepdims=True)
    across = along if dim == 1 else jnp.maximum((total - along) / (dim - 1), 1 - trust + 0.01)
    return Mixture(
        jnp.where(mass > _LEAST_SHARE, mass, 0.0)[:, 0],
        means,
        scales * jnp.sqrt(across),
        jnp.where(length > 1e-6, scales * means / length, 0.0),
        jnp.where(length > 1e-6, jnp.sqrt(along / across), 1.0)[:, 0],
    )


def _least_variance() -> float:
    """Below this, rounding would spoil the density, which is computed from u and u²."""
    return 2e4 * float(jnp.finfo(float).eps)
