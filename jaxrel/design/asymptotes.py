"""The method of moving asymptotes, whose step is linear in the number of design variables.

Svanberg, "The method of moving asymptotes", in the quadratic form of his later "A class of
globally convergent optimization methods based on conservative convex separable approximations".
With σ the distance to a variable's asymptotes, the cost and each shortfall f stand as

    f + Σ ∂f s + θ Σ |∂f| s² / σ,

which is separable, so finding a step s takes no matrix over the variables.
The paper raises θ until f itself lies below this, which a noisy β never settles. Here θ follows
the curvature that the last step met.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxrel import options
from jaxrel.design.optimiser import MET, Iterate, Optimiser, Step
from jaxrel.design.separable import HIGHEST_PRICE, Separable

# A variable with no slope still needs a curvature: this share of the mean one.
_LEAST_WEIGHT = 1e-3
# Keeps a linear cost strictly convex, and so the dual smooth.
_LEAST_BEND = 1e-2
# From an infeasible design, this share of what could be mended is left, so that prices are finite.
_SLACK = 0.05


class _Memory(NamedTuple):
    distances: np.ndarray
    """σ for each variable."""
    bends: np.ndarray
    """θ for the cost and for each constraint."""
    cost_weights: np.ndarray
    """The cost's steepest slopes so far, which stand for |∂f| as that vanishes at an optimum."""
    last_step: np.ndarray


@dataclasses.dataclass(frozen=True)
class MovingAsymptotes(Optimiser):
    """``"mma"``: for many design variables or many constraints."""

    tolerance: float = 1e-4
    """Steps that know no curvature across variables gain less and less, but never nothing."""
    patience: int = 3
    """One short step can be followed by a long one."""
    first_distance: float = 0.5
    """The asymptote is then at zero, which is exact for a response that goes as 1 / size."""
    widening: float = 1.2
    narrowing: float = 0.7
    """Svanberg's factors on σ, for a variable that keeps its direction and one that turns."""

    def __post_init__(self) -> None:
        options.count("patience", self.patience)
        for name in ("tolerance", "first_distance", "widening", "narrowing"):
            options.positive(name, getattr(self, name))

    def start(self, here: Iterate) -> _Memory:
        # A deterministic function is taken to be linear until a step shows otherwise.
        bends = np.append(_LEAST_BEND + (here.cost_noise > 0), here.noise > 0)
        distances = np.full(len(here.x), self.first_distance)
        return _Memory(distances, bends, abs(here.gradient), np.zeros(len(here.x)))

    def propose(self, here: Iterate, low: np.ndarray, high: np.ndarray, memory: _Memory) -> Step:
        low = np.maximum(low - here.x, -0.9 * memory.distances)
        high = np.minimum(high - here.x, 0.9 * memory.distances)
        slopes, curvatures = _slopes(here), memory.bends[:, None] * _weights(here, memory)
        units = abs(slopes) @ (high - low) + curvatures @ (high - low) ** 2
        units = np.where(units > 0, units, 1.0)
        model = Separable(slopes / units[:, None], curvatures / units[:, None], low, high)
        room = here.margins / units[1:]
        step, prices = model.minimum(room)
        lacking = model.changes(step)[1:] - room
        if (unmet := (prices > HIGHEST_PRICE / 2) & (lacking * units[1:] > MET)).any():
            room = room + unmet * (lacking + _SLACK * abs(room + lacking) + 1e-9)
            step, prices = model.minimum(room)
        changes = model.changes(step) * units
        prices = np.where(prices < HIGHEST_PRICE / 2, prices * units[0] / units[1:], np.inf)
        return Step(here.x + step, here.cost + changes[0], here.margins - changes[1:], prices)

    def learn(self, here: Iterate, trial: Iterate, memory: _Memory) -> _Memory:
        step = trial.x - here.x
        turn = np.sign(step) * np.sign(memory.last_step)
        factors = np.select([turn > 0, turn < 0], [self.widening, self.narrowing], 1.0)
        memory = memory._replace(
            distances=memory.distances * factors,
            cost_weights=np.maximum(memory.cost_weights, abs(trial.gradient)),
            last_step=step,
        )
        # By the slopes, which the noise in β leaves alone, unless the values show more.
        by_slopes = (_slopes(trial) - _slopes(here)) @ step / 2
        rises = np.append(trial.cost - here.cost, here.margins - trial.margins)
        noise = np.append(here.cost_noise + trial.cost_noise, here.noise + trial.noise)
        # Over a step that is lost in the noise, a chance value would pass for any curvature.
        telling = abs(_slopes(here)) @ abs(step) > noise
        by_values = rises - _slopes(here) @ step - 2 * noise - MET
        met = np.where(telling, np.maximum(by_slopes, by_values), by_slopes)
        assumed = _weights(here, memory) @ step**2
        comparable = (assumed > 0) & _slopes(trial).any(axis=1) & (here.guesses == trial.guesses)
        bends = np.where(comparable, 1.1 * met / np.where(comparable, assumed, 1), memory.bends)
        # A pf in the cost flattens by orders of magnitude, and its curvature must follow.
        flattened = abs(trial.gradient).sum() / (memory.cost_weights.sum() or 1.0) or 1.0
        least = np.append(max(memory.bends[0] / 2, _LEAST_BEND) * flattened, memory.bends[1:] / 2)
        return memory._replace(bends=np.clip(bends, least, np.maximum(10 * memory.bends, 10)))


def _slopes(here: Iterate) -> np.ndarray:
    """Of the cost, then of each shortfall."""
    return np.vstack([here.gradient, -here.jacobian])


def _weights(here: Iterate, memory: _Memory) -> np.ndarray:
    """|∂f| / σ."""
    sizes = np.vstack([memory.cost_weights + (not memory.cost_weights.any()), abs(here.jacobian)])
    return (sizes + _LEAST_WEIGHT * sizes.mean(axis=1, keepdims=True)) / memory.distances
