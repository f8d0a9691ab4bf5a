"""Families on an interval from ``low`` to ``high``."""

import abc
import math
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from . import normal_tails
from .arrays import standardise
from .marginal import Family


class Bounded(Family):
    """A family on an interval.

    A point is held as two shares of the width, its distances from ``low`` and from ``high``. The
    smaller one is exact, so an end at zero keeps all the digits of its tail.
    """

    @abc.abstractmethod
    def _shares_from_normal(self, u: Array) -> tuple[Array, Array]: ...

    @abc.abstractmethod
    def _shares_to_normal(self, left: Array, right: Array) -> Array: ...

    @abc.abstractmethod
    def _shares_log_prob(self, left: Array, right: Array) -> Array: ...

    def _bounds(self) -> tuple[Array, ...]:
        return self._get("low", "high")

    def _shares(self, x: Array, outside: Array) -> tuple[Array, Array]:
        low, high = self._bounds()
        x = jnp.where(outside, (low + high) / 2, x)
        return standardise(x - low, high - low), standardise(high - x, high - low)

    def _from_normal(self, u: Array) -> Array:
        low, high = self._bounds()
        left, right = self._shares_from_normal(u)
        return jnp.where(left < right, low + (high - low) * left, high - (high - low) * right)

    def _to_normal(self, x: Array) -> Array:
        low, high = self._bounds()
        outside = (x <= low) | (x >= high)
        u = self._shares_to_normal(*self._shares(x, outside))
        return jnp.where(outside, jnp.where(x <= low, -jnp.inf, jnp.inf), u)

    def _log_prob(self, x: Array) -> Array:
        low, high = self._bounds()
        outside = (x < low) | (x > high)
        inside = self._shares_log_prob(*self._shares(x, outside)) - jnp.log(high - low)
        return jnp.where(outside, -jnp.inf, inside)


class Uniform(Bounded):
    """The uniform distribution between ``low`` and ``high``."""

    _moves_support = ("low", "high", "mean", "std")

    def __init__(self, *, low: ArrayLike, high: ArrayLike) -> None:
        self.given = self._gather(low=low, high=high)

    @classmethod
    def from_moments(
        cls, *, mean: ArrayLike, std: ArrayLike | None = None, cov: ArrayLike | None = None
    ) -> Self:
        """The member on mean ± √3 std."""
        return cls._of(**cls._gather_moments(mean, std, cov))

    def _bounds(self) -> tuple[Array, ...]:
        if "low" in self.given:
            return super()._bounds()
        mean, std = self._get("mean", "std")
        return mean - math.sqrt(3) * std, mean + math.sqrt(3) * std

    def _native_moments(self) -> tuple[Array, Array]:
        low, high = self._bounds()
        return (low + high) / 2, (high - low) / math.sqrt(12)

    def _shares_from_normal(self, u: Array) -> tuple[Array, Array]:
        return normal_tails.both_tails(u)

    def _shares_to_normal(self, left: Array, right: Array) -> Array:
        return normal_tails.from_log_tails(jnp.log(left), jnp.log(right))

    def _shares_log_prob(self, left: Array, right: Array) -> Array:
        # Not a plain zero: a NaN point must give NaN.
        return jnp.where(jnp.isnan(left), left, 0.0)
