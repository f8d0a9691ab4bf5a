"""Where each named input lives: the static, hashable part of `Inputs`."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import numpy as np

from jaxrel.options import is_tracer

from .arrays import Parameter, namespace

Name = str | int
Traced = dict[Name, list[bool]]
"""For each input, which of its leaves were given as traced values."""


class Entry(NamedTuple):
    """One named input."""

    name: Name
    kind: Literal["marginal", "constant", "field"]
    shape: tuple[int, ...]  # of the value that g receives
    start: int  # its first coordinate
    dim: int  # its number of coordinates
    position: int  # its first place in the vector that g receives from a list
    block: int  # which stack of marginals, or which field, holds it
    offset: int  # its place in that stack, or among the constants
    conditional: bool = False  # whether it is a marginal that depends on earlier inputs

    @property
    def label(self) -> str:
        return self.name if isinstance(self.name, str) else f"x[{self.position}]"

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def coordinates(self) -> np.ndarray:
        return np.arange(self.start, self.start + self.dim)

    @property
    def positions(self) -> np.ndarray:
        return np.arange(self.position, self.position + self.size)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The entries in the user's order, and whether ``g`` receives a dict or a vector."""

    entries: tuple[Entry, ...]
    named: bool

    traced: ClassVar[Traced | None] = None
    """A note for messages, and so no part of what is compared, compiled for or saved."""

    def noting(self, variables: Mapping[Name, Any]) -> "Layout":
        """An equal layout that tells the traced values from the plain ones in the same stack."""
        flags = {
            entry.name: [*map(is_tracer, jax.tree.leaves(variables[entry.name]))]
            for entry in self.entries
            if not entry.conditional
        }
        if self.traced is None and not any(map(any, flags.values())):
            return self
        noted = dataclasses.replace(self)
        vars(noted)["traced"] = flags
        return noted

    def __reduce__(self) -> tuple:
        # Programs are filed under its pickle, which must not depend on what has been cached.
        return Layout, (self.entries, self.named)

    @functools.cached_property
    def dim(self) -> int:
        return sum(entry.dim for entry in self.entries)

    @functools.cached_property
    def labels(self) -> tuple[str, ...]:
        labels: list[str] = []
        for entry in self.entries:
            stem = entry.label
            if entry.kind == "field":
                labels += [f"{stem}.term[{i}]" for i in range(entry.dim)]
            elif entry.kind == "marginal" and not self.named:
                labels += [f"x[{i}]" for i in entry.positions]
            elif entry.kind == "marginal":
                labels += [f"{stem}{list(i) if i else ''}" for i in np.ndindex(entry.shape)]
        return tuple(labels)

    @functools.cached_property
    def stack_coordinates(self) -> tuple[np.ndarray, ...]:
        """The coordinates that each stack of marginals transforms."""
        stacks: dict[int, list[int]] = {}
        for entry in self.of_kind("marginal"):
            stacks.setdefault(entry.block, []).extend(entry.coordinates)
        return tuple(map(np.array, stacks.values()))

    @functools.cached_property
    def marginals(self) -> dict[Name, tuple[int, ...]]:
        """The coordinates that can take dependence, by name and by the label of a component."""
        entries = [entry for entry in self.of_kind("marginal") if not entry.conditional]
        found: dict = {self.labels[i]: (i,) for i in self.joinable}
        return found | {e.name: tuple(e.coordinates.tolist()) for e in entries}

    @functools.cached_property
    def joinable(self) -> tuple[int, ...]:
        """The coordinates of the marginals that are not conditional."""
        entries = self.of_kind("marginal")
        return tuple(i for e in entries if not e.conditional for i in e.coordinates.tolist())

    def of_kind(self, kind: str) -> list[Entry]:
        return [entry for entry in self.entries if entry.kind == kind]

    def coordinates_of(self, kind: str) -> np.ndarray:
        return np.concatenate([np.arange(0), *(e.coordinates for e in self.of_kind(kind))])

    def positions_of(self, kind: str) -> np.ndarray:
        return np.concatenate([np.arange(0), *(e.positions for e in self.of_kind(kind))])


def describe(name: Name) -> str:
    """An input as a message calls it."""
    return f"input {name!r}" if isinstance(name, str) else f"input {name} of the list"


def take(array: Parameter, columns: Sequence[int] | np.ndarray) -> Parameter:
    """Columns of the last axis, by a slice where they are evenly spaced."""
    array = namespace(array).asarray(array)
    steps = set(np.diff(columns).tolist()) or {1}
    if len(columns) and len(steps) == 1 and min(steps) > 0:
        return array[..., int(columns[0]) : int(columns[-1]) + 1 : min(steps)]
    return array[..., np.asarray(columns, int)]


def merge(parts: Sequence[Parameter], columns: Sequence[Any]) -> Parameter:
    """Put each part at its columns of the last axis; together they cover them all."""
    present = [i for i in range(len(parts)) if len(columns[i])]
    present.sort(key=lambda i: columns[i][0])
    joined = namespace(*parts).concatenate([parts[i] for i in present], axis=-1)
    return take(joined, np.argsort(np.concatenate([columns[i] for i in present])))
