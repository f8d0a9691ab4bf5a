"""Numbers as people and solvers write them, and what they write in place of one."""

import functools
import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

Cell = str | float
"""A workbook's numbers are floats; everything else is text."""

MARKS = (".", ",")

_WORDS = ("", "-", "--", "–", "—", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none")
# Only in capitals is NOAA's MM no unit.
PLACEHOLDERS = frozenset({"MM", "NaN", "-nan"}).union(
    _WORDS, map(str.upper, _WORDS), map(str.title, _WORDS)
)
"""The usual spellings of a missing value."""

_NAN = re.compile(r"(?i)[+-]?(?:[qs]?nan[qs]?(?:\(\w*\))?|1[.,]#(?:[qs]nan|ind)0*(?:e[+-]0+)?)")
_INFINITY = re.compile(r"(?i)[+-]?(?:inf|infinity|∞|1[.,]#inf0*(?:e[+-]0+)?)")
_SPREADSHEET_ERROR = re.compile(r"#(?:[^\s,;]+[!?]|N/A|N/D|NV)")
_SPELLINGS = str.maketrans("−–’", "--'")
_SEPARATORS = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    point = re.escape(decimal)
    # The middle groups of two are India's.
    whole = rf"(?:[1-9]\d{{0,2}}(?P<group>[{group} '])(?:\d{{2,3}}(?P=group))*\d{{3}}|\d+)"
    digits = rf"[+-]? ?(?:{whole}(?:{point}\d*)?|{point}\d+)"
    # Fortran drops the letter of an exponent of three digits.
    exponent = r"[eEdD][+-]?\d+|[+-][1-3]\d\d"
    return re.compile(rf"(?P<digits>{digits})(?P<exponent>{exponent})?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _parts(text: str, decimal: str) -> tuple[str, int] | None:
    """A number's digits as Python writes them, and its exponent."""
    if not text.isascii():
        # This makes wide digits and narrow spaces plain, but would turn 10² into 102.
        plain = text if re.search("[²³¹⁰-⁹]", text) else unicodedata.normalize("NFKC", text)
        text = plain.translate(_SPELLINGS)
    if text.startswith("(") and text.endswith(")"):  # An accountant's minus sign.
        text = "-" + text[1:-1]
    found = _PATTERNS[decimal].fullmatch(text)
    if found is None:
        return None
    if found["group"] and found["exponent"]:
        return None
    digits, exponent = found["digits"].translate(_SEPARATORS[decimal]), found["exponent"] or "e0"
    if exponent[0] in "+-" and not re.fullmatch(r"[+-]?\d?\.\d+", digits):
        return None  # Such as the label 2024-101.
    # No float has a longer exponent, and a digest such as 7e123456 is no number.
    return (digits, int(exponent.lstrip("eEdD"))) if len(exponent) <= 6 else None


def read_number(cell: Cell, decimal: str) -> float | None:
    """The cell's value with that decimal mark; None if it is no number then, or NaN."""
    if not isinstance(cell, str):
        return float(cell)
    if parts := _parts(cell, decimal):
        return float(f"{parts[0]}e{parts[1]}")
    if _INFINITY.fullmatch(cell):
        return -math.inf if cell.startswith("-") else math.inf
    return None


# Finding the layout asks about the same few cells many times.
@functools.lru_cache(maxsize=4096)
def is_number(cell: Cell) -> bool:
    """Whether it is one with either mark."""
    return any(read_number(cell, mark) is not None for mark in MARKS)


def is_nan(cell: Cell) -> bool:
    """Whether it is NaN as solvers print it, which a placeholder such as n/a is not."""
    return bool(_NAN.fullmatch(cell)) if isinstance(cell, str) else math.isnan(cell)


def is_missing(cell: Cell) -> bool:
    """Whether a cell is empty, or says that it has no value."""
    return cell in PLACEHOLDERS or is_nan(cell)


def is_error(cell: Cell) -> bool:
    """Whether it is what a spreadsheet shows for a formula that failed, in any language."""
    return isinstance(cell, str) and bool(_SPREADSHEET_ERROR.fullmatch(cell))


def as_text(cell: Cell) -> str:
    """A workbook's number is written with as few digits as give it back."""
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def last_digit(cell: Cell, decimal: str | None = None) -> float:
    """The unit of a finite number's last digit, to which it may have been rounded.

    Without ``decimal``, a lone point or comma is taken for the decimal mark.
    """
    text = as_text(cell)
    marks = MARKS if decimal is None or not isinstance(cell, str) else (decimal,)
    readings = filter(None, (_parts(text, mark) for mark in marks))
    places = [exponent - len(digits.partition(".")[2]) for digits, exponent in readings]
    if not places:
        raise ValueError(f"{text!r} is no finite number")
    return float(f"1e{min(places)}")


class Codes(NamedTuple):
    """What stands for a missing value in one column, beside the usual placeholders."""

    words: frozenset[str] = frozenset()
    values: frozenset[float] = frozenset()

    @classmethod
    def of(cls, codes: Iterable[Cell]) -> "Codes":
        """A number stands for itself however it is written, so 99 is also 99.00."""
        listed = [code.strip() if isinstance(code, str) else code for code in codes]
        values = (read_number(code, ".") for code in listed)
        return cls(
            words=frozenset(code for code in listed if isinstance(code, str)),
            values=frozenset(value for value in values if value is not None),
        )
