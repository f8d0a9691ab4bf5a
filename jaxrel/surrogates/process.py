"""A Gaussian process conditioned on runs: the numerical core of kriging and PC-Kriging."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jaxrel import options
from jaxrel.errors import PrecisionWarning, warn
from jaxrel.surrogates import likelihood
from jaxrel.surrogates.kernels import correlation
from jaxrel.surrogates.likelihood import Criterion, Data
from jaxrel.surrogates.trends import Trend

MOST_RUNS = 8192
_LENGTH_STARTS, _NUGGET_STARTS = (1.0, 0.3, 4.0, 2.0), (1e-8, 1e-8, 1e-8, 1e-3)
# A squared error, relative to the values' variance, below which no fit is better than another.
_EXACT = 1e-20


class Runs(NamedTuple):
    """Runs padded to a fixed number of rows, so that a growing design seldom compiles."""

    x: Any
    y: Any
    used: Any
    axes: Any = None
    """If given, the length scales lie along its columns and not along the variables."""


class Search(NamedTuple):
    """Where the search for hyperparameters starts, and how many steps each start may take."""

    starts: Any
    budgets: Any


class LeaveOneOut(NamedTuple):
    """The prediction at each run from all the others."""

    mean: Any
    variance: Any


class Process(eqx.Module):
    """The posterior of a Gaussian process with a trend."""

    kernel: str = eqx.field(static=True)
    trend: Trend
    hyper: jax.Array
    nugget: jax.Array
    centre: jax.Array
    spread: jax.Array
    points: jax.Array
    """The runs in units of length scale."""
    whitener: jax.Array
    """L⁻ᵀ: a product with it is faster than a triangular solve."""
    weights: jax.Array
    """From correlations to the mean's residual, and to what the runs explain of each trend term."""
    trend_weights: jax.Array
    """From the trend's basis to its part of the mean, and to its whitened terms."""
    variance: jax.Array
    log_likelihood: jax.Array
    left_out: LeaveOneOut
    axes: Any = None

    def __call__(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The mean and variance at the rows of ``x``; the variance leaves out the nugget."""
        standard = (_along(self.axes, x) - self.centre) / self.spread
        near = correlation(self.kernel, standard * jnp.exp(-self.hyper[:-1]), self.points)
        with jax.default_matmul_precision("highest"):
            regression = self.trend(x, standard) @ self.trend_weights + near @ self.weights
            explained = jnp.sum((near @ self.whitener) ** 2, axis=1)
        share = 1 - explained + jnp.sum(regression[:, 1:] ** 2, axis=1)
        return regression[:, 0], self.variance * jnp.maximum(share, 0.0)

    def shortened(self, rows: int) -> "Process":
        """The same process, provided that every row past these only pads it."""
        points, weights = self.points[:rows], self.weights[:rows]
        whitener = self.whitener[:rows, :rows]
        return dataclasses.replace(self, points=points, weights=weights, whitener=whitener)

    def residual_precision(self) -> np.ndarray:
        """The P for which yᵀPy is the squared norm of what the trend leaves, once whitened."""
        whitener, trend = np.asarray(self.whitener), np.asarray(self.weights)[:, 1:]
        return whitener @ whitener.T - trend @ trend.T


def _along(axes: Any, x: jax.Array) -> jax.Array:
    return x if axes is None else jnp.matmul(x, axes, precision="highest")


def least_nugget() -> float:
    """The nugget that outweighs rounding in the correlation matrix."""
    if jax.config.read("jax_enable_x64"):
        return 1e-12
    _warn_of_float32()
    return 1e-4


@functools.cache
def _warn_of_float32() -> None:
    warn(
        "kriging in float32 keeps about two digits, so it needs more runs: turn on float64 with "
        "jax.config.update('jax_enable_x64', True)",
        PrecisionWarning,
    )


def pad(x: Any, y: Any, rows: int) -> Runs:
    """``rows`` rows, of which those with a finite ``y`` count as runs."""
    xp: Any = jnp if options.is_traced((x, y)) else np
    real, extra = jnp.result_type(float), rows - len(y)
    used = xp.isfinite(y)
    y = xp.where(used, y, 0).astype(real)
    return Runs(
        xp.pad(x.astype(real), ((0, extra), (0, 0))), *(xp.pad(a, (0, extra)) for a in (y, used))
    )


def cold_search(dim: int, steps: int, known: Any = None) -> Search:
    """Starts from short to long length scales, the first replaced by ``known`` if there is one."""
    lengths = np.log(math.sqrt(dim) * np.array(_LENGTH_STARTS))
    starts = np.column_stack([np.tile(lengths[:, None], dim), np.log(_NUGGET_STARTS)])
    if known is not None:
        starts[0] = known
    budgets = np.array([max(steps // 30, 4)] * len(starts) + [steps])
    return Search(starts.astype(jnp.result_type(float)), budgets)


def warm_search(known: Any, steps: int) -> Search:
    """One start, at hyperparameters that fitted nearly the same runs."""
    n_starts = len(_LENGTH_STARTS)
    return Search(np.tile(known, (n_starts, 1)), np.array([steps] + [0] * n_starts))


def left_out_loss(errors: Any, precisions: Any, used: Any) -> Any:
    """For each column, −2 log density of the leave-one-out errors, less a constant.

    ``precisions`` need only be right up to a factor. Unlike a mean square, this heeds the small
    errors among crowded runs, which lie where accuracy is wanted, as much as the large ones.
    """
    xp: Any = np if isinstance(errors, np.ndarray) else jnp
    count = used.sum()
    squares = xp.sum(errors**2 * precisions, axis=0) / xp.maximum(count, 1)
    return count * xp.log(squares + _EXACT) - used @ xp.log(precisions)


def _standardise(a: jax.Array, used: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    used = used.reshape(-1, *[1] * (a.ndim - 1))
    count = jnp.maximum(used.sum(), 1)
    centre = jnp.sum(a * used, axis=0) / count
    offsets = (a - centre) * used
    largest = abs(offsets).max(axis=0)
    # Dividing before squaring keeps values of any scale from overflowing.
    varies = largest > 8 * jnp.finfo(a.dtype).eps * abs(centre)
    unit = jnp.where(varies, largest, jnp.where(centre == 0, 1.0, abs(centre)))
    spread = unit * jnp.where(varies, jnp.sqrt(jnp.sum((offsets / unit) ** 2, axis=0) / count), 1.0)
    return offsets / spread * varies, centre, spread


@functools.partial(jax.jit, static_argnames="kernel")
def train(
    kernel: str, trend: Trend, terms: jax.Array, runs: Runs, criterion: Criterion, search: Search
) -> tuple[Process, jax.Array]:
    """Fit with the first ``terms`` of the trend.

    Also gives the leave-one-out loss that these hyperparameters would have with 1, 2, ... of all
    the trend's terms.
    """
    with jax.default_matmul_precision("highest"):
        points, centre, spread = _standardise(_along(runs.axes, runs.x), runs.used)
        values, level, scale = _standardise(runs.y, runs.used)
        basis = trend(runs.x, points) * runs.used[:, None]
        chosen = jnp.arange(basis.shape[1]) < terms
        data = Data(points, values, basis * chosen, runs.used)
        hyper = likelihood.maximise(kernel, data, criterion, *search)
        nugget, s = _factorise(kernel, hyper, data._replace(basis=basis), criterion)

        # The first columns of a QR factorisation are those of the first terms alone.
        directions, shares = s.whitener.T @ s.q, s.whitened @ s.q
        alphas = (s.whitened @ s.whitener)[:, None] - jnp.cumsum(directions * shares, axis=1)
        diagonal = jnp.sum(s.whitener**2, axis=0)[:, None]
        precisions = diagonal - jnp.cumsum(directions**2, axis=1)
        precisions = jnp.maximum(precisions, 16 * jnp.finfo(values.dtype).eps * diagonal)
        errors = alphas / precisions * runs.used[:, None]
        count, last = jnp.maximum(runs.used.sum(), 1), chosen.sum() - 1

        residual = s.whitened - s.q @ (shares * chosen)
        variance = likelihood.process_variance(residual, count - criterion.restricted * (last + 1))
        to_terms = solve_triangular(s.r, jnp.diag(chosen.astype(values.dtype)))
        coefficients = (scale * to_terms @ shares).at[0].add(level)
        weights = jnp.column_stack([scale * alphas[:, last], -directions * chosen])
        log_det = -2 * jnp.log(jnp.diag(s.whitener)).sum()
        misfit = count * (jnp.log(2 * math.pi * variance) + 2 * jnp.log(scale))
    process = Process(
        kernel=kernel,
        trend=trend,
        hyper=hyper,
        nugget=nugget,
        centre=centre,
        spread=spread,
        points=points * jnp.exp(-hyper[:-1]),
        whitener=s.whitener.T * runs.used[:, None],
        weights=weights,
        trend_weights=jnp.column_stack([coefficients, to_terms]),
        variance=variance * scale**2,
        log_likelihood=-(misfit + log_det + residual @ residual / variance) / 2,
        left_out=LeaveOneOut(
            runs.y - scale * errors[:, last], variance * scale**2 / precisions[:, last]
        ),
        axes=runs.axes,
    )
    return process, left_out_loss(errors, precisions, runs.used)


def _factorise(
    kernel: str, hyper: jax.Array, data: Data, criterion: Criterion
) -> tuple[jax.Array, likelihood.Solution]:
    """Raise the nugget until the correlation matrix has a Cholesky factor."""

    def attempt(nugget: jax.Array) -> tuple[jax.Array, likelihood.Solution]:
        matrix = likelihood.correlation_matrix(kernel, hyper, nugget, data)
        return nugget, likelihood.solve(matrix, data, False)

    nugget = likelihood.nugget_of(hyper, criterion)
    unsolved = jax.tree.map(
        lambda a: jnp.full(a.shape, jnp.nan), jax.eval_shape(attempt, nugget)[1]
    )
    return jax.lax.while_loop(
        lambda state: jnp.isnan(state[1].deviance) & (state[0] < 1),
        lambda state: attempt(jnp.maximum(30 * state[0], 1e-30)),
        (nugget / 30, unsolved),
    )
