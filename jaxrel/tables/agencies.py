"""What the formats of three agencies define, which no cell of their files shows."""

import re
from typing import NamedTuple

from jaxrel.tables.layout import Layout
from jaxrel.tables.numbers import as_text

# In a buoy's archive, a missing value is as many nines as its field has room for.
_BUOY_CODES = {
    **dict.fromkeys(("WSPD", "GST", "WVHT", "DPD", "APD", "VIS", "PTDY", "TIDE"), 99.0),
    **dict.fromkeys(("WDIR", "WD", "MWD", "ATMP", "WTMP", "DEWP"), 999.0),
    **dict.fromkeys(("PRES", "BAR"), 9999.0),
}
_RDB_FORMAT = re.compile(r"\d+[sdn]")
_NIST_NAMES = re.compile(r"(?i)\s*(?:READ +\S+\.DAT|Data:) +(.+)")


class Conventions(NamedTuple):
    """How to read a table's columns, where its format says so."""

    names: list[str]
    decimal: str | None = None
    codes: tuple[tuple[str, float], ...] = ()
    """A column's name, and the number that stands there for a missing value."""
    text_suffixes: tuple[str, ...] = ()
    """Of the names of columns that are text, though they may look like numbers."""
    has_remarks: bool = False
    """Whether a word among numbers says why the value is missing, as Ice does."""


def conventions(layout: Layout) -> Conventions:
    """Those of USGS's RDB files, of NOAA's buoys or of NIST's Dataplot, if the file is theirs."""
    names, formats = layout.names, layout.above[-1].filled if layout.above else []
    if len(formats) > 1 and all(_RDB_FORMAT.fullmatch(as_text(cell)) for cell in formats):
        return Conventions(names, ".", text_suffixes=("_cd", "_no", "_tm"), has_remarks=True)
    if names[:2] in (["YY", "MM"], ["YYYY", "MM"]):
        return Conventions(names, ".", codes=tuple(_BUOY_CODES.items()))
    # Dataplot's files state the names in a command, which serves if no header follows it.
    for row in layout.above[-1:] if any(names) else reversed(layout.above):
        if found := _NIST_NAMES.fullmatch(row.line):
            stated = found[1].split()
            return Conventions(stated if len(stated) == len(layout.data[0].cells) else names, ".")
    return Conventions(names)
