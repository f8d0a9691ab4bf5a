"""The likelihood of a kriging model, profiled over its trend and variance, and its maximum."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jaxrel.runtime.compiling import compiled
from jaxrel.surrogates.kernels import Kernel, Sites, covariance, is_value

# In deviations of the runs. Outside this range the likelihood is flat, and a search would wander.
_LOG_LENGTH_RANGE = (math.log(0.02), math.log(1e3))
# In log length scale: a longer step tends to land where the matrix has no Cholesky factor.
_LONGEST_STEP = 1.5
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


def _deviance(kernel: Kernel, hyper: jax.Array, data: Data, criterion: Criterion) -> jax.Array:
    matrix = correlation_matrix(kernel, hyper, nugget_of(hyper, criterion), data)
    fixed = jax.lax.stop_gradient(matrix)
    s = solve(fixed, data, criterion.restricted)
    if data.noise is not None:
        variance = data.variance_for(nugget_of(hyper, criterion))
        ratio = s.variance / variance
        deviance = s.deviance + data.used.sum() * (ratio - 1 - jnp.log(ratio))
        s = s._replace(variance=jax.lax.stop_gradient(variance), deviance=deviance)
    # The derivative in the matrix is known, which spares differentiating the factorisations;
    # autodiff carries it on through the kernel.
    spent = s.whitener.T @ jnp.column_stack(
        [criterion.restricted * s.q, s.residual / jnp.sqrt(s.variance)]
    )
    slope = s.whitener.T @ s.whitener - spent @ spent.T
    return s.deviance + jnp.sum(slope * (matrix - fixed))


def _penalty(hyper: jax.Array, dim: int, criterion: Criterion) -> jax.Array:
    lengths, ridges = hyper[:dim], hyper[dim:-1]
    outside = jnp.append(lengths - jnp.clip(lengths, *_LOG_LENGTH_RANGE), jnp.maximum(hyper[-1], 0))
    pooled = criterion.pooling * jnp.sum((lengths - lengths.mean()) ** 2)
    return 50 * outside @ outside + pooled + _RIDGE_PRECISION * ridges @ ridges


@compiled
def maximise(
    kernel: Kernel, data: Data, criterion: Criterion, starts: jax.Array, budgets: jax.Array
) -> jax.Array:
    """The best hyperparameters: each start gets its budget of steps, and the best one more."""

    def objective(hyper: jax.Array) -> jax.Array:
        penalty = _penalty(hyper, data.points.shape[1], criterion)
        return _deviance(kernel, hyper, data, criterion) + penalty

    descend = functools.partial(_descend, jax.value_and_grad(objective), criterion.tolerance)

    def attempt(index: jax.Array, best: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        start = jnp.where(index < len(starts), starts[index], best[0])
        hyper, value = descend(start, budgets[index])
        return jnp.where(value < best[1], hyper, best[0]), jnp.fmin(value, best[1])

    return jax.lax.fori_loop(0, len(budgets), attempt, (starts[0], jnp.array(jnp.inf)))[0]


class _Descent(NamedTuple):
    point: jax.Array
    value: jax.Array
    step: jax.Array
    gain: jax.Array
    """The fall in value that the gradient predicts for ``step``."""
    memory: Any
    trials: jax.Array


def _descend(
    value_and_grad: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
    tolerance: jax.Array,
    start: jax.Array,
    budget: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """L-BFGS with backtracking, in one loop so that the objective is compiled once."""
    import optax

    lbfgs = optax.scale_by_lbfgs(memory_size=8)
    blank = lbfgs.init(start)

    def iterate(state: _Descent) -> _Descent:
        trial = state.point + state.step
        value, gradient = value_and_grad(trial)
        ascent, memory = lbfgs.update(gradient, state.memory, trial)
        sound = ascent @ gradient > 0
        ascent = jnp.where(sound, ascent, gradient)
        memory = optax.tree.where(sound, memory, blank)
        step = -ascent / jnp.maximum(1, abs(ascent).max() / _LONGEST_STEP)
        forward = _Descent(trial, value, step, -step @ gradient, memory, state.trials)
        back = state._replace(step=state.step / 4, gain=state.gain / 4)
        improved = (value <= state.value - 1e-4 * state.gain) | (state.trials == 0)
        accepted = improved & jnp.isfinite(value + gradient.sum())
        return optax.tree.where(accepted, forward, back)._replace(trials=state.trials + 1)

    def unfinished(state: _Descent) -> jax.Array:
        return (state.trials < budget) & ((state.trials == 0) | (state.gain > tolerance))

    zero = jnp.zeros((), start.dtype)
    first = _Descent(start, zero + jnp.inf, 0 * start, zero, blank, jnp.zeros((), int))
    return jax.lax.while_loop(unfinished, iterate, first)[:2]
