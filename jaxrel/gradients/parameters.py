"""The numbers of a limit state that are being differentiated, as one vector θ."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.model.limit_state import LimitState
from jaxrel.runtime.compiling import compiled


class Parameters(NamedTuple):
    """A limit state in two parts, each with None in place of the other's leaves."""

    moving: Any
    fixed: Any

    @classmethod
    def of(cls, limit_state: LimitState, moves: Any) -> "Parameters":
        """From a tree of bools like the limit state."""
        return cls(*eqx.partition(limit_state, moves))

    @property
    def limit_state(self) -> LimitState:
        """The two parts together."""
        return eqx.combine(self.moving, self.fixed)

    @property
    def size(self) -> int:
        """The length of θ."""
        return sum(np.size(leaf) for leaf in jax.tree.leaves(self.moving))

    @property
    def values(self) -> jax.Array:
        """θ."""
        return as_vector(jax.tree.leaves(self.moving))

    def shifted(self, shift: jax.Array) -> LimitState:
        """The limit state at θ + shift."""
        leaves, structure = jax.tree.flatten(self.moving)
        return eqx.combine(jax.tree.unflatten(structure, _shifted(leaves, shift)), self.fixed)

    def spread(self, vector: jax.Array) -> LimitState:
        """A known vector like θ as a tree like the limit state, with 0 in the fixed leaves."""
        leaves, structure = jax.tree.flatten(self.moving)
        moving = jax.tree.unflatten(structure, _like_leaves(np.asarray(vector), leaves))
        zeros = jax.tree.map(lambda leaf: np.broadcast_to(0.0, np.shape(leaf)), self.fixed)
        return eqx.combine(moving, zeros)

    def within(self, flags: Any) -> np.ndarray:
        """For each entry of θ, its leaf's flag in a tree of bools like the limit state."""

        def spread(flag: bool, leaf: Any) -> np.ndarray:
            return np.full(0 if leaf is None else np.size(leaf), flag, bool)

        return np.concatenate(jax.tree.leaves(jax.tree.map(spread, flags, self.moving)))

    def only(self, flags: Any) -> "Parameters":
        """With the leaves that are not flagged held fixed."""
        moves = jax.tree.map(lambda flag, leaf: flag and leaf is not None, flags, self.moving)
        return Parameters.of(self.limit_state, moves)


# As plain lists, the leaves say nothing of their formula, and so share these programs.
@compiled
def as_vector(leaves: list[Any]) -> jax.Array:
    """The leaves end to end."""
    return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in leaves])


@compiled
def along(rows: jax.Array, tangents: list[Any]) -> jax.Array:
    """Derivatives in θ, on the last axis, contracted with the tangents of its leaves."""
    return rows @ as_vector(tangents)


def _like_leaves(vector: Any, leaves: list[Any]) -> list[Any]:
    """The inverse of `as_vector`."""
    ends = np.cumsum([np.size(leaf) for leaf in leaves])
    return [
        vector[end - np.size(leaf) : end].reshape(np.shape(leaf))
        for leaf, end in zip(leaves, ends, strict=True)
    ]


@compiled
def _shifted(leaves: list[Any], shift: jax.Array) -> list[jax.Array]:
    pairs = zip(leaves, _like_leaves(shift, leaves), strict=True)
    return [(leaf + part).astype(jnp.result_type(leaf)) for leaf, part in pairs]
