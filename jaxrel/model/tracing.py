"""Turn a Python function into a program and its numbers.

Users build a new closure for every design, and JAX's own cache goes by a function's identity. It
would compile each closure afresh, and would miss a change to a value that an old one refers to.
Here the function is traced at every analysis, the numbers it closes over become arrays, and what
remains compares by structure. The same formula with other numbers therefore compiles nothing, and
every such number can be differentiated.
"""

import weakref
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

_nested_fingerprints: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


class _Program:
    """A jaxpr that equals any other of the same structure."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self.jaxpr = jaxpr
        self._fingerprint = _structure(jaxpr)
        self._hash = hash(self._fingerprint)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._fingerprint == other._fingerprint


class TracedFunction(eqx.Module):
    """A function of one pytree, whose leaves are the numbers that it closed over."""

    closed_over: list[Any]
    literals: np.ndarray | jax.Array
    program: _Program = eqx.field(static=True)

    def __call__(self, x: Any) -> jax.Array:
        scalars = [self.literals[i] for i in range(len(self.literals))]
        arguments = [*self.closed_over, *scalars, *jax.tree.leaves(x)]
        return jax.core.eval_jaxpr(self.program.jaxpr, [], *arguments)[0]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the result."""
        return self.program.jaxpr.outvars[0].aval.shape  # type: ignore[attr-defined]

    @property
    def footprint(self) -> int:
        """The number of elements in the largest array that one call computes."""
        return _largest_array(self.program.jaxpr)


def trace(function: Callable[[Any], jax.Array], example: Any) -> TracedFunction:
    """Trace ``function``, which returns one array, on an argument shaped like ``example``."""
    closed = jax.make_jaxpr(function)(example)
    jaxpr, real = closed.jaxpr, jnp.result_type(float)
    slots, literals = [], []

    def lift(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, core.Literal) or aval.dtype != real or aval.shape:
            return atom
        slots.append(core.Var(atom.aval))
        literals.append(atom.val)
        return slots[-1]

    equations = []
    for equation in jaxpr.eqns:
        # A fixed exponent stays fixed, so that the compiler can still turn x**2.0 into a product.
        kept = 1 if equation.primitive.name == "pow" else len(equation.invars)
        operands = [*map(lift, equation.invars[:kept]), *equation.invars[kept:]]
        equations.append(equation.replace(invars=operands))
    opened = jaxpr.replace(
        constvars=[], invars=[*jaxpr.constvars, *slots, *jaxpr.invars], eqns=equations
    )
    return TracedFunction(list(closed.consts), np.array(literals, real), _Program(opened))


def _structure(jaxpr: core.Jaxpr) -> Hashable:
    position: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return _describe(np.asarray(atom.val))
        return position.setdefault(atom, len(position))

    inputs = tuple((name(v), v.aval) for v in (*jaxpr.constvars, *jaxpr.invars))
    equations = tuple(
        (e.primitive, tuple(map(name, (*e.invars, *e.outvars))), _settings(e.params))
        for e in jaxpr.eqns
    )
    return inputs, equations, tuple(map(name, jaxpr.outvars))


def _settings(params: dict[str, Any]) -> Hashable:
    """An equation's parameters, without the derivative rule that each trace makes anew.

    A rule is fixed by the function that it differentiates, whose jaxpr is kept. A rule that may
    close over arrays is kept too, by identity: that compiles again rather than reuse stale values.
    """
    has_plain_rule = "call_jaxpr" in params and params.get("num_consts") == 0
    return tuple(
        (name, _describe(value))
        for name, value in params.items()
        if not (has_plain_rule and name in ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"))
    )


class _Identity:
    """Makes an unhashable object a key, and keeps it alive so that its address is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def _describe(value: Any) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        if value not in _nested_fingerprints:
            consts = tuple(map(_describe, getattr(value, "consts", ())))
            jaxpr: Any = getattr(value, "jaxpr", value)
            _nested_fingerprints[value] = (_structure(jaxpr), consts)
        return _nested_fingerprints[value]
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value


def _largest_array(jaxpr: core.Jaxpr) -> int:
    own = (getattr(v.aval, "size", 1) for equation in jaxpr.eqns for v in equation.outvars)
    return max((1, *own, *map(_largest_array, core.subjaxprs(jaxpr))))
