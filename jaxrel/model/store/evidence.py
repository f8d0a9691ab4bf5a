"""Whether a function that has changed still gives the values that another version stored."""

import collections
import math

import numpy as np
from scipy.spatial import KDTree

from jaxrel.model.store.database import Database, Run

ROUNDING = 1e-12  # A threaded solver sums in another order from one run to the next.
_OUTER_SHARE = 0.02  # The most of a batch that is spent on its outermost points.
_NEAR_FAILURE = 0.01  # A value this small beside the largest is as good as on the limit state.


class Evidence:
    """What this version's runs, beside the other's at the same points, say of its ``size`` runs.

    A run of the other that failed says nothing, as its cause may have been mended.
    """

    def __init__(self, pairs: list[tuple[Run, Run]], size: int) -> None:
        compared = [(ours.value, theirs.value) for ours, theirs in pairs if not theirs.error]
        self._values = {tuple(theirs) for _, theirs in compared}
        sizes = [abs(v) for values in self._values for v in values if math.isfinite(v)]
        slack = ROUNDING * float(np.median(sizes or 0.0))
        self.contradicts = not all(
            ours.shape == theirs.shape and np.allclose(ours, theirs, ROUNDING, slack)
            for ours, theirs in compared
        ) or any(_gradients_differ(*pair) for pair in pairs)
        # More runs are worth more proof: 2 values for 20 runs, 5 for 1,000, 10 for a million.
        self._needed = max(2, round(math.log2(max(size, 1)) / 2))
        self._lacking = self._needed - sum(map(_tells, self._values))
        self.suffices = not self.contradicts and self._lacking <= 0

    def witnesses(self, runs: list[Run]) -> list[int]:
        """Which of these runs of the other version to repeat before the rest are taken over."""
        if self.contradicts or not runs:
            return []
        values = [tuple(run.value) for run in runs]
        lowest, repeats = np.array([min(value) for value in values]), collections.Counter(values)
        # pf depends on the low values, so each step of an analysis towards them is checked too.
        agreed = [min(value) for value in self._values] or [math.inf]
        far = min(agreed) > max(0.0, _NEAR_FAILURE * max(filter(math.isfinite, [0.0, *agreed])))
        count = max(self._lacking, self._needed // 2 * bool(far and lowest.min() < min(agreed) / 2))
        if count <= 0:
            return []
        first, *others = np.argsort(lowest, kind="stable").tolist()
        order = dict.fromkeys([first, *_outermost(np.array([run.point for run in runs])), *others])
        fresh = (i for i in order if repeats[values[i]] == 1 and values[i] not in self._values)
        return sorted({first, *[i for i in fresh if _tells(values[i])][:count]})


def compare(database: Database, own: int, other: int, failures_count: bool = False) -> Evidence:
    """What the store itself says on whether two cases are of one function."""
    pairs = [pair for pair in database.pairs(own, other) if failures_count or not pair[0].error]
    return Evidence(pairs, database.size(other))


def doubtful(runs: list[Run], on_nan: str) -> np.ndarray:
    """The runs of a batch that can change while all others stay the same, and so are repeated.

    Another mode of failure may govern at the outermost points. A failure that is only a flag, such
    as -1 or NaN, can move without a trace, to be seen only there and at the nearest other point.
    """
    points = np.array([run.point for run in runs])
    lowest = np.array([run.value.min() for run in runs])
    _, kind, repeats = np.unique(lowest, return_inverse=True, return_counts=True)
    flagged = np.where(np.isnan(lowest), on_nan == "fail", (lowest <= 0) & (repeats[kind] > 1))
    chosen = [*_outermost(points)[: int(_OUTER_SHARE * len(runs))], *np.flatnonzero(flagged)]
    if flagged.any() and not flagged.all():
        scores = _scores(points)
        chosen.extend(np.flatnonzero(~flagged)[KDTree(scores[~flagged]).query(scores[flagged])[1]])
    return np.array(chosen, int)


def _outermost(points: np.ndarray) -> list[int]:
    """The points with the least and the greatest value of an input, the rarest first."""
    scores = np.concatenate([scores := _scores(points), -scores], axis=1)
    return [*dict.fromkeys(scores.argmax(axis=0)[np.argsort(-scores.max(axis=0))].tolist())]


def _scores(points: np.ndarray) -> np.ndarray:
    varies = np.ptp(points, axis=0) > 0
    return (points - points.mean(axis=0)) / np.where(varies, points.std(axis=0), np.inf)


def _gradients_differ(ours: Run, theirs: Run) -> bool:
    """An adjoint can be mended while the values stay as they were."""
    if ours.gradient is None or theirs.gradient is None or not np.isfinite(ours.gradient).all():
        return False
    slack = ROUNDING * np.abs(theirs.gradient).max()
    return not np.allclose(ours.gradient, theirs.gradient, ROUNDING, slack)


def _tells(values: tuple[float, ...]) -> bool:
    """Zero and infinity are the same for many designs."""
    return any(value != 0 and math.isfinite(value) for value in values)
