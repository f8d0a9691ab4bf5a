"""Where each named input lives: the static, hashable part of `Inputs`."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

Name = str | int


class Entry(NamedTuple):
    """One named input."""

    name: Name
    kind: Literal["marginal", "constant", "field"]
    shape: tuple[int, ...]  # of the value that g receives
    start: int  # its first coordinate
    dim: int  # its number of coordinates
    block: int  # which stack of marginals, or which field, holds it
    offset: int  # its place in that stack, or among the constants

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def coordinates(self) -> range:
        return range(self.start, self.start + self.dim)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The entries in the user's order, and whether ``g`` receives a dict or a vector."""

    entries: tuple[Entry, ...]
    named: bool

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple:
        # The cached hash is of strings, so it does not hold in another process.
        return Layout, (self.entries, self.named)

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.entries, self.named))

    @functools.cached_property
    def dim(self) -> int:
        return sum(entry.dim for entry in self.entries)

    @functools.cached_property
    def labels(self) -> tuple[str, ...]:
        labels: list[str] = []
        position = 0
        for entry in self.entries:
            stem = entry.name if self.named else f"x[{position}]"
            if entry.kind == "field":
                labels += [f"{stem}.term[{i}]" for i in range(entry.dim)]
            elif entry.kind == "marginal" and not self.named:
                labels += [f"x[{position + i}]" for i in range(entry.dim)]
            elif entry.kind == "marginal":
                labels += [f"{stem}{list(i) if i else ''}" for i in np.ndindex(entry.shape)]
            position += entry.size
        return tuple(labels)

    @functools.cached_property
    def stack_coordinates(self) -> tuple[np.ndarray, ...]:
        """The coordinates that each stack of marginals transforms."""
        stacks: dict[int, list[int]] = {}
        for entry in self.entries:
            if entry.kind == "marginal":
                stacks.setdefault(entry.block, []).extend(entry.coordinates)
        return tuple(np.array(stacks[block]) for block in sorted(stacks))

    @functools.cached_property
    def field_coordinates(self) -> np.ndarray:
        fields = (entry for entry in self.entries if entry.kind == "field")
        return np.array([i for entry in fields for i in entry.coordinates], dtype=int)

    @functools.cached_property
    def marginal_coordinates(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.dim), self.field_coordinates)

    @functools.cached_property
    def positions(self) -> tuple[np.ndarray, ...]:
        """The places of each entry in the vector that ``g`` receives from a list."""
        ends = np.cumsum([entry.size for entry in self.entries])
        return tuple(np.split(np.arange(ends[-1]), ends[:-1]))

    def positions_of(self, kind: str) -> np.ndarray:
        pairs = zip(self.entries, self.positions, strict=True)
        return np.concatenate([np.zeros(0, int), *(p for e, p in pairs if e.kind == kind)])

    def describe(self, name: Name) -> str:
        return f"input {name!r}" if isinstance(name, str) else f"input {name} of the list"


def take(array: Array, columns: np.ndarray) -> Array:
    """Columns of the last axis, by a slice where they are evenly spaced."""
    steps = set(np.diff(columns).tolist()) or {1}
    if len(columns) and len(steps) == 1 and min(steps) > 0:
        return array[..., int(columns[0]) : int(columns[-1]) + 1 : min(steps)]
    return array[..., columns]


def merge(parts: Sequence[Array], columns: Sequence[np.ndarray]) -> Array:
    """Put each part at its columns of the last axis; together they cover them all."""
    present = [i for i in range(len(parts)) if len(columns[i])]
    present.sort(key=lambda i: columns[i][0])
    joined = jnp.concatenate([parts[i] for i in present], axis=-1)
    return take(joined, np.argsort(np.concatenate([columns[i] for i in present])))
