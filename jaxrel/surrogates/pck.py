"""PC-Kriging: kriging whose trend is a sparse polynomial chaos expansion.

Schöbi, Sudret and Marelli, "Rare event estimation using Polynomial-Chaos Kriging", section 3.2.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxrel import options
from jaxrel.inputs import Inputs
from jaxrel.surrogates import process, tables
from jaxrel.surrogates.fitted import Fitted, rows_for
from jaxrel.surrogates.kernels import Kernel, read_kernel
from jaxrel.surrogates.lars import rank_columns
from jaxrel.surrogates.likelihood import Criterion
from jaxrel.surrogates.polynomials import HIGHEST_DEGREE, Chaos, candidates, orthonormal
from jaxrel.surrogates.process import Fit, Process, Runs, Search

__all__ = ["PCKriging", "fit"]

_FOLDS = 8


@dataclasses.dataclass(frozen=True)
class SparseChaos:
    """The trend of PC-Kriging. ``degree`` and ``selection`` are those of ``pck.fit``."""

    degree: int = HIGHEST_DEGREE
    selection: str = "optimal"
    candidates_a_run: int = 4
    """Among many more candidates than runs, some fit by chance and pass leave-one-out."""
    most_candidates: int = 4096
    most_terms: int = 256
    most_fits: int = 4
    """These three bound the cost of a fit."""

    def __post_init__(self) -> None:
        options.count("degree", self.degree, most=HIGHEST_DEGREE)
        options.choice("selection", self.selection, ("optimal", "sequential"))

    def _fit(
        self, kernel: Kernel, chaos: Chaos, runs: Runs, criterion: Criterion, search: Search
    ) -> Fit:
        x, y = runs.x[runs.values], runs.y[runs.values]
        n, width = len(y), min(len(runs.y) // 2, self.most_terms)

        # Least-angle regression ranks the candidate polynomials; the constant comes first.
        pool, matrix = self._candidates(chaos, x)
        ranked = [0, *rank_columns(matrix, y, min(width - 1, 2 * n // 3 - 1))]
        trend = chaos.with_terms(np.pad(pool[ranked], ((0, width - len(ranked)), (0, 0))))
        # The best of many useless candidates gains about this much by chance.
        penalty = np.arange(len(ranked)) * math.log(len(pool) + 1)

        # Sequential PC-Kriging keeps the terms of the best expansion. Optimal PC-Kriging keeps
        # those of the best kriging model: one factorisation gives the error with 1, 2, ..., P of
        # them, so it alternates between P and the hyperparameters instead of fitting P models.
        optimal = self.selection == "optimal"
        fits: dict[int, Fit] = {}
        waiting = [int(np.argmin(_expansion_losses(matrix[:, ranked], y) + penalty)) + 1]
        waiting += [1] * optimal
        while waiting and len(fits) < self.most_fits:
            if (terms := waiting.pop(0)) not in fits:
                fitted, losses = process.train(
                    kernel, trend, np.int32(terms), runs, criterion, search
                )
                losses = np.nan_to_num(np.asarray(losses)[: len(ranked)], nan=np.inf) + penalty
                fits[terms] = Fit(fitted, terms, float(losses[terms - 1]))
                warm = process.warm_search(fitted.hyper, search.budgets.max())
                search = warm._replace(rows=search.rows)
                waiting += [int(losses.argmin()) + 1] * optimal
        return min(fits.values(), key=lambda fit: fit.loss)

    def _candidates(self, chaos: Chaos, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The terms to choose among, and their values at the runs."""
        n, dim = x.shape
        limit = max(self.candidates_a_run * 2 ** n.bit_length(), 2 * dim + 1)
        pool = candidates(dim, int(self.degree), min(limit, self.most_candidates))
        return pool, np.asarray(chaos.with_terms(pool)(x), np.float64)

    def _widened(self, fit: Fit, runs: Runs) -> Process:
        """The process, with a variance that covers the choice of its terms.

        Terms that were chosen to fit the runs leave too small a residual, even by leave-one-out.
        So each fold of the runs is predicted with terms that were chosen without it.
        """
        fitted, used = fit.process, np.asarray(runs.used)
        # Gradients take no part in the choice, and so already test it.
        if fit.terms == 1 or runs.directions is not None:
            return fitted
        y, matrix = runs.y[used], self._candidates(fitted.trend, runs.x[used])[1]
        whitener = np.asarray(fitted.whitener, np.float64)[np.ix_(used, used)]
        squares = 0.0
        for fold in range(min(_FOLDS, len(y))):
            is_held = np.arange(len(y)) % _FOLDS == fold
            terms = [0, *rank_columns(matrix[~is_held], y[~is_held], int(fit.terms) - 1)]
            # A column for each run that is held out frees the model of it.
            freed = np.column_stack([matrix[:, terms], np.eye(len(y))[:, is_held]])
            gains = y @ whitener @ np.linalg.qr(whitener.T @ freed)[0]
            squares += np.sum(gains[len(terms) :] ** 2)
        variance: Any = np.maximum(fitted.variance, squares / len(y)).astype(fitted.variance.dtype)
        return dataclasses.replace(fitted, variance=variance)


