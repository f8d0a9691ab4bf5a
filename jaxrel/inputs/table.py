"""`Inputs` as a printed table."""

from typing import TYPE_CHECKING

import numpy as np

from .arrays import Parameter, known
from .dependence import Dependence
from .layout import Entry
from .nataf import Nataf

if TYPE_CHECKING:
    from .joint import Inputs

_MOST_ROWS = 60
_MOST_NAMES = 10


def _figure(values: np.ndarray | None, place: slice = slice(None)) -> str:
    """One number, or the range of a vector's components."""
    if values is None:
        return "traced"
    least, most = (f"{bound(values.ravel()[place]):.6g}" for bound in (np.min, np.max))
    return least if least == most else f"{least} to {most}"


def _abridged(items: list, most: int, gap: object) -> list:
    return items if len(items) <= most else [*items[: most // 2], gap, *items[-most // 2 :]]


def _row(
    inputs: "Inputs", entry: Entry, position: int, moments: list[Parameter]
) -> tuple[str, ...]:
    name = f"{entry.name}{list(entry.shape) if entry.shape else ''}"
    if not inputs.layout.named:
        name = f"x[{position}]" if entry.size == 1 else f"x[{position}:{position + entry.size}]"
    place = slice(entry.offset, entry.offset + entry.size)
    if entry.kind == "constant":
        return name, "constant", _figure(known(inputs.constants), place), "0"
    if entry.kind == "marginal":
        family = inputs.stacks[entry.block]._family()
        return name, family, *(_figure(moment, place) for moment in moments[entry.block])
    field = inputs.fields[entry.block]
    error = known(field.truncation_error)
    dropped = "" if error is None else f", {error:.2%} dropped"
    family = f"{field.marginal._family()} field, {field.dim} terms{dropped}"
    return name, family, *(_figure(known(moment)) for moment in field.marginal._checked_moments())


def _dependence(inputs: "Inputs", model: Dependence, columns: tuple[int, ...]) -> str:
    labels = [inputs.labels[column] for column in columns]
    if not isinstance(model, Nataf):
        values = (f"{name} {_figure(known(value))}" for name, value in model._parameters().items())
        names = ", ".join(_abridged(labels, _MOST_NAMES, "…"))
        return f"{type(model).__name__} on {names}: {', '.join(values)}"
    pearson, (first, second) = known(model.pearson(inputs)), model.indices()
    shown = np.arange(len(first)) if pearson is None else np.flatnonzero(abs(pearson) > 1e-7)
    if pearson is None or not 0 < len(shown) <= _MOST_NAMES:
        return f"correlation of {len(first)} pairs: {_figure(pearson)}"
    pairs = (f"({labels[first[k]]}, {labels[second[k]]}) {pearson[k]:.4g}" for k in shown)
    return f"correlation: {', '.join(pairs)}"


def tabulate(inputs: "Inputs") -> str:
    """Names, families, means and deviations, then the dependence."""
    moments = [list(map(known, stack._checked_moments())) for stack in inputs.stacks]
    entries = list(zip(inputs.layout.entries, inputs.layout.positions, strict=True))
    rows: list[tuple[str, ...]] = [("input", "family", "mean", "std")]
    for item in _abridged(entries, _MOST_ROWS, None):
        more = ("…", f"{len(entries) - _MOST_ROWS} more", "", "")
        rows.append(more if item is None else _row(inputs, item[0], item[1][0], moments))
    widths = [max(len(row[i]) for row in rows) for i in range(4)]
    lines = [
        "{:<{}}  {:<{}}  {:>{}}  {:>{}}".format(*sum(zip(r, widths, strict=True), ())) for r in rows
    ]
    joined = zip(inputs.dependence, inputs.coupled, strict=True)
    return "\n".join([*map(str.rstrip, lines), *(_dependence(inputs, *pair) for pair in joined)])
