"""Families bounded below: x = shift + scale · y, with y > 0."""

import abc
from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from . import normal_tails
from .arrays import as_float, standardise
from .marginal import Family, Rule


class Positive(Family):
    """A family that starts at ``shift``, or at 0. The moments are those of x, shift included."""

    def __init__(
        self,
        *,
        mean: ArrayLike,
        std: ArrayLike | None = None,
        cov: ArrayLike | None = None,
        shift: ArrayLike | None = None,
    ) -> None:
        self.given = self._gather_moments(mean, std, cov, shift=shift)

    @abc.abstractmethod
    def _native(self) -> tuple[Array, Array]:
        """The scale, and the parameter k of the standard member y."""

    @abc.abstractmethod
    def _standard_from_normal(self, u: Array, k: Array) -> Array: ...

    @abc.abstractmethod
    def _standard_to_normal(self, y: Array, k: Array) -> Array: ...

    @abc.abstractmethod
    def _standard_log_prob(self, y: Array, k: Array) -> Array: ...

    @abc.abstractmethod
    def _standard_moments(self, k: Array) -> tuple[Array, Array]: ...

    def _log_prob_at_zero(self, k: Array) -> Array | float:
        return -jnp.inf

    def _shift(self) -> Array:
        return as_float(self.given.get("shift", 0.0))

    def _excess_mean(self) -> Array:
        return as_float(self.given["mean"]) - self._shift()

    def _excess_cov(self) -> Array:
        return standardise(as_float(self.given["std"]), self._excess_mean())

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        if "mean" in self.given:
            demand = "exceed shift" if "shift" in self.given else "be positive"
            yield Rule("mean", self.given["mean"] > self.given.get("shift", 0.0), demand)

    def _native_moments(self) -> tuple[Array, Array]:
        scale, k = self._native()
        mean, std = self._standard_moments(k)
        return self._shift() + scale * mean, scale * std

    def _from_normal(self, u: Array) -> Array:
        scale, k = self._native()
        return self._shift() + scale * self._standard_from_normal(u, k)

    def _standardised(self, x: Array, scale: Array) -> tuple[Array, Array]:
        """Where x is outside the support, and y with a harmless value in those places."""
        outside = (x <= self._shift()) | (x == jnp.inf)
        return outside, standardise(jnp.where(outside, scale, x - self._shift()), scale)

    def _to_normal(self, x: Array) -> Array:
        scale, k = self._native()
        outside, y = self._standardised(x, scale)
        edge = jnp.where(x == jnp.inf, jnp.inf, -jnp.inf)
        return jnp.where(outside, edge, self._standard_to_normal(y, k))

    def _log_prob(self, x: Array) -> Array:
        scale, k = self._native()
        outside, y = self._standardised(x, scale)
        edge = jnp.where(x == self._shift(), self._log_prob_at_zero(k), -jnp.inf)
        return jnp.where(outside, edge, self._standard_log_prob(y, k)) - jnp.log(scale)


class LogNormal(Positive):
    """The lognormal distribution, x = shift + exp(mu + sigma · u).

    ``mean`` and ``std`` (or ``cov``) are those of x; `from_log` takes those of its logarithm.
    """

    _positive = ("std", "sigma")

    @classmethod
    def from_log(cls, *, mu: ArrayLike, sigma: ArrayLike, shift: ArrayLike | None = None) -> Self:
        """The member for which log(x − shift) has mean ``mu`` and deviation ``sigma``."""
        return cls._of(mu=mu, sigma=sigma, shift=shift)

    def _native(self) -> tuple[Array, Array]:
        if "mu" in self.given:
            mu, sigma = self._get("mu", "sigma")
            return jnp.exp(mu), sigma
        variance = jnp.log1p(self._excess_cov() ** 2)
        return self._excess_mean() * jnp.exp(-variance / 2), jnp.sqrt(variance)

    def _standard_from_normal(self, u: Array, k: Array) -> Array:
        return jnp.exp(k * u)

    def _standard_to_normal(self, y: Array, k: Array) -> Array:
        return jnp.log(y) / k

    def _standard_log_prob(self, y: Array, k: Array) -> Array:
        return normal_tails.log_pdf(jnp.log(y) / k) - jnp.log(y) - jnp.log(k)

    def _standard_moments(self, k: Array) -> tuple[Array, Array]:
        mean = jnp.exp(k * k / 2)
        return mean, mean * jnp.sqrt(jnp.expm1(k * k))


class Exponential(Positive):
    """The exponential distribution, F(x) = 1 − exp(−rate · (x − shift)).

    The rate is 1 / (mean − shift).
    """

    def __init__(self, *, mean: ArrayLike, shift: ArrayLike | None = None) -> None:
        self.given = self._gather(mean=mean, shift=shift)

    @classmethod
    def from_rate(cls, *, rate: ArrayLike, shift: ArrayLike | None = None) -> Self:
        """The member with this rate."""
        return cls._of(rate=rate, shift=shift)

    def _native(self) -> tuple[Array, Array]:
        scale = 1 / as_float(self.given["rate"]) if "rate" in self.given else self._excess_mean()
        return scale, as_float(1.0)

    def _standard_from_normal(self, u: Array, k: Array) -> Array:
        return -normal_tails.log_cdf(-u)

    def _standard_to_normal(self, y: Array, k: Array) -> Array:
        return normal_tails.from_log_tails(normal_tails.log1mexp(-y), -y)

    def _standard_log_prob(self, y: Array, k: Array) -> Array:
        return -y

    def _log_prob_at_zero(self, k: Array) -> float:
        return 0.0

    def _standard_moments(self, k: Array) -> tuple[Array, Array]:
        return k, k