def _expansion_losses(matrix: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The leave-one-out loss of least squares on the first 1, 2, ... columns."""
    q = np.linalg.qr(matrix / np.linalg.norm(matrix, axis=0))[0]
    y = (y - y.mean()) / (y.std() or 1.0)
    residuals = y[:, None] - np.cumsum(q * (y @ q), axis=1)
    precisions = np.maximum(1 - np.cumsum(q**2, axis=1), 1e-12)
    return process.left_out_loss(residuals / precisions, precisions, np.ones(len(y)))


class PCKriging(Fitted):
    """A fitted PC-Kriging model; make one with ``fit``."""

    inputs: Inputs
    _terms: Any
    _trend: SparseChaos = eqx.field(static=True)
    space: str = eqx.field(static=True)
    """Whether the polynomials are in the ``"physical"`` variables or the ``"normal"`` ones."""

    @property
    def x(self) -> Any:
        """The points that it was fitted to."""
        return self.inputs.assemble(self._unpadded(self._runs.x))

    @property
    def degrees(self) -> np.ndarray:
        """For each term of the trend, in the order of selection, its degree in each variable."""
        return self._process.trend.degrees()[: self._terms]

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
        return self._process(self._in_its_space(rows))

    def _correlation(self, rows: jax.Array) -> jax.Array:
        return self._process.correlation(self._in_its_space(rows))

    def _in_its_space(self, rows: jax.Array) -> jax.Array:
        return rows if self.space == "physical" else tables.normal_rows(self.inputs, rows)


def fit(
    x: Any,
    y: Any,
    inputs: Any,
    *,
    kernel: str | Kernel | Callable = "matern52",
    selection: str = "optimal",
    degree: int = HIGHEST_DEGREE,
    space: str = "auto",
) -> PCKriging:
    """Fit y(x) = Σ aᵢ ψᵢ(x) + σ Z(x), with ψ orthonormal for the inputs.

    Least-angle regression ranks the polynomials, and the leave-one-out error says how many to keep.
    Schöbi, Sudret and Marelli, "Rare event estimation using Polynomial-Chaos Kriging", equation 14.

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
    kernel, trend = read_kernel(kernel), SparseChaos(degree, selection)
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
    criterion = Criterion(process.least_nugget(), restricted=np.True_)
    fits = {}
    for name in spaces:
        physical = name == "physical"
        rows = basic if physical else np.asarray(tables.normal_rows(inputs, basic))
        chaos, runs = orthonormal(inputs, physical), process.pad(rows, y, size)
        fits[name] = trend._fit(kernel, chaos, runs, criterion, search), runs
    name = min(fits, key=lambda name: fits[name][0].loss)
    fitted, terms = trend._widened(*fits[name]), fits[name][0].terms
    return PCKriging(fitted, process.pad(basic, y, size), inputs, np.int32(terms), trend, name)
