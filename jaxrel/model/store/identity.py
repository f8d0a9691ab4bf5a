"""What a store writes down of a run besides its point: params, and what can be seen of fn."""

import dataclasses
import enum
import hashlib
import json
import math
import os
import pickle
import types
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.runtime.closures import Held, held_values, is_users, nested_code

# A larger array stands as its digest. Stores hold the text that results, so this cannot change.
_ITEMS = 1000
# Of a digest that is only compared with one other.
_DIGITS = 12


class Definition(NamedTuple):
    """What can be seen of a function. Its files, its environment and its programs cannot."""

    floats: dict[str, Any]
    """Those bound to it, as the area is in ``lambda x: solve(x, area)``: nearly always a design."""
    digests: dict[str, str]
    """Of its code and of each value that it holds, by name."""

    def changed(self, digests: Mapping[str, str]) -> set[str]:
        """The names that stand for something else among other digests."""
        return {name for name, own in self.digests.items() if digests.get(name, own) != own}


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


def refuse_traced(fn: Any) -> None:
    """A black box runs on the host, where a traced value has none."""
    for name, value, _ in held_values(fn):
        if isinstance(value, jax.core.Tracer):
            raise TypeError(
                f"the BlackBox's fn closes over {name}, which is traced by jit, vmap or grad, and "
                "JAX cannot follow a value into a black box. Pass it as Problem(params=); for a "
                "derivative, make it a parameter of an input's distribution"
            )


def definition_of(fn: Any, params: list[Any]) -> Definition:
    """That of a black box's function, with the functions and objects among its ``params``."""
    floats: dict[str, Any] = {}
    digests: dict[str, Any] = {}
    among_params = (Held(f"<params>{own.name}", own.value, False) for own in held_values(params))
    for name, value, bound in (*held_values(fn), *among_params):
        if bound and is_real(value) and np.size(value) <= _ITEMS:
            floats[name] = _plain(value)
        if (content := _content(value)) is not None:
            digests.setdefault(name, hashlib.sha256()).update(repr(content).encode())
    return Definition(floats, {name: own.hexdigest()[:_DIGITS] for name, own in digests.items()})


def digest_of(value: Any) -> str:
    """That of one number or array, as a `Definition` has it."""
    return hashlib.sha256(repr(_content(value)).encode()).hexdigest()[:_DIGITS]


def _content(value: Any) -> Any:
    """Plain data that is the same in every process; None for an object, whose parts follow."""
    if isinstance(value, types.FunctionType):
        code = value.__code__
        return [*map(_instructions, nested_code(code))] if is_users(code.co_filename) else None
    if isinstance(value, list):
        return len(value)
    if isinstance(value, set | frozenset):
        return sorted(repr(_content(item)) for item in value)
    if isinstance(value, str | bytes | enum.Enum | os.PathLike | types.NoneType):
        return str(value)
    if isinstance(value, int | float):
        return _plain(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        is_numbers = isinstance(value.dtype, np.dtype) and value.dtype.kind in "biuf"
        return _plain(value) if is_numbers else str(value)
    if type(value).__module__.startswith("pandas") and hasattr(value, "to_numpy"):
        return _content(value.to_numpy())
    return None


def _instructions(code: types.CodeType) -> Any:
    constants = [own if isinstance(own, tuple) else _content(own) for own in code.co_consts]
    return code.co_code, code.co_names, constants


def is_real(value: Any) -> bool:
    """Whether it is a float or an array of floats."""
    is_array = isinstance(value, np.generic | np.ndarray | jax.Array)
    return jnp.issubdtype(value.dtype, jnp.floating) if is_array else isinstance(value, float)
