"""The options of ``read_table``, checked. ``jaxrel.options`` is not used, since it loads JAX."""

import numbers
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from jaxrel.tables.numbers import MARKS, Cell, Codes

Missing = Cell | Iterable[Cell]

# Of the names that a message lists.
_LISTED = 30


class Request(NamedTuple):
    """What the caller has said of a file; None where it is to be found."""

    decimal: str | None
    sheet: str | int | None
    missing: Mapping[str, Codes] | Codes
    header: int | None
    """0 if there is none."""
    columns: tuple[str, ...] | None
    delimiter: str | None
    footer: int | None
    is_records: bool = False
    """Whether it is for ``read_records``."""

    @classmethod
    def of(
        cls,
        decimal: str | None,
        sheet: str | int | None,
        missing: Missing | Mapping[str, Missing] | None = None,
        header: int | None = None,
        columns: str | Sequence[str] | None = None,
        delimiter: str | None = None,
        footer: int | None = None,
    ) -> "Request":
        """From the arguments of ``read_table``."""
        if decimal not in (None, *MARKS):
            raise ValueError(f"decimal must be one of '.' and ',', not {decimal!r}")
        if not (sheet is None or isinstance(sheet, str) or _is_whole(sheet, 0)):
            raise TypeError(f"sheet must be a name, or an index from 0, not {sheet!r}")
        if not (header is None or header is False or _is_whole(header, 1)):
            raise ValueError(
                f"header must be a row's number, counted from 1, or False for none, not {header!r}"
            )
        if not (footer is None or _is_whole(footer, 0)):
            raise ValueError(f"footer must be a number of rows, not {footer!r}")
        is_character = isinstance(delimiter, str) and len(delimiter) <= 1
        if not (delimiter is None or (is_character and delimiter not in ('"', "\n", "\r"))):
            raise ValueError(f"delimiter must be one character, or '' for none, not {delimiter!r}")
        return cls(
            decimal=decimal,
            sheet=sheet,
            missing=(
                {name: _codes(own) for name, own in missing.items()}
                if isinstance(missing, Mapping)
                else _codes(() if missing is None else missing)
            ),
            header=None if header is None else int(header),
            columns=None if columns is None else _names(columns),
            delimiter=delimiter,
            footer=footer,
        )

    @property
    def words(self) -> frozenset[str]:
        """Those that stand for a missing value in any column."""
        listed = [self.missing] if isinstance(self.missing, Codes) else self.missing.values()
        return frozenset(word for codes in listed for word in codes.words)

    def codes(self, names: list[str]) -> list[Codes]:
        """Those of each of these columns."""
        if isinstance(self.missing, Codes):
            return [self.missing] * len(names)
        given = {find_name("missing", name, names): own for name, own in self.missing.items()}
        return [given.get(index, Codes()) for index in range(len(names))]


def find_name(option: str, name: str, names: list[str]) -> int:
    """The index of the column of that name, or else of the only one that differs just in case."""
    if name in names:
        return names.index(name)
    alike = [index for index, own in enumerate(names) if _folded(own) == _folded(str(name))]
    if len(alike) != 1:
        listed = ", ".join(map(repr, names[:_LISTED])) + ", ..." * (len(names) > _LISTED)
        raise UnknownColumnError(f"{option} names {name!r}, but the columns are {listed}")
    return alike[0]


class UnknownColumnError(ValueError):
    """An option names a column that the file does not have."""


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip()


def _is_whole(value: object, least: int) -> bool:
    is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    return is_integer and int(value) >= least  # type: ignore[call-overload]


def _listed(given: object) -> list:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _codes(given: Missing) -> Codes:
    listed = _listed(given)
    if not all(isinstance(own, str | numbers.Real) and not isinstance(own, bool) for own in listed):
        raise TypeError(f"missing must be numbers or words, or a dict of those, not {given!r}")
    return Codes.of(code if isinstance(code, str) else float(code) for code in listed)


def _names(given: str | Sequence[str]) -> tuple[str, ...]:
    listed = _listed(given)
    if not listed or not all(isinstance(name, str) for name in listed):
        raise TypeError(f"columns must be a name or a list of names, not {given!r}")
    return tuple(listed)
