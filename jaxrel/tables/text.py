"""From the bytes of a text file to its rows."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxrel.tables.numbers import Cell, is_missing, is_number
from jaxrel.tables.rows import Row, clean

SPACES, NO_DELIMITER = " ", ""
WIDE_SPACES = "  "
"""Cells are at least two spaces apart, so that one space may stand within a name or a label."""
SPACED = (SPACES, WIDE_SPACES)

_ENCODINGS = (
    *("utf-8", "utf-8-sig", "cp1252"),
    *(f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")),
)
_ENOUGH_BYTES = 10_000
# A spreadsheet's error, a specimen #7 and a column "# of cycles" begin with the same sign.
_COMMENT = re.compile(r"[ \t]*#(?![^\s,;]+[!?](?:$|[\s,;|])|N/[AD]|NV\b|\d| of |[,;|])")
_TOKEN = re.compile(r'"(?:[^"]|"")*"(?![^ \t])|[^ \t]+')


class Word(NamedTuple):
    """Text, and where in its line it starts and ends on a screen."""

    text: str
    span: tuple[int, int]


def decode(data: bytes) -> str:
    """The text, with a line feed for each line break."""
    import chardet

    # A lone accent may come last, so chardet sees every byte unless there is none.
    seen = _ENOUGH_BYTES if data.isascii() else len(data)
    encoding = chardet.detect(data, include_encodings=_ENCODINGS, max_bytes=seen)["encoding"]
    if encoding is None:
        raise ValueError("it is neither text nor a workbook: save it as CSV")
    text = data.decode(encoding, errors="replace").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def is_comment(line: str) -> bool:
    """Whether the line begins with a # that is no part of a value."""
    return bool(_COMMENT.match(line))


def words(line: str) -> Iterator[Word]:
    """What stands between the spaces of a line, or within quotes."""
    for token in _TOKEN.finditer(line.expandtabs()):
        yield Word(_unquote(token[0]), token.span())


def phrases(line: str) -> Iterator[Word]:
    """What stands between wider spaces. Numbers that nearly touch are still apart."""
    run: list[Word] = []
    for word in [*words(line), None]:
        if run and (word is None or word.span[0] > run[-1].span[1] + 1):
            if len(run) == 1 or all(is_number(own.text) or is_missing(own.text) for own in run):
                yield from run
            else:
                yield Word(" ".join(own.text for own in run), (run[0].span[0], run[-1].span[1]))
            run = []
        run += [word] if word else []


def split(lines: list[str], delimiter: str, first: int = 1) -> list[Row]:
    """The rows that are not empty; ``first`` is the number of the first line."""
    rows, index = [], 0
    while index < len(lines):
        line, count = lines[index], 1
        comment = "#" in line and is_comment(line)
        if comment:
            cells = _split_line(line.lstrip().lstrip("#"), delimiter)
        elif '"' in line and delimiter not in (*SPACED, NO_DELIMITER):
            cells, count = _split_quoted(lines, index, delimiter)
        else:
            cells = _split_line(line, delimiter)
        if comment or any(cells):
            rows.append(Row(first + index, cells, line, comment))
        index += count
    return rows


def split_plainly(line: str, delimiter: str) -> list[Cell]:
    """The cells if every quote is plain text."""
    is_plain = line.isascii() and "\0" not in line
    return [*map(str.strip if is_plain else clean, line.split(delimiter))]


def _split_line(line: str, delimiter: str) -> list[Cell]:
    """A quote that does not enclose a whole cell is plain text."""
    if delimiter == NO_DELIMITER:
        return [_unquote(line)]
    if delimiter == WIDE_SPACES:
        return [phrase.text for phrase in phrases(line)]
    if delimiter == SPACES:
        is_plain = line.isascii() and line.isprintable() and '"' not in line
        return [*line.split()] if is_plain else [word.text for word in words(line)]
    if '"' not in line:
        return split_plainly(line, delimiter)
    mark = re.escape(delimiter)
    cells = re.findall(rf'( *"(?:[^"]|"")*" *|[^{mark}]*){mark}', line + delimiter)
    return [*map(_unquote, cells)]


def _unquote(cell: str) -> str:
    cell = clean(cell)
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] == '"'
    return clean(cell[1:-1].replace('""', '"')) if is_quoted else cell


def _split_quoted(lines: list[str], index: int, delimiter: str) -> tuple[list[Cell], int]:
    """The cells of the record that starts at that line, and how many lines it takes.

    A quote may enclose a line break, but not another row of the table.
    """
    following = (lines[i] + "\n" for i in range(index, len(lines)))
    reader = csv.reader(following, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        cells = next(reader)
    except csv.Error:
        return _split_line(lines[index], delimiter), 1
    for line in lines[index + 1 : index + reader.line_num]:
        own, other = _split_line(lines[index], delimiter), _split_line(line, delimiter)
        same_column = any(is_number(a) and is_number(b) for a, b in zip(own, other, strict=False))
        if len(other) >= len(own) and (same_column or _is_as_wide(own, other)):
            return own, 1
    return [*map(clean, cells)], reader.line_num


def _is_as_wide(own: list[Cell], other: list[Cell]) -> bool:
    return len(own) == len(other) and any(map(is_number, other))
