"""The likelihood of a kriging model, profiled over its trend and variance."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jaxrel.surrogates.kernels import Kernel, Sites, covariance, is_value

# In deviations of the runs. Outside this range the likelihood is flat, and a search would wander.
_LOG_LENGTH_RANGE = (math.log(0.02), math.log(1e3))
# A weak prior on a ridge's weights, which only keeps its length scale from collapsing.
_RIDGE_PRECISION = 0.1


class Data(NamedTuple):
    """Standardised runs. Rows and trend columns that only pad the arrays are zero."""

    points: jax.Array
    values: jax.Array
    basis: jax.Array
    used: jax.Array
    """Which rows are runs."""
    directions: Any = None
    """As those of `Sites`."""
    noise: Any = None
    """Each run's known variance. The nugget then sets the process variance."""

    def variance_for(self, nugget: jax.Array) -> jax.Array:
        """The process variance beside which the known noise is, on average, that nugget."""
        return jnp.mean(self.noise, where=self.used) / nugget


class Criterion(NamedTuple):
    """What the hyperparameters maximise. All of it is traced, so one program serves every case."""

    nugget: Any
    """The least variance added to each run, relative to the process variance."""
    noisy: Any = np.False_
    """Whether to estimate more nugget than that."""
    restricted: Any = np.False_
    """Whether to count the degrees of freedom that the trend takes (REML)."""
    pooling: Any = 0.0
    """The precision of a prior that draws the log length scales toward their mean."""
    tolerance: Any = 1e-4
    """The search ends when a step promises less than this, in −2 log likelihood."""
    by_scoring: bool = False
    """Whether it takes Newton's steps, which ridges need. This alone is part of the program."""


class Solution(NamedTuple):
    """Generalised least squares for one correlation matrix K = L Lᵀ."""

    whitener: jax.Array
    """L⁻¹."""
    q: jax.Array
    r: jax.Array
    """The whitened trend is ``q @ r``."""
    whitened: jax.Array
    residual: jax.Array
    """What the trend leaves of the whitened values."""
    variance: jax.Array
    deviance: jax.Array
    """−2 log likelihood."""


