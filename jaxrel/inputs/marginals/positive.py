"""Families bounded below: x = shift + scale · y, with y > 0."""

import abc
import math
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel.inputs.arrays import Omissible, Parameter, namespace, standardise

from . import log_concave
from .base import Rule
from .family import Family, LocationScale
from .law import EXPONENTIAL, GUMBEL, GUMBEL_MIN, NORMAL, Law
from .log_gamma import power_difference_moments, power_with_cov


class Positive(LocationScale):
    """A family that starts at ``shift``, or at 0. The moments are those of x, shift included."""

    def __init__(
        self,
        *,
        mean: ArrayLike,
        std: Omissible = None,
        cov: Omissible = None,
        shift: Omissible = None,
    ) -> None:
        self.given = self._gather_moments(mean, std, cov, shift=shift)

    @abc.abstractmethod
    def _scale_and_shape(self) -> tuple[Array, Any]: ...

    def _native(self) -> tuple[Any, ...]:
        return self.given.get("shift", 0.0), *self._scale_and_shape()

    def _excess_mean(self) -> Parameter:
        return self.given["mean"] - self.given.get("shift", 0.0)

    def _excess_cov(self) -> Parameter:
        return standardise(self.given["std"], self._excess_mean())

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        if "mean" in self.given:
            demand = "exceed shift" if "shift" in self.given else "be positive"
            yield Rule("mean", self.given["mean"] > self.given.get("shift", 0.0), demand)


class LogNormal(Positive):
    """The lognormal distribution, x = shift + exp(mu + sigma · u).

    ``mean`` and ``std`` (or ``cov``) are those of x; `from_log` takes those of its logarithm.
    """

    @classmethod
    def from_log(cls, *, mu: ArrayLike, sigma: ArrayLike, shift: Omissible = None) -> Self:
        """The member for which log(x − shift) has mean ``mu`` and deviation ``sigma``."""
        return cls._of(mu=mu, sigma=sigma, shift=shift)

    def _sigma(self) -> Parameter:
        if "sigma" in self.given:
            return self.given["sigma"]
        xp = namespace(*self.given.values())
        return xp.sqrt(xp.log1p(self._excess_cov() ** 2))

    def _scale_and_shape(self) -> tuple[Array, Array]:
        sigma = self._sigma()
        if "mu" in self.given:
            return jnp.exp(self.given["mu"]), sigma
        return self._excess_mean() * jnp.exp(-(sigma**2) / 2), sigma

    def _standard_law(self, k: Array) -> Law:
        return NORMAL.exp(k)

    def _standard_moments(self, k: Array) -> tuple[Array, Array]:
        mean = jnp.exp(k * k / 2)
        return mean, mean * jnp.sqrt(jnp.expm1(k * k))


class ShapeAndScale(Positive):
    """A family whose usual parameters are a shape and a scale."""

    @classmethod
    def from_shape_scale(
        cls, *, shape: ArrayLike, scale: ArrayLike, shift: Omissible = None
    ) -> Self:
        """The member with this shape and scale."""
        return cls._of(shape=shape, scale=scale, shift=shift)


class Gamma(ShapeAndScale):
    """The gamma distribution, with density ∝ y^(shape − 1) e⁻ʸ in y = (x − shift) / scale."""

    def _scale_and_shape(self) -> tuple[Array, Array]:
        # The standard member here has mean 1.
        if "shape" in self.given:
            scale, shape = self._get("scale", "shape")
            return scale * shape, shape
        return self._excess_mean(), self._excess_cov() ** -2

    def _standard_law(self, k: Array) -> Law:
        return log_concave.law(log_concave.LogGamma(k)).exp(1.0, order=k)

    def _standard_moments(self, k: Array) -> tuple[Array, Array]:
        return jnp.ones_like(k), k**-0.5


class PowerOfExponential(ShapeAndScale):
    """y = Eˢ, with E a unit exponential variable and s = ±1 / shape."""

    _sign: ClassVar[int]

    def _scale_and_shape(self) -> tuple[Array, Array]:
        if "shape" in self.given:
            scale, shape = self._get("scale", "shape")
            return scale, self._sign / shape
        s, log_mean = power_with_cov(self._excess_cov(), self._sign)
        return self._excess_mean() * jnp.exp(-log_mean), s

    def _standard_law(self, k: Array) -> Law:
        return GUMBEL_MIN.exp(k, order=1 / k) if self._sign > 0 else GUMBEL.exp(-k)

    def _standard_moments(self, k: Array) -> tuple[Array, Array]:
        mean, std = power_difference_moments(k)
        return jnp.abs(1 + k * mean), jnp.abs(k) * std


class Weibull(PowerOfExponential):
    """The Weibull distribution, F(x) = 1 − exp(−((x − shift) / scale)^shape)."""

    _sign = 1


class Frechet(PowerOfExponential):
    """The Fréchet distribution, F(x) = exp(−((x − shift) / scale)^−shape).

    Its deviation is infinite for shape ≤ 2, and its mean for shape ≤ 1.
    """

    _sign = -1


class ScaleOnly(Positive):
    """A family without a shape: the mean fixes it, and a deviation as well fixes its shift."""

    def __init__(
        self,
        *,
        mean: ArrayLike,
        std: Omissible = None,
        cov: Omissible = None,
        shift: Omissible = None,
    ) -> None:
        if std is None and cov is None:
            self.given = self._gather(mean=mean, shift=shift)
        elif shift is None:
            self.given = self._gather_moments(mean, std, cov)
        else:
            raise TypeError(f"{type(self).__name__}: mean and deviation fix the shift; omit one")

    def _native(self) -> tuple[Any, ...]:
        return LocationScale._native(self) if "std" in self.given else super()._native()

    def _scale_and_shape(self) -> tuple[Array, None]:
        if "mean" in self.given:
            return self._excess_mean() / self._standard_moments(None)[0], None
        return (1 / self.given["rate"] if "rate" in self.given else self.given["scale"]), None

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

    _standard_law = staticmethod(lambda _: EXPONENTIAL)
    _standard_moments = staticmethod(lambda _: (1.0, 1.0))

    @classmethod
    def from_rate(cls, *, rate: ArrayLike, shift: Omissible = None) -> Self:
        """The member with this rate."""
        return cls._of(rate=rate, shift=shift)


class Rayleigh(ScaleOnly):
    """The Rayleigh distribution, F(x) = 1 − exp(−(x − shift)² / (2 scale²)).

    The mean alone fixes it. With ``std`` or ``cov`` as well, the shift is fitted to both.
    """

    _standard_law = staticmethod(lambda _: GUMBEL_MIN.exp(0.5).affine(0.0, math.sqrt(2)))
    _standard_moments = staticmethod(lambda _: ((math.pi / 2) ** 0.5, (2 - math.pi / 2) ** 0.5))

    @classmethod
    def from_scale(cls, *, scale: ArrayLike, shift: Omissible = None) -> Self:
        """The member with this scale."""
        return cls._of(scale=scale, shift=shift)
