"""PC-Kriging: kriging whose trend is a sparse polynomial chaos expansion."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxrel import options
from jaxrel.inputs import Inputs
from jaxrel.surrogates import process, tables
from jaxrel.surrogates.fitted import Fitted, rows_for
from jaxrel.surrogates.kernels import KERNELS
from jaxrel.surrogates.likelihood import Criterion
from jaxrel.surrogates.polynomials import HIGHEST_DEGREE, orthonormal
from jaxrel.surrogates.sparse_trend import fit_sparse

__all__ = ["PCKriging", "fit"]


class PCKriging(Fitted):
    """A fitted PC-Kriging model; make one with ``fit``."""

    inputs: Inputs
    _terms: Any
    space: str = eqx.field(static=True)
    """Whether the polynomials are in the ``"physical"`` variables or the ``"normal"`` ones."""

    @property
    def x(self) -> Any:
        """The points that it was fitted to."""
        return self.inputs.assemble(self._unpadded(self._runs.x))

    @property
    def degrees(self) -> np.ndarray:
        """For each term of the trend, in the order of selection, its degree in each variable."""
        return self._process.trend.degrees()[: self._terms]  # type: ignore[attr-defined]

    @property
    def coefficients(self) -> np.ndarray:
        """The coefficient of each term's orthonormal polynomial."""
        return np.asarray(self._process.trend_weights)[: self._terms, 0]

    def _rows(self, x: Any) -> jax.Array:
        return tables.basic_rows(self.inputs, x)

    def _rows_at(self, inputs: Inputs, u: jax.Array) -> jax.Array:
        tables.same_variables(self.inputs, inputs)
        return inputs.basic_from_normal(u)

    def _moments(self, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        physical = self.space == "physical"
        return self._process(rows if physical else tables.normal_rows(self.inputs, rows))

    def _describe_trend(self) -> str:
        return f"{self._terms} terms in {self.space} space"


def fit(
    x: Any,
    y: Any,
    inputs: Any,
    *,
    kernel: str = "matern52",
    selection: str = "optimal",
    degree: int = HIGHEST_DEGREE,
    space: str = "auto",
) -> PCKriging:
    """Fit y(x) = Σ aᵢ ψᵢ(x) + σ Z(x), with ψ orthonormal for the inputs.

    Least-angle regression ranks the polynomials, and the leave-one-out error says how many to keep.
    Schöbi, Sudret and Marelli, "Rare event estimation using Polynomial-Chaos Kriging".

    Args:
        x: The runs' points, as ``g`` receives them, with a leading axis.
        y: The value of each run.
        inputs: ``Inputs``, or the dict or list of marginals to make them from.
        kernel: As for ``kriging.fit``.
        selection: ``"optimal"`` judges the terms by the error of the whole model; ``"sequential"``,
            by that of the expansion alone.
        degree: The highest degree, at most 8.
        space: ``"physical"`` uses each marginal's own polynomials, and needs independent inputs;
            ``"normal"`` uses Hermite's in standard normal space; ``"auto"`` keeps the better.

    >>> import numpy as np, jaxrel as rel
    >>> x = np.linspace(-0.9, 0.9, 12)
    >>> rel.pck.fit(x, x**2, [rel.Uniform(low=-1.0, high=1.0)]).degrees.tolist()
    [[0], [2]]
    """
    if options.is_traced((x, y, inputs)):
        raise TypeError("pck.fit chooses its terms on the host: call it outside jit, vmap and grad")
    options.choice("kernel", kernel, KERNELS)
    optimal = options.choice("selection", selection, ("optimal", "sequential")) == "optimal"
    degree = options.count("degree", degree, most=HIGHEST_DEGREE)
    inputs = inputs if isinstance(inputs, Inputs) else Inputs(inputs)
    spaces = ["physical", "normal"] if inputs.independent else ["normal"]
    if space != "auto":
        name = "space" if inputs.independent else "with dependent inputs, space"
        spaces = [options.choice(name, space, ["auto", *spaces])]
    basic, y = np.asarray(tables.basic_rows(inputs, x)), tables.responses(y)
    tables.check_runs(basic, y)
    if len(y) < 3:
        raise ValueError(f"PC-Kriging needs at least 3 runs, not {len(y)}")

    size, search = rows_for(len(y)), process.cold_search(inputs.dim, steps=150)
    criterion = Criterion(process.least_nugget(), restricted=True)
    fits = {}
    for name in spaces:
        physical = name == "physical"
        rows = basic if physical else np.asarray(tables.normal_rows(inputs, basic))
        chaos, runs = orthonormal(inputs, physical), process.pad(rows, y, size)
        fits[name] = fit_sparse(kernel, chaos, runs, criterion, search, optimal, degree)
    name = min(fits, key=lambda name: fits[name].loss)
    return PCKriging(
        fits[name].process, process.pad(basic, y, size), inputs, fits[name].terms, name
    )
