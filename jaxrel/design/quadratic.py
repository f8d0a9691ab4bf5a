"""Sequential quadratic programming: each β is a quadratic model, and the rest enters exactly."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize, nnls

from jaxrel.design.deterministic import Linearised, Values, shortfall
from jaxrel.design.optimiser import Iterate, Optimiser, Step

# A step solves a dense subproblem, whose work grows with the cube of this.
MOST_VARIABLES = 1000
# The subproblem is scaled so that the region has radius 1, and each function a slope of 1 there.
# SLSQP then meets a constraint to about this, and may miss it by ten times as much.
_ACTIVE = 1e-6


@dataclasses.dataclass(frozen=True)
class SequentialQuadratic(Optimiser):
    """``"sqp"``: for a few design variables, where it takes the fewest steps."""

    def start(self, here: Iterate) -> np.ndarray:
        """The Hessian of each β."""
        if (size := len(here.x)) > MOST_VARIABLES:
            raise ValueError(
                f"optimiser='sqp' takes at most {MOST_VARIABLES:,} design variables, not "
                f"{size:,}: use 'mma'"
            )
        return np.zeros((len(here.indices), size, size))

    def propose(self, here: Iterate, low: np.ndarray, high: np.ndarray, memory: np.ndarray) -> Step:
        beta = np.array([index.beta for index in here.indices])
        slopes = np.reshape([index.slope for index in here.indices], memory.shape[:2])

        def model(x: np.ndarray) -> Values:
            bend = memory @ (x - here.x) * slopes.any(axis=1, keepdims=True)
            return here.values_at(x, beta + (slopes + bend / 2) @ (x - here.x), slopes + bend)

        return _best_step(model, here.x, low, high)

    def learn(self, here: Iterate, trial: Iterate, memory: np.ndarray) -> np.ndarray:
        """Powell's symmetric update, damped for steps so short that noise would rule it."""
        step, hessians = trial.x - here.x, memory.copy()
        for hessian, old, new in zip(hessians, here.indices, trial.indices, strict=True):
            if old.guessed != new.guessed or math.inf in (old.beta, new.beta):
                hessian[:] = 0
                continue
            along = step / (step @ step + max(old.noise, new.noise) / 2 + 1e-300)
            miss = new.slope - old.slope - hessian @ step
            hessian += np.outer(miss, along) + np.outer(along, miss)
            hessian -= (miss @ step) * np.outer(along, along)
        return hessians


def _best_step(
    model: Callable[[np.ndarray], Values], x: np.ndarray, low: np.ndarray, high: np.ndarray
) -> Step:
    size, here = len(x), model(x)
    radius = max((x - low).max(), (high - x).max()) or 1.0
    low, high = (low - x) / radius, (high - x) / radius
    box = list(zip(low, high, strict=True))
    units = np.maximum(radius * np.linalg.norm(here.jacobian, axis=1), 1e-12)

    def at(s: np.ndarray) -> np.ndarray:
        return x + radius * np.clip(s, low, high)

    def scaled(s: np.ndarray) -> Linearised:
        there = model(at(s))
        return there.margins / units, radius * there.jacobian / units[:, None]

    s = np.zeros(size)
    if shortfall(here.margins) > 0:
        lacking = np.maximum(-scaled(s)[0], 0)
        weights = np.concatenate([s, units / units[lacking > 0].max()])

        # A variable for each constraint takes up the change in its shortfall.
        def relaxed(v: np.ndarray) -> Linearised:
            values, slopes = scaled(v[:size])
            return values + lacking + v[size:], np.hstack([slopes, np.eye(len(units))])

        bounds = box + [(-part, np.inf) for part in lacking]
        found = _solve(lambda v: (weights @ v, weights), relaxed, 0 * weights, bounds)[:size]
        s = found if shortfall(model(at(found)).margins) < shortfall(here.margins) else s

    allowance = np.maximum(-scaled(s)[0], 0) + 1e-9
    unit = radius * np.linalg.norm(here.gradient) or 1.0

    def cost(s: np.ndarray) -> tuple[float, np.ndarray]:
        there = model(at(s))
        return (there.cost - here.cost) / unit, radius * there.gradient / unit

    found = _solve(cost, lambda s: (scaled(s)[0] + allowance, scaled(s)[1]), s, box)
    if cost(found)[0] <= cost(s)[0] and np.all(scaled(found)[0] + allowance > -10 * _ACTIVE):
        s = found
    there = model(at(s))
    active = there.margins / units < _ACTIVE
    walls = np.vstack([np.eye(size)[s < low + _ACTIVE], -np.eye(size)[s > high - _ACTIVE]])
    prices = np.zeros(len(units))
    if active.any():
        pulls = np.vstack([there.jacobian[active], walls]).T
        prices[active] = nnls(pulls, there.gradient)[0][: active.sum()]
    return Step(at(s), there.cost, there.margins, prices)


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
