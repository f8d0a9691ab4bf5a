"""Which rows of a file are its header and its data, and what the others are."""

import collections
import re
from typing import NamedTuple

from jaxrel.tables import aligned, headers
from jaxrel.tables.headers import Block
from jaxrel.tables.numbers import Cell, as_text, is_number
from jaxrel.tables.request import Request
from jaxrel.tables.rows import MOST_COLUMNS, Row, name_rows, skipped
from jaxrel.tables.text import NO_DELIMITER, SPACED, SPACES, split_plainly

SAMPLE = 2000
"""The header and the first data must be among so many rows, comments aside."""

_RULE = re.compile(r"[+:]?(?:[-=_*~]{3}[-=_*~+:| ]*)|:-+:?|-+:|```\w*")
# Fewer words may be a value that was mistyped.
_WORDS_OF_A_NOTE = 3


class Layout(NamedTuple):
    """A file's rows by what they are."""

    names: list[str]
    """Empty where a column has none."""
    data: list[Row]
    above: list[Row]
    """Everything above the data."""
    messages: list[str]


def find_layout(rows: list[Row], delimiter: str | None, request: Request) -> Layout:
    """Sort the rows. ``delimiter`` is None for a workbook."""
    rules = [row for row in rows if _is_rule(row)]
    rows = _without(rows, rules)
    header, above, data, block, messages = _split_at_header(rows, request)
    comments = [row for row in data if row.is_comment]
    repeats = _repeated_headings(data, header, above)
    data = _without(data, comments + repeats)
    if footer := request.footer:
        messages += skipped(data[-footer:], "the footer")
        data = data[:-footer]
    if delimiter in SPACED:
        header, data = _line_up(header, data, block, delimiter)
        block = headers.main_block(_sample(data)) or block
    notes = _notes(data, block, delimiter) if footer is None else []
    data = _without(data, notes)
    if not data:
        raise ValueError("it has no rows of data")
    names = _names(header, above, block)
    if max(len(names), len(data[0].cells)) > MOST_COLUMNS:
        raise ValueError(f"it has more than {MOST_COLUMNS:,} columns")
    if delimiter is not None:
        data, short = _check_widths(data, len(names), delimiter)
        messages += short
    others = [row for row in rules + comments + above if not header or row.number != header.number]
    preamble = sorted(row for row in others if row.number < data[0].number)
    said = skipped(preamble, "a title, comments or units")
    if said and header:
        said[0] += f"; the header is row {header.number}"
    said += skipped(sorted(_without(others, preamble)), "comments")
    said += skipped(repeats, "the header again")
    said += skipped(notes, "notes")
    return Layout(names, data, above, said + messages)


def _without(rows: list[Row], others: list[Row]) -> list[Row]:
    numbers = {row.number for row in others}
    return [row for row in rows if row.number not in numbers] if numbers else rows


def _is_rule(row: Row) -> bool:
    """Whether it is a line drawn with dashes or the like, or the fence of a Markdown block."""
    for cell in row.cells:
        if cell != "" and not (isinstance(cell, str) and _RULE.fullmatch(cell)):
            return False
    return not row.is_comment


def _sample(rows: list[Row]) -> list[Row]:
    comments = next((i for i, row in enumerate(rows) if not row.is_comment), 0)
    return rows[: comments + SAMPLE]


def _split_at_header(
    rows: list[Row], request: Request
) -> tuple[Row | None, list[Row], list[Row], Block, list[str]]:
    """The header, all rows above the data, the rest, their main block, and any doubt."""
    start, header, doubts = 0, None, []
    if request.header:
        start = next((i + 1 for i, row in enumerate(rows) if row.number == request.header), 0)
        if not start:
            raise ValueError(f"header={request.header} names a row that is empty, or past the end")
        header = rows[start - 1]
    sample = _sample(rows[start:])
    block = headers.main_block(sample)
    if block is None:
        last = f"its last row is {rows[-1].quoted()}" if rows else "it is empty"
        raise ValueError(f"it has no column of numbers; {last}")
    block = block._replace(codes=request.words)
    first = start + headers.first_data(sample, block)
    if request.header is None:
        header = headers.find_header(rows[:first], block)
        if header is None and request.is_records:
            header, first = rows[first], first + 1
        start = rows.index(header) + 1 if header else first
    # Only without a header can a title be told from a row that has no values.
    for index in range(start, first):
        is_title = header is None and any(map(headers.is_word, rows[index].cells))
        if headers.is_poor_data(rows[index], block) and not is_title:
            first = index
            break
    if header is None and request.header is None:
        doubts = headers.check_first_row(_sample(rows[first:]), block)
    return header, rows[:first], rows[first:], block, doubts


