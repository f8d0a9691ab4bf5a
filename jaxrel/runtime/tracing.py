"""Turn a user's function into a program and its numbers.

Users build a new closure for every design, and JAX's own cache goes by a function's identity. It
would compile each closure afresh, and would miss a change to a value that an old one refers to.
Here the function is traced at every analysis, the numbers it closes over become arrays, and what
remains compares by structure. The same formula with other numbers therefore compiles nothing, and
every such number can be differentiated.
"""

import contextlib
import functools
import itertools
import os
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxrel.options import is_traced
from jaxrel.runtime.modules import Module
from jaxrel.runtime.purity import check_pure

# JAX makes these parameters of a custom derivative anew in every trace.
_RULE_PARAMETERS = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")
_JAX_SOURCE = os.path.dirname(jax.__file__) + os.sep
# Made at import, since making it costs every jitted function in the process one new trace.
_epoch = jax.make_user_context(None)
_epochs = itertools.count()
_nested_fingerprints: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()
_trusted: weakref.WeakSet[Any] = weakref.WeakSet()
_programs: weakref.WeakValueDictionary[Hashable, "_Program"] = weakref.WeakValueDictionary()


class _Program:
    """A jaxpr. There is one for each structure in use, so two compare by identity."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self.jaxpr = jaxpr
        self.last_pure: tuple[Any, bytes] | None = None
        equations = list(_all_equations(jaxpr))
        arrays = [*jaxpr.invars, *(v for equation in equations for v in equation.outvars)]
        self.footprint = max([1, *(getattr(v.aval, "size", 1) for v in arrays)])
        self.vectorises = not any(
            equation.params.get("ordered") or equation.params.get("vmap_method", "") is None
            for equation in equations
            if "callback" in equation.primitive.name
        )

    @functools.cached_property
    def flat(self) -> Any:
        """The jaxpr with the equations of each inner ``jit`` in its place."""
        equations: list[Any] = []
        results = _inline(self.jaxpr, self.jaxpr.invars, equations)
        return self.jaxpr.replace(eqns=equations, outvars=results)

    def __reduce__(self) -> NoReturn:
        raise TypeError("a traced function cannot be pickled")


class TracedFunction(Module):
    """A function that returns one array, whose leaves are the numbers that it closed over."""

    closed_over: list[Any]
    literals: np.ndarray | jax.Array
    program: _Program = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> jax.Array:
        return self.outputs(*arguments)[0]

    def outputs(self, *arguments: Any) -> list[jax.Array]:
        """Every array, for a function that returns several."""
        operands = [*self.numbers, *jax.tree.leaves(arguments)]
        return jax.core.eval_jaxpr(self.program.jaxpr, [], *operands)

    def intermediates(self, wanted: list[Any], *arguments: Any) -> list[Any]:
        """The values of some variables of ``program.flat``."""
        jaxpr = self.program.flat.replace(outvars=wanted)
        return jax.core.eval_jaxpr(jaxpr, [], *self.numbers, *jax.tree.leaves(arguments))

    @property
    def numbers(self) -> list[Any]:
        """The program's first operands."""
        return [*self.closed_over, *(self.literals[i] for i in range(len(self.literals)))]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the result."""
        return self.program.jaxpr.outvars[0].aval.shape  # type: ignore[attr-defined]

    @property
    def footprint(self) -> int:
        """The number of elements in the largest array of one call."""
        return self.program.footprint


def trusted(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a limit state of jaxrel's own, whose inner steps read no global and can be reused."""
    _trusted.add(function)
    return function


def trace(
    function: Callable[..., Any],
    *examples: Any,
    slopes: bool = True,
    wraps: tuple[str, Any] | None = None,
) -> TracedFunction:
    """Trace ``function`` on arguments shaped like ``examples``.

    Without ``slopes`` the caller promises to take no derivative in the arguments, which spares
    comparing custom derivative rules. ``wraps`` is the name of the user's function that it calls,
    and that function, which is refused unless it is pure.
    """

    def to_jaxpr() -> core.ClosedJaxpr:
        return jax.make_jaxpr(lambda *x: function(*x))(*examples)

    closed = to_jaxpr()
    is_trusted = wraps is not None and any(wraps[1] is own for own in _trusted)
    if not is_trusted and any(map(_holds_users_code, _all_equations(closed.jaxpr))):
        to_jaxpr = functools.partial(_traced_afresh, to_jaxpr)
        closed = to_jaxpr()
    jaxpr, literals = _lift_literals(closed.jaxpr)
    rules = _rules(jaxpr) if slopes or is_traced(closed.consts) else None
    fingerprint = (_structure(jaxpr), rules if _users_rules(jaxpr) else None)
    program = _programs.get(fingerprint) or _programs.setdefault(fingerprint, _Program(jaxpr))
    if wraps is not None and not is_trusted:
        # The same code with the same numbers as last time has shown itself pure.
        code = getattr(wraps[1], "__code__", type(wraps[1]))
        if program.last_pure != (seen := (code, literals.tobytes())):
            check_pure(*wraps, closed, to_jaxpr)
            program.last_pure = seen
    return TracedFunction(list(closed.consts), literals, program)


