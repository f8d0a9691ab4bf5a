"""Benchmark problems with known failure probabilities.

>>> from jaxrel import catalog
>>> catalog.get("capacity-demand").reference
1.10452e-05
"""

import difflib
from dataclasses import dataclass

from jaxrel.catalog.hard import HARD
from jaxrel.catalog.problems import PROBLEMS
from jaxrel.model.problem import Problem

__all__ = ["Entry", "get", "names"]

_ALL = PROBLEMS | HARD


@dataclass(frozen=True)
class Entry:
    """A problem, and its failure probability to 0.1%, or to 0.3% if it is a hard one."""

    name: str
    problem: Problem
    reference: float
    description: str


def names(*, hard: bool | None = None) -> list[str]:
    """The names that ``get`` knows: all, or only the hard problems, or only the classic ones."""
    return [name for name in _ALL if hard in (None, name in HARD)]


def get(name: str) -> Entry:
    """The problem of that name."""
    if name not in _ALL:
        close = difflib.get_close_matches(str(name), _ALL)
        hint = f"did you mean {' or '.join(close)}?" if close else f"it has {', '.join(_ALL)}"
        raise ValueError(f"the catalog has no problem named {name!r}; {hint}")
    build, reference, description = _ALL[name]
    return Entry(name, build(), reference, description)
