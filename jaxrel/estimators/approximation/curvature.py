"""The principal curvatures of the limit state at its design points."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxrel.estimators.approximation.geometry import orthonormal, reject
from jaxrel.estimators.approximation.modes import Modes
from jaxrel.estimators.approximation.slopes import Slopes, cut_table
from jaxrel.estimators.simulation.chains import repeat
from jaxrel.gradients.autodiff import length, unit
from jaxrel.result import Tally
from jaxrel.sampling.population import take

_MOST_ELEMENTS = 2**26


def bending(slopes: Slopes, mode: Modes, tally: Tally) -> tuple[jax.Array, jax.Array, Tally]:
    """The matrix of curvatures at one design point, and how far off the limit state the point is.

    A curvature is positive where the failure region is convex. The matrix is zero along the
    normals; at a corner it is that of the components weighted by their pull on the point.
    """
    cut = take(cut_table(slopes.limit_state), mode.cut)
    values, gradients, tally = slopes.linearise(mode.u, cut, tally)
    active = jnp.where(mode.joint, mode.multipliers > 0, jnp.arange(len(values)) == 0)
    scales = jnp.where(active, length(gradients), 1.0)
    # Σ λ α is the design point; solving for λ here lets it move with the problem.
    normals = jnp.where(active[:, None], mode.normals, 0.0)
    pull = 1.0 * active
    if len(values) > 1:
        gram = normals @ normals.T + jnp.diag(jnp.where(active, 1e-6, 1.0))
        pull = jnp.linalg.solve(gram, normals @ mode.alpha)
    hessian, tally = slopes.hessian(mode.u, cut, pull / scales, tally)
    basis = orthonormal(normals)
    misfit = jnp.abs(values / scales) + length(unit(gradients) + mode.normals)
    return reject(reject(hessian, basis).T, basis), jnp.where(active, misfit, 0).max(), tally


def principal(matrix: jax.Array, mode: Modes) -> jax.Array:
    """The dim − 1 curvatures across ``mode.alpha``, in rising order."""
    # Lifting the eigenvalue that belongs to α above all others makes it the last.
    lift = jax.lax.stop_gradient(1 + 2 * jnp.linalg.norm(matrix))
    return jnp.linalg.eigvalsh(matrix + lift * jnp.outer(mode.alpha, mode.alpha))[:-1]


def at_each_point(
    slopes: Slopes, modes: Modes, describe: Any, max_calls: Any, tally: Tally
) -> tuple[Any, jax.Array, Tally]:
    """``describe(matrix, mode)`` for the design points, and the largest misfit among them.

    Rows with no design point are 0. So are those past the budget, and the misfit is then infinite.
    """
    rows, dim = modes.u.shape
    shapes = jax.eval_shape(
        describe, jax.ShapeDtypeStruct((dim, dim), modes.u.dtype), take(modes, 0)
    )
    if rows * max(shape.size for shape in jax.tree.leaves(shapes)) > _MOST_ELEMENTS:
        raise ValueError(
            f"the principal axes of {rows} design points in {dim:,} variables are too large to "
            "hold: pass form= a result with fewer points, or do without curvature"
        )
    count = jnp.sum(modes.used & jnp.isfinite(modes.beta).all())
    cost = slopes.cost + (0 if slopes.exact else dim * (dim + 1) + 1)

    def has_more(state: tuple) -> jax.Array:
        k, _, _, tally = state
        return (k < count) & (tally.calls + cost <= max_calls) & ~tally.halted

    def add(state: tuple) -> tuple:
        k, found, worst, tally = state
        mode = take(modes, k)
        matrix, misfit, tally = bending(slopes, mode, tally)
        found = jax.tree.map(lambda all_, one: all_.at[k].set(one), found, describe(matrix, mode))
        return k + 1, found, jnp.maximum(worst, misfit), tally

    empty = jax.tree.map(lambda shape: jnp.zeros((rows, *shape.shape), shape.dtype), shapes)
    done, found, worst, tally = repeat(
        slopes.limit_state, has_more, add, (0, empty, jnp.zeros(()), tally)
    )
    return found, jnp.where(done < count, jnp.inf, worst), tally
