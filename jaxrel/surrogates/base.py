"""What every fitted surrogate offers: predictions for users, and a belief for the estimators."""

import abc
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxrel.inputs import Inputs
from jaxrel.sharding import map_rows, parse_devices

BAND = 1.96
_BLOCK_ELEMENTS = 2**18


class Belief(NamedTuple):
    """What a surrogate holds of g − threshold at each point."""

    mean: Any
    lower: Any
    upper: Any
    """With ``lower``, a 95% band."""
    z: Any
    """The mean in deviations: the probability of failure there is π = Φ(−z)."""

    @property
    def deviation(self) -> jax.Array:
        return (self.upper - self.lower) / (2 * BAND)


class Doubt(NamedTuple):
    """How far to distrust a surrogate's deviation σ: it becomes √((factor σ)² + slack²)."""

    factor: Any = 1.0
    slack: Any = 0.0

    def deviation(self, variance: jax.Array) -> jax.Array:
        tiny = jnp.finfo(variance.dtype).tiny
        return jnp.sqrt(self.factor**2 * variance + self.slack**2 + tiny)


class Surrogate(eqx.Module):
    """A model fitted to runs, which says how unsure it is."""

    @property
    @abc.abstractmethod
    def x(self) -> Any:
        """The points that it was fitted to."""

    @property
    @abc.abstractmethod
    def y(self) -> Any:
        """The values there."""

    def predict(self, x: Any, *, devices: Any = None) -> tuple[jax.Array, jax.Array]:
        """The mean and the variance at physical points, which have any leading axes.

        Large samples are processed in blocks, shared among ``devices`` if they are given.
        """
        rows = self._rows(x)
        flat = rows.reshape(-1, rows.shape[-1])
        moments = _predict(self, flat, parse_devices(devices))
        return jax.tree.map(lambda a: a.reshape(rows.shape[:-1]), moments)

    @abc.abstractmethod
    def _rows(self, x: Any) -> jax.Array:
        """The user's points as an array whose last axis holds the variables."""

    @abc.abstractmethod
    def _rows_at(self, inputs: Inputs, u: jax.Array) -> jax.Array:
        """The same for a batch of standard normal points of ``inputs``."""

    @abc.abstractmethod
    def _moments(self, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The mean and the variance of one block."""

    @property
    @abc.abstractmethod
    def _capacity(self) -> int:
        """The number of runs, padding included."""

    def _belief(self, inputs: Inputs, u: jax.Array, threshold: Any, doubt: Doubt) -> Belief:
        mean, variance = self._moments(self._rows_at(inputs, u))
        mean, deviation = mean - threshold, doubt.deviation(variance)
        return Belief(mean, mean - BAND * deviation, mean + BAND * deviation, mean / deviation)

    def _components(self, inputs: Inputs, u: jax.Array, count: int) -> jax.Array:
        """The predicted value of each of a system's ``count`` components, or NaN."""
        return jnp.full((len(u), count), jnp.nan)


@functools.partial(jax.jit, static_argnames="mesh")
def _predict(surrogate: Surrogate, rows: jax.Array, mesh: Mesh | None) -> Any:
    return map_rows(mesh, _in_blocks, rows, surrogate)


def _in_blocks(rows: jax.Array, surrogate: Surrogate) -> tuple[jax.Array, jax.Array]:
    n, block = len(rows), max(256, _BLOCK_ELEMENTS // surrogate._capacity)
    if n <= block:
        return surrogate._moments(rows)
    blocks = jnp.pad(rows, ((0, -n % block), (0, 0)), mode="edge").reshape(-1, block, rows.shape[1])
    return jax.tree.map(lambda a: a.reshape(-1)[:n], jax.lax.map(surrogate._moments, blocks))
