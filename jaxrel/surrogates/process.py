"""A Gaussian process conditioned on runs: the numerical core of kriging and PC-Kriging."""

import dataclasses
import functools
import itertools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jaxrel import options
from jaxrel.errors import PrecisionWarning, warn
from jaxrel.runtime.compiling import compiled_quickly, recipe
from jaxrel.surrogates import likelihood
from jaxrel.surrogates.hyperparameters import maximise
from jaxrel.surrogates.kernels import Kernel, Sites, covariance, is_value, squared_distances
from jaxrel.surrogates.likelihood import Criterion, Data

MOST_RUNS = 8192
# Length scales over √dim: middling, short and long without noise, and one start with noise.
_LENGTH_STARTS, _NUGGET_STARTS = (1.0, 0.3, 4.0, 2.0), (1e-8, 1e-8, 1e-8, 1e-3)
# A squared error, relative to the values' variance, below which no fit is better than another.
_EXACT = 1e-20
# A narrower product runs below the processor's speed.
_COLUMNS = 256


class Runs(NamedTuple):
    """Runs padded to a fixed number of rows, so that a growing design seldom compiles."""

    x: Any
    y: Any
    used: Any
    directions: Any = None
    """Where a row of these is not zero, ``y`` is the derivative along it."""
    noise: Any = None
    """The variance of each run, if it is known."""

    @property
    def values(self) -> Any:
        """Which rows are values of runs."""
        return self.used if self.directions is None else self.used & is_value(self.directions)


class Search(NamedTuple):
    """Where the search for hyperparameters starts, and how many steps each start may take."""

    starts: Any
    budgets: Any
    rows: Any = None
    """If given, the search heeds only these rows, since each of its steps costs their cube."""


class LeaveOneOut(NamedTuple):
    """The prediction at each run from all the others."""

    mean: Any
    variance: Any


