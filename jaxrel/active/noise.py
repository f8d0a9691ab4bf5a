"""Find out whether a solver is noisy, from runs that lie all but on top of each other."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from jaxrel.sampling.population import take
from jaxrel.surrogates.design import Design

ASIDE = 1e-7
"""In deviations. A store would answer the very same point with the same value."""
# Of the spread of the values. A smooth g changes a hundred times less over that step.
_NEGLIGIBLE = 1e-5
# So many pairs give the noise's deviation to about a third.
_PAIRS = 5


def measure_noise(model: Any, design: Design, room: int) -> tuple[float, Design]:
    """The deviation of the noise, or 0; and the design, with its repeats only if they differ."""
    finite = np.flatnonzero(np.isfinite(design.value))
    pairs = finite[KDTree(design.u[finite]).query_pairs(2 * ASIDE, np.inf, output_type="ndarray")]
    changes = np.diff(design.value[pairs]).ravel()
    if not len(pairs) or np.abs(changes).max() <= _NEGLIGIBLE * np.std(design.value[finite]):
        return 0.0, take(design, ~np.isin(np.arange(design.size), pairs[:, 1]))
    nearest = finite[np.argsort(np.abs(design.value[finite]))]
    if len(rows := nearest[: np.clip(_PAIRS - len(pairs), 0, max(room, 0))]):
        again = model.run(design.u[rows] - ASIDE)
        changes, design = np.append(changes, again.value - design.value[rows]), design + again
    return float(np.sqrt(np.mean(changes[np.isfinite(changes)] ** 2) / 2)), design
