"""Rows that hold a mean, a total or the like, known by their values in any language.

A specimen can equal the mean of the others. So a row is a summary if its numbers are statistics
of the other rows, and either its label or the chance of such a coincidence rules a specimen out.
"""

import collections
import enum
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.tables.headers import form, is_word
from jaxrel.tables.numbers import Cell, as_text, is_number, last_digit, read_number
from jaxrel.tables.rows import Row, name_rows

# Of a coincidence. A last row with a label of its own is often a mean, which is safer dropped
# than kept. Bare numbers, and several rows, must be beyond doubt.
_CHANCE_IF_LABELLED, _CHANCE_IF_BARE = 0.02, 1e-3
# No one lists more statistics under a column.
_LONGEST_BLOCK = 12
_FEWEST_SPECIMENS = 2
# So many rows show the digits that a column is written with.
_EXAMPLES = 40
# So many values show how often they repeat.
_MOST_COUNTED = 2000


class Numbers(NamedTuple):
    """A column of numbers."""

    values: np.ndarray
    """Of all rows of data; NaN where there is none."""
    mark: str


class _Label(enum.Enum):
    """What a row's labels say."""

    SPECIMEN = enum.auto()
    ODD = enum.auto()
    SILENT = enum.auto()


class _Match(NamedTuple):
    statistic: str
    chance: float
    """That a specimen would come as close."""


class _Doubt(NamedTuple):
    """Rows that are kept, though they may be summaries."""

    indices: Sequence[int]
    reason: str


def find_summaries(
    rows: dict[int, Row], columns: dict[int, Numbers]
) -> tuple[list[int], list[str]]:
    """The indices of the summaries among ``rows``, and a message for each row that may be one."""
    labels, series = _read_labels(rows, set(columns))
    measured = {column: own for column, own in columns.items() if column not in series}
    if not measured:
        return [], []
    size = len(next(iter(measured.values())).values)
    found = _odd_summaries(rows, labels, measured, size)
    last, doubt = _last_summaries(rows, labels, measured, size, found)
    found = sorted({*found, *last})
    at_end = itertools.takewhile(lambda i: labels.get(i) is _Label.ODD, reversed(range(size)))
    if odd := sorted(i for i in at_end if i not in found and _cells(rows[i], measured)):
        doubt = _Doubt(odd, "a label unlike the others")
    if doubt is None:
        return found, []
    first = doubt.indices[0]
    return found, [
        f"read {name_rows(rows[index].number for index in doubt.indices)} as data in spite of "
        f"{doubt.reason}: {rows[first].quoted()}; pass footer={size - first} if that is a "
        "summary, and footer=0 if not"
    ]


def _read_labels(rows: dict[int, Row], numeric: set[int]) -> tuple[dict[int, _Label], set[int]]:
    """What each row's labels say, and the columns that count the rows or label them in series."""
    members, strangers, gaps, series = set[int](), set[int](), set[int](), set[int]()
    for column in range(max(len(row.cells) for row in rows.values())):
        cells = {index: row.at(column) for index, row in rows.items()}
        own = _counted(cells) if column in numeric else _in_series(cells)
        words = {index for index, cell in cells.items() if is_word(cell)}
        if own:
            series.add(column)
            members |= own
            strangers |= words - own
            gaps |= {index for index, cell in cells.items() if cell == ""}
    labels = dict.fromkeys(rows, _Label.SILENT)
    labels |= dict.fromkeys(gaps, _Label.ODD)
    labels |= dict.fromkeys(members, _Label.SPECIMEN)
    labels |= dict.fromkeys(strangers, _Label.ODD)
    return labels, series


def _counted(cells: dict[int, Cell]) -> set[int]:
    """The rows whose number is one more than the last, if most are."""
    texts = {index: as_text(cell) for index, cell in cells.items() if is_number(cell)}
    whole = [(index, int(text)) for index, text in texts.items() if text[:18].isdecimal()]
    steps = [(i, j) for (i, a), (j, b) in itertools.pairwise(whole) if b == a + 1]
    return {*itertools.chain(*steps)} if 2 * len(steps) > len(texts) else set()


def _in_series(cells: dict[int, Cell]) -> set[int]:
    """The rows with labels such as S1, S2 or dates, if they are many and mostly distinct."""
    forms = {index: form(cell) for index, cell in cells.items() if is_word(cell)}
    counts = collections.Counter(forms.values())
    own = {index for index, shape in forms.items() if "0" in shape and counts[shape] > 1}
    # Notes repeat often, and a label only by a slip.
    is_distinct = len({cells[index] for index in own}) > 0.8 * len(own)
    return own if is_distinct and 2 * len(own) >= len(cells) - _LONGEST_BLOCK / 2 else set()


