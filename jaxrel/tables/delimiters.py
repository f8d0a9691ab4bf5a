"""Which delimiter a text file has."""

import itertools
import re
from typing import NamedTuple

from jaxrel.tables.headers import Block, first_data, is_data, main_block
from jaxrel.tables.numbers import as_text, is_number
from jaxrel.tables.rows import Row
from jaxrel.tables.text import NO_DELIMITER, SPACED, SPACES, WIDE_SPACES, split, words

# The first ones are the least likely to stand within a value.
_DELIMITERS = ("\t", ";", "|", ",", WIDE_SPACES, SPACES, NO_DELIMITER)
_DECLARATION = re.compile(r'(?i)"?sep=(.)"?\s*')


class _Trial(NamedTuple):
    """Lines as one delimiter splits them."""

    delimiter: str
    block: Block
    above: Row | None
    """The row above the numbers."""
    rows: list[Row]
    """The rows of data that the delimiter really splits."""

    def rank(self) -> tuple[bool, int]:
        """First by whether the header is split too, then by the digits that are read as numbers."""
        widths = sorted(row.width for row in self.rows)
        splits_header = self.above is not None and len(self.above.cells) >= widths[len(widths) // 2]
        if self.delimiter in (*SPACED, NO_DELIMITER):
            return splits_header, 0  # Spaces would find numbers within dates and notes.
        numbers = (as_text(cell) for row in self.rows for cell in row.cells if is_number(cell))
        return splits_header, sum(map(str.isdigit, "".join(numbers)))


def declared_delimiter(line: str) -> str | None:
    """The one that a first line such as ``sep=;`` declares to Excel."""
    found = _DECLARATION.fullmatch(line)
    return found[1] if found else None


def find_delimiter(lines: list[str], first: int, decimal: str | None) -> str:
    """Of those that give columns of numbers, the one that also splits the row above them.

    ``first`` is the number of the first line.
    """
    text = "".join(lines)
    tried = (_try(lines, first, delimiter) for delimiter in _DELIMITERS if delimiter in text)
    trials = [trial for trial in tried if trial and not _joins_columns(trial)]
    most = max((len(trial.rows) for trial in trials), default=0)
    if not most:
        return NO_DELIMITER
    best = max((trial for trial in trials if 2 * len(trial.rows) > most), key=_Trial.rank)
    if best.delimiter == "," and _may_be_decimal_commas(best):
        if decimal is None:
            raise _ambiguous(best, "decimal=',' for one or decimal='.' for several")
        if decimal == ",":
            return find_delimiter([line.replace(",", ".") for line in lines], first, ".")
    if best.delimiter in SPACED and all(is_number(row.line.strip()) for row in best.block.rows):
        return _spaces_or_thousands(best)
    return best.delimiter


def _try(lines: list[str], first: int, delimiter: str) -> _Trial | None:
    rows = split(lines, delimiter, first)
    if (block := main_block(rows)) is None:
        return None
    start = first_data(rows, block)
    valued = (row for row in rows[start:] if is_data(row, block) or not block.words(row))
    data = [row for row in valued if not row.is_comment and (len(row.cells) > 1 or not delimiter)]
    return _Trial(delimiter, block, rows[start - 1] if start else None, data)


def _joins_columns(trial: _Trial) -> bool:
    """Whether wide spaces leave "S1 355.1" in one cell, under as many words such as "id fy"."""
    if trial.delimiter != WIDE_SPACES:
        return False
    for column in range(len(trial.block.rows[0].cells)):
        cells = [as_text(row.at(column)).split() for row in trial.rows]
        name = as_text(trial.above.at(column)).split() if trial.above else cells[0] if cells else []
        joined = [own for own in cells if len(own) == len(name) > 1 and any(map(is_number, own))]
        if 2 * len(joined) > len(cells):
            return True
    return False


def _may_be_decimal_commas(trial: _Trial) -> bool:
    """Whether every comma stands within a number, and no header is split just as the rows are."""
    texts = (word.text for row in trial.rows for word in words(row.line))
    if not all(is_number(text) for text in texts if "," in text):
        return False
    if trial.above is None or ", " in trial.above.line:
        return True
    return any(len(row.cells) != len(trial.above.cells) for row in trial.block.rows)


def _spaces_or_thousands(trial: _Trial) -> str:
    """Each row is like 1 034. Only thousands begin with a zero, and only a column counts up."""
    if any(re.search(r" 0\d\d", row.line) for row in trial.rows):
        return NO_DELIMITER
    firsts = [as_text(row.cells[0]) for row in trial.block.rows]
    if all(map(str.isdecimal, firsts)) and all(
        int(b) == int(a) + 1 for a, b in itertools.pairwise(firsts)
    ):
        return SPACES
    raise _ambiguous(trial, "delimiter='' for one or delimiter=' ' for several")


def _ambiguous(trial: _Trial, remedy: str) -> ValueError:
    row = trial.rows[0]
    return ValueError(
        f"row {row.number}: {row.quoted()} may be one number or several; pass {remedy}"
    )
