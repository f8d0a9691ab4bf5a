"""The check that a search ended at a minimum of the distance, and not at a saddle."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrel.estimators.approximation.descent import Tangent
from jaxrel.estimators.approximation.geometry import generic_directions, orthonormal, reject
from jaxrel.estimators.approximation.slopes import Cut, Slopes
from jaxrel.estimators.simulation.chains import repeat
from jaxrel.gradients.autodiff import unit
from jaxrel.result import Tally


class Bend(NamedTuple):
    """The lowest eigenvalue, 1 + βκ, with its direction; a negative one marks a saddle."""

    stiffness: jax.Array
    direction: jax.Array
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
    most, reach, margin = (12, 0.02, 0.02) if slopes.exact else (5, 0.1, 0.05)
    size = min(dim - 1, most)
    if size == 0:
        return Bend(jnp.ones(()), jnp.zeros(dim), jnp.array(False), jnp.array(True)), tally
    normals = orthonormal(jnp.where(tangent.multipliers[:, None] > 0, tangent.normals, 0.0))
    weights = side * tangent.multipliers / tangent.scales

    def has_more(state: tuple) -> jax.Array:
        count, _, _, rest, _ = state
        return wanted & (count < size) & (jnp.linalg.norm(rest) > 0.02 / math.sqrt(dim))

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
    values, vectors = jnp.linalg.eigh(basis @ images.T + jnp.diag(1.0 * ~basis.any(axis=1)))
    is_saddle = wanted & (values[0] < -margin)
    return Bend(values[0], vectors[:, 0] @ basis, is_saddle, ~has_more(state)), tally
