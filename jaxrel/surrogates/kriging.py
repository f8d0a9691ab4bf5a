"""Kriging: regression by a Gaussian process with a polynomial trend."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.inputs import Inputs
from jaxrel.surrogates import process, tables
from jaxrel.surrogates.fitted import Fitted, rows_for
from jaxrel.surrogates.kernels import KERNELS
from jaxrel.surrogates.likelihood import Criterion
from jaxrel.surrogates.trends import DEGREES, Monomials

__all__ = ["Kriging", "fit"]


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

    def _rows_at(self, inputs: Inputs, u: jax.Array) -> jax.Array:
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

    def _moments(self, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self._process(rows)

    def _describe_trend(self) -> str:
        return f"trend={list(DEGREES)[self._process.trend.degree]!r}"  # type: ignore[attr-defined]


def fit(
    x: Any,
    y: Any,
    kernel: str = "matern52",
    trend: str = "constant",
    *,
    nugget: float | str | None = None,
) -> Kriging:
    """Fit y(x) = f(x)ᵀβ + σ Z(x), with a length scale for each variable, by maximum likelihood.

    β and σ are profiled out, and the length scales are found by L-BFGS from several starts.
    It works under ``jit`` and ``vmap``. Dubourg, Deheeger and Sudret, "Metamodel-based importance
    sampling for structural reliability analysis", section 2.

    Args:
        x: A matrix with a row for each run, or a dict of arrays whose first axis is the run.
        y: The value of each run.
        kernel: ``"matern52"``, ``"matern32"`` or ``"squared_exponential"``.
        trend: ``"constant"``, ``"linear"`` or ``"quadratic"``.
        nugget: The noise variance over σ², or ``"estimate"``. By default it is just enough to
            keep repeated points from breaking the fit.

    >>> import numpy as np
    >>> from jaxrel import kriging
    >>> x = np.linspace(0.0, 3.0, 12)
    >>> mean, variance = kriging.fit(x, np.sin(x)).predict(1.0)
    >>> print(f"{mean:.3f}")
    0.841
    """
    options.choice("kernel", kernel, KERNELS)
    monomials = Monomials(DEGREES[options.choice("trend", trend, DEGREES)])
    columns = None
    if isinstance(x, Mapping):
        columns = tuple((name, np.shape(value)[1:]) for name, value in x.items())
        x = tables.join(x, columns)
    rows, y = tables.real_array("x", x), tables.responses(y)
    rows = rows[:, None] if rows.ndim == 1 else rows
    tables.check_runs(rows, y)
    n_runs, dim = rows.shape
    terms = monomials.size(dim)
    if n_runs <= terms:
        raise ValueError(
            f"trend={trend!r} in {dim} variables needs more than {terms} runs, not {n_runs}"
        )
    runs = process.pad(rows, y, rows_for(n_runs))
    search = process.cold_search(dim, steps=150)
    fitted, _ = process.train(kernel, monomials, terms, runs, _criterion(nugget), search)
    if options.is_traced((rows, y)):
        # An error cannot be raised here, and a run that was dropped in silence would mislead.
        whole = jnp.isfinite(y).all() & jnp.isfinite(rows).all()
        void = jnp.where(whole, fitted.weights, jnp.nan)
        fitted = eqx.tree_at(lambda p: p.weights, fitted, void)
    return Kriging(fitted, runs, columns)


def _criterion(nugget: float | str | None) -> Criterion:
    least = process.least_nugget()
    if isinstance(nugget, str):
        return Criterion(least, noisy=bool(options.choice("nugget", nugget, ("estimate",))))
    return Criterion(least if nugget is None else max(least, options.positive("nugget", nugget)))
