"""A costly transform of a large sample, from a table that is checked against itself."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import as_float

_REACH, _INTERVALS = 6.5, 208
_STEP = 2 * _REACH / _INTERVALS
# Below this many points for each variable, the table costs more than it saves.
_LEAST_POINTS = 2048

Transform = Callable[[Array], Array]


def _quintic(left: Any, right: Any, s: Array | float, step: float) -> Array:
    """Hermite's polynomial at the share s of a step; each end is a value and two derivatives."""

    def share(end: Any, s: Array | float, step: float) -> Array:
        bend = s * step * (end[1] * (1 + 3 * s) + s * step * end[2] / 2)
        return (1 - s) ** 3 * (end[0] * (1 + s * (3 + 6 * s)) + bend)

    return share(left, s, step) + share(right, 1 - s, -step)


def tabulated(
    exact: Transform,
    derivatives: Callable[[Array, Array], tuple[Array, Array]],
    shape: tuple[int, ...],
    u: Array,
) -> Array:
    """``exact(u)`` for variables of this shape, where ``derivatives(u, exact(u))`` gives two.

    If a point lies outside the table or where it is too coarse, the exact transform takes over.
    """
    size, full = int(np.prod(shape)), np.broadcast_shapes(u.shape, shape)
    if np.prod(full) < _LEAST_POINTS * size:
        return exact(u)
    nodes = as_float(np.linspace(-_REACH, _REACH, _INTERVALS + 1)).reshape(-1, *(1,) * len(shape))
    values = exact(nodes)
    table = jnp.stack([values, *derivatives(nodes, values)]).reshape(3, -1, size)
    # Every other node, predicted from its neighbours, errs 64 times as much as the whole table.
    error = _quintic(table[:, :-2:2], table[:, 2::2], 0.5, 2 * _STEP) - table[0, 1::2]
    tolerance = 1e-10 if u.dtype == jnp.float64 else 1e-4
    fine = jnp.repeat(jnp.abs(error) < tolerance * table[1, 1::2], 2, axis=0).ravel()

    cell = jnp.clip(jnp.floor(u / _STEP), -_INTERVALS // 2, _INTERVALS // 2 - 1)
    index = (cell.astype(int) + _INTERVALS // 2) * size + jnp.arange(size).reshape(shape)
    left, right = ([row.ravel()[index + offset] for row in table] for offset in (0, size))
    found = _quintic(left, right, u / _STEP - cell, _STEP)
    covered = fine[index] & (jnp.abs(u) <= _REACH)
    return jax.lax.cond(covered.all(), lambda: found, lambda: jnp.where(covered, found, exact(u)))
