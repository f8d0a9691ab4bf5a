"""``read_table``, and the order of its steps."""

import contextlib
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxrel.errors import warn
from jaxrel.tables import bulk, text, workbook
from jaxrel.tables.agencies import Conventions, conventions
from jaxrel.tables.columns import (
    Column,
    choose_marks,
    convert,
    suspect_codes,
    unread_cells,
    why_unread,
)
from jaxrel.tables.delimiters import declared_delimiter, find_delimiter
from jaxrel.tables.layout import SAMPLE, Layout, find_layout
from jaxrel.tables.marks import gather
from jaxrel.tables.numbers import Cell, Codes, as_text, is_number
from jaxrel.tables.request import Missing, Request, UnknownColumnError, find_name
from jaxrel.tables.rows import Row, check_size, name_rows, skipped
from jaxrel.tables.summaries import Numbers, find_summaries

# Of a longer table, so many rows at each end are examined for summaries.
_ENDS = 1000


class Table(dict[str, np.ndarray]):
    """Columns by name: floats, with NaN for a missing value, or text."""

    ends_mid_line: bool = False
    """Whether it is a text file whose last line has no line break, and so may be cut short."""
    _numbers: np.ndarray
    _written: Callable[[], Mapping[str, Sequence[Cell]]]

    @functools.cached_property
    def rows(self) -> list[int]:
        """The row of the file that each value is from."""
        return self._numbers.tolist()

    @functools.cached_property
    def cells(self) -> dict[str, list[str]]:
        """The columns as they were written."""
        return {name: [*map(as_text, own)] for name, own in self._written().items()}


def read_table(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    sheet: str | int | None = None,
    missing: Missing | Mapping[str, Missing] | None = None,
    header: int | None = None,
    columns: str | Sequence[str] | None = None,
    delimiter: str | None = None,
    footer: int | None = None,
) -> Table:
    """Read a CSV, text or Excel file into a dict of columns.

    It finds the encoding, the delimiter, the decimal mark and the header. Every row is data, or is
    named in a warning. What is ambiguous is an error that names the option that settles it.

    Args:
        path: A file of up to 200 MB. A workbook needs the extra ``excel``.
        decimal: ``"."`` or ``","``, for numbers that could be read either way.
        sheet: The name or the index of a workbook's sheet, if several hold numbers.
        missing: A number or a word that stands for a missing value, a list of them, or a dict of
            those by column.
        header: The row of the names, counted from 1 as in an editor; False if there is none.
        columns: The names of the columns wanted. What the others hold is then no error.
        delimiter: One character; ``" "`` for any run of spaces, and ``""`` for one column.
        footer: How many rows at the end are no data. With it, no summary or note is looked for.

    >>> import pathlib, tempfile, jaxrel as rel
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "coupons.csv")
    ...     _ = path.write_text("id;fy\\nA;355,1\\nB;-999\\nC;349,3\\n")
    ...     rel.read_table(path, missing=-999)["fy"].tolist()
    [355.1, nan, 349.3]
    """
    request = Request.of(decimal, sheet, missing, header, columns, delimiter, footer)
    return _read(Path(path), request)


def read_records(
    path: str | os.PathLike[str], *, decimal: str | None = None, sheet: str | int | None = None
) -> Table:
    """Read a file with a header and one record to a row, for a caller that judges each cell.

    No row is taken for a summary. Every column is floats, with NaN for each cell that is no number;
    ``cells`` has what was written there.
    """
    return _read(Path(path), Request.of(decimal, sheet)._replace(is_records=True))


class _Source(NamedTuple):
    """The rows of a file; of a long one, only those at its ends."""

    rows: list[Row]
    delimiter: str | None
    """None for a workbook."""
    middle: bulk.Middle | None = None


def _read(path: Path, request: Request) -> Table:
    if not path.is_file():
        raise FileNotFoundError(f"{path} {'is a folder' if path.is_dir() else 'does not exist'}")
    try:
        check_size(path.stat().st_size)
        data = path.read_bytes()
        if workbook.is_workbook(data):
            rows, messages = workbook.read_sheet(data, request.sheet)
            table, others = _tabulate(_Source(rows, None), request)
            messages += others
        elif request.sheet is not None:
            raise ValueError("sheet does not apply to a text file")
        else:
            content = text.decode(data)
            del data
            table, messages = _read_text(content, request)
            table.ends_mid_line = not content.endswith("\n")
    except ValueError as error:
        kind = UnknownColumnError if isinstance(error, UnknownColumnError) else ValueError
        raise kind(f"{path}: {error}") from None
    for message in messages:
        warn(f"{path}: {message}", UserWarning)
    return table


