"""How design points move with the problem, from their optimality conditions and not the search."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxrel.gradients.attachment import NoDerivativeError, contract
from jaxrel.gradients.autodiff import Calculus, change, has_second_derivatives, length, unit
from jaxrel.inputs import Inputs
from jaxrel.inputs.normal_tails import log_cdf
from jaxrel.sampling.population import take
from jaxrel.search.design_points import CutSets, DesignPoints

MOST_FOLLOWED = 5_000
"""Random variables: a design point moves by a dense system of that size."""


def follow(live: Calculus, still: Calculus, cuts: CutSets, points: DesignPoints) -> DesignPoints:
    """``points``, with the first derivatives that they have as the numbers in ``live`` move.

    ``still`` holds the same numbers and is not differentiated.
    """
    dim = points.u.shape[1]

    def one(point: DesignPoints) -> tuple[jax.Array, jax.Array, jax.Array]:
        members, present = (jnp.asarray(table)[point.cut] for table in cuts)
        if len(members) > 1:
            # A lone plane in a parallel system belongs to the component that is largest there.
            largest = members[still.linearise(point.u, members)[0][members].argmax()]
            members = jnp.where(point.joint, members, largest)
            present &= point.joint | (jnp.arange(len(members)) == 0)
        values, gradients = live.linearise(point.u, members)
        scales, active = _nonzero(jax.lax.stop_gradient(length(gradients))), point.active
        pull = jnp.where(point.joint, point.multipliers, jnp.where(active, point.beta, 0.0))
        shift = change(values[members]) / scales

        # One Newton step on u + Σ λ ∇c = 0 and c = 0, with each c in units of its own slope.
        residual = jnp.concatenate([change(pull / scales @ gradients), active * shift])
        hessian = still.hessian(point.u, members, pull / scales)
        border = jnp.where(active[:, None], -point.normals, 0.0)
        slack = 100 * jnp.finfo(scales.dtype).eps
        corner = jnp.diag(jnp.where(active, -slack, 1.0))
        system = jnp.block([[(1 + slack) * jnp.eye(dim) + hessian, border.T], [border, corner]])
        u = point.u - jnp.linalg.solve(system, residual)[:dim]

        values, gradients = live.linearise(u, members)
        normals = point.normals - change(unit(gradients)) * present[:, None]
        if len(scales) > 1:
            planes = values[members] / _nonzero(length(gradients)) + normals @ u
            shift = jnp.where(point.joint, change(planes), shift) * present
        # Otherwise β is stationary in u, and ∂β = ∂G / |∇G| needs no second derivative.
        return u, normals, point.offsets + shift

    # Rows that hold no design point borrow one, so that they put no NaN into a derivative.
    real = points.found
    stand_ins = take(points, jnp.where(real, jnp.arange(len(real)), jnp.argmax(real)))
    u, normals, offsets = jax.lax.map(one, stand_ins) if len(real) > 1 else jax.vmap(one)(stand_ins)
    return points._replace(
        u=jnp.where(real[:, None], u, points.u),
        normals=jnp.where(real[:, None, None], normals, points.normals),
        offsets=jnp.where(real[:, None], offsets, points.offsets),
    )


def index_nearby(result: Any, moving: Any, fixed: Any) -> Callable[[Any], dict[str, Any]]:
    """The gradients of FORM's β and log pf near these numbers: ∂β = ∂G / |∇G| at a moving point."""
    G, points = eqx.combine(moving, fixed), result.modes
    smooth = result.step is None and G.model.differentiable and has_second_derivatives(G)
    if (
        result._order > 1
        or points.offsets.size > 1
        or not smooth
        or jax.tree.leaves(moving.inputs.fields)
    ):
        raise NoDerivativeError(
            "an approximation has second derivatives only for form with one tangent plane, of a g "
            "that JAX differentiates twice, and not in a random field: difference its gradients"
        )

    def place(moving: Any) -> jax.Array:
        live = Calculus.of(eqx.combine(moving, fixed))
        return follow(live, Calculus.of(G), CutSets.of(G), points).u[0]

    def slopes(moving: Any, u: jax.Array) -> Any:
        own, along = jax.grad(lambda m, u: eqx.combine(m, fixed)(u), (0, 1))(moving, u)
        return jax.tree.map(lambda leaf: leaf / length(along), own)

    shift, first = jax.linearize(place, moving)[1], slopes(moving, points.u[0])

    def gradients(moved: Any) -> dict[str, Any]:
        step = jax.tree.map(jnp.subtract, moved, moving)
        index = slopes(moved, points.u[0] + shift(step))
        rate = jax.grad(lambda beta: log_cdf(-beta))(result.index + contract(first, step))
        return {"index": index, "log_pf": jax.tree.map(lambda leaf: rate * leaf, index)}

    return gradients


def follow_distribution(moved: Inputs, frozen: Inputs, points: DesignPoints) -> DesignPoints:
    """As `follow`, for the offsets alone, when g is fixed and cannot be differentiated.

    The limit state then stands still among the physical variables, and only their map to standard
    normal space changes.
    """
    u = moved.basic_to_normal(frozen.basic_from_normal(points.u))
    return points._replace(
        offsets=points.offsets + jnp.einsum("kmd,kd->km", points.normals, change(u))
    )


def _nonzero(scales: jax.Array) -> jax.Array:
    return jnp.where(scales == 0, 1.0, scales)