class Process(eqx.Module):
    """The posterior of a Gaussian process with a trend; of several, if ``variance`` is a vector."""

    kernel: Kernel
    trend: Any
    hyper: jax.Array
    nugget: jax.Array
    centre: jax.Array
    spread: jax.Array
    sites: Sites
    whitener: jax.Array
    """L⁻ᵀ: a product with it is faster than a triangular solve."""
    weights: jax.Array
    """From correlations to the mean's residual, and to what the runs explain of each trend term."""
    trend_weights: jax.Array
    """From the trend's basis to its part of the mean, and to its whitened terms."""
    variance: jax.Array
    log_likelihood: jax.Array
    left_out: LeaveOneOut

    def __call__(self, x: jax.Array, rows: Any = None) -> tuple[jax.Array, jax.Array]:
        """The mean and variance at the rows of ``x``; the variance leaves out the nugget.

        Padding costs as much as runs do, so most of what lies past ``rows`` runs is left out.
        """
        standard = (x - self.centre) / self.spread
        scaled, capacity = likelihood.scaled(self.hyper, standard), len(self.weights)

        def from_runs(n: int) -> tuple[jax.Array, jax.Array]:
            near = covariance(self.kernel, scaled, jax.tree.map(lambda a: a[:n], self.sites))
            # The whitener is triangular, so a block of its columns needs only the rows above.
            edges = np.linspace(0, n, 1 + np.clip(n // _COLUMNS, 1, 4), dtype=int)
            blocks = (near[:, :b] @ self.whitener[:b, a:b] for a, b in itertools.pairwise(edges))
            return near @ self.weights[:n], sum(jnp.sum(block**2, axis=1) for block in blocks)  # type: ignore[return-value]

        if rows is None:
            residual, explained = from_runs(capacity)
        else:
            sizes = [capacity * thirds // 3 for thirds in (1, 2, 3)]
            branches = [functools.partial(from_runs, n) for n in sizes]
            residual, explained = jax.lax.switch(jnp.sum(rows > np.array(sizes[:-1])), branches)
        regression = self.trend._basis(x, standard) @ self.trend_weights + residual
        mean, terms = jnp.split(regression, [self.variance.size], axis=1)
        share = jnp.maximum(1 - explained + jnp.sum(terms**2, axis=1), 0.0)
        shape = (len(x), *self.variance.shape)
        return mean.reshape(shape), (share[:, None] * self.variance).reshape(shape)

    def correlation(self, x: jax.Array, with_nugget: bool = False) -> jax.Array:
        """The posterior correlation between the rows of ``x``."""
        standard = (x - self.centre) / self.spread
        scaled, outputs = likelihood.scaled(self.hyper, standard), self.variance.size
        near = covariance(self.kernel, scaled, self.sites)
        explained = near @ self.whitener
        regression = self.trend._basis(x, standard) @ self.trend_weights + near @ self.weights
        terms = regression[:, outputs:]
        prior = covariance(self.kernel, scaled, Sites(scaled))
        prior += with_nugget * self.nugget * jnp.eye(len(x))
        return correlation_of(prior - explained @ explained.T + terms @ terms.T)

    def squared_distances(self, x: jax.Array) -> jax.Array:
        """From each row of ``x`` to each run, in length scales."""
        scaled = likelihood.scaled(self.hyper, (x - self.centre) / self.spread)
        return squared_distances(scaled, self.sites.points)

    @compiled_quickly
    def for_outputs(self, table: jax.Array) -> tuple["Process", LeaveOneOut]:
        """The process of each column of ``table``, with these length scales.

        Gu and Berger, "Parallel partial Gaussian process emulation for computer models with
        massive output".
        """
        whitener, trend, to_terms = self.whitener, self.weights[:, 1:], self.trend_weights[:, 1:]
        used = jnp.diag(whitener) != 0
        values = used if self.sites.directions is None else used & is_value(self.sites.directions)
        level = table.mean(axis=0, where=values[:, None])
        whitened = whitener.T @ jnp.where(used[:, None], table - level * values[:, None], 0)
        q = solve_triangular(whitener + jnp.diag(~used), -trend)
        shares = q.T @ whitened
        residual = whitened - q @ shares
        coefficients, alphas = (to_terms @ shares).at[0].add(level), whitener @ residual
        dof = jnp.maximum(used.sum() - trend.any(axis=0).sum(), 1)
        variance = jnp.sum(residual**2, axis=0) / dof
        diagonal = jnp.sum(whitener**2, axis=1) + ~used
        precision = jnp.maximum(diagonal - jnp.sum(trend**2, axis=1), 1e-12 * diagonal)[:, None]
        process = dataclasses.replace(
            self,
            weights=jnp.hstack([alphas, trend]),
            trend_weights=jnp.hstack([coefficients, to_terms]),
            variance=variance,
        )
        return process, LeaveOneOut(table - alphas / precision, variance / precision)

    def residual_precision(self) -> Any:
        """The P for which yᵀPy is the squared norm of what the trend leaves, once whitened."""
        trend = self.weights[:, 1:]
        return self.whitener @ self.whitener.T - trend @ trend.T


class Fit(NamedTuple):
    """A process that uses the first ``terms`` of its trend, with its leave-one-out loss."""

    process: Process
    terms: Any
    loss: Any


def correlation_of(covariances: jax.Array) -> jax.Array:
    """A point whose variance is lost in rounding is correlated with no other."""
    variances = jnp.diag(covariances)
    scales = jax.lax.rsqrt(jnp.where(variances > 0, variances, jnp.inf))
    correlations = jnp.clip(covariances * jnp.outer(scales, scales), -1.0, 1.0)
    return jnp.where(jnp.eye(len(scales), dtype=bool), 1.0, correlations)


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


def pad(x: Any, y: Any, rows: int, directions: Any = None) -> Runs:
    """``rows`` rows, of which those with a finite ``y`` count as runs."""
    xp: Any = jnp if options.is_traced((x, y)) else np
    real, extra = jnp.result_type(float), rows - len(y)
    used = xp.isfinite(y)
    y = xp.where(used, y, 0).astype(real)
    x, along = jax.tree.map(lambda a: xp.pad(a.astype(real), ((0, extra), (0, 0))), (x, directions))
    return Runs(x, xp.pad(y, (0, extra)), xp.pad(used, (0, extra)), along)


def cold_search(dim: int, steps: int, ridges: int = 0) -> Search:
    """Starts from short to long length scales.

    Their ``ridges`` are zero, where the likelihood is level, so those do not move.
    """
    starts = np.zeros((len(_LENGTH_STARTS), dim * (1 + ridges) + 1))
    starts[:, :dim] = np.log(math.sqrt(dim) * np.array(_LENGTH_STARTS))[:, None]
    starts[:, -1] = np.log(_NUGGET_STARTS)
    budgets = np.array([max(steps // 30, 4)] * len(starts) + [steps])
    return Search(starts.astype(jnp.result_type(float)), budgets)


def warm_search(known: Any, steps: int) -> Search:
    """One start, at hyperparameters that fitted nearly the same runs."""
    n_starts = len(_LENGTH_STARTS)
    xp: Any = jnp if options.is_traced(known) else np
    return Search(xp.tile(xp.asarray(known), (n_starts, 1)), np.array([steps] + [0] * n_starts))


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


@recipe
def train(
    kernel: Kernel, trend: Any, terms: Any, runs: Runs, criterion: Criterion, search: Search
) -> tuple[Process, jax.Array]:
    """Fit with the first ``terms`` of the trend.

    Also gives the leave-one-out loss that these hyperparameters would have with 1, 2, ... of all
    the trend's terms.
    """
    tuning, data, units = _standardised(trend, terms, runs, search.rows)
    hyper = maximise(kernel, tuning, criterion, search.starts, search.budgets)
    return _condition(kernel, trend, terms, runs, data, units, criterion, hyper)


@compiled_quickly
def extend(known: Process, terms: Any, runs: Runs, criterion: Criterion) -> tuple[Process, Any]:
    """As `train`, for values that follow those of ``known``, whose factorisation is kept.

    The losses are NaN if a run is too near the others for that.
    """
    points = (runs.x - known.centre) / known.spread * runs.used[:, None]
    values, level, scale = _standardise(runs.y, runs.used)
    data = Data(points, values, known.trend._basis(runs.x, points) * runs.used[:, None], runs.used)
    matrix = likelihood.correlation_matrix(known.kernel, known.hyper, known.nugget, data)
    new = runs.used & (jnp.diag(known.whitener) == 0)
    whitener = likelihood.bordered(known.whitener.T, matrix, new) + jnp.diag(1.0 * ~runs.used)
    solved = known.nugget, likelihood.solve_whitened(whitener, data, False)
    units = known.centre, known.spread, level, scale
    return _condition(
        known.kernel, known.trend, terms, runs, data, units, criterion, known.hyper, solved
    )


@compiled_quickly
def _standardised(trend: Any, terms: Any, runs: Runs, rows: Any) -> tuple[Data, Data, tuple]:
    """Those ``rows`` with the first ``terms``; all rows with all terms; and the units."""
    points, centre, spread = _standardise(runs.x, runs.used)
    values, level, scale = _standardise(runs.y, runs.values)
    if runs.directions is None:
        basis, directions = trend._basis(runs.x, points), None
    else:
        directions = runs.directions / spread
        basis, slopes = jax.jvp(trend._basis, (runs.x, points), (runs.directions, directions))
        basis = jnp.where(runs.values[:, None], basis, slopes)
        values = jnp.where(runs.values, values, runs.y / scale)
    noise = None if runs.noise is None else runs.noise / scale**2
    data = Data(points, values, basis * runs.used[:, None], runs.used, directions, noise)
    tuning = data._replace(basis=data.basis * (jnp.arange(basis.shape[1]) < terms))
    tuning = tuning if rows is None else jax.tree.map(lambda a: a[rows], tuning)
    return tuning, data, (centre, spread, level, scale)


@compiled_quickly
def _condition(
    kernel: Kernel,
    trend: Any,
    terms: Any,
    runs: Runs,
    data: Data,
    units: tuple,
    criterion: Criterion,
    hyper: jax.Array,
    solved: tuple[jax.Array, likelihood.Solution] | None = None,
) -> tuple[Process, jax.Array]:
    values, basis, (centre, spread, level, scale) = data.values, data.basis, units
    nugget, s = solved or _factorise(kernel, hyper, data, criterion)
    chosen = jnp.arange(basis.shape[1]) < terms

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
    variance = variance if data.noise is None else data.variance_for(nugget)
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
        sites=likelihood.sites_of(hyper, data),
        whitener=s.whitener.T * runs.used[:, None],
        weights=weights,
        trend_weights=jnp.column_stack([coefficients, to_terms]),
        variance=variance * scale**2,
        log_likelihood=-(misfit + log_det + residual @ residual / variance) / 2,
        left_out=LeaveOneOut(
            runs.y - scale * errors[:, last], variance * scale**2 / precisions[:, last]
        ),
    )
    return process, left_out_loss(errors, precisions, runs.used)


def _factorise(
    kernel: Kernel, hyper: jax.Array, data: Data, criterion: Criterion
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
