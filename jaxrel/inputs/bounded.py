"""Families on an interval from ``low`` to ``high``."""

import abc
import math
from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.nn import sigmoid
from jax.typing import ArrayLike

from . import log_concave, normal_tails
from .arrays import standardise
from .log_concave import LogitBeta
from .marginal import Family, Rule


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
        # A far tail rounds onto a bound; the density just inside keeps its logarithm finite.
        tiny = jnp.finfo(x.dtype).tiny
        left, right = (jnp.where(s < tiny, tiny, s) for s in self._shares(x, outside))
        inside = self._shares_log_prob(left, right) - jnp.log(high - low)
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


class Triangular(Bounded):
    """The distribution whose density rises from ``low`` to ``mode`` and falls to ``high``."""

    _moves_support = ("low", "high", "mean", "std")

    def __init__(self, *, low: ArrayLike, mode: ArrayLike, high: ArrayLike) -> None:
        self.given = self._gather(low=low, mode=mode, high=high)

    @classmethod
    def from_moments(
        cls, *, mean: ArrayLike, std: ArrayLike | None = None, cov: ArrayLike | None = None
    ) -> Self:
        """The symmetric member, on mean ± √6 std."""
        return cls._of(**cls._gather_moments(mean, std, cov))

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        if "mode" in self.given:
            low, mode, high = (self.given[name] for name in ("low", "mode", "high"))
            yield Rule("mode", (low <= mode) & (mode <= high), "lie between low and high")

    def _bounds(self) -> tuple[Array, ...]:
        if "low" in self.given:
            return super()._bounds()
        mean, std = self._get("mean", "std")
        return mean - math.sqrt(6) * std, mean + math.sqrt(6) * std

    def _peak(self) -> tuple[Array, Array]:
        (peak,) = self._get("mode" if "mode" in self.given else "mean")
        return self._shares(peak, jnp.array(False))

    def _native_moments(self) -> tuple[Array, Array]:
        low, mode, high = self._get("low", "mode", "high")
        before, after = self._peak()
        return (low + mode + high) / 3, (high - low) * jnp.sqrt((1 - before * after) / 18)

    def _flank(self, left: Array, right: Array) -> tuple[Array, ...]:
        """Mirror the falling flank onto the rising one; both pairs may be shares or tails."""
        before, after = self._peak()
        rising = jnp.where(left < right, left < before, right > after)
        pairs = (left, right), (right, left), (before, after), (after, before)
        return rising, *(jnp.where(rising, *pair) for pair in pairs)

    def _shares_from_normal(self, u: Array) -> tuple[Array, Array]:
        tiny = jnp.finfo(u.dtype).tiny
        tails = (jnp.maximum(p, tiny) for p in normal_tails.both_tails(u))
        rising, p, q, own, other = self._flank(*tails)
        near = jnp.sqrt(p) * jnp.sqrt(own)
        far = (other + own * q) / (1 + near)
        return jnp.where(rising, near, far), jnp.where(rising, far, near)

    def _shares_to_normal(self, left: Array, right: Array) -> Array:
        rising, near, far, own, other = self._flank(left, right)
        beyond = (far * (1 + near) - other) / own
        u = normal_tails.from_log_tails(2 * jnp.log(near) - jnp.log(own), jnp.log(beyond))
        return jnp.where(rising, u, -u)

    def _shares_log_prob(self, left: Array, right: Array) -> Array:
        _, near, _, own, _ = self._flank(left, right)
        return jnp.log(2 * near) - jnp.log(own)


class Beta(Bounded):
    """The beta distribution, with density ∝ (x − low)^(a − 1) (high − x)^(b − 1)."""

    _positive = ("std", "a", "b")

    def __init__(
        self,
        *,
        mean: ArrayLike,
        std: ArrayLike | None = None,
        cov: ArrayLike | None = None,
        low: ArrayLike = 0.0,
        high: ArrayLike = 1.0,
    ) -> None:
        self.given = self._gather_moments(mean, std, cov, low=low, high=high)

    @classmethod
    def from_shapes(
        cls, *, a: ArrayLike, b: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = 1.0
    ) -> Self:
        """The member with these two shapes."""
        return cls._of(a=a, b=b, low=low, high=high)

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        if "mean" in self.given:
            low, mean, std, high = (self.given[name] for name in ("low", "mean", "std", "high"))
            yield Rule("mean", (low < mean) & (mean < high), "lie between low and high")
            room = ((mean - low) / std) * ((high - mean) / std)
            yield Rule("std", room > 1, "be below √((mean − low)(high − mean))")

    def _shapes(self) -> LogitBeta:
        if "a" in self.given:
            return LogitBeta(*self._get("a", "b"))
        low, mean, std, high = self._get("low", "mean", "std", "high")
        left, right = standardise(mean - low, std), standardise(high - mean, std)
        total = (left * right - 1) / (left + right)
        return LogitBeta(left * total, right * total)

    def _native_moments(self) -> tuple[Array, Array]:
        low, high, a, b = self._get("low", "high", "a", "b")
        unit = (high - low) / (a + b)
        return low + unit * a, unit * jnp.sqrt(a * b / (a + b + 1))

    def _centred_logit(self, left: Array, right: Array) -> Array:
        a, b = self._shapes()
        return jnp.log(left) - jnp.log(right) - jnp.log(a / b)

    def _shares_from_normal(self, u: Array) -> tuple[Array, Array]:
        shapes = self._shapes()
        logit = log_concave.from_normal(shapes, u) + jnp.log(shapes.a / shapes.b)
        return sigmoid(logit), sigmoid(-logit)

    def _shares_to_normal(self, left: Array, right: Array) -> Array:
        return log_concave.to_normal(self._shapes(), self._centred_logit(left, right))

    def _shares_log_prob(self, left: Array, right: Array) -> Array:
        density = log_concave.log_density(self._shapes(), self._centred_logit(left, right))
        return density - jnp.log(left) - jnp.log(right)
