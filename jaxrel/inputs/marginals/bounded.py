"""Families on an interval from ``low`` to ``high``."""

import abc
import math
from collections.abc import Iterator
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.nn import sigmoid
from jax.typing import ArrayLike

from jaxrel.inputs import normal_tails
from jaxrel.inputs.arrays import Omissible, standardise

from . import log_concave
from .base import Rule
from .family import Family
from .law import Law


class Bounded(Family):
    """A family on an interval.

    A point is held as two shares of the width, its distances from ``low`` and from ``high``. The
    smaller one is exact, so an end at zero keeps all the digits of its tail.
    """

    @abc.abstractmethod
    def _shares_law(self) -> Law: ...

    def _bounds(self) -> tuple[Array, ...]:
        return self._get("low", "high")

    def _law(self) -> Law:
        low, high = self._bounds()
        width = high - low

        def point(shares: tuple[Array, Array]) -> Array:
            left, right = shares
            return jnp.where(left < right, low + width * left, high - width * right)

        def shares(x: Array) -> list[Array]:
            # A far tail rounds onto a bound; the density just inside keeps its logarithm finite.
            tiny = jnp.finfo(x.dtype).tiny
            return [jnp.where(s < tiny, tiny, s) for s in self._shares(x)]

        law = self._shares_law().mapped(point, shares, lambda _: jnp.log(width))
        return law.within(low, high, (low + high) / 2, closed=True)

    def _shares(self, x: Array) -> tuple[Array, Array]:
        low, high = self._bounds()
        return standardise(x - low, high - low), standardise(high - x, high - low)


class Polygonal(Bounded):
    """A family whose moments fix its symmetric member, bounds and all."""

    _half_width: ClassVar[float]
    """In deviations."""
    _moves_support = ("low", "high", "mean", "std")

    @classmethod
    def from_moments(cls, *, mean: ArrayLike, std: Omissible = None, cov: Omissible = None) -> Self:
        """The symmetric member: on mean ± √3 std if uniform, and mean ± √6 std if triangular."""
        return cls._of(**cls._gather_moments(mean, std, cov))

    def _bounds(self) -> tuple[Array, ...]:
        if "low" in self.given:
            return super()._bounds()
        mean, std = self._get("mean", "std")
        return mean - self._half_width * std, mean + self._half_width * std


class Uniform(Polygonal):
    """The uniform distribution between ``low`` and ``high``."""

    _half_width = math.sqrt(3)

    def __init__(self, *, low: ArrayLike, high: ArrayLike) -> None:
        self.given = self._gather(low=low, high=high)

    def _moments(self) -> tuple[Array, Array]:
        low, high = self._bounds()
        return (low + high) / 2, (high - low) / math.sqrt(12)

    def _shares_law(self) -> Law:
        return Law(
            normal_tails.both_tails,
            lambda shares: normal_tails.from_log_tails(*map(jnp.log, shares)),
            # Not a plain zero: a NaN point must give NaN.
            lambda shares: jnp.where(jnp.isnan(shares[0]), shares[0], 0.0),
        )


class Triangular(Polygonal):
    """The distribution whose density rises from ``low`` to ``mode`` and falls to ``high``."""

    _half_width = math.sqrt(6)

    def __init__(self, *, low: ArrayLike, mode: ArrayLike, high: ArrayLike) -> None:
        self.given = self._gather(low=low, mode=mode, high=high)

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        if "mode" in self.given:
            low, mode, high = (self.given[name] for name in ("low", "mode", "high"))
            yield Rule("mode", (low <= mode) & (mode <= high), "lie between low and high")

    def _peak(self) -> tuple[Array, Array]:
        return self._shares(*self._get("mode" if "mode" in self.given else "mean"))

    def _moments(self) -> tuple[Array, Array]:
        low, mode, high = self._get("low", "mode", "high")
        before, after = self._peak()
        return (low + mode + high) / 3, (high - low) * jnp.sqrt((1 - before * after) / 18)

    def _flank(self, left: Array, right: Array) -> tuple[Array, ...]:
        """Mirror the falling flank onto the rising one; both pairs may be shares or tails."""
        before, after = self._peak()
        rising = jnp.where(left < right, left < before, right > after)
        pairs = (left, right), (right, left), (before, after), (after, before)
        return rising, *(jnp.where(rising, *pair) for pair in pairs)

    def _shares_law(self) -> Law:
        def from_normal(u: Array) -> tuple[Array, Array]:
            tails = (jnp.maximum(p, jnp.finfo(u.dtype).tiny) for p in normal_tails.both_tails(u))
            rising, p, q, own, other = self._flank(*tails)
            near = jnp.sqrt(p) * jnp.sqrt(own)
            far = (other + own * q) / (1 + near)
            return jnp.where(rising, near, far), jnp.where(rising, far, near)

        def to_normal(shares: list[Array]) -> Array:
            rising, near, far, own, other = self._flank(*shares)
            beyond = (far * (1 + near) - other) / own
            u = normal_tails.from_log_tails(2 * jnp.log(near) - jnp.log(own), jnp.log(beyond))
            return jnp.where(rising, u, -u)

        def log_prob(shares: list[Array]) -> Array:
            _, near, _, own, _ = self._flank(*shares)
            return jnp.log(2 * near) - jnp.log(own)

        return Law(from_normal, to_normal, log_prob)


class Beta(Bounded):
    """The beta distribution, with density ∝ (x − low)^(a − 1) (high − x)^(b − 1)."""

    _positive = ("std", "a", "b")

    def __init__(
        self,
        *,
        mean: ArrayLike,
        std: Omissible = None,
        cov: Omissible = None,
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

    def _shapes(self) -> tuple[Array, ...]:
        if "a" in self.given:
            return self._get("a", "b")
        low, mean, std, high = self._get("low", "mean", "std", "high")
        left, right = standardise(mean - low, std), standardise(high - mean, std)
        total = (left * right - 1) / (left + right)
        return left * total, right * total

    def _moments(self) -> tuple[Array, Array]:
        low, high, a, b = self._get("low", "high", "a", "b")
        unit = (high - low) / (a + b)
        return low + unit * a, unit * jnp.sqrt(a * b / (a + b + 1))

    def _shares_law(self) -> Law:
        a, b = self._shapes()
        mode = jnp.log(a / b)
        return log_concave.law(log_concave.LogitBeta(a, b)).mapped(
            lambda t: (sigmoid(t + mode), sigmoid(-t - mode)),
            lambda shares: jnp.log(shares[0]) - jnp.log(shares[1]) - mode,
            lambda shares: jnp.log(shares[0]) + jnp.log(shares[1]),
        )
