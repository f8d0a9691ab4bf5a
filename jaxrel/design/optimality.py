"""Whether a design meets the first-order conditions of an optimum, whatever its optimiser claims.

It does if the tangent planes promise no gain nearby, beyond what noise and curvature explain. At a
kink one plane for each function always promises a gain, so the planes at neighbouring designs count
too, as in a bundle method.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from jaxrel.design.deterministic import shortfall
from jaxrel.design.optimiser import MET, Iterate, Optimiser, Step
from jaxrel.design.space import Space

# The least share of the cost that counts as a gain. It leaves 1% of the gradient unbalanced.
_PRECISION = 1e-5
# In x, over the size of the function: that of a response that goes as 1 / size³.
_CURVATURE = 20.0
# How fast the gradient of a smooth function is taken to turn, over a distance in x.
_TURNING = 5.0
# In x. Further out, a plane is no guide however noisy the values are.
_LARGEST_RADIUS = 0.03
# A plane counts if its design lies within so many radii.
_NEIGHBOURHOOD = 10
# Enough planes for a few kinks at once, and no more slopes than fill 128 MB.
_MOST_NEIGHBOURS, _MOST_SLOPES = 20, 2**24

Neighbours = tuple[Iterate, ...]


class Resolution(NamedTuple):
    """The least gain that matters, and the radius within which curvature hides no more."""

    gain: float
    radius: float

    @classmethod
    def of(cls, noise: float, size: float, steepness: float) -> "Resolution":
        """For a function of that size, whose slopes' magnitudes sum to ``steepness``."""
        least = max(noise, _PRECISION * size)
        curvature = _CURVATURE * (max(size, steepness) or 1.0)
        # Noise, curvature and the optimiser's last step each account for one such amount.
        return cls(3 * least, min(math.sqrt(2 * least / curvature), _LARGEST_RADIUS))


def is_optimal(
    here: Iterate, prices: np.ndarray, neighbours: Neighbours, space: Space, resolution: Resolution
) -> bool:
    """Whether no feasible design nearby is cheaper than this feasible one."""
    low, high = space.around(here.x, resolution.radius)
    # The Karush-Kuhn-Tucker residual bounds the gain, and usually spares the linear programme.
    residual = here.gradient - prices @ here.jacobian
    moves = np.where(residual > 0, low, high) - here.x
    if prices @ np.maximum(here.margins, 0) - residual @ moves <= resolution.gain:
        return True
    step = CuttingPlanes().propose(here, low, high, neighbours)
    return here.cost - step.cost <= resolution.gain


def is_least_infeasible(here: Iterate, neighbours: Neighbours, space: Space) -> bool:
    """Whether every design nearby falls about as far short as this one, and by more than noise."""
    unmet, lacking = here.margins < 0, shortfall(here.margins)
    noise = MET + here.noise[unmet].sum()
    resolution = Resolution.of(noise, lacking, abs(here.jacobian[unmet]).sum())
    step = CuttingPlanes().propose(here, *space.around(here.x, resolution.radius), neighbours)
    left = shortfall(step.margins)
    return left > noise and lacking - left <= resolution.gain


