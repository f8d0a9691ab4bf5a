"""The cells of a text or spreadsheet file, row by row."""

import codecs
import collections
import csv
import io
import itertools
import re
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from jaxrel.errors import import_extra
from jaxrel.inputs.fitting.numbers import is_number

MOST_BYTES = 200 * 2**20
"""Of a file, and of a workbook once unpacked: some ten million numbers."""

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Enough lines to outvote any title.
_SAMPLE = 200


class Row(NamedTuple):
    """A row that is not empty, with its number as an editor shows it."""

    number: int
    cells: list[Any]


def read_rows(path: Path, sheet: str | int | None) -> tuple[list[Row], str]:
    """The rows, whose cells are text or numbers; and the delimiter, if there is one."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} {'is a folder' if path.is_dir() else 'does not exist'}")
    _check_size(path, path.stat().st_size)
    data = path.read_bytes()
    if data.startswith(_WORKBOOKS):
        return _rows(enumerate(_workbook(path, data, sheet), 1)), ""
    if sheet is not None:
        raise ValueError(f"sheet does not apply to {path}, which is a text file")
    text = _decode(path, data).rstrip("\x1a")
    lines = io.StringIO(text, newline="").readlines()
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        lines[0], delimiter = "\n", declared[1]
    else:
        delimiter = _delimiter([*itertools.islice(filter(str.strip, lines), _SAMPLE)])
    reader = _split(lines, delimiter)
    try:
        return _rows((reader.line_num, cells) for cells in reader), delimiter
    except csv.Error as error:
        raise ValueError(f"{path}, row {reader.line_num}: {error}") from None


def _check_size(path: Path, size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(f"{path} holds {size:,} bytes, and the limit is {MOST_BYTES:,}")


def _rows(numbered: Any) -> list[Row]:
    rows = (Row(number, [*map(_cell, cells)]) for number, cells in numbered)
    return [row for row in rows if any(cell not in ("", "```", "```csv") for cell in row.cells)]


def _cell(value: Any) -> Any:
    return value if type(value) in (int, float) else str(value).strip().strip("\ufeff\u200b")


def _workbook(path: Path, data: bytes, sheet: str | int | None) -> list[list[Any]]:
    calamine = import_extra("python_calamine", "excel")
    try:
        if data.startswith(b"PK"):
            members = zipfile.ZipFile(io.BytesIO(data)).infolist()
            _check_size(path, sum(member.file_size for member in members))
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    except (calamine.CalamineError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is damaged, locked, or no workbook: {error}") from None
    filled = [name for name, own in sheets.items() if own.height]
    named = {**sheets, **dict(enumerate(sheets.values()))}
    if (sheet is None and len(filled) > 1) or (sheet is not None and sheet not in named):
        raise ValueError(f"{path} has the sheets {filled}: choose one with sheet=")
    chosen = sheet if sheet is not None else filled[0] if filled else 0
    return named[chosen].to_python(skip_empty_area=False)


def wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark says so."""
    return next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)


def _decode(path: Path, data: bytes) -> str:
    wide = wide_encoding(data)
    if wide is None and b"\0" in data[:4]:
        wide = "utf-16-be" if data[0] == 0 else "utf-16-le"
    for encoding in [wide] if wide else ["utf-8-sig", "cp1252", "mac_roman"]:
        try:
            if "\0" not in (text := data.decode(encoding)):
                return text
        except UnicodeDecodeError:
            continue
    raise ValueError(f"{path} is neither text nor a workbook: save it as CSV")


def _split(lines: list[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = [line.strip() for line in lines]
    return csv.reader(lines, delimiter=delimiter or "\x1f", skipinitialspace=True)


def _delimiter(lines: list[str]) -> str:
    """The first that gives most lines the same number of cells. One column has none."""
    for delimiter in "\t;|, ":
        try:
            rows = [*_split(lines, delimiter)]
        except csv.Error:
            continue
        widths = collections.Counter(map(len, rows)).most_common(1)
        if not widths or widths[0][0] == 1:
            continue
        # Commas and spaces are found within numbers too, but then not in the header.
        words = [row for row in rows if not any(map(is_number, row))]
        if delimiter in "\t;|" or not words or any(len(row) >= widths[0][0] for row in words):
            return delimiter
    return ""
