"""Student's t distribution.

With t the logit of a beta variable whose shapes are both ν/2, √ν sinh(t/2) has Student's
distribution with ν degrees of freedom. Cacoullos, "A relation between t and F-distributions".
"""

from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from . import log_concave
from .arrays import as_float
from .location_scale import LocationScale
from .log_concave import LogitBeta
from .marginal import Rule


def half_logit_from_normal(u: Array, dof: Array) -> Array:
    """asinh(y / √ν), for the Student variable y with the rank of u."""
    return log_concave.from_normal(LogitBeta(dof / 2, dof / 2), u) / 2


def half_logit_to_normal(h: Array, dof: Array) -> Array:
    """The inverse of `half_logit_from_normal`."""
    return log_concave.to_normal(LogitBeta(dof / 2, dof / 2), 2 * h)


def half_logit_log_prob(h: Array, dof: Array) -> Array:
    """The log density of y / √ν = sinh h."""
    return log_concave.log_density(LogitBeta(dof / 2, dof / 2), 2 * h) + jnp.log(2 / jnp.cosh(h))


class Student(LocationScale):
    """Student's t distribution with ``dof`` degrees of freedom, shifted and scaled.

    A deviation exists only for dof > 2; `from_loc_scale` takes any positive ``dof``.
    """

    _positive = ("std", "scale", "dof")

    def __init__(
        self,
        *,
        mean: ArrayLike,
        std: ArrayLike | None = None,
        cov: ArrayLike | None = None,
        dof: ArrayLike,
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

    def _dof(self) -> Array:
        return as_float(self.given["dof"])

    def _standard_moments(self) -> tuple[Array, Array]:
        dof = self._dof()
        std = jnp.sqrt(dof / jnp.where(dof > 2, dof - 2, 1.0))
        return jnp.where(dof > 1, 0.0, jnp.nan), jnp.where(dof > 2, std, jnp.inf)

    def _standard_from_normal(self, u: Array) -> Array:
        return jnp.sqrt(self._dof()) * jnp.sinh(half_logit_from_normal(u, self._dof()))

    def _standard_to_normal(self, y: Array) -> Array:
        return half_logit_to_normal(jnp.arcsinh(y / jnp.sqrt(self._dof())), self._dof())

    def _standard_log_prob(self, y: Array) -> Array:
        root = jnp.sqrt(self._dof())
        return half_logit_log_prob(jnp.arcsinh(y / root), self._dof()) - jnp.log(root)