def _odd_summaries(
    rows: dict[int, Row], labels: dict[int, _Label], columns: dict[int, Numbers], size: int
) -> list[int]:
    """Each block of oddly labelled rows that sums up the whole table, or the group above it."""
    is_regular = np.ones(size, bool)
    is_regular[[index for index, label in labels.items() if label is _Label.ODD]] = False
    edges = np.flatnonzero(np.diff(is_regular, prepend=True, append=True)).tolist()
    found, group_start, whole = [], 0, None
    for start, end in zip(edges[::2], edges[1::2], strict=True):
        whole = whole or _Statistics(columns, rows, is_regular)
        in_group = is_regular.copy()
        in_group[:group_start] = in_group[start:] = False
        group = _Statistics(columns, rows, in_group) if end < size or group_start else whole
        block = range(start, end)
        matched = [
            i for i in block if any(own.match(rows[i], wholly=False) for own in (whole, group))
        ]
        if matched:
            # What follows a known statistic is another, such as a characteristic value.
            headings = [i for i in block if i < matched[0] and not _cells(rows[i], columns)]
            found += headings + ([*range(matched[0], end)] if end == size else matched)
            group_start = end
    return found


def _last_summaries(
    rows: dict[int, Row],
    labels: dict[int, _Label],
    columns: dict[int, Numbers],
    size: int,
    found: list[int],
) -> tuple[list[int], _Doubt | None]:
    """The most rows at the end that are too unlikely as specimens; or else those in doubt."""
    summaries, doubt = range(0), None
    for start in reversed(range(max(_FEWEST_SPECIMENS + 1, size - _LONGEST_BLOCK), size)):
        if labels[start] is _Label.SPECIMEN:
            break
        # Among thousands of rows, one more within their range is harmless.
        if start in found or (size > len(rows) and not _lies_outside(columns, start)):
            continue
        block = range(start, size)
        is_above = np.arange(size) < start
        is_above[found] = False
        is_set_apart = rows[start].number - rows[start - 1].number > 1 and _is_compact(rows, start)
        is_labelled = all(_has_own_label(rows, index) for index in block)
        numeric = [rows[index] for index in block if _cells(rows[index], columns)]
        # Only an empty line shows that a heading belongs to what follows.
        if not numeric or not (is_set_apart or numeric[0] is rows[start]):
            continue
        matches = _match_block(_Statistics(columns, rows, is_above), numeric, is_labelled)
        # A row that joins summaries already found must be unlikely by itself.
        if not matches or (
            summaries and not is_set_apart and matches[0].chance > _CHANCE_IF_LABELLED
        ):
            continue
        chance = math.comb(len(numeric), len(matches)) * math.prod(own.chance for own in matches)
        limit = _CHANCE_IF_LABELLED if is_labelled and len(block) == 1 else _CHANCE_IF_BARE
        if chance < (1.0 if is_set_apart else limit):
            summaries = block
        elif chance < _CHANCE_IF_LABELLED:
            doubt = _Doubt(block, f"its being the {matches[0].statistic} of the rows above")
    return [*summaries], None if summaries else doubt


def _match_block(statistics: "_Statistics", rows: list[Row], is_labelled: bool) -> list[_Match]:
    """The first row is a statistic, and so are all others; or most, if they have labels."""
    if not (first := statistics.match(rows[0], wholly=True)):
        return []
    matches = [first, *filter(None, (statistics.match(row, wholly=True) for row in rows[1:]))]
    if len(matches) < len(rows) and not (is_labelled and 2 * len(matches) > len(rows)):
        return []
    if not is_labelled and len({match.statistic for match in matches}) < len(matches):
        return []  # No one states a statistic twice.
    return matches


def _lies_outside(columns: dict[int, Numbers], start: int) -> bool:
    """Whether each number of that row is outside the range of those above."""
    for values, _ in columns.values():
        # The first rows show most values to be within it.
        for above in (values[: min(start, 100)], values[:start]):
            if np.fmin.reduce(above) <= values[start] <= np.fmax.reduce(above):
                return False
    return True


def _is_compact(rows: dict[int, Row], end: int) -> bool:
    """Whether no empty line stands between the last rows above that index."""
    return rows[end - 1].number - rows[end - 3].number == 2


def _has_own_label(rows: dict[int, Row], index: int) -> bool:
    return any(
        is_word(cell) and sum(row.at(column) == cell for row in rows.values()) == 1
        for column, cell in enumerate(rows[index].cells)
    )


def _cells(row: Row, columns: dict[int, Numbers]) -> dict[int, Cell]:
    """The row's finite numbers as they are written; a coefficient of variation may have a %."""
    found = {}
    for column, own in columns.items():
        cell = row.at(column)
        cell = cell.removesuffix("%").rstrip() if isinstance(cell, str) else cell
        if (value := read_number(cell, own.mark)) is not None and math.isfinite(value):
            found[column] = cell
    return found


