"""Find the system in a formula such as ``limit - max(abs(response))``.

A minimum or a maximum is one of its terms, and a monotone step after it can be taken on each term
instead. Carrying the terms so to the end of the traced program gives components whose least or
largest is g itself. Which way a product is monotone depends on a sign that may be random or traced.
It is guessed, and checked at every point: where the guess is wrong, each term is replaced by the
selected one. So a wrong guess loses the gain, and never changes g.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxrel.model.jax_model import JaxModel
from jaxrel.model.limit_state import LimitState
from jaxrel.options import is_traced

MOST_COMPONENTS = 10_000
_MOST_PAIRS = 64
"""A sum of two maxima has a term for each pair, so a long sum of them would double at each step."""

_LEAST, _LARGEST = -1, 1
_SYSTEMS = {_LEAST: "series", _LARGEST: "parallel"}
_SELECTS = {"min": _LEAST, "reduce_min": _LEAST, "max": _LARGEST, "reduce_max": _LARGEST}
_REARRANGES = {
    *("broadcast_in_dim", "concatenate", "convert_element_type", "copy", "dynamic_slice"),
    *("reshape", "slice", "squeeze", "stack", "transpose"),
}
_RISES = {"asinh", "atan", "cbrt", "erf", "exp", "exp2", "expm1", "logistic", "sinh", "tanh"}
_ON_POSITIVES = {"log": 1, "log1p": 1, "sqrt": 1, "square": 1, "rsqrt": -1}


class _Step(NamedTuple):
    """An equation whose result is the least or the largest of several terms."""

    equation: int
    side: int
    opened: tuple[tuple[int, int], ...]
    """The position and side of each operand that comes as terms."""
    terms: int


class _Components(JaxModel):
    """A traced ``g`` that returns the terms of its outermost minimum or maximum."""

    steps: tuple[_Step, ...] = eqx.field(static=True)

    @property
    def n_components(self) -> int:
        return self.steps[-1].terms

    @property
    def recognised(self) -> str:
        return f"{_SYSTEMS[self.steps[-1].side]} system of {self.n_components:,} components"

    @property
    def footprint(self) -> int:
        equations = self.function.program.flat.eqns
        sizes = (step.terms * equations[step.equation].outvars[0].aval.size for step in self.steps)
        return max(self.function.footprint, *sizes)

    def at(self, x: Any) -> jax.Array:
        jaxpr = self.function.program.flat
        equations = [jaxpr.eqns[step.equation] for step in self.steps]
        wanted = [*(atom for equation in equations for atom in equation.invars), *jaxpr.outvars]
        values = iter(self.function.intermediates(wanted, x))
        terms: dict[tuple[Any, int], jax.Array] = {}
        for step, equation in zip(self.steps, equations, strict=True):
            whole = [jnp.asarray(next(values), atom.aval.dtype) for atom in equation.invars]
            opened = {(i, side): terms[equation.invars[i], side] for i, side in step.opened}
            terms[equation.outvars[0], step.side] = _carry(equation, step, whole, opened)
        side, g = self.steps[-1].side, jax.lax.stop_gradient(next(values))
        return _pinned(side, terms[jaxpr.outvars[0], side].reshape(-1), g)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _pinned(side: int, terms: jax.Array, g: jax.Array) -> jax.Array:
    """The terms, with g's own digits in the selected one: a g of exactly 0 must still fail."""
    # Infinities can cancel in a term that g does not select.
    terms = side * jnp.where(jnp.isnan(terms), g, terms)
    return jnp.where((terms >= terms.max()) | (terms > side * g), g, side * terms)


_pinned.defjvp(lambda side, primals, tangents: (_pinned(side, *primals), tangents[0]))


def recognise(limit_state: LimitState) -> LimitState:
    """The same G as a series or parallel system, if its formula is one; else ``limit_state``."""
    model = limit_state.model
    if limit_state.system is not None or type(model) is not JaxModel or not model.may_recognise:
        return limit_state
    jaxpr = model.function.program.flat
    if not any(equation.primitive.name in (*_SELECTS, "abs") for equation in jaxpr.eqns):
        return limit_state
    steps = _plan(jaxpr, model.function.numbers)
    for side, system in _SYSTEMS.items():
        if needed := _leading_to(jaxpr, steps, side):
            components = _Components(model.function, True, needed)
            return dataclasses.replace(limit_state, model=components, system=system)
    return limit_state


def _plan(jaxpr: Any, numbers: list[Any]) -> dict[tuple[Any, int], _Step]:
    """The best way to open each variable from each side. ``numbers`` are the first arguments."""
    steps: dict[tuple[Any, int], _Step] = {}
    known, random = dict(zip(jaxpr.invars, numbers, strict=False)), {*jaxpr.invars[len(numbers) :]}

    def sign(atom: Any) -> int:
        value = atom.val if isinstance(atom, core.Literal) else known.get(atom, 1)
        return -1 if not is_traced(value) and np.all(np.asarray(value) < 0) else 1

    for index, equation in enumerate(jaxpr.eqns):
        name, outputs = equation.primitive.name, equation.outvars
        operands = [atom if isinstance(atom, core.Var) else None for atom in equation.invars]
        varies = [atom in random for atom in operands]
        random.update(outputs if any(varies) else ())
        if len(outputs) != 1 or not jnp.issubdtype(outputs[0].aval.dtype, jnp.floating):
            continue
        if name in {"mul", "div", "neg", "broadcast_in_dim", "convert_element_type"}:
            known[outputs[0]] = math.prod(map(sign, equation.invars)) * (-1 if name == "neg" else 1)
        for side in _SYSTEMS if any(varies) else ():
            counts = {
                (i, own): steps[atom, own].terms
                for i, atom in enumerate(operands)
                for own in _SYSTEMS
                if (atom, own) in steps
            }
            ways = _ways(equation, side, counts, varies, sign)
            ways = [way for way in ways if 1 < way[0] <= MOST_COMPONENTS]
            if ways:
                count, opened = max(ways, key=lambda way: way[0])
                opened = tuple(operand for operand in opened if operand in counts)
                steps[outputs[0], side] = _Step(index, side, opened, count)
    return steps


