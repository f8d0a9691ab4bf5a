"""Whether the runs that a user gives, in ``design=`` or with a surrogate, are runs of this g."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from jaxrel.active.noise import ASIDE
from jaxrel.surrogates.design import Design

# One for every ten runs that they vouch for. A third point finds a mode that two would miss.
_MOST_REPEATS, _RUNS_A_REPEAT = 3, 10
# Of a component's size. A point has been through two transforms, and perhaps a text file.
_ROUNDING = 1e-3
# Of the scatter of three repeats. Noise alone passes it once in a hundred checks.
_NOISE_FACTOR = 8.0


def are_runs_of(run: Callable[[np.ndarray], Design], given: Design, room: int) -> bool:
    """Repeat a few of the runs, in at most half of the ``room``, and compare each component."""
    count = min(_MOST_REPEATS, -(-given.size // _RUNS_A_REPEAT), max(room // 4, 1))
    rows = _spread_along_the_limit_state(given, count)
    if not len(rows):
        return True
    values, again = _outputs(given), _outputs(run(given.u[rows]))
    sizes = np.quantile(np.abs(np.nan_to_num(values, posinf=0, neginf=0)), 0.75, axis=0)
    if np.isclose(again, values[rows], 0.0, _ROUNDING * sizes).all():
        return True
    if not np.isfinite(again).all():
        return False
    scatter = np.sqrt(np.mean((_outputs(run(given.u[rows] + ASIDE)) - again) ** 2, axis=0))
    tolerance = _ROUNDING * sizes + _NOISE_FACTOR * np.nan_to_num(scatter, posinf=0)
    return bool(np.isclose(again, values[rows], 0.0, tolerance).all())


def _spread_along_the_limit_state(runs: Design, count: int) -> np.ndarray:
    """The run nearest the limit state, then those of the nearer half that lie farthest apart."""
    usable = np.flatnonzero(np.isfinite(runs.value) & np.isfinite(runs.u).all(axis=1))
    nearer = usable[np.argsort(np.abs(runs.value[usable]))][: (len(usable) + 1) // 2]
    chosen = [*nearer[:1]]
    while len(chosen) < min(count, len(nearer)):
        chosen.append(nearer[cdist(runs.u[nearer], runs.u[chosen]).min(axis=1).argmax()])
    return np.array(chosen, int)


def _outputs(runs: Design) -> np.ndarray:
    return runs.components if runs.components.shape[1] else runs.value[:, None]
