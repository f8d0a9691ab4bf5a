"""Give finished results derivatives that are worked out only when JAX asks for them."""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxrel import options
from jaxrel.model.limit_state import LimitState
from jaxrel.result import Result

T = TypeVar("T")
R = TypeVar("R", bound=Result)


class NoDerivativeError(ValueError):
    """A derivative was asked for that cannot be had."""


class Perturbation(NamedTuple):
    """A limit state, and its tangent with None for every leaf that is not being differentiated."""

    limit_state: LimitState
    tangent: Any

    @property
    def moves(self) -> Any:
        """A tree of bools like the limit state: True for the leaves being differentiated."""
        return jax.tree.map(lambda _, t: t is not None, self.limit_state, self.tangent)


def tie(values: T, limit_state: LimitState, rule: Callable[[T, Perturbation], T]) -> T:
    """``values``, with the tangents of their float arrays given by ``rule``.

    ``rule`` must close over no traced value: it may be called after the present trace has ended.
    """
    arrays, rest = eqx.partition(values, eqx.is_array)

    @jax.custom_jvp
    def floats(arrays: Any, limit_state: LimitState) -> Any:
        return eqx.filter(arrays, eqx.is_inexact_array)

    def floats_jvp(primals: tuple, tangents: tuple) -> tuple:
        arrays, limit_state = _first_order_only(primals)
        tangent = jax.tree.map(lambda t: None if isinstance(t, SymbolicZero) else t, tangents[1])
        moved = rule(eqx.combine(arrays, rest), Perturbation(limit_state, tangent))
        return eqx.filter(arrays, eqx.is_inexact_array), moved

    floats.defjvp(floats_jvp, symbolic_zeros=True)
    return eqx.combine(floats(arrays, limit_state), values)


def attach(
    result: R, limit_state: LimitState, rule: Callable[[R, Perturbation], Mapping[str, Any]]
) -> R:
    """Make ``result`` a function of the numbers in ``limit_state``.

    ``rule`` gives the tangents of some fields, ``log_pf`` among them. The derivative of any other
    is an error where JAX allows one, and NaN elsewhere, so that it is never taken for zero.
    """
    if not options.is_traced(limit_state):
        return result

    def every_field(result: R, perturbation: Perturbation) -> R:
        given = rule(result, perturbation)
        leaves, structure = jax.tree.flatten(eqx.filter(result, eqx.is_inexact_array))
        kinds = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        refused = jax.tree.unflatten(structure, _refused.bind(given["log_pf"], kinds=kinds))
        for name, tangent in given.items():
            merged = eqx.combine(tangent, getattr(refused, name))
            refused = eqx.tree_at(operator.attrgetter(name), refused, merged)
        return refused

    return tie(result, limit_state, every_field)


def require(holds: jax.Array, complaint: str) -> jax.Array:
    """1 where a derivative exists. Where not, an error; under ``jit`` or ``vmap``, NaN."""
    if not options.is_traced(holds) and not holds:
        raise NoDerivativeError(complaint)
    return jnp.where(holds, 1.0, jnp.nan)


def contract(gradient: Any, tangent: Any) -> jax.Array:
    """Σ gradient · tangent over the leaves that ``gradient`` has; it may have leading axes."""
    terms = jax.tree.map(
        lambda g, t: None if g is None else jnp.tensordot(g, t, jnp.ndim(t)).astype(float),
        gradient,
        tangent,
        is_leaf=lambda leaf: leaf is None,
    )
    return jax.tree.reduce(operator.add, terms)


@jax.custom_jvp
def _first_order_only(tree: Any) -> Any:
    return tree


@_first_order_only.defjvp
def _second_order(primals: tuple, tangents: tuple) -> tuple:
    raise NoDerivativeError(
        "a failure probability has first derivatives only: for curvature, take differences of "
        "gradients with the same key, or use a quasi-Newton optimiser"
    )


# A tangent that cannot be had. Only a primitive sees whether a cotangent arrives in reverse mode,
# and so can object to the fields that were used and ignore those that were merely returned.
_refused = Primitive("no_derivative")
_refused.multiple_results = True


@functools.partial(jax.jit, static_argnames="kinds")
def _all_nan(anchor: jax.Array, *, kinds: tuple) -> list[jax.Array]:
    return [jnp.full(jnp.shape(anchor) + shape, jnp.nan, dtype) for shape, dtype in kinds]


def _refused_transpose(cotangents: list, anchor: Any, *, kinds: tuple) -> list:
    batch = anchor.aval.shape
    arrived = [ct for ct in cotangents if not isinstance(ct, ad.Zero) and ct.size]
    if not arrived:
        return [None]
    used = jnp.stack([(ct != 0).reshape(*batch, -1).any(axis=-1) for ct in arrived]).any(axis=0)
    if not options.is_traced(used) and used.any():
        raise NoDerivativeError(
            "this part of a result has no derivative: pf, log_pf and beta have one, and so has a "
            "design point found with exact gradients. Wrap the rest in jax.lax.stop_gradient"
        )
    return [jnp.where(used, jnp.nan, 0.0).astype(anchor.aval.dtype)]


def _refused_batch(arguments: tuple, axes: tuple, *, kinds: tuple) -> tuple:
    return _refused.bind(jnp.moveaxis(arguments[0], axes[0], 0), kinds=kinds), [0] * len(kinds)


_refused.def_impl(_all_nan)
_refused.def_abstract_eval(
    lambda anchor, *, kinds: [
        jax.core.ShapedArray(anchor.shape + shape, dtype) for shape, dtype in kinds
    ]
)
mlir.register_lowering(_refused, mlir.lower_fun(_all_nan, multiple_results=True))
ad.deflinear2(_refused, _refused_transpose)
batching.primitive_batchers[_refused] = _refused_batch
