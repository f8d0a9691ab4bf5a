"""A gradient of log pf as a weighted sum over points, and the pieces of its standard error."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxrel.gradients.autodiff import in_blocks
from jaxrel.model.limit_state import LimitState

_BATCHES = 512
SCATTER_ROWS = _BATCHES + 2


class Terms(NamedTuple):
    """∂ log pf = Σ coefficients · ∂ integrand(limit state, point)."""

    integrand: Callable[[LimitState, jax.Array], jax.Array]
    jacobian: Callable[..., Any]
    block: int
    points: jax.Array
    coefficients: jax.Array
    weights: jax.Array
    """The share of the failure sample that each row stands for."""
    group: jax.Array
    sound: jax.Array
    """Whether the estimator's assumptions held on this sample."""


def total(terms: Terms, moving: Any, fixed: Any) -> Any:
    """The gradient in the leaves of ``moving``."""

    def of_block(points: jax.Array, coefficients: jax.Array, _: jax.Array) -> Any:
        def weighted(moving: Any) -> jax.Array:
            limit_state = eqx.combine(moving, fixed)
            return coefficients @ jax.vmap(terms.integrand, (None, 0))(limit_state, points)

        return terms.jacobian(weighted)(moving)

    return _accumulate(of_block, terms, terms.block)


def total_and_scatter(terms: Terms, moving: Any, fixed: Any) -> Any:
    """Along a new first axis: the gradient s, then Σ W·r, then each batch's residual r = T − s·W.

    T is a batch's part of the gradient and W its weight. A batch is a union of the sample's
    independent groups, so batches are independent too, and there are few enough to hold.
    """

    def of_row(point: jax.Array, coefficient: jax.Array) -> Any:
        return terms.jacobian(
            lambda moving: coefficient * terms.integrand(eqx.combine(moving, fixed), point)
        )(moving)

    def of_block(points: jax.Array, coefficients: jax.Array, group: jax.Array) -> Any:
        return jax.tree.map(
            lambda rows: jax.ops.segment_sum(rows, group % _BATCHES, _BATCHES),
            jax.vmap(of_row)(points, coefficients),
        )

    size = sum(jnp.size(leaf) for leaf in jax.tree.leaves(moving))
    totals = _accumulate(of_block, terms, max(1, min(terms.block, 2**22 // size)))
    weights = jax.ops.segment_sum(terms.weights, terms.group % _BATCHES, _BATCHES)

    def stack(totals: jax.Array) -> jax.Array:
        gradient = totals.sum(axis=0)
        residuals = totals - jnp.tensordot(weights, gradient, 0)
        return jnp.concatenate(
            [jnp.stack([gradient, jnp.tensordot(weights, residuals, 1)]), residuals]
        )

    return jax.tree.map(stack, totals)


def spread(scatter: jax.Array) -> jax.Array:
    """The variance of the gradient of log pf, from the rows of `total_and_scatter`."""
    return jnp.sum(scatter[2:] ** 2, axis=0)


def relative_variance(scatter: jax.Array, cov: jax.Array) -> jax.Array:
    """var(pf · s) / pf² from the rows of `total_and_scatter`, by the delta method."""
    gradient, cross, own = scatter[0], scatter[1], spread(scatter)
    # cov is estimated apart from the residuals, so their covariance is held to what is possible.
    bound = jnp.sqrt(own) * cov
    return own + 2 * gradient * jnp.clip(cross, -bound, bound) + (gradient * cov) ** 2


def _accumulate(of_block: Callable[..., Any], terms: Terms, block: int) -> Any:
    # A row that only fills the sample may have no finite derivative, and 0 · NaN is NaN.
    coefficients = terms.coefficients
    harmless = terms.points[jnp.argmax(jnp.abs(coefficients))]
    points = jnp.where(coefficients[:, None] == 0, harmless, terms.points)
    if len(points) <= block:
        return of_block(points, coefficients, terms.group)
    # With the fillers last, whole blocks of them are skipped.
    order = jnp.argsort(coefficients == 0)
    coefficients = coefficients[order]
    points, group = in_blocks((points[order], terms.group[order]), block)
    coefficients = jnp.pad(coefficients, (0, group.size - len(coefficients))).reshape(group.shape)
    shapes = jax.eval_shape(of_block, points[0], coefficients[0], group[0])

    def add(so_far: Any, rows: tuple) -> tuple[Any, None]:
        return jax.lax.cond(
            rows[1].any(), lambda: jax.tree.map(jnp.add, so_far, of_block(*rows)), lambda: so_far
        ), None

    zeros = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    return jax.lax.scan(add, zeros, (points, coefficients, group))[0]
