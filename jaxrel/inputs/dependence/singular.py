"""Correlation matrices on the edge of the valid ones, and just past it."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrel.inputs.arrays import Parameter, nan_unless

Live = tuple[int, ...] | None

# An eigenvalue within this of 0 is rounding error.
_ZERO = 1e-10
# Each projection takes all eigenvectors, and a few hundred may be needed.
_MOST_REPAIRED = 500
_MOST_SHOWN = 12


def live_variables(matrix: np.ndarray) -> Live:
    """Of a singular matrix, the variables that the earlier ones do not fix; None of any other."""
    if not np.isfinite(matrix).all() or abs(np.linalg.eigvalsh(matrix)[0]) > _ZERO:
        return None
    values, vectors = np.linalg.eigh(matrix)
    basis, live = np.zeros((0, len(matrix))), []
    for i, row in enumerate(vectors * np.sqrt(np.where(values > _ZERO, values, 0.0))):
        for _ in range(2):  # Gram-Schmidt is stable only when it is repeated.
            row = row - (basis @ row) @ basis
        if row @ row > _ZERO:
            basis = np.vstack([basis, row / np.linalg.norm(row)])
            live.append(i)
    return tuple(live)


def cholesky(matrix: Parameter, live: Live) -> Parameter:
    """The lower factor, whose columns are 0 outside ``live``; NaN if there is none."""
    xp: Any = np if isinstance(matrix, np.ndarray) else jnp
    own = np.array(live or (), int)
    try:
        factor = xp.linalg.cholesky(matrix if live is None else matrix[np.ix_(own, own)])
    except np.linalg.LinAlgError:
        # As in JAX; the caller finds the cause and raises.
        return matrix * np.nan
    if live is None:
        return factor
    factor = xp.tril(xp.linalg.solve(factor, matrix[own]).T @ np.eye(len(matrix))[own])
    return nan_unless(abs(factor @ factor.T - matrix).max() < 1e-4, factor)


def nearest_valid(matrix: np.ndarray) -> np.ndarray:
    """By alternating projections: Higham, "Computing the nearest correlation matrix"."""
    if len(matrix) > _MOST_REPAIRED:
        raise ValueError(f"nearest_correlation takes at most {_MOST_REPAIRED} variables")
    correction = np.zeros_like(matrix)
    for _ in range(1000):
        values, vectors = np.linalg.eigh(matrix - correction)
        projected = vectors * np.maximum(values, 0) @ vectors.T
        correction += projected - matrix
        matrix = projected - np.diag(np.diag(projected) - 1)
        if abs(np.diag(projected) - 1).max() < _ZERO:
            break
    return projected / np.sqrt(np.outer(np.diag(projected), np.diag(projected)))


def conflict(matrix: np.ndarray, labels: Sequence[str]) -> str:
    """What is wrong with a matrix of the scores that is not positive definite, and the remedy."""
    values, vectors = np.linalg.eigh(matrix)
    if values[0] > -_ZERO:
        return "a singular matrix has no derivative, so give it as plain numbers"
    weights = np.abs(vectors[:, 0])
    # The variables that weigh in the direction of least variance.
    culprits = [labels[i] for i in np.flatnonzero(weights > 0.2 * weights.max()).tolist()][:10]
    words = (
        f"the values among {culprits} conflict. Pass nearest_correlation=True to Inputs for the "
        "nearest valid matrix of the normal scores"
    )
    if len(matrix) > _MOST_SHOWN:
        return words
    nearest = nearest_valid(matrix)
    shown = np.array2string(nearest, 200, 4, suppress_small=True, separator=", ")
    return f"{words}, which differs by up to {abs(nearest - matrix).max():.2g}:\n{shown}"
