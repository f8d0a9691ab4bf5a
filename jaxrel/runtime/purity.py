"""Refuse a function that tracing would turn into another one.

JAX runs a function once, on stand-ins for its arguments. A ``try`` that catches what a stand-in
cannot do then takes its fallback for every point, and a draw from NumPy is frozen into a constant.
"""

import contextlib
import pickle
import random
import sys
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxrel.options import is_traced
from jaxrel.runtime.closures import held_values, is_users

# What a function computes with NumPy beforehand may be summed in another order each time.
_ROUNDING = 1e-9
_GENERATORS = np.random.Generator, np.random.RandomState, random.Random


class ImpureError(TypeError):
    """The traced program would not be the user's function."""


def check_pure(
    name: str, function: Any, traced: core.ClosedJaxpr, trace_again: Callable[[], core.ClosedJaxpr]
) -> None:
    """Trace a second time, watching for a caught error, a random draw or another program."""
    generators = [
        held.value for held in held_values(function) if isinstance(held.value, _GENERATORS)
    ]
    before = _random_state(generators)
    with _errors_of_tracing() as caught:
        again = trace_again()
    if caught:
        raise ImpureError(
            f"{name} catches an error that JAX raised in tracing it ({caught[0]}), so the fallback "
            "would stand for every point. Write that line with jax.numpy and jnp.where, with no "
            "try; or, for a limit state, wrap it as jaxrel.BlackBox(g)"
        )
    if _random_state(generators) != before or not _same(traced, again):
        raise ImpureError(
            f"{name} draws random numbers, or changes from call to call, and JAX would keep one "
            "call's numbers for every point. Make the noise one of the inputs; or, for a limit "
            "state, wrap it as jaxrel.BlackBox(g)"
        )


@contextlib.contextmanager
def _errors_of_tracing() -> Iterator[list[str]]:
    """Where such an error reaches the user's code. Libraries catch theirs on purpose."""
    places: list[str] = []

    def on_exception(frame: types.FrameType, event: str, details: Any) -> Any:
        if event == "exception" and _is_of_tracing(details[1]):
            places.append(f"{frame.f_code.co_filename}, line {frame.f_lineno}")
        return on_exception

    def on_call(frame: types.FrameType, *_: Any) -> Any:
        frame.f_trace_lines = False
        return on_exception if is_users(frame.f_code.co_filename) else None

    previous = sys.gettrace()
    sys.settrace(on_call)
    try:
        yield places
    finally:
        sys.settrace(previous)


def _is_of_tracing(error: BaseException | None) -> bool:
    """JAX's own errors; and those of Python, NumPy or SciPy that a tracer is the cause of."""
    while error is not None:
        if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            return True
        words = str(error)
        if isinstance(error, TypeError) and ("Tracer" in words or "JAX array" in words):
            return True
        error = error.__cause__ or error.__context__
    return False


def _random_state(generators: list[Any]) -> bytes:
    # Other threads, such as Dask's, draw from Python's own generator at any time.
    python = random.getstate() if threading.active_count() == 1 else None
    seeded = [own for own in generators if not isinstance(own, random.SystemRandom)]
    return pickle.dumps((np.random.get_state(), python, seeded))


def _same(one: core.ClosedJaxpr, other: core.ClosedJaxpr) -> bool:
    ours, theirs = list(_contents(one)), list(_contents(other))
    return len(ours) == len(theirs) and all(map(_equal, ours, theirs))


def _contents(program: Any) -> Iterator[Any]:
    """Its operations and its numbers. A callback or a derivative rule is new in every trace."""
    for constant in getattr(program, "consts", ()):
        if not is_traced(constant) and isinstance(getattr(constant, "dtype", None), np.dtype):
            yield constant
    for equation in getattr(program, "jaxpr", program).eqns:
        yield equation.primitive.name
        yield from (atom.val for atom in equation.invars if isinstance(atom, core.Literal))
        for inner in jax.tree.leaves(equation.params):
            if isinstance(inner, core.Jaxpr | core.ClosedJaxpr):
                yield from _contents(inner)


def _equal(one: Any, other: Any) -> bool:
    if one is other:
        return True
    if isinstance(one, str) or isinstance(other, str):
        return str(one) == str(other)
    if np.shape(one) != np.shape(other):
        return False
    return bool(np.allclose(one, other, _ROUNDING, 0.0, equal_nan=True))