def _repeated_headings(data: list[Row], header: Row | None, above: list[Row]) -> list[Row]:
    """Where files were joined, or pages printed, the header and its units come again."""
    if header is None:
        return []
    headings = [row.cells for row in above if row.number >= header.number]
    return [row for row in data if row.cells in headings and not row.is_comment]


def _line_up(
    header: Row | None, data: list[Row], block: Block, delimiter: str
) -> tuple[Row | None, list[Row]]:
    """If rows differ in their number of words, each word goes to the column that it stands in."""
    data = [_split_if_tight(row, len(block.rows[0].cells)) for row in data]
    widths = collections.Counter(len(row.cells) for row in data)
    if len(widths.keys() | {len(row.cells) for row in [header] if row}) <= 1:
        return header, data
    sound = _without(data, _notes(data, block, delimiter))
    if sound and (placed := aligned.align(header, data, sound, delimiter)):
        return (placed[0], placed[1:]) if header else (None, placed)
    width = widths.most_common(1)[0][0]
    if header is None or len(header.cells) == width:
        return header, data
    if len(names := aligned.wide_names(header)) == width:
        return header._replace(cells=names), data
    # Words that are not one to a column cannot be told from a title.
    return (None if len({len(row.cells) for row in sound}) == 1 else header), data


def _split_if_tight(row: Row, width: int) -> Row:
    """A row that was typed with single spaces, among rows with wide ones."""
    if len(row.cells) == 1 < width and len(cells := row.line.split()) == width:
        return row._replace(cells=[*cells]) if any(map(is_number, cells)) else row
    return row


def _notes(data: list[Row], block: Block, delimiter: str | None) -> list[Row]:
    """The rows at the end that hold no values, but a sentence or a word in the first column."""
    is_wide = len(block.rows[0].filled) > 1
    end = len(data)
    while end > 1 and not headers.is_data(row := data[end - 1], block):
        text = as_text(row.filled[0])
        # Spaces may have split the sentence into cells.
        is_split = delimiter == SPACES
        words = (row.line if is_split else text).split()
        is_lone = is_wide and len(row.filled) == 1 and row.at(0) != "" and 0 in block.numeric
        is_sentence = len(words) >= _WORDS_OF_A_NOTE and not _has_values(row, block, is_split)
        if not (headers.is_word(text) and (is_sentence or is_lone)):
            break
        end -= 1
    return data[end:]


def _has_values(row: Row, block: Block, is_split: bool) -> bool:
    if is_split:
        return headers.form(row.cells[0]) == headers.form(block.rows[0].cells[0])
    return any(is_number(row.at(column)) for column in block.numeric)


def _names(header: Row | None, above: list[Row], block: Block) -> list[str]:
    """A name that is merged over two rows of a sheet stands in the upper one."""
    if header is None:
        return []
    upper = [row for row in above if row.number == header.number - 1 and len(row.filled) > 1]

    def name(column: int, cell: Cell) -> str:
        is_merged = cell == "" and upper and block.rows[0].at(column) != ""
        return " ".join(as_text(upper[0].at(column) if is_merged else cell).splitlines())

    return [name(column, cell) for column, cell in enumerate(header.cells)]


def _check_widths(data: list[Row], width: int, delimiter: str) -> tuple[list[Row], list[str]]:
    """A row with a cell too many or too few may have its values in the wrong columns."""
    width = width or collections.Counter(len(row.cells) for row in data).most_common(1)[0][0]
    checked, short = [], []
    for row in data:
        if len(row.cells) < width and delimiter not in (*SPACED, NO_DELIMITER):
            # Two ditto marks in one row are not the quotes around a cell.
            if len(plain := split_plainly(row.line, delimiter)) == width and '"' in plain:
                row = row._replace(cells=plain)
            else:
                short.append(row.number)
        elif len(row.cells) < width:
            raise ValueError(
                f"row {row.number} has {len(row.cells)} values for {width} columns, and does not "
                "line up with them: write NA in each gap, or pass footer= if it is no data"
            )
        elif len(row.cells) > width and row.width > width:
            raise ValueError(
                f"row {row.number}, column {row.width}: the table has only {width} columns; "
                "is a delimiter within a value?"
            )
        checked.append(row)
    if not short:
        return checked, []
    return checked, [f"{name_rows(short)}: too few cells, so the last columns are read as empty"]
