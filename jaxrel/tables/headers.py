"""Where the data begin, and which row above them holds the columns' names."""

import functools
import re
from typing import NamedTuple

from jaxrel.tables.numbers import (
    Cell,
    as_text,
    is_error,
    is_missing,
    is_number,
    read_number,
)
from jaxrel.tables.rows import Row

_UNIT = re.compile(
    r"[(\[].*[)\]]|%|‰|°.?|deg[A-Z]?|[kp]s[if]|kips?|lbf?|ft|in|mph|kn|bar|yr|mo|dy|hr|mn|min|sec|"
    r"[kMGhmµμcd]?(Pa|N|m|g|t|s|h|J|W|Hz)\^?[²³23]?([/·* ]?[kmc]?[mshaN]\^?[²³23]?)*|"
    r"\d+[sdn]"  # The width and the type of a column of a USGS file.
)
_MISTYPED_NUMBER = re.compile(r"^[<>~≤≥≈]|\d[.,]\d|^\d+\W+$")


class Block(NamedTuple):
    """Consecutive rows that hold numbers."""

    start: int
    """The index of the first, among all rows."""
    rows: list[Row]
    numeric: list[int]
    """The columns in which most of these rows have a number."""
    codes: frozenset[str] = frozenset()
    """The user's words for a missing value."""

    def words(self, row: Row) -> list[str]:
        """Those that a row has in the columns of numbers."""
        cells = (row.at(column) for column in self.numeric)
        return [as_text(cell) for cell in cells if is_word(cell) and cell not in self.codes]


def is_word(cell: Cell) -> bool:
    """Whether it is neither a number nor something that stands in for one."""
    return not (is_number(cell) or is_missing(cell) or is_error(cell))


def form(cell: Cell) -> str:
    """What the labels of one series have in common: S9 and S10 are both S0."""
    return re.sub(r"\d+", "0", as_text(cell))


def main_block(rows: list[Row]) -> Block | None:
    """The run of rows with the most numbers in columns. A title or a note has few."""
    runs: list[tuple[int, list[Row]]] = []
    is_open = False
    for index, row in enumerate(rows):
        if row.is_comment:
            continue
        if any(map(is_number, row.cells)):
            if not is_open:
                runs.append((index, []))
            runs[-1][1].append(row)
            is_open = True
        elif any(map(is_word, row.cells)):
            is_open = False
    best, most = None, (0, 0)
    for start, run in runs:
        counts = _count_numbers(run)
        weight = (sum(count for count in counts if 2 * count > len(run)), sum(counts))
        if weight >= most:
            numeric = [j for j, count in enumerate(counts) if 2 * count > _count_given(run, j)]
            best, most = Block(start, run, numeric or [counts.index(max(counts))]), weight
    return best


def _count_numbers(rows: list[Row]) -> list[int]:
    counts = [0] * max(len(row.cells) for row in rows)
    for row in rows:
        for column, cell in enumerate(row.cells):
            counts[column] += is_number(cell)
    return counts


def _count_given(rows: list[Row], column: int) -> int:
    return sum(is_number(cell) or is_word(cell) for cell in (row.at(column) for row in rows))


def is_data(row: Row, block: Block) -> bool:
    """Whether it has more numbers than words in the columns of numbers."""
    cells = [row.at(column) for column in block.numeric]
    return not row.is_comment and sum(map(is_number, cells)) > len(block.words(row))


def is_units(row: Row, block: Block) -> bool:
    """Whether most of what it has in the columns of numbers are units, or all of it is dashes."""
    cells = [as_text(row.at(column)) for column in block.numeric]
    given = [cell for cell in cells if cell not in ("", "-")]
    if not given:
        return len(row.filled) > 1 and set(row.filled) == {"-"}
    units = [cell for cell in given if _UNIT.fullmatch(cell)]
    if all(len(unit) == 1 for unit in units):  # Beside a name, t or g is a name too.
        return all(cell == "-" or _UNIT.fullmatch(as_text(cell)) for cell in row.filled)
    return 2 * len(units) > len(given) and not any(map(is_number, given))


def is_poor_data(row: Row, block: Block) -> bool:
    """Whether a row is one of the table's, though its values are missing or mistyped."""
    if row.is_comment or is_units(row, block):
        return False
    words = block.words(row)
    has_values = len(words) < _count_names(row, block.numeric) or any(map(is_number, row.cells))
    if has_values or not words:
        return True
    labels = {
        (column, form(cell))
        for other in block.rows
        for column, cell in enumerate(other.cells)
        if column not in block.numeric and is_word(cell)
    }
    has_their_label = any((column, form(cell)) in labels for column, cell in enumerate(row.cells))
    return has_their_label or any(map(_MISTYPED_NUMBER.search, words))