def _ways(equation: Any, side: int, counts: dict, varies: list[bool], sign: Any) -> list[tuple]:
    """Each way to open an equation: the number of terms, and the operands with their sides."""
    name, operands = equation.primitive.name, equation.invars
    alike = [(i, side) for i in range(len(operands))]

    def each(*opened: tuple[int, int]) -> list[int]:
        return [counts.get(operand, 1) for operand in opened]

    def through(*opened: tuple[int, int]) -> list[tuple]:
        return [(*each(operand), [operand]) for operand in opened]

    if name == "abs" and side == _LARGEST and operands[0].aval.dtype.kind != "c":
        both = [(0, side), (0, -side)]
        return [(sum(each(*both)), both)]
    if name.startswith("reduce_") and _SELECTS.get(name) == side:
        reduced = math.prod(operands[0].aval.shape[axis] for axis in equation.params["axes"])
        return [(reduced * each(*alike)[0], alike), (reduced, [])]
    if name in ("min", "max"):
        # A bound by a constant makes no system on its own.
        if _SELECTS[name] == side and (all(varies) or max(each(*alike)) > 1):
            return [(sum(each(*alike)), alike)]
        return [] if all(varies) else through(*alike)
    if name in ("add", "sub"):
        both = [(0, side), (1, side if name == "add" else -side)]
        pairs = math.prod(each(*both))
        return [(pairs, both)] if pairs <= _MOST_PAIRS else through(*both)
    if name in ("mul", "div"):
        second = side * sign(operands[0]) * (1 if name == "mul" else -1)
        return through((0, side * sign(operands[1])), (1, second))
    if name in _REARRANGES or name in _RISES:
        return [(max(each(*alike)), alike)]
    if name == "pow":
        return through((0, side * sign(operands[1])))
    if name == "integer_pow":
        return through((0, side if equation.params["y"] > 0 else -side))
    direction = -1 if name == "neg" else _ON_POSITIVES.get(name)
    return through((0, side * direction)) if direction else []


def _leading_to(jaxpr: core.Jaxpr, steps: dict, side: int) -> tuple[_Step, ...]:
    """The steps that open the program's result from one side, in order."""
    result = jaxpr.outvars[0]
    wanted, needed = {(result, side)} if isinstance(result, core.Var) else set(), []
    for key, step in reversed(steps.items()):
        if key in wanted:
            needed.append(step)
            wanted |= {(jaxpr.eqns[step.equation].invars[i], own) for i, own in step.opened}
    return tuple(needed[::-1])


def _carry(equation: Any, step: _Step, whole: list[jax.Array], opened: dict) -> jax.Array:
    """The terms of an equation's result, on a first axis, from those of its operands."""
    name, side, shape = equation.primitive.name, step.side, equation.outvars[0].aval.shape
    apply = functools.partial(equation.primitive.bind, **equation.params)

    def terms(position: int, side: int) -> jax.Array:
        return opened.get((position, side), whole[position][None])

    if name == "abs":
        return jnp.concatenate([terms(0, side), -terms(0, -side)])
    if name.startswith("reduce_"):
        axes = [axis + 1 for axis in equation.params["axes"]]
        return jnp.moveaxis(terms(0, side), axes, range(1, len(axes) + 1)).reshape(-1, *shape)
    if _SELECTS.get(name) == side:
        spread = jax.vmap(lambda term: jnp.broadcast_to(term, shape))
        return jnp.concatenate([spread(terms(0, side)), spread(terms(1, side))])

    rows = {position: own for (position, _), own in opened.items()}
    if name in ("add", "sub") and len(rows) == 2:
        rows[0] = jnp.repeat(rows[0], len(rows[1]), axis=0)
    if name in ("mul", "div", "pow", "integer_pow") or name in _ON_POSITIVES:
        ((position, own_side),) = opened
        rows[position] = _guarded(equation, whole, position, rows[position], own_side, side)
    # An operand with fewer terms than another repeats them.
    rows = {i: jnp.resize(own, (step.terms, *own.shape[1:])) for i, own in rows.items()}
    return jax.vmap(lambda row: apply(*(row.get(i, all_) for i, all_ in enumerate(whole))))(rows)


def _guarded(
    equation: Any, whole: list[jax.Array], position: int, terms: jax.Array, own: int, side: int
) -> jax.Array:
    """Terms with the same least or largest, on which the equation is monotone as was planned."""
    name, exponent = equation.primitive.name, equation.params.get("y", 0)
    # JAX's derivative of a maximum tests equality, and is NaN if XLA rounds its sides apart.
    selected = jnp.take_along_axis(terms, jnp.argmax(own * terms, axis=0, keepdims=True), 0)[0]
    divides = name == "div" and position == 1
    holds: Any = True
    if len(whole) == 2:
        holds = own * side * (-1 if divides else 1) * whole[1 - position] > 0
    if divides or not (name in ("mul", "div") or (exponent > 0 and exponent % 2)):
        holds &= selected > 0
        # Any positive number well under the largest term stands for one outside the domain.
        terms = jnp.where(terms > 0, terms, selected / 1024)
    return jax.vmap(lambda term: jnp.where(holds, term, selected))(terms)
