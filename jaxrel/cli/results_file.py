"""The file that ``jaxrel ask`` writes and ``jaxrel tell`` reads: a row a run, with its id."""

import csv
from typing import Any, NamedTuple, TextIO

import numpy as np

from jaxrel.errors import warn
from jaxrel.model.store.requests import Asked
from jaxrel.model.store.variables import Variables
from jaxrel.tables.numbers import is_error, is_missing, is_nan, is_number, last_digit
from jaxrel.tables.table import Table
from jaxrel.workflow.telling import Told

# A spreadsheet takes a cell that begins with one of these for a formula, or drops the mark.
_FORMULA = ("=", "+", "-", "@", "'")
# Of a coordinate: a spreadsheet shows about seven digits of a number that it was given whole.
_SHOWN = 1e-6
# A number that was rounded by more than this share says too little to be known for another.
_COARSE = 0.01


class Columns(NamedTuple):
    """The names of the coordinates and of the values. Each is text to a spreadsheet, and unique."""

    coordinates: list[str]
    values: list[str]

    @classmethod
    def of(cls, variables: Variables, components: int | None) -> "Columns":
        """Those of a study."""
        values = [f"g[{i}]" for i in range(components)] if components else ["g"]
        taken = dict.fromkeys(["", "id", *values])
        reserved = len(taken)
        for stem, shape in variables.shapes:
            stem = " ".join(stem.split())
            for index in np.ndindex(shape):
                name = "'" * stem.startswith(_FORMULA) + f"{stem}{list(index) or ''}"
                while name in taken:
                    name += "_"
                taken[name] = None
        return cls([*taken][reserved:], values)


def write_points(file: TextIO, columns: Columns, ids: np.ndarray, points: np.ndarray) -> None:
    """A row for each point, with its values left empty."""
    header = ["id", *columns.coordinates, *columns.values]
    # A reader could take these for the delimiter.
    quoting: Any = csv.QUOTE_ALL if {*"".join(header)} & {*";|"} else csv.QUOTE_MINIMAL
    csv.writer(file, lineterminator="\n", quoting=quoting).writerow(header)
    writer = csv.writer(file, lineterminator="\n")
    for number, point in zip(ids.tolist(), points.tolist(), strict=True):
        writer.writerow([number, *point, *[""] * len(columns.values)])


class ResultsFile:
    """A table whose rows have been matched to the points that were asked for."""

    def __init__(self, path: str, table: Table, columns: Columns, asked: Asked) -> None:
        self._path, self._table, self._columns, self._asked = path, table, columns, asked
        self._id, *self._values = map(self._required, ["id", *columns.values])
        row_of = {number: row for row, number in enumerate(asked.ids.tolist())}
        for index, number in enumerate(table[self._id]):
            if number not in row_of:
                written = table.cells[self._id][index] or "that is left empty"
                raise self._refusal(index, f"no point has the id {written:.60}")
        self._points = asked.points[[row_of[number] for number in table[self._id]]]
        self._check_coordinates()

    def read(self) -> tuple[Told, list[int]]:
        """The runs that have ended, and the file's rows that lack a value."""
        names, table = self._values, self._table
        ended = np.all([self._has_ended(name) for name in names], axis=0)
        values = np.column_stack([table[name] for name in names])
        rounding = np.column_stack([self._rounding(name) for name in names])
        rounding = np.fmin(rounding, _COARSE * np.abs(values))
        if table.ends_mid_line and ended[-1:].any() and [*table][-1] in names:
            warn(
                f"{self._place(-1)} has no line break. If the file was cut short within "
                f"{table.cells[[*table][-1]][-1]}, tell the whole one with --replace",
                UserWarning,
            )
        places = [self._place(index) for index in np.flatnonzero(ended).tolist()]
        waiting = [table.rows[index] for index in np.flatnonzero(~ended)]
        return Told(self._points[ended], values[ended], places, rounding[ended]), waiting

    def _has_ended(self, name: str) -> np.ndarray:
        """A run has ended with a number, or has failed with NaN. A placeholder says neither."""
        cells, values = self._table.cells[name], self._table[name]
        ended = ~np.isnan(values)
        for index in np.flatnonzero(~ended).tolist():
            cell = cells[index]
            ended[index] = is_nan(cell)
            if not (is_missing(cell) or is_error(cell)):
                cause = (
                    "has another decimal mark than the rest" if is_number(cell) else "is no number"
                )
                remedy = "write NaN for a run that failed, and nothing for one that has not ended"
                raise self._refusal(index, f"{name} is {cell!r:.60}, which {cause}: {remedy}")
        return ended

    def _check_coordinates(self) -> None:
        """Each coordinate in the file, under its own name or another, must be that of its id."""
        table, columns = self._table, self._columns
        found = [self._named(name) for name in columns.coordinates]
        others = [name for name in table if name not in (self._id, *self._values, *found)]
        others = [name for name in others if np.isfinite(table[name]).any()]
        unchecked = []
        for axis, name in enumerate(found):
            name = name or next((other for other in others if self._holds(other, axis)), None)
            if name is None:
                unchecked.append(columns.coordinates[axis])
                continue
            others = [other for other in others if other != name]
            wanted = self._points[:, axis]
            tolerance = self._rounding(name) + _SHOWN * np.abs(wanted)
            if np.any(off := ~(np.abs(table[name] - wanted) <= tolerance)):
                index = int(off.argmax())
                given = table.cells[name][index] or "empty"
                raise self._refusal(
                    index, f"{name} is {given:.60}, but that id has {wanted[index]}"
                )
        if unchecked and others:
            warn(
                f"{self._path} has no column {', '.join(map(repr, unchecked[:10]))}, so the ids "
                f"were not checked against that. If {others[0]!r} is one, give it its old name",
                UserWarning,
            )

    def _required(self, name: str) -> str:
        if (found := self._named(name)) is None:
            known = ", ".join(map(repr, self._table))
            raise ValueError(f"{self._path} has no column {name!r}: it has {known}")
        return found

    def _named(self, name: str) -> str | None:
        """The file's name for a column, which may have lost its apostrophe or changed its case."""
        if name in self._table:
            return name
        ours = {"id", *self._columns.coordinates, *self._columns.values}
        wanted = name.removeprefix("'").casefold()
        alike = [own for own in self._table if own.casefold() == wanted and own not in ours]
        return alike[0] if len(alike) == 1 else None

    def _holds(self, name: str, axis: int) -> bool:
        """Whether each number of a column is that coordinate of some point that was asked for."""
        given, known = self._table[name], np.unique(self._asked.points[:, axis])
        tolerance = self._rounding(name) + _SHOWN * np.abs(given)
        if len(np.unique(given)) < 2 or not np.all(tolerance < _COARSE * known.std()):
            return False
        within = np.searchsorted(known, given + tolerance) - np.searchsorted(
            known, given - tolerance
        )
        return bool(within.all())

    def _rounding(self, name: str) -> np.ndarray:
        cells = zip(self._table.cells[name], np.isfinite(self._table[name]), strict=True)
        return np.array([0.51 * last_digit(cell) if finite else 0.0 for cell, finite in cells])

    def _place(self, index: int) -> str:
        return f"{self._path}, row {self._table.rows[index]}"

    def _refusal(self, index: int, cause: str) -> ValueError:
        return ValueError(f"{self._place(index)}: {cause}; nothing was stored")
