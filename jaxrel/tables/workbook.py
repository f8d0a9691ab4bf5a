"""The rows of one sheet of a workbook."""

import io
import operator
import posixpath
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from xml.etree import ElementTree

from jaxrel.errors import import_extra
from jaxrel.tables.numbers import Cell, is_number
from jaxrel.tables.rows import Row, check_size, clean, name_rows

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# Calamine holds 32 bytes for each cell of the rectangle around a sheet's values, filled or not.
_MOST_EMPTY_CELLS, _MOST_EMPTY_TO_FILLED = 4_000_000, 10
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!</)')
# One that gives an empty text is marked as text.
_BARE_FORMULA = re.compile(
    rb'<c r="[A-Z]+(\d+)"(?![^>]*t="str")[^>]*><f[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_DAMAGE = (zipfile.BadZipFile, zlib.error, ElementTree.ParseError, KeyError)

Place = tuple[int, int]
"""A cell's row and column, from 1."""


def is_workbook(path: Path) -> bool:
    """Whether a file begins as .xlsx, .ods and .xls files do."""
    with path.open("rb") as file:
        return file.read(4) in (_ZIP, _OLD_EXCEL)


def read_sheet(data: bytes, sheet: str | int | None) -> tuple[list[Row], list[str]]:
    """The rows of that sheet, or of the only one that holds numbers; and what to tell the user."""
    calamine = import_extra("python_calamine", "excel")

    def load(name: str) -> list[Row]:
        own = book.get_sheet_by_name(name, load_merged_cells=False)
        return _rows(own.iter_rows(preserve_errors=True)) if own.height else []

    try:
        is_zip = data.startswith(_ZIP)
        messages = _check_archive(zipfile.ZipFile(io.BytesIO(data)), sheet) if is_zip else []
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        rows, others = _choose(book.sheet_names, load, sheet)
    except (calamine.CalamineError, *_DAMAGE) as error:
        raise ValueError(f"it is damaged, locked, or no workbook: {error}") from None
    return rows, messages + others


def _choose(
    names: list[str], load: Callable[[str], list[Row]], sheet: str | int | None
) -> tuple[list[Row], list[str]]:
    if sheet is not None:
        if sheet not in (*names, *range(len(names))):
            raise ValueError(f"it has no sheet {sheet!r}, only {names}")
        return load(sheet if isinstance(sheet, str) else names[sheet]), []
    filled = {name: rows for name in names if (rows := load(name))}
    numeric = [
        name
        for name, rows in filled.items()
        if any(is_number(cell) for row in rows for cell in row.cells)
    ]
    if len(numeric) > 1:
        raise ValueError(f"the sheets {numeric} all hold numbers: choose one with sheet=")
    if not numeric:
        return next(iter(filled.values()), []), []
    others = [name for name in filled if name not in numeric]
    return filled[numeric[0]], [f"skipped the sheets {others}, which hold no numbers"] * bool(
        others
    )


def _rows(lines: Iterable[list[object]]) -> list[Row]:
    filled = ((number, own) for number, own in enumerate(lines, 1) if own.count("") < len(own))
    rows = (Row(number, [*map(_cell, values)]) for number, values in filled)
    return [row for row in rows if row.width]


def _cell(value: object) -> Cell:
    if type(value) is float:
        return value
    if type(value) is int:
        return float(value)
    return clean(str(getattr(value, "value", value)))  # An error's value is its text.


def _check_archive(archive: zipfile.ZipFile, sheet: str | int | None) -> list[str]:
    """Refuse what would exhaust the memory, and name the formulas that have no value."""
    check_size(sum(member.file_size for member in archive.infolist()))
    if "content.xml" in archive.namelist():
        for name, places in _ods_places(archive):  # Calamine loads all of its sheets at once.
            _check_extent(name, places)
        return []
    messages = []
    for name, xml in _xlsx_sheets(archive, sheet):
        found = _FILLED_CELL.findall(xml)
        columns = {letters: _column(letters) for letters in {own for own, _ in found}}
        _check_extent(name, [(int(row), columns[letters]) for letters, row in found])
        if b"<f" in xml and (rows := {int(row) for row in _BARE_FORMULA.findall(xml)}):
            messages.append(
                f"{name_rows(rows)} of sheet {name!r}: formulas that were never calculated are "
                "read as empty; open and save the workbook"
            )
    return messages


def _check_extent(name: str, places: list[Place]) -> None:
    """Calamine would end the whole process, where it cannot hold a sheet's rectangle."""
    if not places:
        return
    lowest, rightmost = max(places), max(places, key=operator.itemgetter(1))
    height = lowest[0] - min(places)[0] + 1
    area = height * (rightmost[1] - min(map(operator.itemgetter(1), places)) + 1)
    if area - len(places) > max(_MOST_EMPTY_CELLS, _MOST_EMPTY_TO_FILLED * len(places)):
        farthest = " and ".join(map(_address, dict.fromkeys([lowest, rightmost])))
        raise ValueError(
            f"sheet {name!r} reaches to cell {farthest}, and only {len(places):,} of its "
            f"{area:,} cells are filled: clear the stray ones"
        )


def _xlsx_sheets(archive: zipfile.ZipFile, wanted: str | int | None) -> Iterator[tuple[str, bytes]]:
    """The name and the XML of each sheet that will be loaded."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    members = {link.attrib["Id"]: link.attrib["Target"] for link in links}
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    for index, sheet in enumerate(book.iterfind(".//{*}sheet")):
        if wanted in (None, index, sheet.attrib["name"]):
            link = next(value for key, value in sheet.items() if key.endswith("}id"))
            member = posixpath.normpath(posixpath.join("/xl", members[link])).lstrip("/")
            yield sheet.attrib["name"], archive.read(member)


def _ods_places(archive: zipfile.ZipFile) -> Iterator[tuple[str, list[Place]]]:
    """Of cells that are stored once and repeated, only the last is given."""
    places: list[Place] = []
    row = 0
    for _, element in ElementTree.iterparse(archive.open("content.xml")):
        if element.tag == f"{_ODS}table-row":
            row += int(element.get(f"{_ODS}number-rows-repeated", 1))
            column = 0
            for cell in element:
                column += int(cell.get(f"{_ODS}number-columns-repeated", 1))
                if any(key.endswith("}value-type") for key in cell.attrib):
                    places.append((row, column))
            element.clear()
        elif element.tag == f"{_ODS}table":
            yield element.get(f"{_ODS}name", ""), places
            places, row = [], 0


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))


def _address(place: Place) -> str:
    row, column = place
    letters = ""
    while column:
        column, letter = divmod(column - 1, 26)
        letters = chr(65 + letter) + letters
    return f"{letters}{row}"
