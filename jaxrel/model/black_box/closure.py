"""The numbers that a function holds besides its arguments.

A loop over designs often builds ``lambda x: solve(x, area)``. The points are the same for every
area, so a store that went by points alone would answer each design with the first one's runs.
"""

import dataclasses
import dis
import functools
import itertools
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

_DEPTH = 4
_ITEMS = 1000


class Held(NamedTuple):
    """Numbers by name."""

    fixed: dict[str, Any]
    """Floats bound to the function, which are part of a run's identity."""
    doubtful: dict[str, Any]
    """Integers, globals, attributes and large arrays, which may be settings or scratch space."""


def held_numbers(fn: Any) -> Held:
    """What ``fn`` closes over, leaving out the counters that it writes to."""
    held = Held({}, {})
    for name, value, fixed in _walk("", fn, True, frozenset(), _DEPTH):
        if isinstance(value, jax.core.Tracer):
            raise TypeError(
                f"the BlackBox's fn closes over {name}, which is traced by jit, vmap or grad, and "
                "JAX cannot follow a value into a black box. Pass it as Problem(params=); for a "
                "derivative, make it a parameter of an input's distribution"
            )
        array = np.asarray(value)
        if array.dtype.kind in "iuf" and fixed is not None:
            identifies = fixed and array.dtype.kind == "f" and array.size <= _ITEMS
            (held.fixed if identifies else held.doubtful)[name] = array
    return held


def _walk(
    name: str, value: Any, fixed: bool | None, written: frozenset[Any], depth: int
) -> Iterator[tuple[str, Any, bool | None]]:
    """``fixed`` is None inside a list, which is as likely a log, and is searched for tracers."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended):
        return
    if isinstance(value, int | float | np.number | np.ndarray | jax.Array):
        yield name, value, fixed
    elif depth > 0:
        written |= _written_by(value)
        for part, item, keeps in itertools.islice(_parts(value), _ITEMS):
            if part not in written:
                path = f"{name}.{part}".strip(".")
                inner = None if fixed is None or keeps is None else fixed and keeps
                yield from _walk(path, item, inner, written, depth - bool(part != ""))


def _parts(value: Any) -> Iterator[tuple[Any, Any, bool | None]]:
    if isinstance(value, types.FunctionType):
        yield from _variables(value)
    elif isinstance(value, types.MethodType):
        yield from (("", value.__func__, True), ("self", value.__self__, True))
    elif isinstance(value, functools.partial):
        yield from (("", value.func, True), ("args", value.args, True), ("", value.keywords, True))
    elif isinstance(value, tuple | list):
        keeps = True if isinstance(value, tuple) else None
        yield from ((str(i), item, keeps) for i, item in enumerate(value))
    elif isinstance(value, dict):
        yield from ((k, item, True if isinstance(k, str) else None) for k, item in [*value.items()])
    elif hasattr(value, "__dict__") and not isinstance(value, type | types.ModuleType):
        frozen = dataclasses.is_dataclass(value) and value.__dataclass_params__.frozen  # type: ignore[union-attr]
        public = [(k, item) for k, item in vars(value).items() if not k.startswith("_")]
        yield from ((k, item, frozen) for k, item in public)


def _variables(fn: types.FunctionType) -> Iterator[tuple[str, Any, bool]]:
    code = fn.__code__
    for name, cell in zip(code.co_freevars, fn.__closure__ or (), strict=True):
        if cell != types.CellType():
            yield name, cell.cell_contents, True
    positional = reversed(code.co_varnames[: code.co_argcount])
    defaults = dict(zip(positional, reversed(fn.__defaults__ or ()), strict=False))
    yield from ((k, item, True) for k, item in (defaults | (fn.__kwdefaults__ or {})).items())
    yield from ((k, fn.__globals__[k], False) for k in _names(code)[0] if k in fn.__globals__)


def _written_by(value: Any) -> frozenset[Any]:
    call = value if isinstance(value, types.FunctionType | types.MethodType) else type(value)
    code = getattr(call, "__code__", None) or getattr(getattr(call, "__call__", 0), "__code__", 0)  # noqa: B004
    return _names(code)[1] if isinstance(code, types.CodeType) else frozenset()


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[tuple[str, ...], frozenset[Any]]:
    """The globals that the code reads, and the variables, attributes and keys that it assigns."""
    read, written = [], set()
    for step, after in itertools.pairwise(dis.get_instructions(code)):
        if step.opname == "LOAD_GLOBAL":
            read.append(step.argval)
        stores_key = step.opname == "LOAD_CONST" and after.opname in ("STORE_SUBSCR", "COPY")
        stores_outer = step.opname == "STORE_DEREF" and step.argval in code.co_freevars
        stores = stores_key or stores_outer or step.opname in ("STORE_GLOBAL", "STORE_ATTR")
        if stores and isinstance(step.argval, str):
            written.add(step.argval)
    return tuple(dict.fromkeys(read)), frozenset(written)
