"""What, besides its point, makes two runs the same."""

import dataclasses
import enum
import hashlib
import json
import math
import os
import pickle
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

_LONGEST_ARRAY = 1000


class Case(NamedTuple):
    """One version of a model at one design. Each field but the tag is JSON."""

    tag: str
    params: str
    design: str
    """The floats that the function closes over, and the design that ``rbdo`` made it for."""


def to_json(value: Any) -> str:
    """Text that is equal for equal values, whether they are Python's, NumPy's or JAX's."""
    return json.dumps(_plain(value), sort_keys=True, separators=(",", ":"))


def _plain(value: Any) -> Any:
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        array = np.asarray(value)
        if array.size > _LONGEST_ARRAY and array.dtype.kind in "biuf":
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
