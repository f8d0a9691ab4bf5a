"""A table from a file as people save it."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel import options
from jaxrel.errors import warn
from jaxrel.inputs.fitting.numbers import is_missing, is_number, read_number
from jaxrel.inputs.fitting.sheets import Row, read_rows

# Enough rows to tell which columns hold numbers.
_SAMPLE = 500
_UNIT = re.compile(
    r"[(\[].*[)\]]|-|%|°.?|[kp]si|"
    r"[kMGmµcd]?(Pa|N|m|g|t|s|J|W|Hz)[²³23]?([/·* ]?[kmc]?[mshaN][²³23]?)*"
)
_MISTYPED = re.compile(r"^#[A-Z/0]+[!?]$|(^|[<>~ ])\d+[.,]\d+$|^[<>~]\d")
_SUMMARY = re.compile(
    r"(?i)((grand |sub)?total|sum|summe|gesamt|mean|average|median|min|max|std|count)s?\b.{0,12}"
)


class Table(dict):
    """Columns by name: floats, with NaN for an empty cell, or text."""

    rows: list[int]
    """The row of the file that each value is from."""
    cells: dict[str, list[Any]]
    """The columns as they were written."""


def read_table(
    path: str | os.PathLike[str], *, decimal: str | None = None, sheet: str | int | None = None
) -> Table:
    """Read a CSV, text or Excel file into a dict of columns.

    It finds the encoding, the delimiter, the decimal mark and the header. Whatever it skips, such
    as a title or a row of units, it names in a warning. What is ambiguous is an error.

    Args:
        path: A file of up to 200 MB. A workbook needs the extra ``excel``.
        decimal: ``"."`` or ``","``, for a file in which every number could be read either way.
        sheet: The name or the index of a workbook's sheet, if it has several.
    """
    path = Path(path)
    if decimal is not None:
        options.choice("decimal", decimal, (".", ","))
    rows, delimiter = read_rows(path, sheet)
    numeric = _numeric_columns(rows)
    if not numeric:
        raise ValueError(f"{path} has no column of numbers")
    header, body = _split_header(path, rows, numeric)
    if not header and delimiter == "," and all(is_number(",".join(row.cells)) for row in body):
        if decimal is None:
            raise ValueError(
                f"{path}, row {body[0].number}: {','.join(body[0].cells)} may be one number or "
                "several; add a header, or pass decimal="
            )
        if decimal == ",":
            body = [Row(row.number, [",".join(row.cells)]) for row in body]
    body = _without_summaries(path, header, body)
    table = Table()
    table.rows, table.cells = [row.number for row in body], _columns(path, header, body)
    counted = {name: own for name, own in table.cells.items() if _holds_numbers(own[:_SAMPLE])}
    marks = _decimal_marks(path, table.rows, counted, decimal, delimiter)
    for name, cells in table.cells.items():
        own = _numbers(path, table.rows, name, cells, marks[name]) if name in counted else cells
        table[name] = np.array(own, float if name in counted else object)
    return table


def _at(row: Row, column: int) -> Any:
    return row.cells[column] if column < len(row.cells) else ""


def _filled(row: Row) -> int:
    return sum(cell != "" for cell in row.cells)


def _holds_numbers(cells: list[Any]) -> bool:
    given = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(is_number, given)) > len(given)


def _numeric_columns(rows: list[Row]) -> list[int]:
    """Those that are mostly numbers, from the first number in them on."""
    found = []
    for column in range(max((len(row.cells) for row in rows[:_SAMPLE]), default=0)):
        cells = [_at(row, column) for row in rows[:_SAMPLE]]
        first = next((i for i, cell in enumerate(cells) if is_number(cell)), len(cells))
        found += [column] * _holds_numbers(cells[first:])
    return found


def _split_header(path: Path, rows: list[Row], numeric: list[int]) -> tuple[list[Any], list[Row]]:
    """The header's cells, if there is one, and the rows below it and its units."""

    def is_data(row: Row) -> bool:
        cells = [_at(row, column) for column in numeric]
        return 2 * sum(map(is_number, cells)) > sum(not is_missing(cell) for cell in cells)

    def is_header(row: Row) -> bool:
        cells = [_at(row, column) for column in numeric]
        return all(cell != "" and not is_number(cell) for cell in cells[len(cells) > 1 :])

    first = next((i for i, row in enumerate(rows) if is_data(row)), 0)
    # A line such as "Year; 2024" above a wider header looks like data.
    for i, row in enumerate(rows[:30]):
        if i > first and is_header(row) and _filled(row) > max(map(_filled, rows[:i])):
            first = next((j for j in range(i, len(rows)) if is_data(rows[j])), first)
    while first > 1 and _is_poor_data(rows[first - 1], numeric):
        first -= 1
    if first == 0:
        return [], rows
    head = rows[first - 1]
    if first > 1 and is_header(rows[first - 2]) and _filled(rows[first - 2]) >= _filled(head):
        units = [_UNIT.fullmatch(str(cell)) for cell in head.cells if cell != ""]
        spans = _filled(head) > 1 and rows[first - 2].number + 1 == head.number
        if all(units) or (spans and any(units)):
            head = rows[first - 2]
    _say_skipped(path, [row for row in rows[:first] if row is not head], "a title or units")
    return head.cells, rows[first:]


