"""Linear algebra on the tangent planes of a cut set."""

import functools
from typing import Any

import jax
import numpy as np

from jaxrel.runtime.loops import scan, while_loop
from jaxrel.runtime.namespace import constant, put, xp

_BLOCK_PIVOTS = 6


def rounding_error() -> float:
    """What a hundred operations can leave in a number near 1, at JAX's precision."""
    return 100 * float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)


def is_single_precision() -> bool:
    """Whether JAX computes in float32."""
    return rounding_error() > 1e-10


def multipliers(gram: Any, demand: Any, present: Any) -> Any:
    """The λ ≥ 0 that minimises ½ λᵀ gram λ − demand · λ, with 0 where not ``present``.

    It is the dual of finding the nearest point of an intersection of half-spaces. All wrong guesses
    of the active set are swapped at first, and then only the first, which cannot cycle (Murty).
    """
    size = len(demand)
    if size == 1:
        return xp.maximum(demand, 0) / xp.maximum(gram[0], 1e-30)
    slack = rounding_error()
    gram = gram + slack * xp.maximum(gram.max(), 1) * xp.eye(size)
    demand = xp.where(present, demand, 0.0)

    def pivot(state: tuple) -> tuple:
        count, active, _, _ = state
        system = xp.where(active[:, None] & active, gram, xp.eye(size))
        solution = xp.linalg.solve(system, xp.where(active, demand, 0.0))
        unmet = gram @ solution - demand < -slack * (1 + abs(demand))
        wrong = present & xp.where(active, solution < 0, unmet)
        swap = wrong & ((count < _BLOCK_PIVOTS) | (xp.cumsum(wrong) == 1))
        return count + 1, active ^ swap, solution, wrong.any()

    start, cap = (0, present & (demand > 0), xp.zeros(size), True), _BLOCK_PIVOTS + 10 * size
    return xp.maximum(while_loop(lambda s: s[3] & (s[0] < cap), pivot, start)[2], 0)


def orthonormal(vectors: Any) -> Any:
    """Gram-Schmidt on rows of length 1 or 0; a row that depends on earlier ones becomes 0."""

    def add(state: tuple) -> tuple[tuple, None]:
        index, basis = state
        rest = reject(reject(vectors[index], basis), basis)
        new = rest @ rest > rounding_error()
        row = new * rest / xp.sqrt(xp.where(new, rest @ rest, 1.0))
        return (index + 1, put(basis, index, row)), None

    size = len(vectors)
    return vectors if size == 1 else scan(add, (0, xp.zeros_like(vectors)), size)[0][1]


def reject(vectors: Any, basis: Any) -> Any:
    """What is left of ``vectors`` outside the span of the orthonormal rows of ``basis``."""
    return vectors - (vectors @ basis.T) @ basis


def generic_directions(count: int, dim: int) -> Any:
    """Fixed vectors that share no symmetry with a limit state, so that a search needs no key."""
    return constant(_fixed_draws(count, dim))


@functools.lru_cache(maxsize=16)
def _fixed_draws(count: int, dim: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((count, dim))
