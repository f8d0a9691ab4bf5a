"""A gradient of log pf as a weighted sum over points, and the pieces of its standard error."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrel.gradients.autodiff import in_blocks

# A standard error from 512 batches is itself within 3%, and one from 32 within 13%.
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


class Gradient(NamedTuple):
    """A tree of derivatives, which are NaN unless they are ``sound``."""

    slopes: Any
    sound: jax.Array


def batches_for(parameters: int) -> int:
    """As many batches as there is room for, when each holds a derivative in every parameter."""
    return min(max(_MOST_ELEMENTS // parameters, _FEWEST_BATCHES), _MOST_BATCHES)


def total(
    terms: Terms,
    integrand: Callable[[Any, jax.Array], jax.Array],
    moving: Any,
    jacobian: Callable[..., Any],
    block: int,
    batches: int,
) -> Gradient:
    """The gradient s in ``moving``, from ``block`` points at a time.

    With ``batches``, each leaf gains a first axis: s, then Σ W·r, then each batch's residual
    r = T − s·W, where T is its part of the gradient and W its weight. A batch is a union of the
    sample's independent groups, so batches are independent too.
    """

    def summed(points: jax.Array, coefficients: jax.Array, _: Any = None) -> Any:
        return jacobian(lambda m: coefficients @ jax.vmap(integrand, (None, 0))(m, points))(moving)

    def by_batch(rows: jax.Array, group: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(rows, group % batches, batches)

    def batched(points: jax.Array, coefficients: jax.Array, group: jax.Array) -> Any:
        each = jax.vmap(summed)(points[:, None], coefficients[:, None])
        return jax.tree.map(lambda rows: by_batch(rows, group), each)

    def with_residuals(totals: jax.Array) -> jax.Array:
        gradient, weights = totals.sum(axis=0), by_batch(terms.weights, terms.group)
        residuals = totals - jnp.tensordot(weights, gradient, 0)
        return jnp.concatenate(
            [jnp.stack([gradient, jnp.tensordot(weights, residuals, 1)]), residuals]
        )

    if batches:
        size = sum(jnp.size(leaf) for leaf in jax.tree.leaves(moving))
        totals = _accumulate(batched, terms, max(1, min(block, _MOST_ELEMENTS // size)))
        slopes = jax.tree.map(with_residuals, totals)
    else:
        slopes = _accumulate(summed, terms, block)
    finite = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes)]
    sound = jnp.array([terms.sound, *finite]).all()
    return Gradient(jax.tree.map(lambda leaf: jnp.where(sound, leaf, jnp.nan), slopes), sound)


def variances(rows: jax.Array, cov: jax.Array) -> tuple[jax.Array, jax.Array]:
    """var(s) and, by the delta method, var(pf · s) / pf², from the rows of `total`."""
    gradient, cross, own = rows[0], rows[1], jnp.sum(rows[2:] ** 2, axis=0)
    # cov is estimated apart from the residuals, so their covariance is held to what is possible.
    bound = jnp.sqrt(own) * cov
    return own, own + 2 * gradient * jnp.clip(cross, -bound, bound) + (gradient * cov) ** 2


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
