"""The check that a search ended at a minimum of the distance, and not at a saddle."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrel.estimators.approximation.descent import Tangent
from jaxrel.estimators.approximation.geometry import generic_directions, orthonormal, reject
from jaxrel.estimators.approximation.modes import bending_size
from jaxrel.estimators.approximation.slopes import Cut, Slopes
from jaxrel.estimators.simulation.chains import repeat
from jaxrel.gradients.autodiff import unit
from jaxrel.result import Tally


class Bend(NamedTuple):
    """A matrix whose eigenvalues are 1 + βκ; a negative one marks a saddle."""

    matrix: jax.Array
    direction: jax.Array
    """The way down from a saddle."""
    is_saddle: jax.Array
    settled: jax.Array
    """False if the budget ran out first."""


def find_bend(
    slopes: Slopes,
    cut: Cut,
    side: jax.Array,
    tangent: Tangent,
    wanted: jax.Array,
    max_calls: Any,
    tally: Tally,
) -> tuple[Bend, Tally]:
    """The direction in which the limit state bends most toward the origin.

    Lanczos' method finds the lowest eigenvalue of the Lagrangian's Hessian on the tangent space
    from a few differences of gradients, where the whole Hessian would take one for each variable.
    Differences also see a ridge of ``abs`` or ``min``, on which second derivatives are blind.
    """
    dim = len(tangent.u)
    size = bending_size(dim)
    most, reach, margin = (size, 0.02, 0.02) if slopes.exact else (min(size, 5), 0.1, 0.05)
    if dim == 1:
        return Bend(jnp.eye(size), jnp.zeros(dim), jnp.array(False), jnp.array(True)), tally
    normals = orthonormal(jnp.where(tangent.multipliers[:, None] > 0, tangent.normals, 0.0))
    weights = side * tangent.multipliers / tangent.scales

    def has_more(state: tuple) -> jax.Array:
        count, _, _, rest, _ = state
        return wanted & (count < most) & (jnp.linalg.norm(rest) > 0.02 / math.sqrt(dim))

    def extend(state: tuple) -> tuple:
        count, basis, images, rest, tally = state
        vector = unit(rest)
        _, gradients, tally = slopes.linearise(tangent.u + reach * vector, cut, tally)
        image = vector + (weights @ gradients + tangent.target) / reach
        image = reject(jnp.where(jnp.isfinite(image).all(), image, vector), normals)
        basis, images = basis.at[count].set(vector), images.at[count].set(image)
        return count + 1, basis, images, reject(reject(image, basis), normals), tally

    empty = jnp.zeros((size, dim))
    first = reject(generic_directions(1, dim)[0], normals)
    state = repeat(
        slopes.limit_state,
        lambda state: has_more(state) & (state[-1].calls + slopes.cost <= max_calls),
        extend,
        (0, empty, empty, first, tally),
    )
    _, basis, images, _, tally = state
    matrix = basis @ images.T + jnp.diag(1.0 * ~basis.any(axis=1))
    matrix = (matrix + matrix.T) / 2
    is_saddle, downhill = _falls_below(matrix, -margin, wanted)
    return Bend(matrix, downhill @ basis, is_saddle, ~has_more(state)), tally


def _falls_below(matrix: jax.Array, floor: float, wanted: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Whether the lowest eigenvalue is under ``floor``, and if so its vector.

    Gershgorin's bound usually says no. A loop, unlike a branch, is then skipped under ``vmap`` too.
    """

    def decompose(state: tuple) -> tuple:
        # Work that does not depend on the state would be moved out of the loop.
        values, vectors = jnp.linalg.eigh(jnp.where(state[0], matrix, 0.0))
        return False, values[0] < floor, vectors[:, 0]

    diagonal = jnp.diag(matrix)
    bound = jnp.min(diagonal + jnp.abs(diagonal) - jnp.abs(matrix).sum(axis=1))
    start = (wanted & (bound < floor), jnp.array(False), jnp.zeros_like(diagonal))
    return jax.lax.while_loop(lambda state: state[0], decompose, start)[1:]