def with_neighbours(neighbours: Neighbours, *added: Iterate) -> Neighbours:
    """The latest designs, each once."""
    most = int(np.clip(_MOST_SLOPES // (1 + added[0].jacobian.size), 1, _MOST_NEIGHBOURS))
    kept = [old for old in neighbours if not any(np.array_equal(old.x, new.x) for new in added)]
    return (*kept, *added)[-most:]


@dataclasses.dataclass(frozen=True)
class CuttingPlanes(Optimiser):
    """Linear programmes on the planes of neighbouring designs: slow, but it follows a kink."""

    def start(self, here: Iterate) -> Neighbours:
        return ()

    def learn(self, here: Iterate, trial: Iterate, memory: Neighbours) -> Neighbours:
        return with_neighbours(memory, here, trial)

    def propose(self, here: Iterate, low: np.ndarray, high: np.ndarray, memory: Neighbours) -> Step:
        radius = max((here.x - low).max(), (high - here.x).max()) or 1.0
        near = [other for other in memory if abs(other.x - here.x).max() <= _NEIGHBOURHOOD * radius]
        costs, margins = _planes(here, near, radius)
        box = np.column_stack([low - here.x, high - here.x]) / radius

        lacking = np.maximum(-here.margins, 0)
        if not here.is_feasible:
            lacking = _least_shortfalls(margins, box, len(lacking))
        step, prices = _cheapest(costs, margins, box, lacking)
        cost = here.cost - costs.at(step).min()
        expected = here.margins + radius * here.jacobian @ step
        np.minimum.at(expected, margins.owners, margins.at(step))
        return Step(here.x + radius * step, cost, expected, prices)


class _Planes(NamedTuple):
    """Upper bounds on functions of a step, which is in radii."""

    values: np.ndarray
    slopes: np.ndarray
    owners: np.ndarray
    """Which function each plane bounds."""

    def at(self, step: np.ndarray) -> np.ndarray:
        return self.values + self.slopes @ step

    @property
    def units(self) -> np.ndarray:
        """What scales each plane's steepest slope to 1, as the solver's tolerances assume."""
        steepest = abs(self.slopes).max(axis=1, initial=0)
        return np.where(steepest > 0, steepest, 1.0)


def _planes(here: Iterate, near: Sequence[Iterate], radius: float) -> tuple[_Planes, _Planes]:
    """Those of the saving in cost, and those of the margins that a step could make negative."""
    own = np.append(-here.cost, here.margins)
    parts = []
    for other in (here, *near):
        slopes = np.vstack([-other.gradient, other.jacobian])
        extended = np.append(-other.cost, other.margins) + slopes @ (here.x - other.x)
        # A plane that passes under the value here is raised, or it would cut off a real gain.
        values = np.append(0.0, here.margins) + abs(extended - own)
        # So is one that is turned by curvature alone, or two could pin a design to a curve.
        reach = radius * abs(slopes).sum(axis=1)
        values += _TURNING * abs(here.x - other.x).max() * reach
        matters = values < reach
        matters[0] = True
        parts.append((values[matters], radius * slopes[matters], np.flatnonzero(matters) - 1))
    values, slopes, owners = map(np.concatenate, zip(*parts, strict=True))
    of_cost = owners < 0
    costs = _Planes(values[of_cost], slopes[of_cost], owners[of_cost])
    return costs, _Planes(values[~of_cost], slopes[~of_cost], owners[~of_cost])


def _least_shortfalls(margins: _Planes, box: np.ndarray, count: int) -> np.ndarray:
    """Each margin's shortfall at the step that makes their sum least."""
    size, units = len(box), margins.units
    places = np.arange(len(units)), margins.owners
    relief = sparse.csr_array((1 / units, places), shape=(len(units), count))
    rows = sparse.hstack([sparse.csr_array(margins.slopes / units[:, None]), relief])
    weights = np.append(np.zeros(size), np.ones(count)) / units.max(initial=MET)
    bounds = np.vstack([box, np.tile([0.0, np.inf], (count, 1))])
    found = linprog(weights, -rows, margins.values / units, bounds=bounds)
    step = found.x[:size] if found.success else np.zeros(size)
    lacking = np.zeros(count)
    np.maximum.at(lacking, margins.owners, -margins.at(step))
    return lacking


def _cheapest(
    costs: _Planes, margins: _Planes, box: np.ndarray, lacking: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The step that saves most and lacks no more than that, and the price of each margin."""
    size, unit, units = len(box), costs.units.max(), margins.units
    # The last variable is the saving, which no plane of the cost may fall short of.
    rows = np.block(
        [
            [-costs.slopes / unit, np.ones((len(costs.values), 1))],
            [-margins.slopes / units[:, None], np.zeros((len(units), 1))],
        ]
    )
    room = np.append(costs.values / unit, (margins.values + lacking[margins.owners]) / units)
    weights, bounds = np.append(np.zeros(size), -1.0), np.vstack([box, [-np.inf, np.inf]])
    found = linprog(weights, rows, room + 1e-9, bounds=bounds)
    if not found.success:
        raise RuntimeError(f"the linear programme of a design step failed: {found.message}")
    multipliers = -found.ineqlin.marginals[len(costs.values) :] * unit / units
    return found.x[:size], np.bincount(margins.owners, multipliers, len(lacking)).astype(float)