def _is_poor_data(row: Row, numeric: list[int]) -> bool:
    """Whether a row above the first sound one holds values too, which are missing or mistyped."""
    cells = [_at(row, column) for column in numeric]
    if all(_UNIT.fullmatch(str(cell)) for cell in row.cells if cell != ""):
        return False
    mistyped = any(is_number(cell) or _MISTYPED.search(cell) for cell in cells)
    return mistyped or all(map(is_missing, cells))


def _without_summaries(path: Path, header: list[Any], body: list[Row]) -> list[Row]:
    """Without a repeated header, and without the totals and notes at the end."""

    def is_extra(row: Row) -> bool:
        words = [cell for cell in row.cells if not (is_missing(cell) or is_number(cell))]
        is_note = _filled(row) == 1 and len(words) == 1 and len(str(words[0]).split()) > 2
        return is_note or bool(words and _SUMMARY.fullmatch(words[0]))

    end = len(body)
    while end > max(1, len(body) - 10) and is_extra(body[end - 1]):
        end -= 1
    _say_skipped(path, body[end:], "a total or a note")
    _say_skipped(path, [row for row in body[:end] if row.cells == header], "the header again")
    return [row for row in body[:end] if row.cells != header]


def _say_skipped(path: Path, rows: list[Row], what: str) -> None:
    if rows:
        numbers = ", ".join(str(row.number) for row in rows[:10]) + ", ..." * (len(rows) > 10)
        warn(f"{path}: skipped row {numbers}, as {what}", UserWarning)


def _columns(path: Path, header: list[Any], body: list[Row]) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {}
    for column in range(max(len(header), *(len(row.cells) for row in body))):
        cells, name = [_at(row, column) for row in body], str(_at(Row(0, header), column))
        stray = next((row for row in body if _at(row, column) != ""), None)
        if header and column >= len(header) and stray:
            raise ValueError(
                f"{path}, row {stray.number}, column {column + 1}: the header has only "
                f"{len(header)} columns; is a delimiter within a value?"
            )
        if name in columns:
            raise ValueError(f"{path}: two columns are named {name!r}")
        if name or stray:
            columns[name or f"column {column + 1}"] = cells
    return columns


def _decimal_marks(
    path: Path, rows: list[int], columns: dict[str, list[Any]], given: str | None, delimiter: str
) -> dict[str, str]:
    """Each column's own mark if a number shows it, or else the one that the others show."""
    shown, doubtful = dict[str, str](), dict[str, tuple]()
    for name, cells in () if given else columns.items():
        for row, cell in zip(rows, cells, strict=True):
            point, comma = read_number(cell, "."), read_number(cell, ",")
            if (point is None) != (comma is None):
                shown[name] = "." if comma is None else ","
                break
            if point != comma:
                doubtful.setdefault(name, (row, cell))
    usual = given or (others.pop() if len(others := set(shown.values())) == 1 else None)
    for name, (row, cell) in doubtful.items():
        # Only the programs that write decimal commas separate by semicolons.
        if name not in shown and usual is None and ("," in cell or delimiter == ";"):
            raise ValueError(
                f"{path}, row {row}, column {name!r}: {cell} may have a decimal mark or a "
                "thousands separator; pass decimal='.' or decimal=','"
            )
    return {name: shown.get(name, usual or ".") for name in columns}


def _numbers(path: Path, rows: list[int], name: str, cells: list[Any], mark: str) -> list[float]:
    values = [read_number(cell, mark) for cell in cells]
    empty = [i for i, value in enumerate(values) if value is None]
    for i in empty:
        if not is_missing(cells[i]):
            cause = (
                f"does not have the decimal mark {mark!r}"
                if is_number(cells[i])
                else "is no number"
            )
            raise ValueError(f"{path}, row {rows[i]}, column {name!r}: {cells[i]!r:.60} {cause}")
    return [np.nan if value is None else value for value in values]
