"""Design points with their tangent planes: what the searches hand to everything built on them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrel.gradients.autodiff import length, unit


def bending_size(dim: int) -> int:
    """The most tangent directions in which a search measures the bending."""
    return max(1, min(dim - 1, 12))


class Modes(NamedTuple):
    """Ways to fail, one a row. Each is the set where normals · u ≥ offsets for all its planes.

    A cut set has a plane for each component. Rows and planes that only fill the arrays are marked
    by ``used`` and by a zero normal.
    """

    u: jax.Array
    normals: jax.Array
    offsets: jax.Array
    multipliers: jax.Array
    """Positive for the planes that pass through the design point."""
    bending: jax.Array
    """The Lagrangian's Hessian on a few tangent directions, and the identity where they end."""
    cut: jax.Array
    used: jax.Array

    @classmethod
    def empty(cls, rows: int, planes: int, dim: int) -> "Modes":
        """Room for ``rows`` design points."""
        numbers = jnp.zeros((rows, planes))
        flat = jnp.tile(jnp.eye(bending_size(dim)), (rows, 1, 1))
        labels = flat, jnp.zeros(rows, int), jnp.zeros(rows, bool)
        return cls(
            jnp.zeros((rows, dim)), jnp.zeros((rows, planes, dim)), numbers, numbers, *labels
        )

    @property
    def joint(self) -> jax.Array:
        """Whether a mode needs several components to fail."""
        return self.normals[..., 1:, :].any(axis=(-2, -1))

    @property
    def stiffness(self) -> jax.Array:
        """The least 1 + βκ over the curvatures κ: under 1 where the limit state bends inward."""
        return jnp.linalg.eigvalsh(self.bending)[..., 0]

    @property
    def beta(self) -> jax.Array:
        """Each design point's distance, negative if the origin is on a plane's failing side."""
        return jnp.where(self.joint, length(self.u), self.offsets[..., 0])

    @property
    def alpha(self) -> jax.Array:
        """The unit vectors that point into the failure region at each design point."""
        inward = jnp.where(self.u.any(axis=-1, keepdims=True), self.u, self.normals.sum(axis=-2))
        return jnp.where(self.joint[..., None], unit(inward), self.normals[..., 0, :])
