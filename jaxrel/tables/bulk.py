"""The middle of a long file, read by pandas once its two ends have shown what it is like.

Whatever differs from the ends is a ValueError, and the caller then reads the file row by row.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxrel.tables.numbers import PLACEHOLDERS
from jaxrel.tables.rows import clean
from jaxrel.tables.text import NO_DELIMITER, SPACES

# Enough to show the layout and to hold any summaries, and too few to cost time.
_FIRST_LINES, _LAST_LINES = 100, 40
# Under so many characters, importing pandas takes longer than it saves.
_SHORTEST = 100_000
_LEADING_COMMENTS = re.compile(r"(?:#.*\n)*+")


class Middle(NamedTuple):
    """Whole lines of a text."""

    text: str
    start: int
    end: int
    first: int
    """The number of the first line."""
    size: int
    """How many lines there are."""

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


def read_middle(
    middle: Middle, delimiter: str, width: int, decimal: str, numeric: Mapping[int, frozenset[str]]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The rows' numbers and the columns. ``numeric`` gives the codes of each column of numbers."""
    import pandas

    if middle.holds("\0") or (middle.holds("#") and middle.holds("\n#")):
        raise ValueError("there may be comments")
    # Between spaces no cell is empty, so there an empty one shows a short row.
    placeholders = PLACEHOLDERS - {""} if delimiter == SPACES else PLACEHOLDERS
    frame = pandas.read_csv(
        _Stream(middle),
        sep={SPACES: r"\s+", NO_DELIMITER: "\x1f"}.get(delimiter, delimiter),
        header=None,
        decimal=decimal,
        dtype={column: float if column in numeric else object for column in range(width)},
        keep_default_na=False,
        na_values={column: placeholders | words for column, words in numeric.items()},
        skipinitialspace=True,
        engine="c",
    )
    numbers = _row_numbers(middle, len(frame))
    if frame.shape != (len(numbers), width):
        raise ValueError("a quote encloses a line break, or a row is of another width")
    columns = [
        frame[column].to_numpy() if column in numeric else _text(frame[column].tolist())
        for column in range(width)
    ]
    if _is_empty(columns[-1]).any():
        has_short_rows = middle.count(delimiter) != len(numbers) * (width - 1)
        if delimiter == SPACES:
            has_short_rows = width - 1 not in numeric
        if width > 1 and (has_short_rows or middle.holds(f'{delimiter}"{delimiter}')):
            raise ValueError("a row may be short")
        if width > 1 and np.all([*map(_is_empty, columns)], axis=0).any():
            raise ValueError("a row may be empty")
    return numbers, columns


def _row_numbers(middle: Middle, count: int) -> np.ndarray:
    """Those of the lines that are not blank."""
    numbers = np.arange(middle.first, middle.first + middle.size)
    if count == middle.size:
        return numbers
    lines = middle.text[middle.start : middle.end - 1].split("\n")
    return numbers[[bool(line.strip()) for line in lines]]


def _text(cells: list[str]) -> np.ndarray:
    cleaned = {cell: clean(cell) for cell in set(cells)}
    return np.array([*map(cleaned.get, cells)], object)


def _is_empty(column: np.ndarray) -> np.ndarray:
    return column == "" if column.dtype == object else np.isnan(column)
