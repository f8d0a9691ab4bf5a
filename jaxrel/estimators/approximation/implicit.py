"""How design points move with the problem, from their optimality conditions and not the search."""

import jax
import jax.numpy as jnp

from jaxrel.estimators.approximation.modes import Modes
from jaxrel.estimators.approximation.slopes import Slopes, cut_table
from jaxrel.gradients.autodiff import length, unit
from jaxrel.model.limit_state import LimitState
from jaxrel.result import Tally
from jaxrel.sampling.population import take


def follow(moved: LimitState, frozen: LimitState, modes: Modes) -> Modes:
    """``modes``, with the first derivatives that they have as functions of ``moved``.

    ``frozen`` holds the same numbers and is not differentiated.
    """
    table, dim = cut_table(frozen), frozen.dim
    live, still = Slopes(moved, None), Slopes(frozen, None)
    blank = Tally.empty(dim)

    def one(mode: Modes) -> tuple[jax.Array, jax.Array, jax.Array]:
        cut = take(table, mode.cut)
        values, gradients, _ = live.linearise(mode.u, cut, blank)
        scales = _nonzero(jax.lax.stop_gradient(length(gradients)))
        active = jnp.where(mode.joint, mode.multipliers > 0, jnp.arange(len(scales)) == 0)
        pull = jnp.where(mode.joint, mode.multipliers, jnp.where(active, mode.beta, 0.0))
        shift = _change(values) / scales

        # One Newton step on u + Σ λ ∇c = 0 and c = 0, with each c in units of its own slope.
        residual = jnp.concatenate([_change(pull / scales @ gradients), active * shift])
        hessian, _ = still.hessian(mode.u, cut, pull / scales, blank)
        border = jnp.where(active[:, None], -mode.normals, 0.0)
        slack = 100 * jnp.finfo(scales.dtype).eps
        corner = jnp.diag(jnp.where(active, -slack, 1.0))
        system = jnp.block([[(1 + slack) * jnp.eye(dim) + hessian, border.T], [border, corner]])
        u = mode.u - jnp.linalg.solve(system, residual)[:dim]

        values, gradients, _ = live.linearise(u, cut, blank)
        normals = mode.normals - _change(unit(gradients)) * cut.present[:, None]
        if len(scales) > 1:
            planes = values / _nonzero(length(gradients)) + normals @ u
            shift = jnp.where(mode.joint, _change(planes), shift) * cut.present
        # Otherwise β is stationary in u, and ∂β = ∂G / |∇G| needs no second derivative.
        return u, normals, mode.offsets + shift

    # Rows that hold no design point borrow one, so that they put no NaN into a derivative.
    real = modes.used & jnp.isfinite(modes.beta)
    stand_ins = take(modes, jnp.where(real, jnp.arange(len(real)), jnp.argmax(real)))
    u, normals, offsets = jax.lax.map(one, stand_ins) if len(real) > 1 else jax.vmap(one)(stand_ins)
    return modes._replace(
        u=jnp.where(real[:, None], u, modes.u),
        normals=jnp.where(real[:, None, None], normals, modes.normals),
        offsets=jnp.where(real[:, None], offsets, modes.offsets),
    )


def follow_distribution(moved: LimitState, frozen: LimitState, modes: Modes) -> Modes:
    """As `follow`, for the offsets alone, when g is fixed and cannot be differentiated.

    The limit state then stands still among the physical variables, and only their map to standard
    normal space changes.
    """
    u = moved.inputs.basic_to_normal(frozen.inputs.basic_from_normal(modes.u))
    return modes._replace(
        offsets=modes.offsets + jnp.einsum("kmd,kd->km", modes.normals, _change(u))
    )


def _change(value: jax.Array) -> jax.Array:
    """Zero, with the derivative of ``value``."""
    return value - jax.lax.stop_gradient(value)


def _nonzero(scales: jax.Array) -> jax.Array:
    return jnp.where(scales == 0, 1.0, scales)
