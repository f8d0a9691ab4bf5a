"""A population of points at one level, and the operations on weighted rows that move it on."""

import math
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.options import is_traced
from jaxrel.runtime.compiling import compiled
from jaxrel.sampling.draws import normal, uniform

Particles = TypeVar("Particles")

# A search that has come this far, to 1e-30, without a failure gives up.
LOG_SMALLEST_PROBABILITY = -69.0
# The first step's size, from the paper on conditional sampling; later ones are tuned.
_FIRST_SPREAD = 0.6


class Population(NamedTuple):
    """Points that stand for one level, with what their chains carry to the next."""

    points: Any
    ancestor: jax.Array
    """The independent draw that each point descends from."""
    group: jax.Array
    """Labels that differ where two points' positions owe nothing to each other."""
    log_probability: jax.Array
    spread: jax.Array
    acceptance: jax.Array

    @staticmethod
    @compiled
    def of(points: Any) -> "Population":
        """The level of the inputs themselves, from independent points."""
        rows, zero = jnp.arange(len(points.value), dtype=jnp.int32), jnp.zeros(())
        return Population(points, rows, rows, zero, zero + _FIRST_SPREAD, zero + jnp.nan)

    def by_ancestor(self, log_weights: jax.Array) -> jax.Array:
        """The logarithm of each ancestor's total weight.

        These totals are nearly independent, however the chains are correlated within and between
        levels (Chan and Lai, "A general theory of particle filters in hidden Markov models").
        """
        totals = jax.ops.segment_sum(relative(log_weights), self.ancestor, len(self.ancestor))
        return jnp.log(totals) + log_weights.max()

    @property
    def resolution(self) -> jax.Array:
        """The probability that one sample stood for, which bounds pf if none has failed."""
        n = len(self.ancestor)
        families = jnp.sum(jax.ops.segment_sum(jnp.ones(n), self.ancestor, n) ** 2) / n**2
        # The level's probability is taken at the top of its own interval.
        log_level = jnp.maximum(self.log_probability, LOG_SMALLEST_PROBABILITY)
        log_level += 3 * jnp.sqrt(families - 1 / n + 1e-9)
        return jnp.minimum(jnp.exp(log_level) * families, 1 / n)


def first_population(key: jax.Array, G: Any, n: int) -> tuple[Population, Any]:
    """``n`` independent points of the inputs."""
    points, G = G.observe(normal(key, (n, G.dim)))
    return Population.of(points), G


def log_indicator(inside: jax.Array) -> jax.Array:
    """0 where ``inside`` holds and −inf elsewhere."""
    return jnp.where(inside, 0.0, -jnp.inf).astype(float)


def is_negligible(log_weights: jax.Array, log_scale: Any) -> jax.Array:
    """Whether draws are too unlikely to add 0.1% to that probability, and can be taken as safe.

    A defensive component reaches inputs so extreme that many models have no value there.
    """
    return ~(log_weights > log_scale + math.log(1e-3))


def rough_index(log_pf: jax.Array) -> jax.Array:
    """−Φ⁻¹(pf) to about 0.2, and at least 1."""
    square = jnp.clip(-2 * log_pf, 4.0, 1e4)
    return jnp.sqrt(jnp.maximum(square - jnp.log(2 * math.pi * square), 1.0))


def take(particles: Particles, index: Any) -> Particles:
    """The rows ``index`` of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], particles)


def select(mask: jax.Array, chosen: Particles, other: Particles) -> Particles:
    """The rows of ``chosen`` where ``mask`` holds, and of ``other`` elsewhere."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.expand_dims(mask, range(1, a.ndim)), a, b), chosen, other
    )


def relative(log_weights: jax.Array) -> jax.Array:
    """The weights, of which the largest is 1 unless all are 0."""
    return jnp.exp(
        log_weights - jnp.maximum(log_weights.max(), jnp.finfo(jnp.result_type(float)).min)
    )


def systematic(weights: Any, n: int, offset: Any = 0.5) -> Any:
    """``n`` sorted rows by systematic resampling on the size of their weights, in NumPy if it can.

    Each is taken within 1 of its expected count. ``offset`` lies strictly between 0 and 1.
    """
    xp: Any = jnp if is_traced((weights, offset)) else np
    cumulative = xp.cumsum(abs(xp.asarray(weights, float)))
    # Every position is above 0, so a leading row of weight 0 is never taken.
    positions = (xp.arange(n) + offset) / n * cumulative[-1]
    return xp.minimum(xp.searchsorted(cumulative, positions), len(weights) - 1)


def resample(key: jax.Array, log_weights: jax.Array, n: int) -> jax.Array:
    """`systematic`, from a random offset."""
    return systematic(relative(log_weights), n, uniform(key))


def normalised(weights: jax.Array) -> jax.Array:
    """Weights scaled to sum to one along the last axis. Where all are zero they stay so."""
    return weights / jnp.maximum(weights.sum(axis=-1, keepdims=True), 1e-30)
