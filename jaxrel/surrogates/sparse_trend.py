"""Choose the polynomials of a PC-Kriging trend, by least-angle regression and leave-one-out."""

from typing import Any, NamedTuple

import numpy as np

from jaxrel.surrogates import process
from jaxrel.surrogates.lars import rank_columns
from jaxrel.surrogates.likelihood import Criterion
from jaxrel.surrogates.polynomials import HIGHEST_DEGREE, MOST_FACTORS, Chaos, candidates
from jaxrel.surrogates.process import Process, Runs, Search

_MOST_CANDIDATES = 4096
_CANDIDATES_A_RUN = 4
_MOST_TERMS = 256
_ALTERNATIONS = 3


class SparseFit(NamedTuple):
    """A process whose trend uses its first ``terms`` polynomials."""

    process: Process
    terms: int
    error: float
    """The leave-one-out error, with the penalty for ``terms``."""


def fit_sparse(
    kernel: str,
    chaos: Chaos,
    runs: Runs,
    criterion: Criterion,
    search: Search,
    optimal: bool = True,
    degree: int = HIGHEST_DEGREE,
) -> SparseFit:
    """Sequential PC-Kriging takes the terms of the best sparse expansion; optimal, the best kriging.

    One factorisation gives the kriging's error with every number of ranked terms, so the optimal
    form alternates between that number and the hyperparameters instead of fitting each in turn.
    """
    x, y = runs.x[runs.used], runs.y[runs.used]
    n_runs, dim = x.shape
    width = min(len(runs.y) // 2, _MOST_TERMS)
    # Among many more candidates than runs, some fit by chance and pass the leave-one-out check.
    limit = min(max(_CANDIDATES_A_RUN * 2 ** n_runs.bit_length(), 2 * dim + 1), _MOST_CANDIDATES)
    pool = candidates(dim, degree, limit)
    matrix = np.asarray(chaos.with_terms(pool)(x), np.float64)
    ranked = [0, *rank_columns(matrix, y, min(width - 1, 2 * n_runs // 3 - 1))]
    factors = np.zeros((width, MOST_FACTORS), int)
    factors[: len(ranked)] = pool[ranked]
    trend = chaos.with_terms(factors)
    penalty = (n_runs / (n_runs - np.arange(len(ranked)))) ** 2

    def attempt(terms: int, search: Search) -> tuple[SparseFit, int]:
        fitted, errors = process.train(kernel, trend, terms, runs, criterion, search)
        penalised = np.asarray(errors)[: len(ranked)] * penalty
        return SparseFit(fitted, terms, float(penalised[terms - 1])), _fewest_best(penalised)

    best, suggested = attempt(
        _fewest_best(_expansion_errors(matrix[:, ranked], y) * penalty), search
    )
    tried = {best.terms}
    while optimal and suggested not in tried and len(tried) < _ALTERNATIONS:
        tried.add(suggested)
        fit, suggested = attempt(suggested, search)
        best = min(best, fit, key=lambda candidate: candidate.error)
    return best


def _expansion_errors(matrix: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The relative leave-one-out error of least squares on the first 1, 2, ... columns."""
    q = np.linalg.qr(matrix / np.linalg.norm(matrix, axis=0))[0]
    residuals = y[:, None] - np.cumsum(q * (y @ q), axis=1)
    errors = residuals / np.maximum(1 - np.cumsum(q**2, axis=1), 1e-12)
    return np.mean(errors**2, axis=0) / (y.var() or 1.0)


def _fewest_best(errors: Any) -> int:
    """The number of terms with the least error; below rounding, more terms are no better."""
    return int(np.argmin(np.maximum(np.nan_to_num(errors, nan=np.inf), 1e-20))) + 1
