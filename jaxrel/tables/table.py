"""``read_table``: from a path to the rows of a text or a workbook, and from those to a table."""

import contextlib
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxrel.errors import warn
from jaxrel.tables import bulk, text, workbook
from jaxrel.tables.assembly import Assembly, assemble
from jaxrel.tables.delimiters import declared_delimiter, find_delimiter
from jaxrel.tables.layout import SAMPLE
from jaxrel.tables.request import Missing, Request, UnknownColumnError
from jaxrel.tables.rows import check_size


class Table(dict[str, np.ndarray]):
    """Columns by name: floats, with NaN for a missing value, or text."""

    ends_mid_line: bool = False
    """Whether it is a text file whose last line has no line break, and so may be cut short."""
    _numbers: np.ndarray
    _written: Callable[[], dict[str, list[str]]]

    @functools.cached_property
    def rows(self) -> list[int]:
        """The row of the file that each value is from."""
        return self._numbers.tolist()

    @functools.cached_property
    def cells(self) -> dict[str, list[str]]:
        """The columns as they were written."""
        return self._written()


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


def _read(path: Path, request: Request) -> Table:
    if not path.is_file():
        raise FileNotFoundError(f"{path} {'is a folder' if path.is_dir() else 'does not exist'}")
    try:
        check_size(path.stat().st_size)
        if workbook.is_workbook(path):
            table, messages = _read_workbook(path.read_bytes(), request)
        elif request.sheet is None:
            table, messages = _read_text(text.decode(path.read_bytes()), request)
        else:
            raise ValueError("sheet does not apply to a text file")
    except ValueError as error:
        kind = UnknownColumnError if isinstance(error, UnknownColumnError) else ValueError
        raise kind(f"{path}: {error}") from None
    for message in messages:
        warn(f"{path}: {message}", UserWarning)
    return table


def _table(assembly: Assembly, written: Callable[[], dict[str, list[str]]]) -> Table:
    table = Table(assembly.values())
    table._numbers, table._written = assembly.kept(assembly.numbers), written
    return table


def _read_workbook(data: bytes, request: Request) -> tuple[Table, list[str]]:
    rows, messages = workbook.read_sheet(data, request.sheet)
    assembly = assemble(rows, None, request)
    return _table(assembly, assembly.written), messages + assembly.messages


def _read_text(content: str, request: Request) -> tuple[Table, list[str]]:
    if assembly := _assemble_in_bulk(content, request):
        table = _table(assembly, functools.partial(_written, content, request))
    else:
        assembly = _assemble_row_by_row(content, request)
        table = _table(assembly, assembly.written)
    table.ends_mid_line = not content.endswith("\n")
    return table, assembly.messages


def _assemble_in_bulk(content: str, request: Request) -> Assembly | None:
    """None for a short text, and if anything is amiss: row by row, its place is then found."""
    if not request.is_records and (parts := bulk.cut(content)):
        head, middle, tail = parts
        with contextlib.suppress(ValueError):
            delimiter = _delimiter(head, request)
            rows = text.split(head, delimiter) + text.split(tail, delimiter, middle.following)
            return assemble(rows, delimiter, request, middle)
    return None


def _assemble_row_by_row(content: str, request: Request) -> Assembly:
    lines = content.split("\n")
    delimiter = _delimiter(lines, request)
    return assemble(text.split(lines, delimiter), delimiter, request)


def _written(content: str, request: Request) -> dict[str, list[str]]:
    return _assemble_row_by_row(content, request).written()


def _delimiter(lines: list[str], request: Request) -> str:
    """The one that is given, declared or found. A declaration is blanked, being no row."""
    if declared := declared_delimiter(lines[0]):
        lines[0] = ""
    if request.delimiter is not None:
        return request.delimiter
    # What stands above a given header has no say.
    start = max(request.header or 0, 1) - 1
    comments = next((i for i, line in enumerate(lines) if not text.is_comment(line)), 0)
    sample = lines[start : max(start, comments) + SAMPLE]
    return declared or find_delimiter(sample, start + 1, request.decimal)
