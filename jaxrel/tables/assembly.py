"""From the rows of a file to its columns, step by step."""

import dataclasses

import numpy as np

from jaxrel.tables import bulk
from jaxrel.tables.agencies import Conventions, conventions
from jaxrel.tables.columns import Column, choose_marks, suspect_codes
from jaxrel.tables.layout import find_layout
from jaxrel.tables.numbers import as_text, is_number
from jaxrel.tables.request import Request, find_name
from jaxrel.tables.rows import Row, name_rows, skipped
from jaxrel.tables.summaries import Numbers, find_summaries

# Of a longer table, so many rows at each end are examined for summaries.
_ENDS = 1000


@dataclasses.dataclass
class Assembly:
    """A table while it is put together."""

    rows: list[Row]
    """The rows of data that were split into cells: all of them, or those at the two ends."""
    places: np.ndarray
    """The index of each of those among all rows of data."""
    numbers: np.ndarray
    """The number of each row of data."""
    columns: list[Column]
    wanted: dict[str, Column]
    """Under the names that were asked for."""
    messages: list[str]
    summaries: list[int] = dataclasses.field(default_factory=list)

    def kept(self, values: np.ndarray) -> np.ndarray:
        """The entries of the rows that are no summaries."""
        return np.delete(values, self.summaries) if self.summaries else values

    def values(self) -> dict[str, np.ndarray]:
        """The columns that are wanted."""
        return {name: self.kept(column.values) for name, column in self.wanted.items()}

    def written(self) -> dict[str, list[str]]:
        """Their cells, if all rows were split."""
        return {
            name: self.kept(np.array([*map(as_text, column.cells)], object)).tolist()
            for name, column in self.wanted.items()
        }


def assemble(
    rows: list[Row], delimiter: str | None, request: Request, middle: bulk.Middle | None = None
) -> Assembly:
    """``delimiter`` is None for a workbook. With ``middle``, the rows are those around it."""
    layout = find_layout(rows, delimiter, request)
    stated = conventions(layout)
    columns = _columns(layout.data, stated.names, request)
    table = Assembly(
        rows=layout.data,
        places=np.arange(len(layout.data)),
        numbers=np.array([row.number for row in layout.data]),
        columns=columns,
        wanted=_wanted(columns, request.columns),
        messages=layout.messages,
    )
    _convert(table, delimiter, stated, request)
    if middle is not None and delimiter is not None:
        table.numbers, table.places = bulk.insert(middle, delimiter, table.rows, columns)
    _blank_codes(table, stated)
    if request.footer is None and not request.is_records:
        _set_summaries_aside(table)
    for column in table.wanted.values():
        if column.mark is not None:
            _check_numbers(table, column, stated, request.is_records)
    return table


def _columns(rows: list[Row], names: list[str], request: Request) -> list[Column]:
    """Those that have a name or a value."""
    width = max(len(row.cells) for row in rows)
    columns = []
    for index, name in enumerate(names + [""] * (width - len(names))):
        cells = [row.at(index) for row in rows]
        if name or cells.count("") < len(cells):
            columns.append(Column(index, name or f"column {index + 1}", cells))
    for column, codes in zip(columns, request.codes([own.name for own in columns]), strict=True):
        column.codes = codes
    return columns


def _wanted(columns: list[Column], asked: tuple[str, ...] | None) -> dict[str, Column]:
    names = [column.name for column in columns]
    wanted = {name: columns[find_name("columns", name, names)] for name in asked or names}
    for column in wanted.values():
        if names.count(column.name) > 1:
            raise ValueError(
                f"two columns are named {column.name!r}: rename one, or pass header= or columns="
            )
    return wanted


def _convert(table: Assembly, delimiter: str | None, stated: Conventions, request: Request) -> None:
    numeric = [
        column
        for column in table.columns
        if request.is_records
        or (column.holds_numbers() and not column.name.endswith(stated.text_suffixes))
    ]
    decimal = request.decimal or stated.decimal
    warnings, errors = choose_marks(numeric, table.rows, decimal, delimiter, not request.is_records)
    for column in table.wanted.values():
        if column.index in errors:
            raise ValueError(errors[column.index])
        if column.index in warnings:
            table.messages.append(warnings[column.index])
    for column in table.columns:
        column.convert()


def _blank_codes(table: Assembly, stated: Conventions) -> None:
    """Put NaN for each number that is a code, and name those that the user did not give."""
    own_codes = dict(stated.codes)
    for column in (column for column in table.columns if column.mark):
        if column.codes.values:
            column.values[np.isin(column.values, [*column.codes.values])] = np.nan
        if column.name in own_codes and (is_code := column.values == own_codes[column.name]).any():
            column.values[is_code] = np.nan
            if column in table.wanted.values():
                table.messages.append(
                    f"{name_rows(table.numbers[is_code].tolist())}, column {column.name!r}: "
                    f"read {own_codes[column.name]:g} as missing"
                )


def _set_summaries_aside(table: Assembly) -> None:
    examined: dict[int, Row] = {}
    for end in (slice(_ENDS), slice(-_ENDS, None)):
        examined.update(zip(table.places[end].tolist(), table.rows[end], strict=True))
    numeric = {own.index: Numbers(own.values, own.mark) for own in table.columns if own.mark}
    table.summaries, doubts = find_summaries(examined, numeric)
    found = [examined[index] for index in table.summaries]
    table.messages += skipped(found, "statistics of the other rows (footer=0 keeps them)") + doubts


def _check_numbers(table: Assembly, column: Column, stated: Conventions, is_records: bool) -> None:
    """Text among numbers is an error, unless the caller or the format gives it a meaning."""
    summaries = set(table.summaries)
    unread = [index for index in column.unread if table.places[index] not in summaries]
    for index in unread:
        if is_number(column.cells[index]) or not (is_records or stated.has_remarks):
            raise ValueError(column.why_unread(index, table.rows[index].number))
    if is_records:
        return
    if unread:
        rows = name_rows(table.rows[index].number for index in unread)
        remark = column.cells[unread[0]]
        table.messages.append(f"{rows}, column {column.name!r}: read {remark!r} as missing")
    values, numbers = table.kept(column.values), table.kept(table.numbers)
    table.messages += suspect_codes(column.name, values, numbers)
