"""The rows of a file before anything is known of their meaning."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxrel.tables.numbers import Cell, as_text

MOST_BYTES = 200 * 2**20
"""Of a file, and of a workbook once unpacked: some twenty million numbers."""

MOST_COLUMNS = 16_384
"""As in Excel."""

INVISIBLE = "\ufeff\u200b\0"
"""What joined files, web pages and fields of fixed width leave around a value."""

# A message lists so many runs of rows, and counts the rest.
_LISTED = 10


class Row(NamedTuple):
    """A row that is not empty."""

    number: int
    """As an editor shows it."""
    cells: list[Cell]
    line: str = ""
    """The text that the cells were split from."""
    is_comment: bool = False

    def at(self, column: int) -> Cell:
        """The cell, which is empty past the row's end."""
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[Cell]:
        """The cells that are not empty."""
        return [cell for cell in self.cells if cell != ""]

    @property
    def width(self) -> int:
        """The number of cells up to the last that is not empty."""
        width = len(self.cells)
        while width and self.cells[width - 1] == "":
            width -= 1
        return width

    def quoted(self) -> str:
        """Its beginning, for a message."""
        text = self.line.strip() or ", ".join(map(as_text, self.filled))
        return repr(text if len(text) <= 40 else text[:37] + "...")


def clean(text: str) -> str:
    """A cell without the spaces and invisible characters around it."""
    return text.strip().strip(INVISIBLE).strip()


def check_size(size: int) -> None:
    """Refuse so many bytes before they are read."""
    if size > MOST_BYTES:
        raise ValueError(f"it holds {size:,} bytes, and the limit is {MOST_BYTES:,}")


def name_rows(numbers: Iterable[int]) -> str:
    """Such as ``row 3`` or ``rows 1-25, 40``."""
    ordered = sorted(numbers)
    runs = [*_runs(ordered)]
    listed = [str(first) if first == last else f"{first}-{last}" for first, last in runs[:_LISTED]]
    if rest := sum(last - first + 1 for first, last in runs[_LISTED:]):
        listed.append(f"and {rest:,} more up to row {ordered[-1]}")
    return ("row " if len(ordered) == 1 else "rows ") + ", ".join(listed)


def _runs(ordered: list[int]) -> Iterator[tuple[int, int]]:
    first = ordered[0]
    for number, following in zip(ordered, [*ordered[1:], None], strict=True):
        if following != number + 1:
            yield first, number
            first = following or 0


def skipped(rows: list[Row], what: str) -> list[str]:
    """The message that names these rows, if there are any."""
    if not rows:
        return []
    return [f"skipped {name_rows(row.number for row in rows)}, as {what}: {rows[0].quoted()}"]
