"""Give finished results derivatives that are worked out only when JAX asks for them."""

import operator
from collections.abc import Callable, Mapping
from itertools import compress
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxrel import options
from jaxrel.gradients.second_order import Nearby, hessian_product
from jaxrel.model.limit_state import LimitState
from jaxrel.result import Result
from jaxrel.runtime.compiling import compiled

T = TypeVar("T")
R = TypeVar("R", bound=Result)

Cost = tuple[Any, Any]
"""The calls of g that a derivative made, and how many of them were gradients."""
_FREE: Cost = (np.int32(0), np.int32(0))


class NoDerivativeError(ValueError):
    """A derivative was asked for that cannot be had."""


class Perturbation(NamedTuple):
    """A limit state, and its tangent with None for every leaf that is not being differentiated."""

    limit_state: LimitState
    tangent: Any
    calls: Any = 0
    """Those that derivatives of a lower order have made."""

    @property
    def moves(self) -> Any:
        """A tree of bools like the limit state: True for the leaves being differentiated."""
        return jax.tree.map(lambda _, t: t is not None, self.limit_state, self.tangent)


def freeze(tree: T) -> T:
    """The tree with no derivatives; under an eager ``grad`` its values are concrete."""
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if options.is_traced(leaf) else leaf, tree
    )


def tie(
    values: T,
    limit_state: LimitState,
    rule: Callable[[T, Perturbation], T],
    nearby: Nearby | None = None,
    curved: tuple[str, ...] = (),
) -> T:
    """``values``, with the tangents of their float arrays given by ``rule``.

    ``rule`` must close over no traced value: it may be called after the present trace has ended.
    The fields in ``curved`` have second derivatives too, from their gradients ``nearby``.
    """

    def at_no_cost(values: T, perturbation: Perturbation) -> tuple[T, Cost]:
        return rule(values, perturbation), _FREE

    return tie_counted(values, limit_state, at_no_cost, nearby, curved)[0]


def tie_counted(
    values: T,
    limit_state: LimitState,
    rule: Callable[[T, Perturbation], tuple[T, Cost]],
    nearby: Nearby | None = None,
    curved: tuple[str, ...] = (),
) -> tuple[T, Cost]:
    """As `tie`, for a rule that also gives its cost; that is 0 unless a derivative is taken."""
    arrays, rest = eqx.partition(values, eqx.is_array)

    @jax.custom_jvp
    def floats(arrays: Any, limit_state: LimitState) -> tuple[Any, Cost]:
        return eqx.filter(arrays, eqx.is_inexact_array), _added(_FREE, _FREE)

    def floats_jvp(primals: tuple, tangents: tuple) -> tuple:
        arrays, limit_state = freeze(primals) if nearby else _no_further(primals)
        same, earlier = floats(*primals)
        first = Perturbation(limit_state, _without_zeros(tangents[1]), earlier[0])
        moved, cost = rule(eqx.combine(arrays, rest), first)
        if nearby and options.is_traced(primals):
            moved = _bent(moved, _bends(rest, first.moves, nearby, curved)(*primals), first.tangent)
        no_tangent = np.zeros((), jax.dtypes.float0)
        return (same, _added(earlier, cost)), (moved, (no_tangent, no_tangent))

    floats.defjvp(floats_jvp, symbolic_zeros=True)
    tied, cost = floats(arrays, limit_state)
    return eqx.combine(tied, values), cost


@compiled
def _added(counts: Cost, more: Cost) -> Cost:
    return jax.tree.map(lambda a, b: jnp.asarray(a + b, int), counts, more)


def _bends(rest: Any, moves: Any, nearby: Nearby, curved: tuple[str, ...]) -> Callable[..., Any]:
    """Zeros that change as the gradients of the curved fields do, and one that must not change."""

    @jax.custom_jvp
    def zeros(arrays: Any, limit_state: LimitState) -> tuple[dict[str, Any], jax.Array]:
        leaves = jax.tree.leaves(eqx.filter(limit_state, moves))
        return {name: [*map(jnp.zeros_like, leaves)] for name in curved}, jnp.zeros(())

    def zeros_jvp(primals: tuple, tangents: tuple) -> tuple:
        arrays, limit_state = _no_further(primals)
        second = Perturbation(limit_state, _without_zeros(tangents[1]))
        either = jax.tree.map(operator.or_, moves, second.moves)
        result, (moving, fixed) = eqx.combine(arrays, rest), eqx.partition(limit_state, either)
        products, sound = hessian_product(nearby, result, moving, fixed, second.tangent)
        require(sound, "no second derivative: a rule of g or an input is right to first order only")
        wanted = [*compress(jax.tree.leaves(moves), jax.tree.leaves(either))]
        bends = {name: [*compress(jax.tree.leaves(products[name]), wanted)] for name in curved}
        anchor = jnp.array([leaf.sum() for leaf in bends[curved[0]]], float).sum()
        return zeros(*primals), (bends, _refused.bind(anchor, kinds=(((), anchor.dtype),))[0])

    zeros.defjvp(zeros_jvp, symbolic_zeros=True)
    return zeros


