"""Families bounded below: x = shift + scale · y, with y > 0."""

import abc
import math
from collections.abc import Iterator
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from . import log_concave, normal_tails
from .arrays import as_float, standardise
from .log_concave import LogGamma
from .log_space import log1mexp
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


class Gamma(Positive):
    """The gamma distribution, with density ∝ y^(shape − 1) e⁻ʸ in y = (x − shift) / scale."""

    @classmethod
    def from_shape_scale(
        cls, *, shape: ArrayLike, scale: ArrayLike, shift: ArrayLike | None = None
    ) -> Self:
        """The member with this shape and scale."""
        return cls._of(shape=shape, scale=scale, shift=shift)

    def _native(self) -> tuple[Array, Array]:
        # The standard member here has mean 1.
        if "shape" in self.given:
            scale, shape = self._get("scale", "shape")
            return scale * shape, shape
        return self._excess_mean(), self._excess_cov() ** -2

    def _standard_from_normal(self, u: Array, k: Array) -> Array:
        return jnp.exp(log_concave.from_normal(LogGamma(k), u))

    def _standard_to_normal(self, y: Array, k: Array) -> Array:
        return log_concave.to_normal(LogGamma(k), jnp.log(y))

    def _standard_log_prob(self, y: Array, k: Array) -> Array:
        return log_concave.log_density(LogGamma(k), jnp.log(y)) - jnp.log(y)

    def _log_prob_at_zero(self, k: Array) -> Array:
        return jnp.where(k == 1, 0.0, jnp.where(k < 1, jnp.inf, -jnp.inf))

    def _standard_moments(self, k: Array) -> tuple[Array, Array]:
        return jnp.ones_like(k), k**-0.5


class ScaleOnly(Positive):
    """A family without a shape: the mean fixes it, and a deviation as well fixes its shift."""

    _unit_moments: ClassVar[tuple[float, float]]

    def __init__(
        self,
        *,
        mean: ArrayLike,
        std: ArrayLike | None = None,
        cov: ArrayLike | None = None,
        shift: ArrayLike | None = None,
    ) -> None:
        if std is None and cov is None:
            self.given = self._gather(mean=mean, shift=shift)
        elif shift is None:
            self.given = self._gather_moments(mean, std, cov)
        else:
            raise TypeError(f"{type(self).__name__}: mean and deviation fix the shift; omit one")

    def _shift(self) -> Array:
        if "std" not in self.given:
            return super()._shift()
        return as_float(self.given["mean"]) - self._unit_moments[0] * self._native()[0]

    def _native(self) -> tuple[Array, Array]:
        if "std" in self.given:
            scale = as_float(self.given["std"]) / self._unit_moments[1]
        elif "mean" in self.given:
            scale = self._excess_mean() / self._unit_moments[0]
        elif "rate" in self.given:
            scale = 1 / as_float(self.given["rate"])
        else:
            scale = as_float(self.given["scale"])
        return scale, as_float(1.0)

    def _standard_moments(self, k: Array) -> tuple[Array, Array]:
        return as_float(self._unit_moments[0]), as_float(self._unit_moments[1])

    def _rules(self) -> Iterator[Rule]:
        return Family._rules(self) if "std" in self.given else super()._rules()

    def _needs_pathwise(self) -> Self:
        if "std" in self.given:
            return self._with_parameters(dict.fromkeys(self.given, True))
        return super()._needs_pathwise()


class Exponential(ScaleOnly):
    """The exponential distribution, F(x) = 1 − exp(−rate · (x − shift)).

    The mean alone fixes it. With ``std`` or ``cov`` as well, it starts at mean − std.
    """

    _unit_moments = (1.0, 1.0)

    @classmethod
    def from_rate(cls, *, rate: ArrayLike, shift: ArrayLike | None = None) -> Self:
        """The member with this rate."""
        return cls._of(rate=rate, shift=shift)

    def _standard_from_normal(self, u: Array, k: Array) -> Array:
        return -normal_tails.log_cdf(-u)

    def _standard_to_normal(self, y: Array, k: Array) -> Array:
        return normal_tails.from_log_tails(log1mexp(-y), -y)

    def _standard_log_prob(self, y: Array, k: Array) -> Array:
        return -y

    def _log_prob_at_zero(self, k: Array) -> float:
        return 0.0


class Rayleigh(ScaleOnly):
    """The Rayleigh distribution, F(x) = 1 − exp(−(x − shift)² / (2 scale²)).

    The mean alone fixes it. With ``std`` or ``cov`` as well, the shift is fitted to both.
    """

    _unit_moments = (math.sqrt(math.pi / 2), math.sqrt(2 - math.pi / 2))

    @classmethod
    def from_scale(cls, *, scale: ArrayLike, shift: ArrayLike | None = None) -> Self:
        """The member with this scale."""
        return cls._of(scale=scale, shift=shift)

    def _standard_from_normal(self, u: Array, k: Array) -> Array:
        return math.sqrt(2) * jnp.exp(normal_tails.to_log_exponential(u) / 2)

    def _standard_to_normal(self, y: Array, k: Array) -> Array:
        return normal_tails.from_log_exponential(2 * jnp.log(y) - math.log(2))

    def _standard_log_prob(self, y: Array, k: Array) -> Array:
        return jnp.log(y) - y * y / 2
