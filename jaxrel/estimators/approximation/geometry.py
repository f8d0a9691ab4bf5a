"""Linear algebra on the tangent planes of a cut set."""

import jax
import jax.numpy as jnp
import numpy as np

_BLOCK_PIVOTS = 6


def multipliers(gram: jax.Array, demand: jax.Array, present: jax.Array) -> jax.Array:
    """The λ ≥ 0 that minimises ½ λᵀ gram λ − demand · λ, with 0 where not ``present``.

    It is the dual of finding the nearest point of an intersection of half-spaces. All wrong guesses
    of the active set are swapped at first, and then only the first, which cannot cycle (Murty).
    """
    size = len(demand)
    if size == 1:
        return jnp.maximum(demand, 0) / jnp.maximum(gram[0], jnp.finfo(gram.dtype).tiny)
    slack = 100 * jnp.finfo(gram.dtype).eps
    gram = gram + slack * jnp.eye(size)
    demand = jnp.where(present, demand, 0.0)

    def pivot(state: tuple) -> tuple:
        count, active, _, _ = state
        system = jnp.where(active[:, None] & active, gram, jnp.eye(size))
        solution = jnp.linalg.solve(system, jnp.where(active, demand, 0.0))
        unmet = gram @ solution - demand < -slack * (1 + jnp.abs(demand))
        wrong = present & jnp.where(active, solution < 0, unmet)
        swap = wrong & ((count < _BLOCK_PIVOTS) | (jnp.cumsum(wrong) == 1))
        return count + 1, active ^ swap, solution, wrong.any()

    start = (0, present & (demand > 0), jnp.zeros(size), True)
    cap = _BLOCK_PIVOTS + 10 * size
    return jnp.maximum(jax.lax.while_loop(lambda s: s[3] & (s[0] < cap), pivot, start)[2], 0)


def orthonormal(vectors: jax.Array) -> jax.Array:
    """Gram-Schmidt on rows of length 1 or 0; a row that depends on earlier ones becomes 0."""
    if len(vectors) == 1:
        return vectors
    negligible = 100 * jnp.finfo(vectors.dtype).eps

    def add(basis: jax.Array, index: jax.Array) -> tuple[jax.Array, None]:
        rest = reject(reject(vectors[index], basis), basis)
        square = rest @ rest
        new = square > negligible
        row = jnp.where(new, rest / jnp.sqrt(jnp.where(new, square, 1.0)), 0.0)
        return basis.at[index].set(row), None

    return jax.lax.scan(add, jnp.zeros_like(vectors), jnp.arange(len(vectors)))[0]


def reject(vectors: jax.Array, basis: jax.Array) -> jax.Array:
    """What is left of ``vectors`` outside the span of the orthonormal rows of ``basis``."""
    return vectors - (vectors @ basis.T) @ basis


def generic_directions(count: int, dim: int) -> jax.Array:
    """Fixed vectors that share no symmetry with a limit state, so that a search needs no key."""
    return jnp.asarray(np.random.default_rng(0).standard_normal((count, dim)), float)
