"""The base of marginals that another library computes, and only so far into their tails."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from . import normal_tails
from .arrays import as_float
from .marginal import Marginal


class Foreign(Marginal):
    """Past its trusted range the transform continues smoothly, in place of the library's noise.

    A search then still finds a failure region out there, and the result can say where it lies.
    """

    @abc.abstractmethod
    def _trusted_from_normal(self, u: Array) -> Array: ...

    @abc.abstractmethod
    def _support(self) -> tuple[Any, Any]: ...

    def _from_normal(self, u: Array) -> Array:
        limit = as_float(self._trusted_range())
        beyond = jnp.abs(u) > limit
        edge = jnp.where(beyond, jnp.sign(u) * limit, u)
        x = self._trusted_from_normal(edge)
        low, high = self._support()
        bound = jnp.where(u < 0, as_float(low), as_float(high))
        bounded = jnp.isfinite(bound)
        room = jnp.where(bounded, bound - x, 1.0)
        moving = beyond & (room != 0) & jnp.isfinite(u)
        log_slope = normal_tails.log_pdf(edge) - self._log_prob(jax.lax.stop_gradient(x))
        log_slope = jax.lax.stop_gradient(jnp.where(moving, log_slope, 0.0))
        step = jnp.where(moving, u - edge, 0.0) * jnp.exp(log_slope)
        approach = -room * jnp.expm1(-jnp.where(bounded, step, 0.0) / jnp.where(moving, room, 1.0))
        return jnp.where(jnp.isinf(u), bound, x + jnp.where(bounded, approach, step))