def _bent(moved: Any, bends: tuple[dict[str, Any], jax.Array], tangent: Any) -> Any:
    """The same tangents, as functions of the problem."""
    gradients, refusal = bends
    bent = jax.tree.map(lambda leaf: leaf * (1 + refusal.astype(leaf.dtype)), moved)
    for name, own in gradients.items():
        field = getattr(moved, name) + _contract(own, jax.tree.leaves(tangent), 1.0)
        bent = eqx.tree_at(operator.attrgetter(name), bent, field)
    return bent


def _without_zeros(tangent: Any) -> Any:
    return jax.tree.map(lambda t: None if isinstance(t, SymbolicZero) else t, tangent)


def attach(
    result: R,
    limit_state: LimitState,
    rule: Callable[[R, Perturbation], Mapping[str, Any]],
    nearby: Nearby | None = None,
    curved: tuple[str, ...] = ("log_pf",),
) -> R:
    """Make ``result`` a function of the numbers in ``limit_state``.

    ``rule`` gives the tangents of some fields, ``log_pf`` among them. The derivative of any other
    is an error where JAX allows one, and NaN elsewhere, so that it is never taken for zero.
    Under ``"cost"`` it may give its `Cost`, which the result then counts.
    """
    if not options.is_traced(limit_state):
        return result

    def every_field(result: R, perturbation: Perturbation) -> tuple[R, Cost]:
        given = dict(rule(result, perturbation))
        cost = given.pop("cost", _FREE)
        leaves, structure = jax.tree.flatten(eqx.filter(result, eqx.is_inexact_array))
        kinds = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        refused = jax.tree.unflatten(structure, _refused.bind(given["log_pf"], kinds=kinds))
        for name, tangent in given.items():
            merged = eqx.combine(tangent, getattr(refused, name))
            refused = eqx.tree_at(operator.attrgetter(name), refused, merged)
        return refused, cost

    result, cost = tie_counted(result, limit_state, every_field, nearby, curved)
    calls, gradients = _added((result.tally.calls, result.tally.gradients), cost)
    return result._replace(tally=result.tally._replace(calls=calls, gradients=gradients))


def require(holds: Any, complaint: str) -> Any:
    """1 where a derivative exists. Where not, an error; under ``jit`` or ``vmap``, NaN."""
    if options.is_traced(holds):
        return jnp.where(holds, 1.0, jnp.nan)
    if not holds:
        raise NoDerivativeError(complaint)
    return 1.0


def contract(gradient: Any, tangent: Any, factor: Any = 1.0) -> jax.Array:
    """factor · Σ gradient · tangent over the leaves of ``gradient``, which may lead with axes."""
    matching = jax.tree.map(
        lambda g, t: None if g is None else t, gradient, tangent, is_leaf=lambda leaf: leaf is None
    )
    # As plain lists, the leaves say nothing of the formula that they belong to.
    return _contract(jax.tree.leaves(gradient), jax.tree.leaves(matching), factor)


@compiled
def _contract(gradients: list[jax.Array], tangents: list[jax.Array], factor: Any) -> jax.Array:
    pairs = zip(gradients, tangents, strict=True)
    return sum(jnp.tensordot(factor * g, t, jnp.ndim(t)).astype(float) for g, t in pairs)  # type: ignore[return-value]


@jax.custom_jvp
def _no_further(tree: Any) -> Any:
    return tree


@_no_further.defjvp
def _refuse_further(primals: tuple, tangents: tuple) -> tuple:
    raise NoDerivativeError(
        "this result has no derivative of that order: take differences of its gradients with the "
        "same key, or use a quasi-Newton optimiser"
    )


# A tangent that cannot be had. Only a primitive sees whether a cotangent arrives in reverse mode,
# and so can object to the fields that were used and ignore those that were merely returned.
_refused = Primitive("no_derivative")
_refused.multiple_results = True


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


_refused.def_impl(compiled(_all_nan))
_refused.def_abstract_eval(
    lambda anchor, *, kinds: [
        jax.core.ShapedArray(anchor.shape + shape, dtype) for shape, dtype in kinds
    ]
)
mlir.register_lowering(_refused, mlir.lower_fun(_all_nan, multiple_results=True))
ad.deflinear2(_refused, _refused_transpose)
batching.primitive_batchers[_refused] = _refused_batch
