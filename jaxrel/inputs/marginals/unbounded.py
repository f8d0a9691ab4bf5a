"""The families that are given by a location and a scale."""

import math
from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.inputs.arrays import Omissible
from jaxrel.inputs.log_space import expm1_ratio, log1p_ratio

from . import log_concave
from .base import Rule
from .family import LocationScale
from .law import EXPONENTIAL, GUMBEL, GUMBEL_MIN, LOGISTIC, NORMAL, Law
from .log_gamma import power_difference_moments


class FixedShape(LocationScale):
    """A family with no parameter beyond its location and scale."""

    def __init__(self, *, mean: ArrayLike, std: Omissible = None, cov: Omissible = None) -> None:
        self.given = self._gather_moments(mean, std, cov)

    @classmethod
    def from_loc_scale(cls, *, loc: ArrayLike, scale: ArrayLike) -> Self:
        """The member with this location and scale."""
        return cls._of(loc=loc, scale=scale)


class Normal(FixedShape):
    """The normal distribution, x = mean + std · u.

    Give ``std``, or the coefficient of variation ``cov``, which sets std = cov · |mean|.
    """

    _standard_law = staticmethod(lambda _: NORMAL)
    _standard_moments = staticmethod(lambda _: (0.0, 1.0))


class Gumbel(FixedShape):
    """The Gumbel distribution of maxima, F(x) = exp(−exp(−(x − loc) / scale))."""

    _standard_law = staticmethod(lambda _: GUMBEL)
    _standard_moments = staticmethod(lambda _: (np.euler_gamma, math.pi / math.sqrt(6)))


class GumbelMin(FixedShape):
    """The Gumbel distribution of minima, F(x) = 1 − exp(−exp((x − loc) / scale))."""

    _standard_law = staticmethod(lambda _: GUMBEL_MIN)
    _standard_moments = staticmethod(lambda _: (-np.euler_gamma, math.pi / math.sqrt(6)))


class Logistic(FixedShape):
    """The logistic distribution, F(x) = 1 / (1 + exp(−(x − loc) / scale))."""

    _standard_law = staticmethod(lambda _: LOGISTIC)
    _standard_moments = staticmethod(lambda _: (0.0, math.pi / math.sqrt(3)))


class Student(LocationScale):
    """Student's t distribution with ``dof`` degrees of freedom, shifted and scaled.

    A deviation exists only for dof > 2; `from_loc_scale` takes any positive ``dof``.
    """

    def __init__(
        self, *, mean: ArrayLike, std: Omissible = None, cov: Omissible = None, dof: ArrayLike
    ) -> None:
        self.given = self._gather_moments(mean, std, cov, dof=dof)

    @classmethod
    def from_loc_scale(cls, *, loc: ArrayLike, scale: ArrayLike, dof: ArrayLike) -> Self:
        """loc + scale · t, with t the standard Student variable."""
        return cls._of(loc=loc, scale=scale, dof=dof)

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        if "std" in self.given:
            yield Rule("dof", self.given["dof"] > 2, "exceed 2 for a deviation to exist")

    def _standard_law(self, k: Array) -> Law:
        return log_concave.student(k).affine(0.0, jnp.sqrt(k))

    def _standard_moments(self, k: Array) -> tuple[Array, Array]:
        std = jnp.sqrt(k / jnp.where(k > 2, k - 2, 1.0))
        return jnp.where(k > 1, 0.0, jnp.nan), jnp.where(k > 2, std, jnp.inf)


class GEV(LocationScale):
    """The generalised extreme value distribution, F = exp(−(1 + shape · y)^(−1 / shape)).

    Here y = (x − loc) / scale. A positive ``shape`` gives a heavy upper tail, a negative one an
    upper bound, and 0 the Gumbel distribution. SciPy's ``c`` has the opposite sign.
    """

    _positive = ("std", "scale")
    _moves_support = ("mean", "std", "loc", "scale", "shape")

    def __init__(
        self, *, mean: ArrayLike, std: Omissible = None, cov: Omissible = None, shape: ArrayLike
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

    def _standard_law(self, k: Array) -> Law:
        return _box_cox(GUMBEL, k)

    def _standard_moments(self, k: Array) -> tuple[Array, Array]:
        mean, std = power_difference_moments(-k)
        return jnp.where(k < 1, -mean, jnp.inf), std


class GeneralizedPareto(LocationScale):
    """The law of peaks over the threshold ``loc``, F = 1 − (1 + shape · y)^(−1 / shape).

    Here y = (x − loc) / scale ≥ 0. A positive ``shape`` gives a heavy tail, a negative one an upper
    bound, and 0 the exponential distribution.
    """

    _positive = ("scale",)
    _moves_support = ("loc", "scale", "shape")

    def __init__(self, *, loc: ArrayLike = 0.0, scale: ArrayLike, shape: ArrayLike) -> None:
        self.given = self._gather(loc=loc, scale=scale, shape=shape)

    def _standard_law(self, k: Array) -> Law:
        return _box_cox(EXPONENTIAL, k)

    def _standard_moments(self, k: Array) -> tuple[Array, Array]:
        mean = 1 / jnp.where(k < 1, 1 - k, 1.0)
        std = mean / jnp.sqrt(jnp.where(k < 0.5, 1 - 2 * k, 1.0))
        return jnp.where(k < 1, mean, jnp.inf), jnp.where(k < 0.5, std, jnp.inf)


def _box_cox(law: Law, k: Array) -> Law:
    """The law of y = (exp(k t) − 1) / k, which is that of t for k = 0."""
    bound = -1 / jnp.where(k == 0, 1.0, k)
    low, high = jnp.where(k > 0, bound, -jnp.inf), jnp.where(k < 0, bound, jnp.inf)

    def forward(given: Array) -> Array:
        t = jnp.where(jnp.isinf(given), 0.0, given)
        # Near an upper bound the ratio's derivative would cancel to nothing, or below.
        far = k * t < -1
        power = (jnp.exp(jnp.where(far, k * t, 0.0)) - 1) / jnp.where(far, k, 1.0)
        y = jnp.where(far, power, t * expm1_ratio(k * t))
        return jnp.where(jnp.isinf(given), jnp.where(given < 0, low, high), y)

    mapped = law.mapped(forward, lambda y: y * log1p_ratio(k * y), lambda y: jnp.log1p(k * y))
    return mapped.within(low, high, 0.0)
