"""`Inputs` as a printed table."""

from typing import Any

import numpy as np

from .arrays import Parameter, known
from .dependence.nataf import Nataf
from .layout import Entry
from .stacking import Structure

# A screenful of rows, and a line of names.
_MOST_ROWS = 60
_MOST_NAMES = 10


def _figure(value: Parameter) -> str:
    """One number, or the range of a vector's components."""
    if (values := known(value)) is None:
        return "traced"
    least, most = (f"{bound(values):.6g}" for bound in (np.min, np.max))
    return least if least == most else f"{least} to {most}"


def _abridged(items: list, most: int, gap: object) -> list:
    return items if len(items) <= most else [*items[: most // 2], gap, *items[-most // 2 :]]


def _row(inputs: Structure, entry: Entry) -> tuple[str, ...]:
    name, first = f"{entry.name}{list(entry.shape) if entry.shape else ''}", entry.position
    if not inputs.layout.named:
        name = f"x[{first}]" if entry.size == 1 else f"x[{first}:{first + entry.size}]"
    variable = inputs._variable(entry)
    if entry.kind == "constant":
        return name, "constant", _figure(variable), "0"
    if entry.conditional:
        return name, variable._family(), "", ""
    if entry.kind == "marginal":
        return name, variable._family(), *map(_figure, variable._checked_moments())
    error = known(variable.truncation_error)
    dropped = "" if error is None else f", {error:.2%} dropped"
    family = f"{variable.marginal._family()} field, {variable.dim} terms{dropped}"
    return name, family, *map(_figure, variable.marginal._checked_moments())


def _dependence(inputs: Structure, model: Any, columns: tuple[int, ...]) -> str:
    labels = [inputs.layout.labels[column] for column in columns]
    if not isinstance(model, Nataf):
        values = (f"{name} {_figure(value)}" for name, value in model.given.items())
        names = ", ".join(_abridged(labels, _MOST_NAMES, "…"))
        return f"{type(model).__name__} on {names}: {', '.join(values)}"
    pearson, (first, second) = known(model.pearson(inputs.stacks, inputs.layout)), model.indices()
    shown = np.arange(len(first)) if pearson is None else np.flatnonzero(abs(pearson) > 1e-7)
    if pearson is None or not 0 < len(shown) <= _MOST_NAMES:
        return f"correlation of {len(first)} pairs: {_figure(pearson)}"
    pairs = (f"({labels[first[k]]}, {labels[second[k]]}) {pearson[k]:.4g}" for k in shown)
    return f"correlation: {', '.join(pairs)}"


def tabulate(inputs: Structure) -> str:
    """Names, families, means and deviations, then the dependence."""
    entries = list(inputs.layout.entries)
    more = ("…", f"{len(entries) - _MOST_ROWS} more", "", "")
    rows = [
        _row(inputs, entry) if entry else more for entry in _abridged(entries, _MOST_ROWS, None)
    ]
    rows.insert(0, ("input", "family", "mean", "std"))
    widths = [max(len(row[i]) for row in rows) for i in range(4)]
    lines = [
        "{:<{}}  {:<{}}  {:>{}}  {:>{}}".format(*sum(zip(r, widths, strict=True), ())) for r in rows
    ]
    joined = zip(inputs.dependence, inputs.coupled, strict=True)
    return "\n".join([*map(str.rstrip, lines), *(_dependence(inputs, *pair) for pair in joined)])
