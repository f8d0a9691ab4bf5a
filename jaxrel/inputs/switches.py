"""Which numbers of a traced function can move its result in a way that JAX sees no slope in."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxrel.runtime.modules import replace
from jaxrel.runtime.tracing import TracedFunction

# From reals to reals, with steps or with no derivative. Any that gives no real is one too.
_SWITCHES = frozenset({"floor", "ceil", "round", "sign", "rem", "stop_gradient"})
_FORMULAS_REMEMBERED = 32


def leaves_switching(function: TracedFunction) -> TracedFunction:
    """A tree of bools: whether each leaf reaches the result through a comparison or a rounding."""
    jaxpr = function.program.flat
    needed = {id(variable) for variable in jaxpr.outvars}
    switching: set[int] = set()
    for equation in reversed(jaxpr.eqns):
        results = {id(variable) for variable in equation.outvars}
        if results & needed:
            needed.update(map(id, equation.invars))
            if results & switching or _switches(equation):
                switching.update(map(id, equation.invars))
    flags = [id(variable) in switching for variable in jaxpr.invars]
    # A literal is a known number, and so is never differentiated.
    return replace(function, closed_over=flags[: len(function.closed_over)], literals=False)


def may_hide_slopes(function: TracedFunction) -> bool:
    """Whether it holds a comparison, a rounding or a derivative rule, which could mislead JAX."""
    return _holds_switch_or_rule(function.program.jaxpr)


@functools.lru_cache(maxsize=_FORMULAS_REMEMBERED)
def _holds_switch_or_rule(jaxpr: core.Jaxpr) -> bool:
    return any(
        equation.primitive.name.startswith(("custom_jvp", "custom_vjp"))
        or any(map(_holds_switch_or_rule, core.jaxprs_in_params(equation.params)))
        or _switches(equation)
        for equation in jaxpr.eqns
    )


def _switches(equation: Any) -> bool:
    """A function with a derivative rule of its own is taken at its word."""
    name = equation.primitive.name
    if name.startswith("custom_"):
        return False
    if inner := list(core.jaxprs_in_params(equation.params)):
        return any(_switches(own) for jaxpr in inner for own in jaxpr.eqns)
    gives_real = any(map(_is_real, equation.outvars))
    return name in _SWITCHES or (any(map(_is_real, equation.invars)) and not gives_real)


def _is_real(variable: Any) -> bool:
    return jax.dtypes.issubdtype(variable.aval.dtype, jnp.floating)
