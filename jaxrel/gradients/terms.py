"""A gradient of log pf as a weighted sum over points, added up in independent batches."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrel.gradients.autodiff import in_blocks
from jaxrel.gradients.parameters import Parameters, as_vector

# A standard error from 512 batches is itself within 5%, and one from 32 within 18%.
_MOST_BATCHES, _FEWEST_BATCHES = 512, 32
# 32 MB for an array with a derivative for each parameter and row.
_MOST_ELEMENTS = 2**22


class Terms(NamedTuple):
    """∂ log pf = Σ coefficients · ∂ integrand(parameters, point)."""

    points: jax.Array
    coefficients: jax.Array
    weights: jax.Array
    """The share of the failure sample that each row stands for."""
    group: jax.Array
    sound: Any
    """Whether the estimator's assumptions held on this sample."""


class Batches(NamedTuple):
    """Each batch's part of the gradient, and of the sample's weight.

    A batch is a union of the sample's independent groups, so batches are independent too.
    """

    totals: jax.Array
    weights: jax.Array


def batches_for(parameters: int) -> int:
    """As many batches as there is room for, when each holds a derivative in every parameter.

    The number is even, so that they can be halved.
    """
    return min(max(_MOST_ELEMENTS // parameters, _FEWEST_BATCHES), _MOST_BATCHES) // 2 * 2


def by_batch(rows: jax.Array, group: jax.Array, batches: int) -> jax.Array:
    """The sum of the rows in each batch."""
    return jax.ops.segment_sum(rows, group % batches, batches)


def derivatives_at(
    points: jax.Array,
    integrand: Callable[[Any, jax.Array], jax.Array],
    parameters: Parameters,
    jacobian: Callable[..., Any],
) -> jax.Array:
    """The gradient of the integrand in θ, with a row for each point."""

    def at(point: jax.Array) -> jax.Array:
        return as_vector(jax.tree.leaves(jacobian(integrand)(parameters.moving, point)))

    return jax.vmap(at)(points)


def total(
    terms: Terms, derivatives: Callable[[jax.Array], jax.Array], block: int, batches: int
) -> tuple[Batches, jax.Array]:
    """The sums of the terms, from ``block`` points at a time; and how many points that took.

    ``derivatives`` gives the integrand's gradient at each of some points.
    """
    size = jax.eval_shape(derivatives, terms.points[:1]).shape[1]
    block = max(1, min(block, _MOST_ELEMENTS // size))
    weights = by_batch(terms.weights, terms.group, batches)

    def of_block(points: jax.Array, coefficients: jax.Array, group: jax.Array) -> jax.Array:
        # A row that only fills the sample may have no finite derivative, and 0 · NaN is NaN.
        used = coefficients[:, None] != 0
        each = jnp.where(used, coefficients[:, None] * derivatives(points), 0.0)
        return by_batch(each, group, batches)

    if len(terms.points) <= block:
        totals = of_block(terms.points, terms.coefficients, terms.group)
        return Batches(totals, weights), jnp.asarray(len(terms.points))
    # With the fillers last, whole blocks of them are skipped.
    order = jnp.argsort(terms.coefficients == 0)
    points, group = in_blocks((terms.points[order], terms.group[order]), block)
    coefficients = jnp.pad(terms.coefficients[order], (0, group.size - len(order)))
    coefficients = coefficients.reshape(group.shape)

    def add(totals: jax.Array, rows: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
        return jax.lax.cond(rows[1].any(), lambda: totals + of_block(*rows), lambda: totals), None

    totals, _ = jax.lax.scan(add, jnp.zeros((batches, size)), (points, coefficients, group))
    return Batches(totals, weights), coefficients.any(axis=1).sum() * group.shape[1]