def _read_text(content: str, request: Request) -> tuple[Table, list[str]]:
    if not request.is_records and (parts := bulk.cut(content)):
        # Whatever is amiss is found again below, where its row is known.
        with contextlib.suppress(ValueError):
            head, middle, tail = parts
            rows, delimiter, _ = _split(head, request)
            rows += text.split(tail, delimiter or "", middle.first + middle.size)
            table, messages = _tabulate(_Source(rows, delimiter, middle), request)
            table._written = functools.partial(_written_cells, content, request)
            return table, messages
    return _tabulate(_split(content.split("\n"), request), request)


def _written_cells(content: str, request: Request) -> Mapping[str, Sequence[Cell]]:
    return _tabulate(_split(content.split("\n"), request), request)[0]._written()


def _split(lines: list[str], request: Request) -> _Source:
    declared, delimiter = declared_delimiter(lines[0]), request.delimiter
    if declared is not None:
        lines[0] = ""
        delimiter = declared if delimiter is None else delimiter
    if delimiter is None:
        # What stands above a given header has no say.
        start = max(request.header or 0, 1) - 1
        comments = next((i for i, line in enumerate(lines) if not text.is_comment(line)), 0)
        sample = [""] * start + lines[start : max(start, comments) + SAMPLE]
        delimiter = find_delimiter(sample, request.decimal)
    return _Source(text.split(lines, delimiter), delimiter)


def _tabulate(source: _Source, request: Request) -> tuple[Table, list[str]]:
    """The table, and what to tell the user."""
    layout = find_layout(
        source.rows, source.delimiter, request.header, request.footer, request.is_records
    )
    stated, messages = conventions(layout), layout.messages
    columns = _columns(layout, stated, request)
    wanted = _wanted(columns, request.columns)
    numbers = np.array([row.number for row in layout.data])

    numeric = [
        column
        for column in columns
        if request.is_records
        or (column.holds_numbers() and not column.name.endswith(stated.text_suffixes))
    ]
    decimal = request.decimal or stated.decimal
    warnings, errors = choose_marks(
        numeric, numbers.tolist(), decimal, source.delimiter, not request.is_records
    )
    for column in wanted.values():
        if column.index in errors:
            raise ValueError(errors[column.index])
        messages += [warnings[column.index]] if column.index in warnings else []
    values = {column.index: convert(column) for column in columns}
    unread = {own.index: unread_cells(own, values[own.index]) for own in numeric if own.mark}

    # The index in the table of each row that was split here.
    places = np.arange(len(numbers))
    if source.middle is not None:
        places, numbers = _insert_middle(source, layout, columns, values, numbers)
    for column in numeric:
        if column.mark is not None:
            messages += _blank_codes(column, values[column.index], stated) * (
                column in wanted.values()
            )

    is_kept = np.ones(len(numbers), bool)
    if request.footer is None and not request.is_records:
        messages += _drop_summaries(layout.data, places, columns, values, is_kept)
    kept = slice(None) if is_kept.all() else is_kept
    for name, column in wanted.items():
        indices = [i for i in unread.get(column.index, ()) if is_kept[places[i]]]
        messages += _check_unread(column, indices, layout, request.is_records, stated.has_remarks)
        if column.mark is not None and not request.is_records:
            messages += suspect_codes(name, values[column.index][kept], numbers[kept])

    table = Table({name: values[column.index][kept] for name, column in wanted.items()})
    table._numbers = numbers[kept]
    table._written = functools.partial(_kept_cells, wanted, is_kept)
    return table, messages


def _kept_cells(wanted: dict[str, Column], is_kept: np.ndarray) -> dict[str, list[Cell]]:
    return {
        name: [cell for cell, kept in zip(column.cells, is_kept, strict=True) if kept]
        for name, column in wanted.items()
    }