def first_data(rows: list[Row], block: Block) -> int:
    """The index of the first sound row of data.

    A word among the numbers breaks the block. So a full row of numbers above it is data too, if
    nothing sets it apart or if its values are like the block's. "Year, 2024" is neither.
    """
    sound = [row for row in block.rows if is_data(row, block)] or block.rows
    first = rows.index(sound[0], block.start)
    fewest, widest = min(len(row.filled) for row in sound), max(row.width for row in sound)
    ranges = functools.cache(functools.partial(_range, sound))
    is_joined = True
    for index in reversed(range(first)):
        row = rows[index]
        is_joined &= row.number + 1 == rows[index + 1].number
        if is_data(row, block) and len(row.filled) >= fewest and row.width <= widest:
            values = ((column, _value(row.at(column))) for column in block.numeric)
            is_alike = any(ranges(j)[0] <= value <= ranges(j)[1] for j, value in values)
            if is_joined or is_alike:
                first = index
        elif not row.is_comment and not is_poor_data(row, block):
            fewest = max(fewest, min(len(row.filled), widest))  # It may be the header.
    return first


def _value(cell: Cell) -> float:
    values = (read_number(cell, mark) for mark in ".,")
    return next((value for value in values if value is not None), float("nan"))


def _range(rows: list[Row], column: int) -> tuple[float, float]:
    """The column's range, and as much again on each side."""
    values = [_value(row.at(column)) for row in rows if is_number(row.at(column))]
    low, high = min(values, default=0.0), max(values, default=0.0)
    return 2 * low - high, 2 * high - low


def find_header(above: list[Row], block: Block) -> Row | None:
    """The nearest row that names the columns; a comment only if no other row names them all."""
    width = max(row.width for row in block.rows)
    used = [
        column
        for column in range(width)
        if 2 * sum(row.at(column) != "" for row in block.rows) > len(block.rows)
    ]
    plain = _nearest_names([row for row in above if not row.is_comment], block, used)
    if plain is not None and _count_names(plain, used) >= len(used) - 1:
        return plain
    # NOAA and NumPy write the names as a comment.
    comments = [row for row in above[-2:] if row.is_comment and row.width == width]
    return _nearest_names(comments, block, used) or plain


def _count_names(row: Row, columns: list[int]) -> int:
    return sum(row.at(column) != "" for column in columns)


def _nearest_names(rows: list[Row], block: Block, used: list[int]) -> Row | None:
    # One cell at the start of a row, over several columns, is a title.
    candidates = [
        row
        for row in rows
        if block.words(row)
        and (len(used) == 1 or len(row.filled) > 1 or row.at(min(used, default=0)) == "")
    ]
    if not candidates:
        return None
    header = candidates.pop()
    for row in reversed(candidates):
        gain = _count_names(row, used) - _count_names(header, used)
        distance = header.number - row.number
        holds_no_names = is_units(header, block) or is_poor_data(header, block)
        is_as_good = gain == 0 and distance == 1 and row.width >= header.width
        # An empty line or a rule may stand between the names and their units.
        if not ((gain > 0 and distance <= 2) or (is_as_good and holds_no_names)):
            break
        header = row
    return header


def check_first_row(rows: list[Row], block: Block) -> list[str]:
    """With no header above, the first row may be names that are numbers, such as ages or years."""
    first, rest = rows[0], [row for row in rows[1:] if is_data(row, block)]
    columns = [column for column in block.numeric if is_number(first.at(column))]
    values = [_value(first.at(column)) for column in columns]
    has_label = any(map(is_word, first.cells))
    are_names = len(set(values)) == len(values) and all(value.is_integer() for value in values)
    if not rest or not (has_label or are_names):
        return []

    def stands_out(column: int, value: float) -> bool:
        low, high = _range(rest, column)
        whole = sum(_value(row.at(column)).is_integer() for row in rest)
        is_far = len(rest) > 2 and not low <= value <= high
        return is_far or (value.is_integer() and 2 * whole < len(rest))

    remedy = f"pass header={first.number} if it is, and header=False if not"
    if len(first.filled) > 1 and all(map(stands_out, columns, values)):
        raise ValueError(
            f"row {first.number}: {first.quoted()} is unlike the rows below, and may be the "
            f"header: {remedy}"
        )
    return [f"row {first.number} is read as data, though it may be the header: {remedy}"]
