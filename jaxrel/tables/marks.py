"""The decimal mark of each column. Another column may cast doubt on it, but never decides it."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxrel.tables.numbers import Cell, read_number

# Programs that write decimal commas separate by semicolons, and the others by commas.
_USUAL_MARK: dict[str | None, str] = {",": ".", ";": ","}


class Evidence(NamedTuple):
    """What the numbers of one column say of their mark."""

    shown: str | None = None
    """The mark of the first number that can be read only one way."""
    doubtful: int | None = None
    """The index of the first number like 1,234 or 1.234, if none shows the mark."""
    has_whole: bool = False
    """Whether some have no mark at all, as 987 has beside 1.034."""


def gather(cells: Sequence[Cell]) -> Evidence:
    """Look at the cells until one shows the mark."""
    doubtful, has_whole = None, False
    for index, cell in enumerate(cells):
        if not isinstance(cell, str):
            continue
        if "." not in cell and "," not in cell:
            has_whole = has_whole or cell.lstrip("+-").isdigit()
            continue
        point, comma = read_number(cell, "."), read_number(cell, ",")
        if (point is None) != (comma is None):
            return Evidence(shown="." if comma is None else ",")
        if point != comma and doubtful is None:
            doubtful = index
    return Evidence(doubtful=doubtful, has_whole=has_whole)


def settle(cell: str, has_whole: bool, others: set[str], delimiter: str | None) -> str | None:
    """The mark of a column whose numbers are all like ``cell``; None if it is ambiguous.

    ``others`` are the marks that the other columns show.
    """
    usual = _USUAL_MARK.get(delimiter)
    if others == {usual}:
        return usual
    if "," in cell or usual == ",":
        return None
    # 1.034 is what it seems until two things speak for thousands, or one and no comma delimiter.
    signs_of_thousands = has_whole + ("," in others)
    return "." if signs_of_thousands < (2 if usual else 1) else None