def ridges_of(hyper: Any, dim: int) -> Any:
    """``hyper`` holds the log length scales, this matrix, and the log of the estimated nugget.

    Each column is a combination of the variables, over its length scale, that adds to a distance.
    """
    return hyper[dim:-1].reshape(dim, (len(hyper) - 1) // dim - 1)


def scaled(hyper: jax.Array, rows: jax.Array) -> jax.Array:
    """Standardised points, or directions, in units of length scale."""
    dim = rows.shape[1]
    along, ridges = rows * jnp.exp(-hyper[:dim]), ridges_of(hyper, dim)
    return jnp.hstack([along, rows @ ridges]) if ridges.size else along


def sites_of(hyper: jax.Array, data: Data) -> Sites:
    """The runs in units of length scale."""
    return jax.tree.map(functools.partial(scaled, hyper), Sites(data.points, data.directions))


def nugget_of(hyper: jax.Array, criterion: Criterion) -> jax.Array:
    """The least nugget, and the estimated one."""
    return criterion.nugget + jnp.where(criterion.noisy, jnp.exp(hyper[-1]), 0.0)


def correlation_matrix(
    kernel: Kernel, hyper: jax.Array, nugget: jax.Array, data: Data
) -> jax.Array:
    """The runs' correlations, and the identity on the padding."""
    sites = sites_of(hyper, data)
    matrix = covariance(kernel, sites.points, sites, sites.directions)
    diagonal = 1 + nugget
    if data.noise is not None:
        diagonal = 1 + data.noise / data.variance_for(nugget) + 1e4 * jnp.finfo(matrix.dtype).eps
    if data.directions is not None:
        of_slopes = jnp.diag(matrix) + nugget * jnp.sum(data.directions**2, axis=1)
        diagonal = jnp.where(is_value(data.directions), diagonal, of_slopes)
    among_runs = jnp.where(data.used[:, None] & data.used, matrix, 0.0)
    return jnp.where(
        jnp.eye(len(matrix), dtype=bool), jnp.where(data.used, diagonal, 1), among_runs
    )


def process_variance(residual: jax.Array, dof: jax.Array) -> jax.Array:
    """The likeliest variance, with a floor for values that the trend fits to rounding."""
    return residual @ residual / jnp.maximum(dof, 1) + 1e6 * jnp.finfo(residual.dtype).eps ** 2


def solve(matrix: jax.Array, data: Data, restricted: Any) -> Solution:
    """The best trend and variance; NaN if ``matrix`` is not positive definite."""
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    whitener = solve_triangular(factor, jnp.eye(len(matrix)), lower=True)
    return solve_whitened(whitener, data, restricted)


def bordered(whitener: jax.Array, matrix: jax.Array, new: jax.Array) -> jax.Array:
    """L⁻¹ of ``matrix``, from that of its rows before the ``new`` ones, which hold zeros.

    A row costs n², where a factorisation costs n³. It is NaN if rounding takes half of its pivot.
    """
    order, least = jnp.argsort(~new, stable=True), (jnp.diag(matrix) - 1) / 2

    def add_row(count: jax.Array, whitener: jax.Array) -> jax.Array:
        i = order[count]
        explained = whitener @ matrix[i]
        pivot = matrix[i, i] - explained @ explained
        row = (-explained @ whitener).at[i].set(1.0)
        return whitener.at[i].set(row / jnp.sqrt(jnp.where(pivot > least[i], pivot, jnp.nan)))

    return jax.lax.fori_loop(0, new.sum(), add_row, whitener)


def solve_whitened(whitener: jax.Array, data: Data, restricted: Any) -> Solution:
    """As `solve`, given L⁻¹."""
    size, precision = len(whitener), jnp.finfo(whitener.dtype).eps
    trend, whitened = whitener @ data.basis, whitener @ data.values
    # A slight ridge keeps padded columns, and terms that the runs cannot tell apart, solvable.
    norms = jnp.linalg.norm(trend, axis=0)
    ridge = jnp.where(norms > 0, jnp.sqrt(precision) * norms, 1.0)
    q, r = jnp.linalg.qr(jnp.concatenate([trend, jnp.diag(ridge)]))
    q = q[:size]
    residual = whitened - q @ (whitened @ q)
    dof = jnp.maximum(data.used.sum() - restricted * (norms > 0).sum(), 1)
    variance = process_variance(residual, dof)
    log_volume = restricted * jnp.log(abs(jnp.diag(r))).sum() - jnp.log(jnp.diag(whitener)).sum()
    deviance = dof * (jnp.log(2 * math.pi * variance) + 1) + 2 * log_volume
    return Solution(whitener, q, r, whitened, residual, variance, deviance)


def deviance(
    kernel: Kernel, hyper: jax.Array, data: Data, criterion: Criterion
) -> tuple[jax.Array, Solution]:
    """−2 log likelihood, which can be differentiated in ``hyper``; and the solution there."""
    matrix = correlation_matrix(kernel, hyper, nugget_of(hyper, criterion), data)
    fixed = jax.lax.stop_gradient(matrix)
    s = solve(fixed, data, criterion.restricted)
    if data.noise is not None:
        variance = data.variance_for(nugget_of(hyper, criterion))
        ratio = s.variance / variance
        profiled = s.deviance + data.used.sum() * (ratio - 1 - jnp.log(ratio))
        s = s._replace(variance=jax.lax.stop_gradient(variance), deviance=profiled)
    # The derivative in the matrix is known, which spares differentiating the factorisations;
    # autodiff carries it on through the kernel.
    spent = s.whitener.T @ jnp.column_stack(
        [criterion.restricted * s.q, s.residual / jnp.sqrt(s.variance)]
    )
    slope = s.whitener.T @ s.whitener - spent @ spent.T
    return s.deviance + jnp.sum(slope * (matrix - fixed)), s


def penalty(hyper: jax.Array, dim: int, criterion: Criterion) -> jax.Array:
    """−2 log prior."""
    lengths, ridges = hyper[:dim], hyper[dim:-1]
    outside = jnp.append(lengths - jnp.clip(lengths, *_LOG_LENGTH_RANGE), jnp.maximum(hyper[-1], 0))
    pooled = criterion.pooling * jnp.sum((lengths - lengths.mean()) ** 2)
    return 50 * outside @ outside + pooled + _RIDGE_PRECISION * ridges @ ridges
