"""A weighted sample of fixed length that stands for any number of weighted batches."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrel.sampling.draws import uniform
from jaxrel.sampling.population import relative, select


class Reservoir(NamedTuple):
    """Each row keeps one of the points offered to it, by weight, and the sum of their weights."""

    particles: Any
    log_weights: jax.Array

    @classmethod
    def empty(cls, example: Any, batches: int = 1) -> "Reservoir":
        """Room for that many batches shaped like ``example`` before any row is shared."""
        rows = batches * len(jax.tree.leaves(example)[0])
        particles = jax.tree.map(lambda x: jnp.zeros((rows, *x.shape[1:]), x.dtype), example)
        return cls(particles, jnp.full(rows, -jnp.inf, float))

    def offer(
        self, key: jax.Array, batch: jax.Array, particles: Any, log_weights: jax.Array
    ) -> "Reservoir":
        """The reservoir after batch number ``batch``; one key serves every batch."""
        n = len(log_weights)
        start = batch % (len(self.log_weights) // n) * n
        held = jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, start, n), self)
        top = jnp.maximum(
            jnp.maximum(held.log_weights, log_weights), jnp.finfo(jnp.result_type(float)).min
        )
        old, new = jnp.exp(held.log_weights - top), jnp.exp(log_weights - top)
        taken = uniform(key, (n,), batch) * (old + new) < new
        merged = Reservoir(select(taken, particles, held.particles), top + jnp.log(old + new))
        return jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, start, 0),
            self,
            merged,
        )

    @property
    def weights(self) -> jax.Array:
        """The rows' weights, of which the largest is 1 unless all are 0."""
        return relative(self.log_weights)
