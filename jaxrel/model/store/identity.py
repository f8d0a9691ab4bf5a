"""What a store writes down of a run besides its point: params, and the numbers that fn holds."""

import dataclasses
import enum
import functools
import hashlib
import itertools
import json
import math
import os
import pickle
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.model.store.fingerprint import code_names, own_variables

# Stores hold the names and values that these limits give, so they are part of the format.
_DEPTH = 4
_ITEMS = 1000


def to_json(value: Any) -> str:
    """Text that is equal for equal values, whether they are Python's, NumPy's or JAX's."""
    return json.dumps(_plain(value), sort_keys=True, separators=(",", ":"))


def _plain(value: Any) -> Any:
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        array = np.asarray(value)
        if array.size > _ITEMS and array.dtype.kind in "biuf":
            return _digest(f"array{array.shape}", array.astype("<f8").tobytes())
        value = array.tolist()
    if isinstance(value, enum.Enum):
        return str(value)
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, int):
        return float(value) if abs(value) < 2**53 else value
    if isinstance(value, float):
        return value + 0.0 if math.isfinite(value) else str(value)
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, Mapping):
        return {k if isinstance(k, str) else to_json(k): _plain(v) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(to_json, value))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {f.name: _plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {type(value).__name__: fields}
    try:
        return _digest(type(value).__name__, pickle.dumps(value, protocol=5))
    except Exception as error:
        raise TypeError(
            f"params holds a {type(value).__name__}, which a store cannot tell from another: keep "
            "params to numbers, arrays and text, and let fn close over the rest"
        ) from error


def _digest(kind: str, content: bytes) -> str:
    return f"{kind} sha256:{hashlib.sha256(content).hexdigest()}"


def bound_floats(fn: Any) -> dict[str, Any]:
    """The floats that are bound to ``fn``, such as the area in ``lambda x: solve(x, area)``.

    Two designs can agree at any number of points, where another mode of failure governs. A bound
    float is nearly always a design, so runs that differ in one stay apart whatever the evidence.
    """
    return {
        name: _plain(value)
        for name, value, bound in held_numbers(fn)
        if bound and is_real(value) and np.size(value) <= _ITEMS
    }


def is_real(value: Any) -> bool:
    """Whether it is a float or an array of floats."""
    is_array = isinstance(value, np.generic | np.ndarray | jax.Array)
    return jnp.issubdtype(value.dtype, jnp.floating) if is_array else isinstance(value, float)


def held_numbers(
    value: Any, name: str = "", bound: bool = True, depth: int = _DEPTH
) -> Iterator[tuple[str, Any, bool]]:
    """Each number near the surface of a function, with its name and whether it is bound."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"the BlackBox's fn closes over {name}, which is traced by jit, vmap or grad, and "
            "JAX cannot follow a value into a black box. Pass it as Problem(params=); for a "
            "derivative, make it a parameter of an input's distribution"
        )
    if isinstance(value, int | float | np.number | np.ndarray | jax.Array):
        yield name, value, bound
    elif depth:
        for part, item, binds in itertools.islice(_parts(value), _ITEMS):
            path = f"{name}.{part}".strip(".")
            yield from held_numbers(item, path, bound and binds, depth - bool(part != ""))


def _parts(value: Any) -> Iterator[tuple[Any, Any, bool]]:
    if isinstance(value, types.FunctionType):
        yield from _parts(own_variables(value))
        space = value.__globals__
        yield from ((k, space[k], False) for k in code_names(value.__code__) if k in space)
    elif isinstance(value, types.MethodType):
        yield from (("", value.__func__, True), ("self", value.__self__, True))
    elif isinstance(value, functools.partial):
        yield from (("", value.func, True), ("args", value.args, True), ("", value.keywords, True))
    elif isinstance(value, tuple | list):
        yield from ((str(i), item, isinstance(value, tuple)) for i, item in enumerate(value))
    elif isinstance(value, dict):
        yield from ((k, item, isinstance(k, str)) for k, item in [*value.items()])
    elif hasattr(value, "__dict__") and not isinstance(value, type | types.ModuleType):
        frozen = dataclasses.is_dataclass(value) and value.__dataclass_params__.frozen  # type: ignore[union-attr]
        yield from ((k, item, frozen) for k, item in [*vars(value).items()] if k[:1] != "_")
