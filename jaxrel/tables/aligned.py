"""Columns that are lined up with spaces, where only its place says which column a value is in."""

import re

from jaxrel.tables.numbers import Cell, is_number
from jaxrel.tables.rows import Row
from jaxrel.tables.text import WIDE_SPACES, Word, phrases, words

Span = tuple[int, int]


def align(header: Row | None, rows: list[Row], data: list[Row], delimiter: str) -> list[Row] | None:
    """The header and the rows, split at the gutters that run down the header and ``data``.

    None if they are not lined up: two numbers would share a cell, or a name has no column.
    """
    split = phrases if delimiter == WIDE_SPACES else words
    spans = {word.span for row in data for word in split(row.line)}
    heading = _uncommented(header) if header else ""
    wide = [*phrases(heading)]
    # A single space in the header may stand between two names, or within one.
    for names in ([*split(heading)], wide):
        columns = _merge(spans | {name.span for name in names})
        named = {_column(name.span, columns) for name in names}
        filled = {_column(span, columns) for span in spans}
        may_be_empty = names == wide and filled <= named
        if len(named) < len(names) or not (named <= filled or may_be_empty):
            continue
        if all(_fits(row.line, [*split(row.line)], columns) for row in data):
            head = [header._replace(cells=_place(names, columns))] if header else []
            return head + [row._replace(cells=_place([*split(row.line)], columns)) for row in rows]
    return None


def wide_names(header: Row) -> list[Cell]:
    """The names, if one space stands within a name and more stand between two."""
    return [phrase.text for phrase in phrases(_uncommented(header))]


def _uncommented(header: Row) -> str:
    return header.line.replace("#", " ", 1) if header.is_comment else header.line


def _fits(text: str, line: list[Word], columns: list[Span]) -> bool:
    if not re.search(r"  |\t", text):  # Between single spaces, a gap may have closed up.
        return [_column(word.span, columns) for word in line] == [*range(len(columns))]
    places = [_column(word.span, columns) for word in line if is_number(word.text)]
    return len(set(places)) == len(places)


def _merge(spans: set[Span]) -> list[Span]:
    merged: list[Span] = []
    for start, end in sorted(spans):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(end, merged[-1][1]))
        else:
            merged.append((start, end))
    return merged


def _column(span: Span, columns: list[Span]) -> int:
    """The one that it overlaps most, or else the nearest."""
    overlaps = [min(span[1], end) - max(span[0], start) for start, end in columns]
    return overlaps.index(max(overlaps))


def _place(line: list[Word], columns: list[Span]) -> list[Cell]:
    cells: list[list[str]] = [[] for _ in columns]
    for word in line:
        cells[_column(word.span, columns)].append(word.text)
    return [" ".join(own) for own in cells]
