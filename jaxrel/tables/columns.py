"""From the cells of each column to its numbers or its text."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from jaxrel.tables import marks
from jaxrel.tables.headers import is_word
from jaxrel.tables.numbers import Cell, Codes, as_text, is_error, is_missing, is_number, read_number
from jaxrel.tables.rows import name_rows

# Enough cells to tell numbers from text.
_SAMPLE = 2000
_NOT_PLAIN = {".": re.compile(r"[^0-9.eE+-]"), ",": re.compile(r"[^0-9,eE+-]")}
_NINES = np.array([float("9" * n + end) for n in range(2, 8) for end in ("", ".9", ".99")])


@dataclasses.dataclass
class Column:
    """One column while it is being read."""

    index: int
    name: str
    cells: list[Cell]
    codes: Codes
    mark: str | None = None
    """None for text."""

    def is_missing(self, cell: Cell) -> bool:
        """By the usual placeholders, or by this column's own codes."""
        return is_missing(cell) or cell in self.codes.words

    def holds_numbers(self) -> bool:
        """Whether most of its values are numbers, or failed formulas; or it has no values."""
        given = [cell for cell in self.cells if cell != ""]
        sample = given[:: len(given) // _SAMPLE + 1]
        sample = [cell for cell in sample if not self.is_missing(cell)]
        return not sample or 2 * sum(map(is_word, sample)) < len(sample)


def choose_marks(
    columns: list[Column],
    numbers: Sequence[int],
    decimal: str | None,
    delimiter: str | None,
    may_be_text: bool,
) -> tuple[dict[int, str], dict[int, str]]:
    """Set the mark of these columns of numbers. Return a warning and an error for some of them.

    With ``may_be_text``, a column written with another mark than the file's is text, such as the
    list of codes 1,3.
    """
    evidence = {column.index: marks.gather(column.cells) for column in columns}
    shown = {own.shown for own in evidence.values() if own.shown}
    files_mark = decimal or ("." if "." in shown and delimiter != ";" else None)
    warnings, errors = {}, {}
    for column in columns:
        own = evidence[column.index]
        column.mark = decimal or own.shown or "."
        if may_be_text and own.shown and files_mark not in (None, own.shown):
            column.mark = None
            warnings[column.index] = (
                f"column {column.name!r} is read as text, since the file's decimal mark is "
                f"{files_mark!r}; pass decimal={own.shown!r} if it holds numbers"
            )
        elif own.doubtful is not None and decimal is None:
            cell = as_text(column.cells[own.doubtful])
            if mark := marks.settle(cell, own.has_whole, shown, delimiter):
                column.mark = mark
            else:
                errors[column.index] = (
                    f"row {numbers[own.doubtful]}, column {column.name!r}: {cell} may have a "
                    "decimal mark or a thousands separator; pass decimal='.' or decimal=','"
                )
    return warnings, errors


def convert(column: Column) -> np.ndarray:
    """Its numbers, with NaN for every other cell; or its text."""
    if column.mark is None:
        return np.array([*map(as_text, column.cells)], object)
    values = (_read(cell, column.mark) for cell in column.cells)
    return np.fromiter(values, float, len(column.cells))


def _read(cell: Cell, mark: str) -> float:
    # Python reads most numbers ten times as fast as the full grammar does.
    if isinstance(cell, str) and len(cell) < 30 and not _NOT_PLAIN[mark].search(cell):
        try:
            return float(cell.replace(",", ".") or "nan")
        except ValueError:
            pass
    value = read_number(cell, mark)
    return np.nan if value is None else value


def unread_cells(column: Column, values: np.ndarray) -> list[int]:
    """The indices of the cells that gave no number, and do not say that they have none."""
    empty = np.flatnonzero(np.isnan(values)).tolist()
    return [index for index in empty if not column.is_missing(column.cells[index])]


def why_unread(column: Column, index: int, row: int) -> str:
    """The error for one of those cells."""
    cell = as_text(column.cells[index])
    place = f"row {row}, column {column.name!r}: {cell!r:.60}"
    if is_number(cell):
        return f"{place} does not have the decimal mark {column.mark!r}"
    if is_error(cell):
        return f"{place} is no number: mend the formula, or pass missing={cell!r:.60}"
    return (
        f"{place} is no number; pass missing= if it stands for a missing value, header= or "
        "footer= if the row is no data, or columns= to leave the column out"
    )


def suspect_codes(name: str, values: np.ndarray, numbers: np.ndarray) -> list[str]:
    """A warning for a value of all nines, if the others' range fits between it and them."""
    messages = []
    for sign, end in ((1, np.fmax.reduce(values)), (-1, np.fmin.reduce(values))):
        if sign * end in _NINES:
            others = values[~np.isin(np.abs(values), _NINES) & ~np.isnan(values)]
            if len(others) > 1 and np.abs(others - end).min() > np.ptp(others):
                messages.append(
                    f"{name_rows(numbers[values == end].tolist())}, column {name!r}: {end:g} is "
                    f"far from every other value; pass missing={end:g} if it stands for none"
                )
    return messages
