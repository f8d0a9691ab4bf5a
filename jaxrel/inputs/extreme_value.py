"""The Weibull, Fréchet and generalised extreme value families: powers of an exponential."""

import abc
import math
from collections.abc import Iterator
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from . import normal_tails
from .arrays import as_float
from .location_scale import LocationScale
from .log_gamma import power_moments
from .marginal import Rule
from .positive import Positive
from .roots import newton_root


class PowerOfExponential(Positive):
    """y = Eˢ, with E a unit exponential variable and s = ±1 / shape."""

    _sign: ClassVar[int]

    @classmethod
    def from_shape_scale(
        cls, *, shape: ArrayLike, scale: ArrayLike, shift: ArrayLike | None = None
    ) -> Self:
        """The member with this shape and scale."""
        return cls._of(shape=shape, scale=scale, shift=shift)

    @staticmethod
    @abc.abstractmethod
    def _power(v: Array) -> Array:
        """Map the real line onto the powers that have a variance, as ±eᵛ for small ones."""

    def _native(self) -> tuple[Array, Array]:
        if "shape" in self.given:
            scale, shape = self._get("scale", "shape")
            return scale, self._sign / shape
        target = jnp.log(jnp.log1p(self._excess_cov() ** 2))

        def excess(v: Array) -> Array:
            s = self._power(v)
            return jnp.log(s * s * power_moments(s)[1]) - target

        s = self._power(newton_root(excess, (target - math.log(math.pi**2 / 6)) / 2))
        return self._excess_mean() * jnp.exp(-s * power_moments(s)[0]), s

    def _standard_from_normal(self, u: Array, k: Array) -> Array:
        return jnp.exp(k * normal_tails.to_log_exponential(self._sign * u))

    def _standard_to_normal(self, y: Array, k: Array) -> Array:
        return self._sign * normal_tails.from_log_exponential(jnp.log(y) / k)

    def _standard_log_prob(self, y: Array, k: Array) -> Array:
        log_e = jnp.log(y) / k
        return log_e - jnp.exp(log_e) - jnp.log(y) - jnp.log(jnp.abs(k))

    def _standard_moments(self, k: Array) -> tuple[Array, Array]:
        mean, std = _power_difference_moments(k)
        return 1 + k * mean, jnp.abs(k) * std


class Weibull(PowerOfExponential):
    """The Weibull distribution, F(x) = 1 − exp(−((x − shift) / scale)^shape)."""

    _sign = 1

    @staticmethod
    def _power(v: Array) -> Array:
        return jnp.exp(v)

    def _log_prob_at_zero(self, k: Array) -> Array:
        return jnp.where(k == 1, 0.0, jnp.where(k > 1, jnp.inf, -jnp.inf))


class Frechet(PowerOfExponential):
    """The Fréchet distribution, F(x) = exp(−((x − shift) / scale)^−shape).

    Its deviation is infinite for shape ≤ 2, and its mean for shape ≤ 1.
    """

    _sign = -1

    @staticmethod
    def _power(v: Array) -> Array:
        return -jax.nn.sigmoid(v + math.log(2)) / 2

    def _standard_moments(self, k: Array) -> tuple[Array, Array]:
        mean, std = super()._standard_moments(k)
        return jnp.abs(mean), std


def _expm1_ratio(x: Array) -> Array:
    """(eˣ − 1) / x, smooth through 0."""
    near = jnp.abs(x) < 0.02
    far = jnp.where(near, 1.0, x)
    series = jnp.polyval(as_float([1 / math.factorial(n) for n in range(7, 0, -1)]), x * near)
    return jnp.where(near, series, jnp.expm1(far) / far)


def _log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x, smooth through 0."""
    near = jnp.abs(x) < 0.02
    far = jnp.where(near, 1.0, x)
    series = jnp.polyval(as_float([1 / n for n in range(8, 0, -1)]), -x * near)
    return jnp.where(near, series, jnp.log1p(far) / far)


def _power_difference_moments(s: Array) -> tuple[Array, Array]:
    """The mean and deviation of (Eˢ − 1) / s, infinite where they do not exist."""
    for_mean, for_std = jnp.where(s > -1, s, 0.0), jnp.where(s > -0.5, s, 0.0)
    growth, spread = power_moments(for_mean)[0], power_moments(for_std)[1]
    mean = growth * _expm1_ratio(for_mean * growth)
    std = (1 + for_mean * mean) * jnp.sqrt(spread * _expm1_ratio(for_std**2 * spread))
    return jnp.where(s > -1, mean, jnp.inf), jnp.where(s > -0.5, std, jnp.inf)


class GEV(LocationScale):
    """The generalised extreme value distribution, F = exp(−(1 + shape · y)^(−1 / shape)).

    Here y = (x − loc) / scale. A positive ``shape`` gives a heavy upper tail, a negative one an
    upper bound, and 0 the Gumbel distribution. SciPy's ``c`` has the opposite sign.
    """

    _positive = ("std", "scale")
    _moves_support = ("mean", "std", "loc", "scale", "shape")

    def __init__(
        self,
        *,
        mean: ArrayLike,
        std: ArrayLike | None = None,
        cov: ArrayLike | None = None,
        shape: ArrayLike,
    ) -> None:
        self.given = self._gather_moments(mean, std, cov, shape=shape)

    @classmethod
    def from_loc_scale(cls, *, loc: ArrayLike, scale: ArrayLike, shape: ArrayLike) -> Self:
        """The member with this location, scale and shape."""
        return cls._of(loc=loc, scale=scale, shape=shape)

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        if "std" in self.given:
            yield Rule("shape", self.given["shape"] < 0.5, "be below 0.5 for a deviation to exist")

    def _xi(self) -> Array:
        return as_float(self.given["shape"])

    def _standard_moments(self) -> tuple[Array, Array]:
        mean, std = _power_difference_moments(-self._xi())
        return jnp.where(self._xi() < 1, -mean, jnp.inf), std

    def _standard_from_normal(self, u: Array) -> Array:
        xi, at_end = self._xi(), jnp.isinf(u)
        gumbel = -normal_tails.to_log_exponential(-jnp.where(at_end, 0.0, u))
        bounded = at_end & (xi * u < 0)
        end = jnp.where(bounded, -1 / jnp.where(bounded, xi, 1.0), u)
        # Near an upper bound the ratio's derivative would cancel to nothing, or below.
        far = xi * gumbel < -1
        power = (jnp.exp(jnp.where(far, xi * gumbel, 0.0)) - 1) / jnp.where(far, xi, 1.0)
        return jnp.where(at_end, end, jnp.where(far, power, gumbel * _expm1_ratio(xi * gumbel)))

    def _to_gumbel(self, y: Array) -> tuple[Array, Array]:
        outside = self._xi() * y <= -1
        y = jnp.where(outside, 0.0, y)
        return outside, y * _log1p_ratio(self._xi() * y)

    def _standard_to_normal(self, y: Array) -> Array:
        outside, gumbel = self._to_gumbel(y)
        edge = jnp.where(y > 0, jnp.inf, -jnp.inf)
        return jnp.where(outside, edge, -normal_tails.from_log_exponential(-gumbel))

    def _standard_log_prob(self, y: Array) -> Array:
        outside, gumbel = self._to_gumbel(y)
        return jnp.where(outside, -jnp.inf, -(1 + self._xi()) * gumbel - jnp.exp(-gumbel))
