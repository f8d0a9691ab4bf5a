"""Fit a Gaussian mixture by weighted EM, choosing its size on points that were held out."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.runtime.compiling import compiled
from jaxrel.sampling.draws import normal, split, uniform
from jaxrel.sampling.kmeans import seed_centres
from jaxrel.sampling.mixture import Mixture, defend, inner
from jaxrel.sampling.population import relative, resample

# Mixtures of these sizes are fitted side by side, as one list of components.
# They are int32 because JAX remembers a constant's conversion across changes of precision.
_SIZES = np.array([1, 2, 6, 16], np.int32)
_OWNER = np.repeat(np.arange(len(_SIZES), dtype=np.int32), _SIZES)
_FIRST = np.cumsum(_SIZES, dtype=np.int32) - _SIZES
_MOST = int(_SIZES[-1])
# A proposal needs no converged EM. The last steps also use the points that were held out.
_STEPS, _STEPS_ON_ALL = 10, 2
_HELD_OUT_ONE_IN = 4
# The weight of the prior on a variance: enough to stop a collapse onto one point, and no more.
_PRIOR_POINTS = 2.0
# A component with less holds under a tenth of a point.
_LEAST_SHARE = 1e-4
# Failure seldom depends on more directions, and a few power steps part them from the noise.
_LEADING, _POWER_STEPS = 8, 6
# Up to this dimension, means have too little noise to be worth filtering.
_FEW_DIMENSIONS = 4
# Five points for each coordinate of the largest mixture's means.
ROWS, ROWS_A_DIMENSION = 1024, 80


class _Data(NamedTuple):
    u: jax.Array
    effective: jax.Array
    prior_variance: jax.Array
    leading: jax.Array
    """In rows, the directions in which the points stand out from noise, shortened if in doubt."""
    sign: jax.Array
    """±1, by group."""

    def signal(self, rows: jax.Array) -> jax.Array:
        """The part of each row that lies along the leading directions."""
        return rows if rows.shape[1] <= _FEW_DIMENSIONS else rows @ self.leading.T @ self.leading


def fit_proposal(key: jax.Array, u: jax.Array, log_weights: jax.Array, group: jax.Array) -> Mixture:
    """A defended mixture, fitted to no more of the points than its parameters need."""
    # Thinning is a step of its own, so that one program of the fit serves samples of any size.
    return defend(fit_mixture(*_thinned(key, u, log_weights, group)))


@compiled
def _thinned(key: jax.Array, u: jax.Array, log_weights: jax.Array, group: jax.Array) -> tuple:
    pick_key, fit_key = split(key)
    rows = max(ROWS, ROWS_A_DIMENSION * u.shape[1])
    if len(u) > rows:
        picked = resample(pick_key, log_weights, rows)
        u, log_weights, group = u[picked], jnp.zeros(rows), group[picked] % rows
    return fit_key, u, relative(log_weights), group.astype(jnp.int32)


@compiled
def truncated(log_weights: jax.Array, dim: int) -> jax.Array:
    """Log weights for a fit, capped so that no point's own noise can pull a mean far.

    The cap is √n times the mean (Ionides, "Truncated importance sampling"), or a share of 1/2d.
    """
    count = jnp.sum(log_weights > -jnp.inf, dtype=float)
    log_parts = jnp.log(jnp.maximum(jnp.sqrt(count), jnp.clip(count / 4, 1, 2 * dim)))
    for _ in range(2):
        log_weights = jnp.minimum(log_weights, jax.nn.logsumexp(log_weights) - log_parts)
    return log_weights


@compiled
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
    basis_key, seed_key = split(key)
    sign = 1.0 - 2 * (group // _HELD_OUT_ONE_IN % 2).astype(float)
    leading = _leading_directions(basis_key, u, weights)
    data = _Data(u, effective, jnp.minimum(variance, 1.0), leading, sign)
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

    # Among many dimensions, distances between raw points are mostly noise.
    centres = seed_centres(uniform(seed_key, (_MOST,)), 0.8 * data.signal(u) + 0.2 * u, weights)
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


def _leading_directions(key: jax.Array, u: jax.Array, weights: jax.Array) -> jax.Array:
    """The top eigenvectors of the second moment. The last one's eigenvalue stands for the noise."""

    def second_moment(basis: jax.Array) -> jax.Array:
        return u.T @ (weights[:, None] * (u @ basis))

    start = normal(key, (u.shape[1], min(_LEADING, u.shape[1])))
    basis = jax.lax.fori_loop(
        0, _POWER_STEPS, lambda _, basis: jnp.linalg.qr(second_moment(basis))[0], start
    )
    sizes, rotation = jnp.linalg.eigh(basis.T @ second_moment(basis))
    belief = jnp.clip(2 * (sizes / jnp.maximum(sizes[0], 1e-6) - 1), 0, 1)
    return (basis @ rotation * jnp.sqrt(belief)).T


def _denoised(data: _Data, own: jax.Array, means: jax.Array) -> jax.Array:
    """James-Stein shrinkage toward the leading directions; two halves' difference is the noise.

    An error e in a mean multiplies the weights' variance by exp(‖e‖²).
    """
    signal, signed = data.signal(means), own * data.sign
    noise = jnp.sum((signed @ data.u - signed.sum(axis=1, keepdims=True) * signal) ** 2, axis=1)
    size = jnp.sum((means - signal) ** 2, axis=1)
    return signal + jnp.maximum(1 - noise / (size + 1e-12), 0)[:, None] * (means - signal)


def _maximise(data: _Data, responsibility: jax.Array) -> Mixture:
    """The M step. A prior keeps a component from collapsing, and an empty one is dropped."""
    u, dim = data.u, data.u.shape[1]
    mass = responsibility.sum(axis=1, keepdims=True)
    own = responsibility / jnp.maximum(mass, 1e-30)
    raw, squares = jnp.split(inner(own, jnp.hstack([u, u**2]).T), 2, axis=1)
    means = raw if dim <= _FEW_DIMENSIONS else _denoised(data, own, raw)
    points = data.effective * mass
    trust = points / (points + _PRIOR_POINTS)
    variance = trust * (squares - raw**2 + (raw - means) ** 2) + (1 - trust) * data.prior_variance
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
    return 2e4 * float(jnp.finfo(jnp.result_type(float)).eps)
