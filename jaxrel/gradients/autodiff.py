"""Which kind of automatic differentiation a limit state allows, and in what blocks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxrel.model.limit_state import LimitState

_BLOCK_ELEMENTS = 2**20


def differentiator(limit_state: LimitState) -> Callable[..., Any] | None:
    """``jax.jacrev``; ``jax.jacfwd`` if g holds a ``while_loop``; None if neither can be traced."""
    if not limit_state.model.differentiable:
        return None
    point = jax.ShapeDtypeStruct((limit_state.dim,), jnp.result_type(float))
    for jacobian in (jax.jacrev, jax.jacfwd):
        try:
            jax.eval_shape(jacobian(limit_state.components), point)
        except (ValueError, TypeError, NotImplementedError):
            continue
        return jacobian
    return None


def block_size(limit_state: LimitState) -> int:
    """How many derivatives of g to take at a time, so that memory stays bounded."""
    function = getattr(limit_state.model, "function", None)
    footprint = max(limit_state.dim, getattr(function, "footprint", 1))
    return max(1, _BLOCK_ELEMENTS // footprint)


def map_in_blocks(function: Callable[[Any], Any], rows: Any, block: int) -> Any:
    """``vmap(function)(rows)``, in equal blocks so that ``function`` is compiled only once."""
    n = len(jax.tree.leaves(rows)[0])
    if n <= block:
        return jax.vmap(function)(rows)
    mapped = jax.lax.map(jax.vmap(function), in_blocks(rows, block))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:n], mapped)


def in_blocks(rows: Any, block: int) -> Any:
    """Leaves shaped (blocks, at most ``block``, ...), filled up with copies of the last row."""
    n = len(jax.tree.leaves(rows)[0])
    blocks = -(-n // block)
    size = -(-n // blocks)

    def split(leaf: jax.Array) -> jax.Array:
        filling = jnp.repeat(leaf[-1:], blocks * size - n, axis=0)
        return jnp.concatenate([leaf, filling]).reshape(blocks, size, *leaf.shape[1:])

    return jax.tree.map(split, rows)


def length(vectors: jax.Array) -> jax.Array:
    """The norm over the last axis, without the overflow or underflow of squaring."""
    largest = jax.lax.stop_gradient(jnp.abs(vectors).max(axis=-1, keepdims=True))
    zero = largest == 0
    scaled = jnp.where(zero, 1.0, vectors / jnp.where(zero, 1.0, largest))
    return largest[..., 0] * jnp.sqrt(jnp.sum(scaled**2, axis=-1))


def unit(vectors: jax.Array) -> jax.Array:
    """The vectors on the last axis scaled to length 1; a zero vector stays zero."""
    size = length(vectors)[..., None]
    return vectors / jnp.where(size == 0, 1.0, size)
