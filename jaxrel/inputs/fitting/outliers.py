"""Values that decide a fit alone, such as 999 for a missing wind speed."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtr, ndtri, stdtr

from jaxrel.inputs.fitting import averaging
from jaxrel.inputs.fitting.averaging import Member

# A file has few codes for a missing value, however often each is repeated.
_MOST_DISTINCT = 3
# The chance that a sound sample has so wild a value, at either end.
_UNLIKELY = 0.01
# Of a tail's length: a smaller change is within the error of most fits.
_DECISIVE = 0.2


def name_decisive(
    values: np.ndarray,
    is_exact: np.ndarray,
    members: Sequence[Member],
    fit_rows: Callable[[np.ndarray], Sequence[Member]],
) -> list[str]:
    """A message if the fit of the other values rules some out, and those alone move a tail.

    ``fit_rows`` fits the values that a mask chooses, and gives nothing if they are too few.
    """
    apart = _set_apart(values[is_exact])
    is_other = ~(np.isin(values, apart) & is_exact)
    if not len(apart) or not (without := fit_rows(is_other)):
        return []
    n = int(is_other.sum())
    # As for a normal sample, Student's law allows for the parameters' being fitted.
    scores = np.abs(averaging.to_normal(without, apart)) * math.sqrt((n - 2) / (n + 1))
    wild = apart[2 * n * stdtr(n - 2, -scores) < _UNLIKELY]
    if not len(wild):
        return []
    # A design asks for a value some three times rarer than any that was measured.
    far = float(ndtri(min(0.01, 1 / (3 * n))))
    median = averaging.quantile(without, 0.0)
    tails = [(u, *(averaging.quantile(own, u) for own in (members, without))) for u in (far, -far)]
    u, moved, level = max(tails, key=lambda own: abs((own[1] - own[2]) / (own[2] - median)))
    if abs(moved - level) < _DECISIVE * abs(level - median):
        return []
    counts = ((value, np.sum(values == value)) for value in wild)
    named = " and ".join(f"{x:g}" + f" ({count} times)" * int(count > 1) for x, count in counts)
    return [
        f"the value {named} decides the fit alone: the {100 * ndtr(u):.6g}% quantile is "
        f"{moved:.4g} with it and {level:.4g} without. If it stands for a missing value or is "
        "mistyped, leave it out"
    ]


def _set_apart(values: np.ndarray) -> np.ndarray:
    """The outermost values, if they lie over twice as far from the median as the next one does.

    A value next to 0 among positive ones is far from them on the scale of logarithms.
    """
    distinct, median = np.unique(values), np.median(values)
    most = min(1 + len(distinct) // 10, _MOST_DISTINCT)
    lower, upper = distinct[distinct < median][: most + 1], distinct[distinct > median][::-1]
    upper = upper[: most + 1]
    ends = [(lower, median - lower), (upper, upper - median)]
    if distinct[0] > 0:
        ends.append((lower, np.log(median / lower)))
    apart: list[float] = []
    for outermost, distances in ends:
        gaps = np.flatnonzero(distances[:-1] > 2 * distances[1:])
        apart += outermost[: gaps[-1] + 1].tolist() if len(gaps) else []
    return np.unique(apart)
