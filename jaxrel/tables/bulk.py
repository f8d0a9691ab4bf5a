"""The middle of a long file, read by pandas once its two ends have shown what it is like.

Whatever differs from the ends is a ValueError, and the caller then reads the file row by row.
"""

import re
import warnings
from typing import NamedTuple

import numpy as np

from jaxrel.tables.columns import Column
from jaxrel.tables.marks import gather
from jaxrel.tables.numbers import PLACEHOLDERS
from jaxrel.tables.rows import INVISIBLE, Row
from jaxrel.tables.text import NO_DELIMITER, SPACED, SPACES

# Enough to show the layout and to hold any summaries, and too few to cost time.
_FIRST_LINES, _LAST_LINES = 100, 40
# Under so many characters, importing pandas takes longer than it saves.
_SHORTEST = 100_000
_LEADING_COMMENTS = re.compile(r"(?:#.*\n)*+")
_COMMENT = re.compile(r"\n[ \t]*#")


class Middle(NamedTuple):
    """Whole lines of a text."""

    text: str
    start: int
    end: int
    first: int
    """The number of the first line."""
    size: int
    """How many lines there are."""

    @property
    def following(self) -> int:
        """The number of the line after them."""
        return self.first + self.size

    def count(self, part: str) -> int:
        """How often these lines hold it."""
        return self.text.count(part, self.start, self.end)

    def holds(self, part: str) -> bool:
        """Whether they hold it at all."""
        return self.text.find(part, self.start, self.end) >= 0


def cut(text: str) -> tuple[list[str], Middle, list[str]] | None:
    """The first lines, the middle and the last lines; None if the text is short."""
    if len(text) < _SHORTEST:
        return None
    start, end = _LEADING_COMMENTS.match(text).end(), len(text)  # type: ignore[union-attr]
    for _ in range(_FIRST_LINES):
        start = text.find("\n", start) + 1 or len(text)
    for _ in range(_LAST_LINES):
        end = max(text.rfind("\n", 0, end), 0)
    if end <= start:
        return None
    head = text[: start - 1].split("\n")
    middle = Middle(text, start, end + 1, len(head) + 1, text.count("\n", start, end + 1))
    return head, middle, text[end + 1 :].split("\n")


class _Stream:
    """Gives pandas the middle piece by piece, with no copy of the whole."""

    def __init__(self, middle: Middle):
        self._middle, self._position = middle, middle.start

    def read(self, size: int) -> str:
        start, self._position = self._position, min(self._position + size, self._middle.end)
        return self._middle.text[start : self._position]

    def __iter__(self) -> "_Stream":
        return self  # Pandas asks that a file has this, but only calls read.


def insert(
    middle: Middle, delimiter: str, ends: list[Row], columns: list[Column]
) -> tuple[np.ndarray, np.ndarray]:
    """Put its values between those of the ends. Return all rows' numbers, and the ends' places."""
    delimiter = SPACES if delimiter in SPACED else delimiter
    numbers = np.array([row.number for row in ends])
    before = int(np.searchsorted(numbers, middle.first))
    is_split_by_place = delimiter == SPACES and any(row.line.split() != row.cells for row in ends)
    if not 0 < before < len(ends) or is_split_by_place:
        raise ValueError("the ends do not show what the middle is like")
    own_numbers, own = _parse(middle, delimiter, len(ends[before - 1].cells), columns)
    for column in columns:
        parts = (column.values[:before], own.pop(column.index), column.values[before:])
        column.values = np.concatenate(parts)
    if any(values.any() for values in own.values()):
        raise ValueError("a column with no name begins in the middle")
    places = np.arange(len(ends))
    places[before:] += len(own_numbers)
    return np.concatenate([numbers[:before], own_numbers, numbers[before:]]), places


def _parse(
    middle: Middle, delimiter: str, width: int, columns: list[Column]
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """The rows' numbers, and the values of each column by its index."""
    import pandas

    if any(map(middle.holds, INVISIBLE)) or (
        middle.holds("#") and _COMMENT.search(middle.text, middle.start - 1, middle.end)
    ):
        raise ValueError("there may be comments, or cells to be cleaned")
    numeric = {column.index: column for column in columns if column.mark}
    marks = {index: own.mark for index, own in numeric.items() if _has_mark(own)}
    if len(set(marks.values())) > 1 or columns[-1].index >= width:
        raise ValueError("the columns differ in their marks, or the rows in their widths")
    # Between spaces no cell is empty, so there an empty one shows a short row.
    placeholders = PLACEHOLDERS - {""} if delimiter == SPACES else PLACEHOLDERS
    # Pandas finds by itself which other columns are whole numbers, and reads those faster.
    with warnings.catch_warnings(action="ignore", category=pandas.errors.DtypeWarning):
        frame = pandas.read_csv(
            _Stream(middle),
            sep={SPACES: r"\s+", NO_DELIMITER: "\x1f"}.get(delimiter, delimiter),
            header=None,
            decimal=next(iter(marks.values()), "."),
            dtype=dict.fromkeys(set(range(width)) - set(numeric), object)
            | dict.fromkeys(marks, float),
            keep_default_na=False,
            na_values={index: placeholders | own.codes.words for index, own in numeric.items()},
            skipinitialspace=middle.holds(" "),  # It costs a quarter more time.
            engine="c",
        )
    numbers = _row_numbers(middle, len(frame))
    if frame.shape != (len(numbers), width):
        raise ValueError("a quote encloses a line break, or a row is of another width")
    values = {index: frame[index].to_numpy() for index in range(width)}
    if not all(_is_whole(values[index]) for index in numeric.keys() - marks):
        raise ValueError("only the middle shows a column's decimal mark")
    if not middle.text.isascii() or any(map(middle.holds, {" ", "\t"} - {delimiter})):
        for index in values.keys() - numeric:
            values[index] = np.array([*map(str.strip, values[index])], object)
    if width > 1 and _is_empty(values[width - 1]).any():
        _check_gaps(middle, delimiter, [*values.values()])
    return numbers, values


def _has_mark(column: Column) -> bool:
    evidence = gather(column.cells)
    return evidence.shown is not None or evidence.doubtful is not None


def _is_whole(values: np.ndarray) -> bool:
    kind = values.dtype.kind
    return kind == "i" or (kind == "f" and not np.any(np.floor(values) < values))


def _check_gaps(middle: Middle, delimiter: str, columns: list[np.ndarray]) -> None:
    """Pandas fills a short row with empty cells, and says nothing."""
    if delimiter == SPACES:
        has_short_rows = columns[-1].dtype == object
    else:
        has_short_rows = middle.count(delimiter) != len(columns[0]) * (len(columns) - 1)
    if has_short_rows or middle.holds(f'{delimiter}"{delimiter}'):
        raise ValueError("a row may be short")
    if np.all([*map(_is_empty, columns)], axis=0).any():
        raise ValueError("a row may be empty")


def _row_numbers(middle: Middle, count: int) -> np.ndarray:
    """Those of the lines that are not blank."""
    numbers = np.arange(middle.first, middle.following)
    if count == middle.size:
        return numbers
    lines = middle.text[middle.start : middle.end - 1].split("\n")
    return numbers[[bool(line.strip()) for line in lines]]


def _is_empty(column: np.ndarray) -> np.ndarray:
    return column == "" if column.dtype == object else np.isnan(column)
