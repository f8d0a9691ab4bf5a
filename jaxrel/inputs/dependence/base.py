"""What every model of dependence offers: a map between independent and dependent normal scores."""

import abc
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.inputs.arrays import Parameter, PlainModule, as_parameter, fails, is_double, known

from .singular import Live

Names = Sequence[str | int] | None


class Dependence(PlainModule):
    """Couples some variables through their normal scores v = Φ⁻¹(F(x)), on the last axis."""

    live: Live = eqx.field(static=True, default=None, kw_only=True)
    """If the correlation is singular, the variables that the earlier ones do not fix."""

    @abc.abstractmethod
    def _couple(self, u: Array) -> Array:
        """The scores v at independent normals u: the inverse Rosenblatt transform."""

    @abc.abstractmethod
    def _uncouple(self, v: Array) -> Array:
        """The inverse of `_couple`."""

    @abc.abstractmethod
    def _log_density(self, v: Array) -> Array:
        """The logarithm of the copula's density at Φ(v)."""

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

    def _joining(self, labels: Sequence[str], nearest: bool = False) -> Self:
        """The copula, checked and made ready for these variables."""
        self._check(len(labels))
        return self

    def __repr__(self) -> str:
        values = [f"{name}={value}" for name, value in self.given.items()]
        values += [] if self.variables is None else [f"variables={self.variables}"]
        return f"{type(self).__name__}({', '.join(values)})"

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

    def _require(self, name: str, value: Parameter, holds: Parameter, demand: str) -> None:
        if fails(holds):
            raise ValueError(f"{type(self).__name__}: {name} must {demand}, got {known(value)}")


def score_limit() -> float:
    """The largest normal score whose tail, with some room to spare, is a normal float."""
    return 35.0 if is_double() else 11.5


def clip_scores(v: Array) -> Array:
    """Scores within `score_limit`."""
    return jnp.clip(v, -score_limit(), score_limit())
