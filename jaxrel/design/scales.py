"""A scale for each design variable that starts at 0 and lacks a bound, and so shows no units."""

import math
from collections.abc import Sequence

import numpy as np

from jaxrel.design.budget import Budget
from jaxrel.design.constraint import Constraint
from jaxrel.design.space import Space
from jaxrel.errors import ModelError
from jaxrel.gradients.autodiff import unit
from jaxrel.search.geometry import generic_directions

# Of a scale: the optimiser's first step, so the user's functions meet nothing stranger than that.
_PROBE = 0.2
# A trust region soon makes up for a scale that is wrong by no more than this factor.
_GOOD_ENOUGH = 10.0
# Six such moves reach any unit from 1e-15 to 1e15.
_LARGEST_FACTOR, _MOST_PROBES = 1e3, 6
# Past this many, the variables of one leaf share a scale.
_FEW_VARIABLES = 20


def measure_scales(space: Space, limit_states: Sequence[tuple[Constraint, Budget]]) -> np.ndarray:
    """The space's scales, each unknown one set to the change that moves some g by its own size."""
    scales, unknown = space.scale.copy(), space.lacks_scale
    if not (unknown.any() and limit_states):
        return scales
    direction = np.where(space.high >= -space.low, 1.0, -1.0)

    def values(x: np.ndarray) -> np.ndarray:
        """Every component of every g, one deviation to either side of the origin."""
        columns = []
        for constraint, budget in limit_states:
            problem = constraint.problem(space.design(x))
            along = np.asarray(unit(generic_directions(1, problem.inputs.dim)))
            points = budget.points_of(problem, np.vstack([along, -along]))
            columns.append(points.components if points.components.size else points.value[:, None])
        return np.hstack(columns)

    first = values(np.zeros(space.size))
    sizes = abs(first).mean(axis=0)
    telling = np.isfinite(sizes) & (sizes > 0)

    def change(x: np.ndarray) -> float:
        try:
            moved = values(x)
        except (ValueError, ModelError):  # A design that is refused lies too far off.
            return math.inf
        shifts = abs(moved[:, telling] - first[:, telling]) / sizes[telling]
        return float(shifts.max(initial=0))

    labels = np.arange(space.size) if unknown.sum() <= _FEW_VARIABLES else space.leaf_of
    for label in np.unique(labels[unknown]):
        group, scale, matters = unknown & (labels == label), 1.0, False
        for _ in range(_MOST_PROBES):
            excess = change(_PROBE * scale * direction * group) / _PROBE
            matters |= excess > 0
            if 1 / _GOOD_ENOUGH <= excess <= _GOOD_ENOUGH:
                break
            scale /= np.clip(excess, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
        scales[group] = scale if matters else 1.0
    return scales
