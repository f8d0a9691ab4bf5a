"""Kriging: regression by a Gaussian process with a polynomial trend."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.inputs import Inputs
from jaxrel.surrogates import process, tables
from jaxrel.surrogates.active_subspace import principal_directions
from jaxrel.surrogates.fitted import Fitted, rows_for
from jaxrel.surrogates.kernels import Kernel, check_differentiable, read_kernel
from jaxrel.surrogates.likelihood import Criterion
from jaxrel.surrogates.observations import directions_within, slope_rows
from jaxrel.surrogates.trends import GivenTrend, Trend, read_trend

__all__ = ["Kriging", "fit"]

# A fit to this many values and derivatives takes about a minute.
_MOST_ROWS = 2048


class Kriging(Fitted):
    """A fitted kriging model; make one with ``fit``."""

    _columns: tables.Columns | None = eqx.field(static=True)

    @property
    def x(self) -> Any:
        """The points that it was fitted to."""
        rows = self._unpadded(self._runs.x)
        return rows if self._columns is None else tables.split(rows, self._columns)

    def _rows(self, x: Any) -> jax.Array:
        if not isinstance(x, Mapping):
            return tables.with_width(x, self._runs.x.shape[1])
        if self._columns is None:
            raise TypeError("x must be an array, as it was when the model was fitted")
        return tables.join(x, self._columns)

    def _rows_at(self, inputs: Inputs, u: Any) -> jax.Array:
        x, width = inputs.from_normal(u), self._runs.x.shape[1]
        if self._columns is not None:
            if not isinstance(x, dict) or not set(dict(self._columns)) <= set(x):
                raise ValueError(
                    f"surrogate was fitted to {list(dict(self._columns))}, which are not all "
                    "among the problem's inputs"
                )
            return tables.join({name: x[name] for name, _ in self._columns}, self._columns)
        columns = tables.columns_of(inputs)
        if width == tables.width_of(columns):
            return tables.join(x, columns) if isinstance(x, dict) else x
        if width != inputs.dim:
            raise ValueError(f"surrogate has {width} variables, but the problem has {inputs.dim}")
        return inputs.basic_from_normal(u)

    def _check_refinable(self, inputs: Inputs) -> None:
        u = np.linspace(-1.0, 1.0, inputs.dim)[None]
        in_order = np.array_equal(self._rows_at(inputs, u), inputs.basic_from_normal(u))
        if isinstance(self._process.trend, GivenTrend) and not in_order:
            raise ValueError(
                "to refine a surrogate with a trend of your own, fit it to the random variables "
                f"alone, in the order {list(inputs.labels[:12])}"
            )

    def _moments(self, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self._process(rows)

    def _correlation(self, rows: jax.Array) -> jax.Array:
        return self._process.correlation(rows)


def fit(
    x: Any,
    y: Any,
    kernel: str | Kernel | Callable = "matern52",
    trend: str | Trend | Callable = "constant",
    *,
    nugget: float | str | None = None,
    gradients: Any = None,
    noise: Any = None,
) -> Kriging:
    """Fit y(x) = f(x)ᵀβ + σ Z(x), with a length scale for each variable, by maximum likelihood.

    β and σ are profiled out, and the length scales are found by L-BFGS from several starts.
    It works under ``jit`` and ``vmap``. Dubourg, Deheeger and Sudret, "Metamodel-based importance
    sampling for structural reliability analysis", section 2.

    Args:
        x: A matrix with a row for each run, or a dict of arrays whose first axis is the run.
        y: The value of each run.
        kernel: ``"matern52"``, ``"matern32"``, ``"squared_exponential"``, or a function of the
            distance r in length scales. ``"squared_exponential"`` is exp(−r²/2).
        trend: ``"constant"``, ``"linear"``, ``"quadratic"``, or a function that gives the basis
            functions at one row of ``x``; a constant is added to them.
        nugget: The noise variance over σ², or ``"estimate"``. By default it is just enough to
            keep repeated points from breaking the fit.
        gradients: The gradient of y at each run, shaped like ``x``. Past 2,048 values and
            derivatives in all, those along the gradients' principal directions are kept.
        noise: The variance of each run's noise, or one for all, or ``"estimate"``. The model then
            predicts the mean response.

    >>> import numpy as np
    >>> from jaxrel import kriging
    >>> x = np.linspace(0.0, 3.0, 12)
    >>> mean, variance = kriging.fit(x, np.sin(x)).predict(1.0)
    >>> print(f"{mean:.3f}")
    0.841
    """
    kernel, columns = read_kernel(kernel), None
    if isinstance(x, Mapping):
        columns = tuple((name, np.shape(value)[1:]) for name, value in x.items())
        x = tables.join(x, columns)
    rows, y = tables.real_array("x", x), tables.responses(y)
    rows = rows[:, None] if rows.ndim == 1 else rows
    tables.check_runs(rows, y)
    n_runs, dim = rows.shape
    basis = read_trend(trend, dim)
    terms = basis._size(dim)
    if gradients is None:
        runs = process.pad(rows, y, rows_for(n_runs))
    else:
        check_differentiable(kernel)
        gradients = _read_gradients(gradients, columns, rows.shape)
        runs = _with_gradients(rows, y, gradients)
    if n_runs * (1 if gradients is None else 1 + dim) <= terms:
        raise ValueError(
            f"a {basis._name} trend in {dim} variables needs more than {terms} runs, not {n_runs}"
        )
    search = process.cold_search(dim, steps=150)
    if noise is not None:
        options.refuse({"nugget": nugget}, "a fit with noise=")
        nugget = (
            options.choice("noise", noise, ("estimate",)) if isinstance(noise, str) else "estimate"
        )
    if not (noise is None or isinstance(noise, str)):
        options.refuse({"gradients": gradients}, "a fit with known noise")
        noise = _read_noise(noise, n_runs)
        runs = runs._replace(noise=jnp.pad(noise, (0, len(runs.y) - n_runs)))
        start = jnp.log(noise.mean() / (jnp.var(y) + noise.mean()))
        search = search._replace(starts=jnp.asarray(search.starts).at[:, -1].set(start))
    fitted, _ = process.train(kernel, basis, np.int32(terms), runs, _criterion(nugget), search)
    if options.is_traced((rows, y, gradients)):
        # An error cannot be raised here, and a run that was dropped in silence would mislead.
        whole = jnp.array(
            [jnp.isfinite(a).all() for a in (y, rows, gradients) if a is not None]
        ).all()
        void = jnp.where(whole, fitted.weights, jnp.nan)
        fitted = eqx.tree_at(lambda p: p.weights, fitted, void)
    return Kriging(fitted, runs._replace(used=runs.values, directions=None), columns)


def _read_noise(noise: Any, n_runs: int) -> Any:
    variances = tables.real_array("noise", noise)
    if variances.shape not in ((), (n_runs,)):
        raise ValueError(f"noise must be one variance, or one for each of the {n_runs} runs")
    if not options.is_traced(variances) and not (
        variances.min() >= 0 and 0 < variances.max() < np.inf
    ):
        raise ValueError("noise must hold finite variances, none negative and not all 0")
    return jnp.broadcast_to(variances, (n_runs,))


def _read_gradients(gradients: Any, columns: tables.Columns | None, shape: tuple) -> Any:
    if isinstance(gradients, Mapping) != (columns is not None):
        raise TypeError("gradients must be shaped like x: both dicts, or both arrays")
    if columns is not None:
        gradients = tables.join(gradients, columns, "gradients")
    rows = tables.real_array("gradients", gradients)
    rows = rows[:, None] if rows.ndim == 1 else rows
    if rows.shape != shape:
        raise ValueError(f"gradients must have the shape of x, {shape}, not {rows.shape}")
    if not options.is_traced(rows) and not np.isfinite(rows).all():
        raise ValueError(f"gradients is not finite in run {np.argwhere(~np.isfinite(rows))[0, 0]}")
    return rows


def _with_gradients(x: Any, y: Any, gradients: Any) -> process.Runs:
    xp: Any = jnp if options.is_traced((x, y, gradients)) else np
    (n_runs, dim), spread = x.shape, x.std(axis=0)
    spread, count = xp.where(spread > 0, spread, 1.0), directions_within(_MOST_ROWS, n_runs, dim)
    axes = xp.eye(dim) if count == dim else principal_directions(gradients * spread, xp)
    run, column = slope_rows(n_runs, dim, count)
    along = axes.T[column] * spread
    rows, slopes = xp.vstack([x, x[run]]), xp.sum(gradients[run] * along, axis=1)
    directions = xp.vstack([xp.zeros_like(x), along])
    return process.pad(rows, xp.append(y, slopes), rows_for(len(rows)), directions)


def _criterion(nugget: float | str | None) -> Criterion:
    least = process.least_nugget()
    if isinstance(nugget, str):
        return Criterion(least, noisy=np.bool(options.choice("nugget", nugget, ("estimate",))))
    return Criterion(least if nugget is None else max(least, options.positive("nugget", nugget)))
