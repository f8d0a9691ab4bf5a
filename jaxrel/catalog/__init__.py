"""Benchmark problems with known failure probabilities.

>>> from jaxrel import catalog
>>> catalog.get("capacity-demand").reference
1.10452e-05
"""

import difflib
from dataclasses import dataclass

from jaxrel.catalog.problems import PROBLEMS
from jaxrel.model.problem import Problem

__all__ = ["Entry", "get", "names"]


@dataclass(frozen=True)
class Entry:
    """A problem, and its failure probability to 0.1% or better."""

    name: str
    problem: Problem
    reference: float
    description: str


def names() -> list[str]:
    """The names that ``get`` knows."""
    return list(PROBLEMS)


def get(name: str) -> Entry:
    """The problem of that name."""
    if name not in PROBLEMS:
        close = difflib.get_close_matches(str(name), PROBLEMS)
        hint = f"did you mean {' or '.join(close)}?" if close else f"it has {', '.join(PROBLEMS)}"
        raise ValueError(f"the catalog has no problem named {name!r}; {hint}")
    build, reference, description = PROBLEMS[name]
    return Entry(name, build(), reference, description)
