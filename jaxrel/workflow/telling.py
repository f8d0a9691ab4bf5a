"""Keep the values that a study is told: all those of one call, or none."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxrel.model.store.database import RETURNED_NAN, Database, Run
from jaxrel.model.store.requests import Requests

# Of each variable's size: a point that has been through single precision.
_ROUNDED = 1e-6
# A rounded point is known for one of two only if it lies this many times nearer to it.
_CLEARLY = 10


class Told(NamedTuple):
    """Values at points that were asked for."""

    points: np.ndarray
    values: np.ndarray
    """Shape (points, components)."""
    places: list[str]
    """Where the user gave each, for a message."""
    rounding: np.ndarray | float = 0.0
    """How far each may lie from a value told before, and be that value."""


class Receipt(NamedTuple):
    """What became of the values of one call."""

    stored: list[Run]
    replaced: list[str]
    """In words, each of those that took the place of another value."""
    repeated: int
    """How many were there already."""


def keep(database: Database, case: int, told: Told, replace: bool, mends: bool) -> Receipt:
    """Store what is new. Another value at a point is an error, unless it is to ``replace``.

    With ``mends``, a value may always take the place of a failure.
    """
    new: dict[bytes, Run] = {}
    replaced, rounding = [], np.broadcast_to(told.rounding, told.values.shape)
    with database.transaction():
        for point, value, place, slack in zip(*told[:3], rounding, strict=True):
            given_twice = point.tobytes() in new
            old = new.get(point.tobytes()) or next(iter(database.runs([case], point)), None)
            if old is not None and _is_repeat(old.value, value, slack):
                continue
            if old is not None and not (old.error and mends):
                change = f"{place} was told as {old.value.squeeze()}, and now as {value.squeeze()}"
                if given_twice:
                    raise ValueError(f"{change} in the same call: nothing was stored")
                if not replace:
                    raise ValueError(
                        f"{change}: nothing was stored. To correct it, pass replace=True"
                    )
                replaced.append(change)
            error = RETURNED_NAN if np.isnan(value).any() else None
            new[point.tobytes()] = Run(case, point, value, error, 0.0)
        database.write([*new.values()], replace=True)
        if replaced:
            Requests(database, case).forget_progress()
    return Receipt([*new.values()], replaced, len(told.points) - len(new))


def asked_rows(asked: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each point, which may have been rounded, its row among those that were asked for."""
    size = np.abs(asked).max(axis=0, initial=np.finfo(float).tiny)
    size = np.maximum(size, np.abs(points).max(axis=0, initial=0.0))
    distances, rows = KDTree(asked / size).query(points / size, k=2, p=np.inf)
    if np.any(unknown := distances[:, 0] > _ROUNDED):
        raise ValueError(f"point {unknown.argmax()} of x was never asked for")
    if np.any(unclear := distances[:, 1] < _CLEARLY * distances[:, 0]):
        raise ValueError(
            f"point {unclear.argmax()} of x has been rounded, and could be either of two that were "
            "asked for: give it with all its digits"
        )
    return rows[:, 0]


def _is_repeat(old: np.ndarray, value: np.ndarray, slack: np.ndarray) -> bool:
    return bool(np.isclose(old, value, 0.0, slack, equal_nan=True).all())
