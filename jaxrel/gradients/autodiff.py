"""Which derivatives of g JAX can take, and how to take them whichever those are.

A ``custom_vjp`` allows reverse mode only, a ``while_loop`` forward mode only, and a callback
neither; a rule written by hand seldom has a derivative of its own. Abstract tracing finds out,
and runs nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.gradients.attachment import NoDerivativeError, contract
from jaxrel.model.limit_state import LimitState
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.namespace import xp

Function = Callable[..., Any]

_BLOCK_ELEMENTS = 2**20
_FORMULAS_REMEMBERED = 32
_SHORTEST_STEP = 0.02
"""In standard deviations. Nested differences need it long, and err by a sixth of its square."""


def differentiator(limit_state: LimitState) -> Function | None:
    """``jax.jacrev`` or else ``jax.jacfwd``, if it gives the slope of G in u; otherwise None."""
    return _in_u(*_outline(limit_state)) if limit_state.model.differentiable else None


@compiled
def gradients_at(limit_state: LimitState, u: Any) -> jax.Array:
    """The gradient of G at each row, uncounted, for a limit state that has a `differentiator`."""
    jacobian: Any = differentiator(limit_state)
    return map_in_blocks(jacobian(limit_state), u, block_size(limit_state))


@compiled
def linearised_at(limit_state: LimitState, u: Any) -> tuple[jax.Array, jax.Array]:
    """As `gradients_at`, with the values of G beside them."""
    jacobian: Any = differentiator(limit_state)
    both = jacobian(lambda point: (limit_state(point),) * 2, has_aux=True)
    return map_in_blocks(both, u, block_size(limit_state))


def has_second_derivatives(limit_state: LimitState) -> bool:
    """Whether forward mode goes through the slope that the `differentiator` gives."""
    return _twice_in_u(*_outline(limit_state))


def parameter_differentiator(moving: Any, fixed: Any) -> Function:
    """As `differentiator`, for the leaves of a limit state in ``moving``; or else an error."""
    is_jax = eqx.combine(moving, fixed).model.differentiable
    if is_jax and (mode := _in_parameters(*_outline((moving, fixed)))):
        return mode
    raise no_slope()


def has_gradients(moving: Any, fixed: Any) -> bool:
    """Whether JAX can differentiate G both in u and in the leaves in ``moving``."""
    in_u = differentiator(eqx.combine(moving, fixed))
    return bool(in_u and _in_parameters(*_outline((moving, fixed))))


def no_slope() -> NoDerivativeError:
    """The error for a derivative of pf that needs one of g."""
    return NoDerivativeError(
        "this derivative needs one of g that JAX cannot take, as through a BlackBox, a callback "
        "with no custom_vjp or no vmap_method, or a value that a custom rule closes over. The "
        "score needs none, but it misses parameters of g, constants, random fields and bounds of a "
        "support"
    )


class Calculus(NamedTuple):
    """The derivatives of G's components in u. It counts no call."""

    linearise: Callable[[jax.Array, Any], tuple[jax.Array, jax.Array]]
    """At a point: every component's value, and the gradients of the given members, one a row."""
    nests: Callable[[], bool]
    """Whether JAX can differentiate those gradients in u; if not, differences of them serve."""
    block: int

    @classmethod
    def of(cls, limit_state: LimitState) -> "Calculus":
        """For a limit state that has a `differentiator`."""
        jacobian: Any = differentiator(limit_state)

        def linearise(u: jax.Array, members: Any) -> tuple[jax.Array, jax.Array]:
            def chosen_and_all(u: jax.Array) -> tuple[jax.Array, jax.Array]:
                values = limit_state.components(u)
                return values[members], values

            return jacobian(chosen_and_all, has_aux=True)(u)[::-1]

        nests = functools.partial(has_second_derivatives, limit_state)
        return cls(linearise, nests, block_size(limit_state))

    @classmethod
    def moving(cls, moving: Any, fixed: Any, order: int) -> "Calculus":
        """One whose derivatives up to ``order`` have a first derivative in ``moving``, either way.

        Where JAX cannot nest so many, that comes from differences of g's first derivatives.
        """

        def components(moving: Any, u: jax.Array) -> jax.Array:
            return eqx.combine(moving, fixed).components(u)

        def highest(moving: Any, u: jax.Array) -> jax.Array:
            slope = jax.grad(lambda u: components(moving, u).sum())
            return slope(u) if order == 1 else jax.jvp(slope, (u,), (u,))[1]

        still, limit_state = jax.lax.stop_gradient(moving), eqx.combine(moving, fixed)
        origin = jnp.zeros(limit_state.dim)
        if all(traces(mode(highest, (0, 1)), still, origin) for mode in (jax.jacfwd, jax.jacrev)):
            return cls.of(limit_state)
        frozen = cls.of(eqx.combine(still, fixed))
        in_parameters = parameter_differentiator(still, fixed)(components)

        def moves(u: jax.Array) -> jax.Array:
            here = jax.lax.stop_gradient(u)
            along_u = frozen.linearise(here, slice(None))[1] @ change(u)
            return along_u + contract(in_parameters(still, here), jax.tree.map(change, moving))

        def linearise(u: jax.Array, members: Any) -> tuple[jax.Array, jax.Array]:
            values, gradients = frozen.linearise(jax.lax.stop_gradient(u), members)
            turns = _differences(moves, u, 0.0, frozen.block).T[members]
            return values + moves(u), gradients + turns

        return cls(linearise, lambda: False, max(1, frozen.block // limit_state.dim))

    def hessian(self, u: jax.Array, members: Any, weights: jax.Array, step: Any = 0.0) -> jax.Array:
        """The Hessian of Σ weights · members."""

        def slope(u: jax.Array) -> jax.Array:
            return weights @ self.linearise(u, members)[1]

        if self.nests():
            axes = jnp.eye(len(u))
            rows = map_in_blocks(lambda axis: jax.jvp(slope, (u,), (axis,))[1], axes, self.block)
        else:
            rows = _differences(slope, u, step, self.block)
        return (rows + rows.T) / 2


def _differences(function: Function, u: jax.Array, step: Any, block: int) -> jax.Array:
    step = jnp.maximum(step, _SHORTEST_STEP)
    shifts = step * jnp.eye(len(u))
    ahead, behind = jnp.split(map_in_blocks(function, u + jnp.vstack([shifts, -shifts]), block), 2)
    return (ahead - behind) / (2 * step)


def change(value: jax.Array) -> jax.Array:
    """Zero, with the derivative of ``value``."""
    return value - jax.lax.stop_gradient(value)


def _outline(limit_state: Any) -> tuple[Any, tuple, Any]:
    """All that tracing sees of a limit state, or of its parts."""
    leaves, structure = jax.tree.flatten(limit_state)
    shapes = tuple((np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    return structure, shapes, jnp.result_type(float)


def _abstract(structure: Any, shapes: tuple) -> Any:
    return jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*shape) for shape in shapes])


@functools.lru_cache(maxsize=_FORMULAS_REMEMBERED)
def _in_u(structure: Any, shapes: tuple, _precision: Any) -> Function | None:
    limit_state = _abstract(structure, shapes)
    return _first_mode(lambda mode, u, G: mode(G.components)(u), limit_state.dim, limit_state)


@functools.lru_cache(maxsize=_FORMULAS_REMEMBERED)
def _in_parameters(structure: Any, shapes: tuple, _precision: Any) -> Function | None:
    def gradients(mode: Function, u: jax.Array, moving: Any, fixed: Any) -> Any:
        return mode(lambda moving: eqx.combine(moving, fixed).components(u))(moving)

    parts = _abstract(structure, shapes)
    return _first_mode(gradients, eqx.combine(*parts).dim, *parts)


@functools.lru_cache(maxsize=_FORMULAS_REMEMBERED)
def _twice_in_u(structure: Any, shapes: tuple, precision: Any) -> bool:
    limit_state, mode = _abstract(structure, shapes), _in_u(structure, shapes, precision)
    u = jax.ShapeDtypeStruct((limit_state.dim,), precision)
    return mode is not None and traces(
        lambda u, G: jax.jacfwd(mode(G.components))(u), u, limit_state
    )


def _first_mode(derivative: Function, dim: int, *others: Any) -> Function | None:
    """The first mode with which ``derivative(mode, u, *others)`` works on a batch of u."""
    points = jax.ShapeDtypeStruct((2, dim), jnp.result_type(float))
    for mode in (jax.jacrev, jax.jacfwd):
        batched = jax.vmap(functools.partial(derivative, mode), (0, *[None] * len(others)))
        if traces(batched, points, *others):
            return mode
    return None


def traces(function: Function, *arguments: Any) -> bool:
    """Whether JAX can trace that call."""
    try:
        jax.eval_shape(function, *arguments)
    except Exception:  # JAX's refusals share no narrower class.
        return False
    return True


def block_size(limit_state: LimitState) -> int:
    """How many derivatives of g to take at a time, so that memory stays bounded."""
    function = getattr(limit_state.model, "function", None)
    footprint = max(limit_state.dim, getattr(function, "footprint", 1))
    return max(1, _BLOCK_ELEMENTS // footprint)


def map_in_blocks(function: Callable[[Any], Any], rows: Any, block: int) -> Any:
    """``vmap(function)(rows)``, in equal blocks so that ``function`` is compiled only once."""
    n = len(jax.tree.leaves(rows)[0])
    if n <= block:
        return jax.vmap(function)(rows)
    mapped = jax.lax.map(jax.vmap(function), in_blocks(rows, block))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:n], mapped)


def in_blocks(rows: Any, block: int) -> Any:
    """Leaves shaped (blocks, at most ``block``, ...), filled up with copies of the last row."""
    n = len(jax.tree.leaves(rows)[0])
    blocks = -(-n // block)
    size = -(-n // blocks)

    def split(leaf: jax.Array) -> jax.Array:
        filling = jnp.repeat(leaf[-1:], blocks * size - n, axis=0)
        return jnp.concatenate([leaf, filling]).reshape(blocks, size, *leaf.shape[1:])

    return jax.tree.map(split, rows)


def length(vectors: Any) -> Any:
    """The norm over the last axis, without the overflow or underflow of squaring."""
    largest = abs(vectors).max(axis=-1, keepdims=True)
    largest = jax.lax.stop_gradient(largest) if isinstance(largest, jax.Array) else largest
    zero = largest == 0
    scaled = vectors / (largest + zero) + zero
    return largest[..., 0] * xp.sqrt((scaled**2).sum(axis=-1))


def unit(vectors: Any) -> Any:
    """The vectors on the last axis scaled to length 1; a zero vector stays zero."""
    size = length(vectors)[..., None]
    return vectors / (size + (size == 0))
