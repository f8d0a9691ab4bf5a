"""The regression part of a kriging model."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.runtime.tracing import TracedFunction
from jaxrel.surrogates.kernels import trace_part

_DEGREES = ("constant", "linear", "quadratic")


class Trend(eqx.Module):
    """What ``trend=`` takes. A plain function of ``x``, written with ``jax.numpy``, will do."""

    @abc.abstractmethod
    def __call__(self, x: jax.Array) -> jax.Array:
        """The basis functions at one point, a vector of physical values. A constant is added."""


class Polynomial(Trend):
    """Every monomial up to a total degree of 0, 1 or 2."""

    degree: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        options.count("degree", self.degree, 0, len(_DEGREES) - 1)

    def __call__(self, x: jax.Array) -> jax.Array:
        if self.degree < 2:
            return x if self.degree else x[:0]
        first, second = np.triu_indices(len(x))
        return jnp.concatenate([x, x[first] * x[second]])

    def _basis(self, x: jax.Array, standard: jax.Array) -> jax.Array:
        # Centred and scaled variables span the same polynomials, with less rounding.
        return _with_constant(self, standard)

    def _size(self, dim: int) -> int:
        return (1, dim + 1, (dim + 1) * (dim + 2) // 2)[self.degree]

    @property
    def _name(self) -> str:
        return _DEGREES[self.degree]


class GivenTrend(Trend):
    """The user's function as it stands at this call, so that no stale program is reused."""

    function: TracedFunction
    _name = "custom"

    def __call__(self, x: jax.Array) -> jax.Array:
        return jnp.atleast_1d(self.function(x))

    def _basis(self, x: jax.Array, standard: jax.Array) -> jax.Array:
        return _with_constant(self, x)

    def _size(self, dim: int) -> int:
        return 1 + int(np.prod(self.function.shape))


def read_trend(trend: Any, dim: int) -> Polynomial | GivenTrend:
    """The trend that a name, a `Trend` or a function stands for."""
    trend = options.part("trend", trend, {name: Polynomial(i) for i, name in enumerate(_DEGREES)})
    if type(trend) in (Polynomial, GivenTrend):
        return trend
    function = trace_part("trend", trend, (dim,))
    if len(function.shape) > 1:
        raise ValueError(f"trend must return a vector for one point, not shape {function.shape}")
    return GivenTrend(function)


def _with_constant(trend: Trend, x: jax.Array) -> jax.Array:
    return jnp.concatenate([jnp.ones_like(x[:, :1]), jax.vmap(lambda x: trend(x))(x)], axis=1)
