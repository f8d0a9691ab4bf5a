"""The values that a user's function holds, in its closure, defaults, globals and objects."""

import collections
import dataclasses
import functools
import itertools
import logging
import os
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

# A few hundredths of a second's work. The values nearest the function come first.
_MOST_VALUES, _MOST_ITEMS = 20_000, 1000
# An installed package's objects lead on and on, to state that is none of the user's.
_DEPTH = 8
_PROCESS_WIDE = types.ModuleType, logging.Logger
_INSTALLED = (
    sysconfig.get_path("stdlib") + os.sep,
    f"{Path(__file__).parents[1]}{os.sep}",
    "<frozen",
)


class Held(NamedTuple):
    """A value, and the way to it."""

    name: str
    """Such as ``self.mesh.size``. The items of a list share the list's."""
    value: Any
    bound: bool
    """Whether it was given to the function as an argument is, and so is not likely to change."""


def held_values(fn: Any) -> Iterator[Held]:
    """``fn``, and what can be reached from it."""
    queue = collections.deque([(Held("", fn, True), _DEPTH)])
    opened: dict[tuple[int, bool], Any] = {}  # It keeps each alive, so that no address is reused.
    for _ in range(_MOST_VALUES):
        if not queue:
            return
        held, depth = queue.popleft()
        yield held
        if depth == 0 or (id(held.value), held.bound) in opened:
            continue
        opened[id(held.value), held.bound] = held.value
        for part in itertools.islice(_parts(held.value), _MOST_ITEMS):
            name = f"{held.name}.{part.name}".strip(".")
            queue.append((Held(name, part.value, held.bound and part.bound), depth - 1))


def is_users(filename: str | None) -> bool:
    """Whether a source file is the user's own, and no part of Python or of an installed package."""
    if filename is None or filename.startswith(_INSTALLED):
        return False
    return f"-packages{os.sep}" not in filename


def _parts(value: Any) -> Iterator[Held]:
    if isinstance(value, types.FunctionType):
        yield from _of_function(value)
    elif isinstance(value, types.MethodType):
        yield Held("", value.__func__, True)
        yield Held("self", value.__self__, True)
    elif isinstance(value, functools.partial):
        yield Held("", value.func, True)
        yield Held("args", value.args, True)
        yield Held("", value.keywords, True)
    elif isinstance(value, tuple):
        yield from (Held(str(i), item, True) for i, item in enumerate(value))
    elif isinstance(value, list):
        yield from (Held("", item, False) for item in value[:_MOST_ITEMS])
    elif isinstance(value, dict):
        for key, item in list(value.items()):
            yield Held(key, item, True) if isinstance(key, str) else Held("", item, False)
    elif isinstance(value, type):
        yield from _of_class(value)
    elif hasattr(value, "__dict__") and not isinstance(value, _PROCESS_WIDE):
        yield from _of_object(value)


def _of_function(fn: types.FunctionType) -> Iterator[Held]:
    code = fn.__code__
    for name, cell in zip(code.co_freevars, fn.__closure__ or (), strict=True):
        if cell != types.CellType():
            yield Held(name, cell.cell_contents, True)
    positional = reversed(code.co_varnames[: code.co_argcount])
    defaults = dict(zip(positional, reversed(fn.__defaults__ or ()), strict=False))
    yield Held("", defaults | (fn.__kwdefaults__ or {}), True)
    if not is_users(code.co_filename):
        return
    names = [name for inner in nested_code(code) for name in inner.co_names]
    for name, value in _named(fn.__globals__, names).items():
        yield Held(name, value, False)
        if isinstance(value, types.ModuleType) and is_users(getattr(value, "__file__", None)):
            yield Held(name, _named(vars(value), names), False)


def _of_class(kind: type) -> Iterator[Held]:
    for base in filter(_is_users_class, kind.__mro__):
        for name, member in list(vars(base).items()):
            member = member.fget if isinstance(member, property) else member
            if callable(member) or not name.startswith("__"):
                yield Held(name, member, False)


def _of_object(value: Any) -> Iterator[Held]:
    kind = type(value)
    frozen = dataclasses.is_dataclass(kind) and kind.__dataclass_params__.frozen  # type: ignore[attr-defined]
    shows_all = _is_users_class(kind) or kind is types.SimpleNamespace
    for name, item in list(vars(value).items()):
        if not name.startswith("_"):
            yield Held(name, item, frozen)
        elif shows_all or name == "__wrapped__":
            yield Held(name, item, False)
    yield Held("", kind, False)


def _is_users_class(kind: type) -> bool:
    module = sys.modules.get(kind.__module__)
    if module is None or kind.__module__ == "__main__":
        return True
    return is_users(getattr(module, "__file__", None))


def _named(namespace: Mapping[str, Any], names: list[str]) -> dict[str, Any]:
    return {name: namespace[name] for name in names if name in namespace}


def nested_code(code: types.CodeType) -> Iterator[types.CodeType]:
    """A function's code, then that of its inner functions and comprehensions."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from nested_code(constant)
