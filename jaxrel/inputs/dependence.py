"""What every model of dependence offers: a map between independent and dependent normal scores."""

import abc
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from .arrays import Parameter, PlainModule, as_float, as_parameter, known, namespace, replace

MOST_CORRELATED = 3000
_ROUNDING = 1e-6


class Dependence(PlainModule):
    """Couples some variables through their normal scores v = Φ⁻¹(F(x)), on the last axis."""

    @abc.abstractmethod
    def _couple(self, u: Array) -> Array:
        """The scores v at independent normals u: the inverse Rosenblatt transform."""

    @abc.abstractmethod
    def _uncouple(self, v: Array) -> Array:
        """The inverse of `_couple`."""

    @abc.abstractmethod
    def _log_density(self, v: Array) -> Array:
        """The logarithm of the copula's density at Φ(v)."""

    def _parameters(self) -> dict[str, Parameter]:
        """The differentiable parameters that do not depend on the marginals."""
        return {}

    def _trusted_range(self) -> float:
        """The |u| up to which the transform is accurate at the current precision."""
        return np.inf


class Copula(Dependence):
    """A copula, on the inputs named in ``variables`` or else on all of them."""

    given: dict[str, Parameter]
    variables: tuple[str | int, ...] | None = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def tau(self) -> Array:
        """Kendall's τ of a pair."""

    @property
    @abc.abstractmethod
    def tail_dependence(self) -> tuple[Array, Array]:
        """The chance that one of a pair is extreme given that the other is: (lower, upper)."""

    @abc.abstractmethod
    def _check(self, size: int) -> None:
        """Raise if a value known now is invalid for this number of variables."""

    def __repr__(self) -> str:
        values = [f"{name}={value}" for name, value in self.given.items()]
        values += [] if self.variables is None else [f"variables={self.variables}"]
        return f"{type(self).__name__}({', '.join(values)})"

    def _parameters(self) -> dict[str, Parameter]:
        return dict(self.given)

    def _with_parameters(self, values: Mapping[str, Parameter]) -> Self:
        return replace(self, given=dict(values))

    def _read_variables(self, variables: Any) -> tuple[str | int, ...] | None:
        if variables is None or isinstance(variables, str):
            return None if variables is None else (variables,)
        if not np.iterable(variables):
            raise TypeError(f"{type(self).__name__}: variables must be a list of names")
        return tuple(variables)

    def _read_number(self, name: str, value: Any) -> Parameter:
        number = as_parameter(value, f"{type(self).__name__}: {name}")
        if number.shape != ():
            raise ValueError(f"{type(self).__name__}: {name} must be one number, got {value}")
        return number

    def _require(self, name: str, value: Parameter, holds: Any, demand: str) -> None:
        number = known(value)
        if number is not None and not np.all(holds(number)):
            raise ValueError(f"{type(self).__name__}: {name} must {demand}, got {number}")


def score_limit() -> float:
    """The largest normal score whose tail, with some room to spare, is a normal float."""
    return 35.0 if as_float(0.0).dtype == jnp.float64 else 11.5


def clip_scores(v: Array) -> Array:
    """Scores within `score_limit`."""
    return jnp.clip(v, -score_limit(), score_limit())


def whiten(factor: Array, v: Array) -> Array:
    """The w with v = factor @ w on the last axis, for a lower triangular factor."""
    return solve_triangular(factor, v.reshape(-1, len(factor)).T, lower=True).T.reshape(v.shape)


def gaussian_log_density(factor: Array, v: Array) -> Array:
    """The log density of the Gaussian copula whose matrix has this Cholesky factor."""
    w = whiten(factor, v)
    return ((v - w) * (v + w)).sum(-1) / 2 - jnp.log(jnp.diag(factor)).sum()


def fill_matrix(size: int, rows: np.ndarray, columns: np.ndarray, values: Parameter) -> Array:
    """The correlation matrix with these entries above its diagonal."""
    upper = jnp.zeros((size, size)).at[rows, columns].set(as_float(values))
    return jnp.eye(size) + upper + upper.T


def upper_entries(matrix: Parameter, label: str) -> Parameter:
    """The entries above the diagonal of a correlation matrix, row by row."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{label} must be a square matrix, got shape {matrix.shape}")
    if len(matrix) > MOST_CORRELATED:
        raise ValueError(f"{label} may have at most {MOST_CORRELATED:,} rows, got {len(matrix):,}")
    xp, above = namespace(matrix), np.triu_indices(len(matrix), 1)
    unit = xp.all(abs(xp.diag(matrix) - 1) <= _ROUNDING)
    symmetric = ~xp.any(abs(matrix - matrix.T) > _ROUNDING)
    for holds, demand in ((unit, "have ones on its diagonal"), (symmetric, "be symmetric")):
        if known(holds) is not None and not known(holds):
            raise ValueError(f"{label} must {demand}, got\n{known(matrix)}")
    return ((matrix + matrix.T) / 2)[above] * xp.where(unit & symmetric, 1.0, np.nan)
