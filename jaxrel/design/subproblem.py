"""The best step within a trust region, with each β replaced by a quadratic model."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, nnls

from jaxrel.design.space import Smooth, Space

Linearised = tuple[np.ndarray, np.ndarray]

_ACTIVE = 1e-6


class Deterministic:
    """The cost, and the deterministic constraints in units of their slopes at the start."""

    def __init__(self, cost: Smooth, limits: Sequence[Smooth], space: Space) -> None:
        self._cost, self._limits, self.space = cost, limits, space
        start = np.zeros(space.size)
        if cost(start)[0].shape != (1,):
            raise ValueError(f"cost must return one number, not {cost(start)[0].size}")
        values, slopes = self._stacked(start)
        units = np.maximum(np.linalg.norm(slopes, axis=1), np.abs(values) / 10)
        self._units = np.where(units > 0, units, 1.0)

    def cost(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost and its gradient."""
        value, slope = self._cost(x)
        return float(value[0]), slope[0]

    def margins(self, x: np.ndarray) -> Linearised:
        """Values that must not be negative, and their gradients."""
        values, slopes = self._stacked(x)
        return values / self._units, slopes / self._units[:, None]

    def violation(self, x: np.ndarray) -> float:
        """How far the deterministic constraints are from holding."""
        return shortfall(self.margins(x)[0])

    def _stacked(self, x: np.ndarray) -> Linearised:
        values, slopes = zip(
            (np.zeros(0), np.zeros((0, len(x)))), *(f(x) for f in self._limits), strict=True
        )
        return np.concatenate(values), np.concatenate(slopes)


class Step(NamedTuple):
    """A proposed design, and what the models expect of it."""

    x: np.ndarray
    violation: float
    prices: np.ndarray
    """The cost of a unit of each margin: the Lagrange multipliers."""
    at_edge: bool


def shortfall(margins: np.ndarray) -> float:
    """The sum of the margins' negative parts."""
    return float(np.maximum(-margins, 0).sum())


def best_step(
    fixed: Deterministic, margins: Callable[[np.ndarray], Linearised], x: np.ndarray, radius: float
) -> Step:
    """The cheapest design near x among those that come nearest to meeting every constraint."""
    size = len(x)
    low = np.maximum((fixed.space.low - x) / radius, -1)
    high = np.minimum((fixed.space.high - x) / radius, 1)
    box = list(zip(low, high, strict=True))
    units = np.maximum(radius * np.linalg.norm(margins(x)[1], axis=1), 1e-12)

    def at(s: np.ndarray) -> np.ndarray:
        return x + radius * np.clip(s, low, high)

    def scaled(s: np.ndarray) -> Linearised:
        values, slopes = margins(at(s))
        return values / units, radius * slopes / units[:, None]

    s = np.zeros(size)
    if shortfall(margins(x)[0]) > 0:
        lacking = np.maximum(-scaled(s)[0], 0)
        weights = np.concatenate([s, units / units[lacking > 0].max()])

        # A variable for each constraint takes up the change in its shortfall.
        def relaxed(v: np.ndarray) -> Linearised:
            values, slopes = scaled(v[:size])
            return values + lacking + v[size:], np.hstack([slopes, np.eye(len(units))])

        bounds = box + [(-part, np.inf) for part in lacking]
        found = _solve(lambda v: (weights @ v, weights), relaxed, 0 * weights, bounds)[:size]
        s = found if shortfall(margins(at(found))[0]) < shortfall(margins(x)[0]) else s

    allowance = np.maximum(-scaled(s)[0], 0) + 1e-9
    base, unit = fixed.cost(x)[0], radius * np.linalg.norm(fixed.cost(x)[1]) or 1.0

    def cost(s: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = fixed.cost(at(s))
        return (value - base) / unit, radius * slope / unit

    found = _solve(cost, lambda s: (scaled(s)[0] + allowance, scaled(s)[1]), s, box)
    if cost(found)[0] <= cost(s)[0] and np.all(scaled(found)[0] + allowance > -1e-5):
        s = found
    values, slopes = margins(at(s))
    active = values / units < _ACTIVE
    walls = np.vstack([np.eye(size)[s < low + _ACTIVE], -np.eye(size)[s > high - _ACTIVE]])
    prices = np.zeros(len(values))
    if active.any():
        pulls = np.vstack([slopes[active], walls]).T
        prices[active] = nnls(pulls, fixed.cost(at(s))[1])[0][: active.sum()]
    return Step(at(s), shortfall(values), prices, bool(np.abs(s).max() > 1 - 1e-3))


def _solve(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]],
    margins: Callable[[np.ndarray], Linearised],
    start: np.ndarray,
    bounds: list[tuple[float, float]],
) -> np.ndarray:
    constraint = {"type": "ineq", "fun": lambda v: margins(v)[0], "jac": lambda v: margins(v)[1]}
    settings = {"maxiter": 100, "ftol": 1e-12}
    found = minimize(
        objective,
        start,
        jac=True,
        method="SLSQP",
        bounds=bounds,
        constraints=constraint,
        options=settings,
    )
    return np.clip(found.x, *np.transpose(bounds)) if np.isfinite(found.x).all() else start
