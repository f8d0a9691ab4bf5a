"""A digest of all that can be seen of a function: its code, and every value that it can reach.

It leaves out addresses, file names and line numbers, so it is the same in every process.
"""

import concurrent.futures
import copyreg
import csv
import functools
import hashlib
import importlib.util
import io
import itertools
import opcode
import os
import pickle
import random
import sys
import sysconfig
import threading
import types
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_MOST_OBJECTS = 1_000_000  # A few seconds' work; what lies beyond counts as unseen.
_ATOMS = (type(None), bool, int, float, complex, str, bytes, np.float64)
_DATA = (int, float, str, tuple, list, dict, np.ndarray)
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
_STATELESS = (*_LOCKS, concurrent.futures.Executor, type(csv.writer(io.StringIO())))
# What a solver draws as it runs is noise, and no part of a design.
_NOISE = (np.random.Generator, np.random.RandomState, random.Random)
_WRAPPERS = ("builtins", "functools", "jax", "jaxlib", "equinox")
_STANDARD, _JAXREL = sysconfig.get_path("stdlib") + os.sep, f"{Path(__file__).parents[2]}{os.sep}"


class Fingerprint(NamedTuple):
    """Equal digests mean equal functions only if nothing was left unseen."""

    digest: str
    complete: bool


def fingerprint(root: Any) -> Fingerprint:
    """The digest of ``root`` and of what it refers to."""
    digest, complete, stack = hashlib.sha256(), True, [root]
    seen: dict[int, tuple[int, Any]] = {}  # Holds each object, so that its address is not reused.
    while stack and len(seen) < _MOST_OBJECTS:
        value = stack.pop()
        if type(value) in _ATOMS:
            text = value if isinstance(value, bytes) else _spell(value).encode(errors="replace")
            digest.update(f"{type(value).__name__} {len(text)}:".encode() + text)
        elif id(value) in seen:
            stack.append(f"object {seen[id(value)][0]}")
        else:
            seen[id(value)] = len(seen), value
            try:
                parts = list(_parts(value))
            except Exception:  # A handle to a library, a socket, a generator.
                parts, complete = [], False
            stack.extend((*parts, len(parts), type(value).__qualname__))
    return Fingerprint(digest.hexdigest()[:32], complete and not stack)


def _spell(atom: Any) -> str:
    if isinstance(atom, float):
        return atom.hex()
    return hex(atom) if isinstance(atom, int) else ascii(atom)


