"""From the cells of each column to its numbers or its text."""

import dataclasses
import re

import numpy as np

from jaxrel.tables import marks
from jaxrel.tables.headers import is_word
from jaxrel.tables.numbers import Cell, Codes, as_text, is_error, is_missing, is_number, read_number
from jaxrel.tables.rows import Row, name_rows

# Enough cells to tell numbers from text.
_SAMPLE = 2000
_NOT_PLAIN = {".": re.compile(r"[^0-9.eE+-]"), ",": re.compile(r"[^0-9,eE+-]")}
_NINES = np.array([float("9" * n + end) for n in range(2, 8) for end in ("", ".9", ".99")])


@dataclasses.dataclass(eq=False)
class Column:
    """One column while it is being read."""

    index: int
    name: str
    cells: list[Cell]
    codes: Codes = dataclasses.field(default_factory=Codes)
    mark: str | None = None
    """None for text."""
    values: np.ndarray = dataclasses.field(init=False)
    unread: list[int] = dataclasses.field(default_factory=list)
    """The indices of the cells that gave no number, and do not say that they have none."""

    def is_missing(self, cell: Cell) -> bool:
        """By the usual placeholders, or by this column's own codes."""
        return is_missing(cell) or cell in self.codes.words

    def holds_numbers(self) -> bool:
        """Whether most of its values are numbers, or failed formulas; or it has no values."""
        given = [cell for cell in self.cells if cell != ""]
        sample = given[:: len(given) // _SAMPLE + 1]
        sample = [cell for cell in sample if not self.is_missing(cell)]
        return not sample or 2 * sum(map(is_word, sample)) < len(sample)

    def convert(self) -> None:
        """Set its values: numbers, with NaN for every other cell; or text."""
        if self.mark is None:
            self.values = np.array([*map(as_text, self.cells)], object)
            return
        self.values = np.array([_read(cell, self.mark) for cell in self.cells], float)
        empty = np.flatnonzero(np.isnan(self.values)).tolist()
        self.unread = [index for index in empty if not self.is_missing(self.cells[index])]

    def why_unread(self, index: int, row: int) -> str:
        """The error for one of those cells."""
        cell = as_text(self.cells[index])
        place = f"row {row}, column {self.name!r}: {cell!r:.60}"
        if is_number(cell):
            return f"{place} does not have the decimal mark {self.mark!r}"
        if is_error(cell):
            return f"{place} is no number: mend the formula, or pass missing={cell!r:.60}"
        return (
            f"{place} is no number; pass missing= if it stands for a missing value, header= or "
            "footer= if the row is no data, or columns= to leave the column out"
        )


def choose_marks(
    columns: list[Column],
    rows: list[Row],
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
    warnings, errors = {}, {}
    settled = set(shown)
    for column in columns:
        own = evidence[column.index]
        column.mark = decimal or own.shown or "."
        if own.doubtful is None or decimal:
            continue
        cell = as_text(column.cells[own.doubtful])
        if mark := marks.settle(cell, own.has_whole, shown, delimiter):
            column.mark = mark
            settled.add(mark)
        else:
            errors[column.index] = (
                f"row {rows[own.doubtful].number}, column {column.name!r}: {cell} may have a "
                "decimal mark or a thousands separator; pass decimal='.' or decimal=','"
            )
    files_mark = decimal or ("." if "." in settled and delimiter != ";" else None)
    for column in columns if may_be_text and files_mark else ():
        if (other := evidence[column.index].shown) not in (None, files_mark):
            column.mark = None
            warnings[column.index] = (
                f"column {column.name!r} is read as text, since the file's decimal mark is "
                f"{files_mark!r}; pass decimal={other!r} if it holds numbers"
            )
    return warnings, errors


def _read(cell: Cell, mark: str) -> float:
    if not isinstance(cell, str):
        return cell
    # Python reads most numbers ten times as fast as the full grammar does.
    if len(cell) < 30 and not _NOT_PLAIN[mark].search(cell):
        try:
            return float(cell.replace(",", ".") or "nan")
        except ValueError:
            pass
    value = read_number(cell, mark)
    return np.nan if value is None else value


def suspect_codes(name: str, values: np.ndarray, numbers: np.ndarray) -> list[str]:
    """A warning for a value of all nines, if the others' range fits between it and them."""
    messages = []
    for end in np.unique([np.fmin.reduce(values), np.fmax.reduce(values)]):
        if abs(end) not in _NINES:
            continue
        # The ends show the range well enough, and spare a pass over a long column.
        others = (
            values if len(values) <= 2 * _SAMPLE else np.r_[values[:_SAMPLE], values[-_SAMPLE:]]
        )
        others = others[np.isfinite(others) & ~np.isin(np.abs(others), _NINES)]
        if len(others) > 1:
            low, high = others.min(), others.max()
            if max(end - high, low - end) > high - low:
                messages.append(
                    f"{name_rows(numbers[values == end].tolist())}, column {name!r}: {end:g} is "
                    f"far from every other value; pass missing={end:g} if it stands for none"
                )
    return messages
