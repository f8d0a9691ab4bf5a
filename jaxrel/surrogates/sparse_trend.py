"""Choose the polynomials of a PC-Kriging trend, by least-angle regression and leave-one-out."""

import math
from typing import NamedTuple

import numpy as np

from jaxrel.surrogates import process
from jaxrel.surrogates.lars import rank_columns
from jaxrel.surrogates.likelihood import Criterion
from jaxrel.surrogates.polynomials import HIGHEST_DEGREE, MOST_FACTORS, Chaos, candidates
from jaxrel.surrogates.process import Process, Runs, Search

_MOST_CANDIDATES = 4096
_CANDIDATES_A_RUN = 4
_MOST_TERMS = 256
_MOST_FITS = 4


class SparseFit(NamedTuple):
    """A process whose trend uses its first ``terms`` polynomials."""

    process: Process
    terms: int
    loss: float
    """The leave-one-out loss, with the penalty for ``terms``."""


def fit_sparse(
    kernel: str,
    chaos: Chaos,
    runs: Runs,
    criterion: Criterion,
    search: Search,
    optimal: bool = True,
    degree: int = HIGHEST_DEGREE,
) -> SparseFit:
    """Sequential PC-Kriging takes the terms of the best expansion; optimal, of the best kriging.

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
    # The best of many useless candidates gains about this much by chance.
    penalty = np.arange(len(ranked)) * math.log(len(pool) + 1)

    def attempt(terms: int, search: Search) -> tuple[SparseFit, int]:
        fitted, losses = process.train(kernel, trend, terms, runs, criterion, search)
        penalised = np.nan_to_num(np.asarray(losses)[: len(ranked)], nan=np.inf) + penalty
        return SparseFit(fitted, terms, float(penalised[terms - 1])), int(penalised.argmin()) + 1

    sequential = int(np.argmin(_expansion_losses(matrix[:, ranked], y) + penalty)) + 1
    fits: dict[int, SparseFit] = {}
    steps = search.budgets.max()
    waiting = [sequential, 1] if optimal else [sequential]
    while waiting and len(fits) < _MOST_FITS:
        terms = waiting.pop(0)
        if terms not in fits:
            fits[terms], suggested = attempt(terms, search)
            search = process.warm_search(fits[terms].process.hyper, steps)
            waiting += [suggested] if optimal else []
    return min(fits.values(), key=lambda fit: fit.loss)


def _expansion_losses(matrix: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The leave-one-out loss of least squares on the first 1, 2, ... columns."""
    q = np.linalg.qr(matrix / np.linalg.norm(matrix, axis=0))[0]
    y = (y - y.mean()) / (y.std() or 1.0)
    residuals = y[:, None] - np.cumsum(q * (y @ q), axis=1)
    precisions = np.maximum(1 - np.cumsum(q**2, axis=1), 1e-12)
    return process.left_out_loss(residuals / precisions, precisions, np.ones(len(y)))