def _parts(value: Any) -> Iterable[Any]:
    """What makes ``value`` what it is. This raises if that cannot be seen."""
    kind = type(value)
    if kind in (tuple, list):
        return value
    if kind in (dict, types.MappingProxyType):
        return itertools.chain.from_iterable(value.items())
    if kind in (set, frozenset):  # Their order changes with the process.
        return sorted(value, key=fingerprint)
    if (kind is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
        return str(value.dtype.descr), *value.shape, value.tobytes()
    if kind is types.FunctionType:
        return _function(value)
    if kind is types.MethodType:
        return value.__func__, value.__self__
    if kind is types.CodeType:
        names = (*value.co_names, *value.co_varnames, *value.co_freevars)
        return value.co_code, value.co_exceptiontable, *names, *value.co_consts
    if isinstance(value, types.ModuleType):
        return _members(vars(value)) if _is_users(vars(value)) else [value.__name__]
    if isinstance(value, type):
        own = _is_users(_namespace(value))
        return [*value.__bases__, *_members(vars(value))] if own else [value.__qualname__]
    if isinstance(value, property | functools.cached_property):
        return [value.fget if isinstance(value, property) else value.func]
    wraps = kind.__module__.partition(".")[0] in _WRAPPERS and hasattr(value, "__wrapped__")
    if wraps and not isinstance(value, functools.partial):
        return [value.__wrapped__]
    if isinstance(value, _STATELESS + _NOISE) or _is_log(value):
        return []
    if kind is itertools.count:  # Python 3.14 cannot pickle it.
        return [repr(value)]
    reducer: Any = copyreg.dispatch_table.get(kind)
    state = reducer(value) if reducer else value.__reduce_ex__(4)
    if isinstance(state, str):
        pickle.dumps(value)  # Raises unless the name does lead to the object.
        return [state]
    # A class of the user's may leave settings out of its pickle.
    attributes = getattr(value, "__dict__", None) if _is_users(_namespace(kind)) else None
    return kind, attributes, *state[:3], *(list(items or ()) for items in state[3:5])


def _is_log(value: Any) -> bool:
    return isinstance(value, io.IOBase) and (value.closed or not value.readable())


def _function(fn: types.FunctionType) -> Iterator[Any]:
    names, own = code_names(fn.__code__), _is_users(fn.__globals__)
    if own or _is_users(home := _namespace(fn)) or home.get(fn.__qualname__) is not fn:
        yield from (fn.__code__, own_variables(fn), vars(fn))
    else:
        yield f"{fn.__module__}.{fn.__qualname__}"
    if not own:
        yield from _settings(fn.__globals__, names)
        return
    if "globals" in names or "eval" in names:
        yield from _members(fn.__globals__)
    reached = [fn.__globals__[name] for name in names if name in fn.__globals__]
    if any(opcode.opmap["IMPORT_NAME"] in code.co_code[::2] for code in _nested(fn.__code__)):
        package = fn.__globals__.get("__package__") or ""
        for name in (*names, package):
            reached += _sources(name.partition(".")[0])
        reached += [sys.modules.get(at + name) for name in names for at in ("", f"{package}.")]
    for value in reached:
        yield value
        if isinstance(value, types.ModuleType):
            yield from _settings(vars(value), names)


def own_variables(fn: types.FunctionType) -> dict[str, Any]:
    """The function's closure and defaults, by name."""
    code = fn.__code__
    cells = zip(code.co_freevars, fn.__closure__ or (), strict=True)
    closure = {name: cell.cell_contents for name, cell in cells if cell != types.CellType()}
    positional = reversed(code.co_varnames[: code.co_argcount])
    defaults = dict(zip(positional, reversed(fn.__defaults__ or ()), strict=False))
    return closure | defaults | (fn.__kwdefaults__ or {})


def code_names(code: types.CodeType) -> list[str]:
    """The globals and attributes that the code names, in its inner functions too."""
    return list(dict.fromkeys(name for inner in _nested(code) for name in inner.co_names))


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _members(namespace: Mapping[str, Any]) -> Iterator[Any]:
    """What a module or a class defines, without Python's own bookkeeping."""
    for name, value in list(namespace.items()):
        if not name.startswith(("__", "_abc_")) or isinstance(value, types.FunctionType):
            yield from (name, value)


def _settings(namespace: Mapping[str, Any], names: list[str]) -> Iterator[Any]:
    """The public data that is named in an installed package, such as ``solver.mesh_size``."""
    if namespace.get("__name__", "").partition(".")[0] not in sys.stdlib_module_names:
        named = (namespace.get(name) for name in names if not name.startswith("_"))
        yield from (value for value in named if isinstance(value, _DATA))


def _sources(name: str) -> list[bytes]:
    """The files of a module of the user's that a function imports only when it runs."""
    if name in sys.modules:
        spec = getattr(sys.modules[name], "__spec__", None)
    else:
        spec = importlib.util.find_spec(name) if name else None
    if spec is None or not spec.origin or not spec.has_location or _is_installed(spec.origin):
        return []
    folders = spec.submodule_search_locations or ()
    files = sorted(path for folder in folders for path in Path(folder).rglob("*.py"))
    return [path.read_bytes() for path in files or [Path(spec.origin)]]


def _namespace(value: Any) -> Mapping[str, Any]:
    return getattr(sys.modules.get(value.__module__), "__dict__", {"__name__": value.__module__})


def _is_users(namespace: Mapping[str, Any]) -> bool:
    """Whether a module is the user's own. Installed ones change seldom, and go by their names."""
    package = str(namespace.get("__name__")).partition(".")[0]
    file = namespace.get("__file__") or getattr(sys.modules.get(package), "__file__", None)
    return not (_is_installed(file) if file else package in sys.stdlib_module_names)


def _is_installed(file: str) -> bool:
    return file.startswith((_STANDARD, _JAXREL)) or f"-packages{os.sep}" in file
