"""Which stored runs to repeat, and whether the repeats agree with them."""

import numpy as np
from scipy.spatial import KDTree

from jaxrel.model.store.database import Run

# A threaded solver sums in another order from one run to the next.
_ROUNDING = 1e-12
# The most of a case's runs that are repeated as its outermost points.
_OUTER_SHARE = 0.1


def disagreement(
    pairs: list[tuple[Run, Run]], failures_count: bool = True
) -> tuple[Run, Run] | None:
    """The first pair of a new run and a stored one, at one point, that differ.

    A stored run that failed says nothing, as its cause may have been mended.
    """
    for ours, theirs in pairs:
        if theirs.error or (ours.error and not failures_count):
            continue
        # An adjoint can be mended while the values stay as they were.
        has_gradients = ours.gradient is not None and theirs.gradient is not None
        if _differ(ours.value, theirs.value):
            return ours, theirs
        if (
            has_gradients
            and np.isfinite(ours.gradient).all()
            and _differ(ours.gradient, theirs.gradient)
        ):
            return ours, theirs
    return None


def witnesses(runs: list[Run], repeated: list[Run], outermost: int = 0) -> list[Run]:
    """The runs that best show a change which those already ``repeated`` would miss.

    That is the failure farthest from them, where another mode may govern; or, with no failure, the
    lowest value. A failure that is only a flag, such as −1 or NaN, says nothing until the limit
    state moves past it, so there it is the two runs that lie closest across the flags' edge.

    Args:
        runs: Those of one case.
        repeated: Those of them that have agreed.
        outermost: How many to add at the most that have the least or the greatest of an input.
    """
    if not runs:
        return []
    points = np.array([run.point for run in runs])
    lowest = np.array([run.value.min() for run in runs])
    done = {run.point.tobytes() for run in repeated}
    is_new = np.array([run.point.tobytes() not in done for run in runs])
    varies = np.ptp(points, axis=0) > 0
    scores = (points - points.mean(axis=0)) / np.where(varies, points.std(axis=0), np.inf)

    _, kind, repeats = np.unique(lowest, return_inverse=True, return_counts=True)
    is_flag = ~np.isfinite(lowest) | ((lowest <= 0) & (repeats[kind] > 1))
    failures = np.flatnonzero((lowest <= 0) & is_new)
    if is_flag.any() and not is_flag.all():
        distances, nearest = KDTree(scores[~is_flag]).query(scores[is_flag])
        closest = distances.argmin()
        chosen = [np.flatnonzero(is_flag)[closest], np.flatnonzero(~is_flag)[nearest[closest]]]
    elif len(failures) and not is_new.all():
        chosen = [failures[KDTree(scores[~is_new]).query(scores[failures])[0].argmax()]]
    else:
        chosen = [np.where(is_new, lowest, np.inf).argmin()]

    both_ways = np.hstack([scores, -scores])
    rarest_first = both_ways.argmax(axis=0)[np.argsort(-both_ways.max(axis=0))]
    chosen += [*rarest_first[: max(0, min(outermost, int(_OUTER_SHARE * len(runs))))]]
    return [runs[i] for i in dict.fromkeys(chosen) if is_new[i]]


def _differ(ours: np.ndarray, theirs: np.ndarray) -> bool:
    slack = _ROUNDING * np.abs(theirs).max(where=np.isfinite(theirs), initial=0.0)
    return ours.shape != theirs.shape or not np.allclose(ours, theirs, 0.0, slack)
