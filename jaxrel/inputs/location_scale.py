"""Families on the whole real line: x = loc + scale · y, with y of a fixed distribution."""

import abc
import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import log_sigmoid
from jax.typing import ArrayLike

from . import normal_tails
from .arrays import standardise
from .marginal import Family


class LocationScale(Family):
    """A family that is fixed by its standard member y."""

    @abc.abstractmethod
    def _standard_moments(self) -> tuple[Any, Any]: ...

    @abc.abstractmethod
    def _standard_from_normal(self, u: Array) -> Array: ...

    @abc.abstractmethod
    def _standard_to_normal(self, y: Array) -> Array: ...

    @abc.abstractmethod
    def _standard_log_prob(self, y: Array) -> Array: ...

    def _native(self) -> tuple[Array, ...]:
        if "loc" in self.given:
            return self._get("loc", "scale")
        mean, std = self._get("mean", "std")
        centre, spread = self._standard_moments()
        return mean - std * (centre / spread), std / spread

    def _native_moments(self) -> tuple[Array, Array]:
        loc, scale = self._native()
        centre, spread = self._standard_moments()
        return loc + scale * centre, scale * spread

    def _from_normal(self, u: Array) -> Array:
        loc, scale = self._native()
        return loc + scale * self._standard_from_normal(u)

    def _to_normal(self, x: Array) -> Array:
        loc, scale = self._native()
        y = standardise(jnp.where(jnp.isinf(x), 0.0, x - loc), scale)
        return jnp.where(jnp.isinf(x), x, self._standard_to_normal(y))

    def _log_prob(self, x: Array) -> Array:
        loc, scale = self._native()
        y = standardise(jnp.where(jnp.isinf(x), 0.0, x - loc), scale)
        return jnp.where(jnp.isinf(x), -jnp.inf, self._standard_log_prob(y) - jnp.log(scale))


class FixedShape(LocationScale):
    """A family with no parameter beyond its location and scale."""

    def __init__(
        self, *, mean: ArrayLike, std: ArrayLike | None = None, cov: ArrayLike | None = None
    ) -> None:
        self.given = self._gather_moments(mean, std, cov)

    @classmethod
    def from_loc_scale(cls, *, loc: ArrayLike, scale: ArrayLike) -> Self:
        """The member with this location and scale."""
        return cls._of(loc=loc, scale=scale)


class Normal(FixedShape):
    """The normal distribution, x = mean + std · u.

    Give ``std``, or the coefficient of variation ``cov``, which sets std = cov · |mean|.
    """

    def _standard_moments(self) -> tuple[float, float]:
        return 0.0, 1.0

    def _standard_from_normal(self, u: Array) -> Array:
        return u

    def _standard_to_normal(self, y: Array) -> Array:
        return y

    def _standard_log_prob(self, y: Array) -> Array:
        return normal_tails.log_pdf(y)


class Gumbel(FixedShape):
    """The Gumbel distribution of maxima, F(x) = exp(−exp(−(x − loc) / scale))."""

    def _standard_moments(self) -> tuple[float, float]:
        return np.euler_gamma, math.pi / math.sqrt(6)

    def _standard_from_normal(self, u: Array) -> Array:
        return -normal_tails.to_log_exponential(-u)

    def _standard_to_normal(self, y: Array) -> Array:
        return -normal_tails.from_log_exponential(-y)

    def _standard_log_prob(self, y: Array) -> Array:
        return -y - jnp.exp(-y)


class GumbelMin(FixedShape):
    """The Gumbel distribution of minima, F(x) = 1 − exp(−exp((x − loc) / scale))."""

    def _standard_moments(self) -> tuple[float, float]:
        return -np.euler_gamma, math.pi / math.sqrt(6)

    def _standard_from_normal(self, u: Array) -> Array:
        return normal_tails.to_log_exponential(u)

    def _standard_to_normal(self, y: Array) -> Array:
        return normal_tails.from_log_exponential(y)

    def _standard_log_prob(self, y: Array) -> Array:
        return y - jnp.exp(y)


class Logistic(FixedShape):
    """The logistic distribution, F(x) = 1 / (1 + exp(−(x − loc) / scale))."""

    def _standard_moments(self) -> tuple[float, float]:
        return 0.0, math.pi / math.sqrt(3)

    def _standard_from_normal(self, u: Array) -> Array:
        return normal_tails.log_cdf(u) - normal_tails.log_cdf(-u)

    def _standard_to_normal(self, y: Array) -> Array:
        return normal_tails.from_log_tails(log_sigmoid(y), log_sigmoid(-y))

    def _standard_log_prob(self, y: Array) -> Array:
        return log_sigmoid(y) + log_sigmoid(-y)