class _Statistics:
    """Those of the chosen rows, computed for a column when it is first asked about."""

    def __init__(self, columns: dict[int, Numbers], rows: dict[int, Row], chosen: np.ndarray):
        self._columns, self._chosen = columns, chosen
        self._examples = [
            *itertools.islice((row for i, row in rows.items() if chosen[i]), _EXAMPLES)
        ]
        self._samples: dict[int, _Sample | None] = {}

    def match(self, row: Row, wholly: bool) -> _Match | None:
        """Whether all of the row's numbers are statistics, or at least half."""
        cells, matches, misses = _cells(row, self._columns), [], 0
        for column, cell in cells.items():
            if sample := self._sample(column):
                match = sample.match(cell, self._columns[column].mark)
                matches += [match] if match else []
                misses += match is None
            if misses > (0 if wholly else len(cells) / 2):
                return None
        if not matches:
            return None
        return _Match(matches[0].statistic, math.prod(match.chance for match in matches))

    def _sample(self, column: int) -> "_Sample | None":
        if column not in self._samples:
            values, mark = self._columns[column]
            values = values[self._chosen & np.isfinite(values)]
            written = (_cells(row, {column: self._columns[column]}) for row in self._examples)
            digits = [last_digit(cells[column], mark) for cells in written if cells]
            is_enough = len(values) >= _FEWEST_SPECIMENS
            self._samples[column] = _Sample(values, min(digits, default=0.0)) if is_enough else None
        return self._samples[column]


class _Sample:
    """One column's values, rounded to ``digit``, and what a report may say of them."""

    def __init__(self, values: np.ndarray, digit: float):
        self._values, self._digit, n = values, digit, len(values)
        with np.errstate(all="ignore"):
            self._mean, self._deviation = values.mean(), values.std(ddof=1)
            # Three standard errors of a mean whose terms were rounded after it was computed.
            slack = 3 * digit / math.sqrt(12 * n)
            self._statistics = [
                ("mean", self._mean, slack),
                ("sum", values.sum(), n * slack),
                ("count", n, 0.0),
                ("median", np.median(values), 0.0),
                ("least", values.min(), 0.0),
                ("greatest", values.max(), 0.0),
                ("range", np.ptp(values), 0.0),
            ]
            for deviation in (self._deviation, values.std()):
                cov = deviation / abs(self._mean)
                self._statistics += [
                    ("deviation", deviation, slack),
                    ("variance", deviation**2, 2 * deviation * slack),
                    ("standard error", deviation / math.sqrt(n), slack / math.sqrt(n)),
                    ("coefficient of variation", cov, slack / abs(self._mean)),
                    ("coefficient of variation", 100 * cov, 100 * slack / abs(self._mean)),
                ]

    def match(self, cell: Cell, mark: str) -> _Match | None:
        """The nearest statistic that the number equals, to the digits that it is written with."""
        value = read_number(cell, mark) or 0.0
        rounding = 0.5001 * last_digit(cell, mark) + 1e-12 * abs(value)
        near = [
            (abs(value - statistic), name)
            for name, statistic, slack in self._statistics
            if abs(value - statistic) <= rounding + slack < math.inf
        ]
        if not near:
            return None
        distance, name = min(near)
        chance = self._chance(value, max(distance, rounding))
        # Each specimen would have to end in a zero that is not written.
        if last_digit(cell, mark) < self._digit:
            chance *= 0.1 ** min(len(self._values), _EXAMPLES)
        return _Match(name, chance)

    def _chance(self, value: float, distance: float) -> float:
        """That a specimen is so near to one of the statistics that are as likely as this value."""
        if not self._deviation > 0:
            return 1.0
        step = self._step()
        if step and abs(value / step - round(value / step)) < 1e-6:
            distance = max(distance, step / 2)
        # Cauchy's density is heavy enough for the tails of any measurement.
        statistics = np.array([statistic for _, statistic, _ in self._statistics])
        scores = (np.append(statistics, value) - self._mean) / self._deviation
        *densities, own = 1 / (math.pi * self._deviation * (1 + scores**2))
        chance = 2 * distance * sum(density for density in densities if density <= 2 * own)
        if value in self._values:  # Where values repeat, count those that would match as well.
            gaps = np.abs(self._values[:_MOST_COUNTED, None] - statistics)
            chance = max(chance, np.mean((gaps <= distance).any(axis=1)))
        return min(1.0, chance)

    def _step(self) -> float:
        """The coarsest grid that the values lie on, which may be 5 or 10 times their digit."""
        if not 1e-15 * np.abs(self._values).max() < self._digit:
            return 0.0
        multiples = np.round(self._values[:_MOST_COUNTED] / self._digit).astype(np.int64)
        return self._digit * np.gcd.reduce(multiples)
