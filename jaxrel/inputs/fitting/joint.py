"""Marginals and a copula from the columns of a table."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxrel import options
from jaxrel.errors import warn
from jaxrel.inputs.dependence.archimedean import ClaytonCopula, FrankCopula, GumbelCopula
from jaxrel.inputs.dependence.elliptical import GaussianCopula, StudentCopula
from jaxrel.inputs.fitting.fit import fit_quietly
from jaxrel.inputs.joint import Inputs
from jaxrel.inputs.marginals.unbounded import Normal

_MOST_COLUMNS = 100
_COPULAS = ("auto", "independent", "gaussian", "student", "clayton", "gumbel", "frank")
# Each doubles the last; samples seldom tell finer steps apart.
_DEGREES = (2.5, 5.0, 10.0, 20.0)
# A copula's likelihood takes so many rows at most, which fix its τ to 0.005.
_MOST_ROWS = 20_000


def fit_inputs(table: Any, family: Any = None, *, copula: str = "auto") -> Inputs:
    """``Inputs`` with the recommended law of each column, and the best copula of their ranks.

    Each copula takes its parameters from Kendall's τ, and the Bayesian criterion chooses among them
    and independence. Columns of text, and empty cells, are left out with a warning.

    Args:
        table: A dict of columns, such as ``read_table`` gives, or a pandas frame.
        family: As for ``fit``, or a dict with that for some of the columns.
        copula: ``"auto"``, ``"independent"``, ``"gaussian"``, ``"student"``, ``"clayton"``,
            ``"gumbel"`` or ``"frank"``.

    >>> import numpy as np, jaxrel as rel
    >>> a, b = np.random.default_rng(0).normal(size=(2, 300))
    >>> rel.fit_inputs({"a": a, "b": a + b}, rel.Normal, copula="gaussian").labels
    ('a', 'b')
    """
    options.choice("copula", copula, _COPULAS)
    columns = numeric_columns(table)
    families = family if isinstance(family, Mapping) else dict.fromkeys(columns, family)
    if unknown := [name for name in families if name not in columns]:
        raise ValueError(f"family names {unknown}, not among the columns of numbers {[*columns]}")
    marginals = {}
    for name, values in columns.items():
        if empty := np.isnan(values).sum():
            warn(
                f"column {name!r}: left out {empty} empty cells, and their rows from the copula",
                UserWarning,
            )
        try:
            found = fit_quietly(values[~np.isnan(values)], families.get(name))
        except ValueError as error:
            raise ValueError(f"column {name!r}: {error}") from None
        for message in found.warnings:
            warn(f"column {name!r}: {message}", UserWarning)
        marginals[name] = found.marginal
    if len(columns) == 1 or copula == "independent":
        return Inputs(marginals)
    rows = np.column_stack([*columns.values()])
    return Inputs(marginals, copula=_best_copula(rows[~np.isnan(rows).any(axis=1)], copula))


def numeric_columns(table: Any) -> dict[str, np.ndarray]:
    """The columns that hold numbers; the others are named in a warning."""
    if not hasattr(table, "items"):
        raise TypeError(f"table must be a dict of columns, not {type(table).__name__}")
    arrays = {str(name): np.asarray(column) for name, column in table.items()}
    columns = {name: own.astype(float) for name, own in arrays.items() if own.dtype.kind in "iuf"}
    columns = {name: own for name, own in columns.items() if not np.isnan(own).all()}
    if not 1 <= len(columns) <= _MOST_COLUMNS:
        raise ValueError(
            f"table must have 1 to {_MOST_COLUMNS} columns of numbers, not {len(columns)}"
        )
    if len(shapes := {own.shape for own in columns.values()}) > 1:
        raise ValueError(f"the columns must be equally long, not of the shapes {shapes}")
    if others := [name for name in arrays if name not in columns]:
        warn(f"left out the columns {others}, which hold no numbers", UserWarning)
    return columns


def _best_copula(rows: np.ndarray, wanted: str) -> Any:
    from scipy import stats

    n, dim = rows.shape
    if n < dim + 5:
        raise ValueError(f"a copula of {dim} columns needs {dim + 5} whole rows, not {n}")
    rows = rows[np.linspace(0, n - 1, n := min(n, _MOST_ROWS)).astype(int)]
    scores, tau = ndtri(stats.rankdata(rows, axis=0) / (n + 1)), np.eye(dim)
    for i, j in zip(*np.triu_indices(dim, 1), strict=True):
        tau[i, j] = tau[j, i] = stats.kendalltau(rows[:, i], rows[:, j]).statistic
    if np.linalg.eigvalsh(np.corrcoef(scores.T))[0] < 1e-6:
        raise ValueError("one column is a function of others: leave it out, and compute it in g")
    standard = [Normal(mean=np.zeros(dim), std=1.0)]

    def criterion(candidate: tuple[str, Any, int]) -> float:
        log_density = np.asarray(Inputs(standard, copula=candidate[1]).log_prob(scores), float)
        return np.nan_to_num(candidate[2] * np.log(n) - 2 * log_density.sum(), nan=np.inf)

    candidates = [own for own in _candidates(tau, scores) if wanted in ("auto", own[0])]
    if not candidates:
        raise ValueError(f"copula={wanted!r} needs columns that rise together, and these do not")
    return min(candidates, key=criterion)[1]


def _candidates(tau: np.ndarray, scores: np.ndarray) -> Iterator[tuple[str, Any, int]]:
    """Each copula's name, its fit and its number of parameters."""
    pairs, correlation = tau[np.triu_indices(len(tau), 1)], np.sin(np.pi / 2 * tau)
    if (
        np.linalg.eigvalsh(correlation)[0] < 1e-6
    ):  # Pair by pair, they need not form a valid matrix.
        correlation = np.corrcoef(scores.T)
    yield "independent", None, 0
    yield "gaussian", GaussianCopula(correlation=correlation), len(pairs)
    for dof in _DEGREES:
        yield "student", StudentCopula(correlation=correlation, dof=dof), len(pairs) + 1
    if pairs.mean() > 0:
        yield "clayton", ClaytonCopula(tau=pairs.mean()), 1
        yield "gumbel", GumbelCopula(tau=pairs.mean()), 1
    if pairs.mean() > 0 or (len(tau) == 2 and pairs.mean() < 0):
        yield "frank", FrankCopula(tau=pairs.mean()), 1