def _columns(layout: Layout, stated: Conventions, request: Request) -> list[Column]:
    """Those that have a name or a value."""
    width = max(len(stated.names), *(len(row.cells) for row in layout.data))
    names = stated.names + [""] * (width - len(stated.names))
    columns = []
    for index, name in enumerate(names):
        cells = [row.at(index) for row in layout.data]
        if name or cells.count("") < len(cells):
            columns.append(Column(index, name or f"column {index + 1}", cells, Codes()))
    for column, codes in zip(columns, request.codes([own.name for own in columns]), strict=True):
        column.codes = codes
    return columns


def _wanted(columns: list[Column], asked: tuple[str, ...] | None) -> dict[str, Column]:
    """Each column under the name that was asked for."""
    names = [column.name for column in columns]
    wanted = {name: columns[find_name("columns", name, names)] for name in asked or names}
    for column in wanted.values():
        if names.count(column.name) > 1:
            raise ValueError(
                f"two columns are named {column.name!r}: rename one, or pass header= or columns="
            )
    return wanted


def _insert_middle(
    source: _Source,
    layout: Layout,
    columns: list[Column],
    values: dict[int, np.ndarray],
    numbers: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Put its values between those of the ends. Return the ends' places, and all rows' numbers."""
    middle, delimiter = source.middle, source.delimiter
    assert middle is not None and delimiter is not None
    before = int(np.searchsorted(numbers, middle.first))
    marked = {
        column.index: column.mark
        for column in columns
        if column.mark and gather(column.cells)[:2] != (None, None)
    }
    is_split_by_place = delimiter == text.SPACES and any("" in row.cells for row in layout.data)
    if not 0 < before < len(numbers) or len(set(marked.values())) > 1 or is_split_by_place:
        raise ValueError("the ends do not show what the middle is like")
    numeric = {column.index: column.codes.words for column in columns if column.mark}
    width = len(layout.data[before - 1].cells)
    own_numbers, own = bulk.read_middle(
        middle, delimiter, width, next(iter(marked.values()), "."), numeric
    )
    for index, column in enumerate(own):
        is_unmarked = index in numeric and index not in marked
        if (is_unmarked and np.any(column % 1 > 0)) or (index not in values and column.any()):
            raise ValueError("the middle has a kind of value that the ends have not")
    if max(values) >= width:
        raise ValueError("rows are short")
    for index, ends in values.items():
        values[index] = np.concatenate([ends[:before], own[index], ends[before:]])
    places = np.arange(len(numbers))
    places[before:] += len(own_numbers)
    return places, np.concatenate([numbers[:before], own_numbers, numbers[before:]])


def _blank_codes(column: Column, values: np.ndarray, stated: Conventions) -> list[str]:
    """Put NaN for each code, and name those that the user did not give."""
    if column.codes.values:
        values[np.isin(values, [*column.codes.values])] = np.nan
    code = dict(stated.codes).get(column.name)
    if code is None or not (is_code := values == code).any():
        return []
    values[is_code] = np.nan
    return [f"column {column.name!r}: read {code:g} as missing in {is_code.sum():,} rows"]


def _drop_summaries(
    rows: list[Row],
    places: np.ndarray,
    columns: list[Column],
    values: dict[int, np.ndarray],
    is_kept: np.ndarray,
) -> list[str]:
    examined = dict(zip(places[:_ENDS].tolist(), rows[:_ENDS], strict=True))
    examined |= dict(zip(places[-_ENDS:].tolist(), rows[-_ENDS:], strict=True))
    numeric = {own.index: Numbers(values[own.index], own.mark) for own in columns if own.mark}
    found, doubts = find_summaries(examined, numeric)
    is_kept[found] = False
    what = "statistics of the other rows (footer=0 keeps them)"
    return skipped([examined[index] for index in found], what) + doubts


def _check_unread(
    column: Column, indices: list[int], layout: Layout, is_records: bool, has_remarks: bool
) -> list[str]:
    """Text among numbers is an error, unless the caller or the format gives it a meaning."""
    for index in indices:
        if is_number(column.cells[index]) or not (is_records or has_remarks):
            raise ValueError(why_unread(column, index, layout.data[index].number))
    if is_records or not indices:
        return []
    rows = name_rows(layout.data[index].number for index in indices)
    return [f"{rows}, column {column.name!r}: read {column.cells[indices[0]]!r} as missing"]
