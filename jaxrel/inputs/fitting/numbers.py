"""Numbers as people write them: with a decimal point or comma, and with thousands separators."""

import re
import unicodedata
from typing import Any

MISSING = frozenset({"", "-", "–", "—", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none"})

_SPELLINGS = str.maketrans("−–’", "--'")


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    point = re.escape(decimal)
    # The middle groups of two are India's.
    whole = rf"(?:[1-9]\d{{0,2}}([{group} '])(?:\d{{2,3}}\1)*\d{{3}}|\d+)"
    return re.compile(
        rf"[+-]? ?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eEdD][+-]?\d+)?|[+-]?(?i:inf)"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {".": str.maketrans("dD", "ee", ", '"), ",": str.maketrans("dD,", "ee.", ". '")}


def is_missing(cell: Any) -> bool:
    """Whether a cell is empty, or says that it is."""
    return isinstance(cell, str) and cell.lower() in MISSING


def read_number(cell: Any, decimal: str) -> float | None:
    """The cell's value with that decimal mark; None if it is no number then."""
    if not isinstance(cell, str):
        return float(cell)
    if not cell.isascii():
        # This makes wide digits and narrow spaces plain, but would turn 10² into 102.
        plain = cell if re.search("[²³¹⁰-⁹]", cell) else unicodedata.normalize("NFKC", cell)
        cell = plain.translate(_SPELLINGS)
    if cell.startswith("(") and cell.endswith(")"):  # An accountant's minus sign.
        cell = "-" + cell[1:-1]
    return float(cell.translate(_PLAIN[decimal])) if _PATTERNS[decimal].fullmatch(cell) else None


def is_number(cell: Any) -> bool:
    """Whether it is one with either mark."""
    return read_number(cell, ".") is not None or read_number(cell, ",") is not None


def last_digit(cell: Any) -> float:
    """The unit of a number's last digit, to which it may have been rounded."""
    text = (cell if isinstance(cell, str) else f"{cell:.15g}").lower()
    digits, _, exponent = text.partition("e")
    return 10.0 ** (int(exponent or 0) - len(re.search(r"(?:[.,](\d*))?\)?$", digits)[1] or ""))  # type: ignore[index]