def _traced_afresh(to_jaxpr: Callable[[], core.ClosedJaxpr]) -> core.ClosedJaxpr:
    with _afresh():
        return to_jaxpr()


def _lift_literals(jaxpr: core.Jaxpr) -> tuple[core.Jaxpr, np.ndarray]:
    """The jaxpr with its constants and real literals as its first arguments, and the literals."""
    real, slots, literals = jnp.result_type(float), [], []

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
    arguments = [*jaxpr.constvars, *slots, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=arguments, eqns=equations), np.array(literals, real)


def _inline(jaxpr: core.Jaxpr, operands: list[Any], equations: list[Any]) -> list[Any]:
    """Add its equations under new names, since one jaxpr can be called twice; give its results."""
    names = dict(zip(jaxpr.invars, operands, strict=True))

    def renamed(atoms: list[Any]) -> list[Any]:
        return [atom if isinstance(atom, core.Literal) else names[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        inner: Any = equation.params.get("jaxpr")
        given = renamed(equation.invars)
        if equation.primitive.name == "jit" and not inner.consts and not equation.effects:
            results = _inline(inner.jaxpr, given, equations)
        else:
            results = [core.Var(result.aval) for result in equation.outvars]
            equations.append(equation.replace(invars=given, outvars=results))
        names.update(zip(equation.outvars, results, strict=True))
    return renamed(jaxpr.outvars)


def _afresh() -> contextlib.AbstractContextManager:
    """A context in which JAX reuses no earlier trace of an inner ``jit`` or of a loop's body."""
    return _epoch(next(_epochs))


def _all_equations(jaxpr: core.Jaxpr) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _all_equations(inner)


def _holds_users_code(equation: Any) -> bool:
    """Whether it calls a function that JAX may have traced before, and that is not JAX's own."""
    sources = (inner.debug_info.func_src_info for inner in core.jaxprs_in_params(equation.params))
    return any(_JAX_SOURCE not in (source or "") for source in sources)


def _users_rules(jaxpr: core.Jaxpr) -> set[str]:
    """Where the functions were defined that have a custom derivative, other than JAX's own."""
    return {
        str(equation.params["call_jaxpr"].jaxpr.debug_info.func_src_info)
        for equation in _all_equations(jaxpr)
        if equation.params.keys() & _RULE_PARAMETERS
        and "call_jaxpr" in equation.params
        and _holds_users_code(equation)
    }


def _rules(jaxpr: core.Jaxpr, known: frozenset[str] = frozenset(), order: int = 1) -> Hashable:
    """What custom rules make of the first derivative, and of the second if they call others."""
    rules = _users_rules(jaxpr)
    if order > 2 or rules <= known:
        return None
    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in jaxpr.invars]  # type: ignore[attr-defined]
    real = [jnp.issubdtype(shape.dtype, jnp.inexact) for shape in shapes]

    def derivative(mode: str, *arguments: Any) -> Any:
        moving, fixed = eqx.partition(list(arguments), real)

        def outputs(moving: list[Any]) -> Any:
            values = jax.core.eval_jaxpr(jaxpr, [], *eqx.combine(moving, fixed))
            return eqx.filter(values, eqx.is_inexact_array)

        if mode == "forward":
            return jax.jvp(outputs, (moving,), (moving,))
        values, pull_back = jax.vjp(outputs, moving)
        return pull_back(values)

    for mode in ("reverse", "forward"):
        # A mode that g lacks raises here, and again for any method that needs it.
        with contextlib.suppress(Exception), _afresh():
            closed = jax.make_jaxpr(functools.partial(derivative, mode))(*shapes)
            opened = _lift_literals(closed.jaxpr)[0]
            return _describe(closed), _rules(opened, known | rules, order + 1)
    # Rules that cannot be compared are taken to differ.
    return object() if order == 1 else None


def _structure(jaxpr: core.Jaxpr) -> Hashable:
    position: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return _describe(np.asarray(atom.val))
        return position.setdefault(atom, len(position))

    def settings(params: dict[str, Any]) -> Hashable:
        return tuple((k, _describe(v)) for k, v in params.items() if k not in _RULE_PARAMETERS)

    inputs = tuple((name(v), v.aval) for v in (*jaxpr.constvars, *jaxpr.invars))
    equations = tuple(
        (e.primitive, tuple(map(name, (*e.invars, *e.outvars))), settings(e.params))
        for e in jaxpr.eqns
    )
    return inputs, equations, tuple(map(name, jaxpr.outvars))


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
    is_numbers = eqx.is_array(value) and isinstance(value.dtype, np.dtype)
    if is_numbers and not is_traced(value):
        return value.dtype, value.shape, np.asarray(value).tobytes()
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value
