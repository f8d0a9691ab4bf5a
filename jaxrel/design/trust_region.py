"""A trust-region method that spends one reliability analysis a constraint on each step.

The cost and the deterministic constraints are cheap, and enter each step exactly. A step is judged
on the cost plus a price on the shortfalls, and the search ends when the gain that is left is no
more than the noise in β is worth.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.design.analysts import Analyst, BudgetSpentError, Index, InvalidDesignError
from jaxrel.design.subproblem import Deterministic, Linearised, best_step, shortfall
from jaxrel.status import Status

_FIRST_RADIUS = 0.2
_SMALLEST_RADIUS = 1e-7
_LARGEST_RADIUS = 1e6
_FAR = 50.0
_MET = 1e-6
_MOST_REOPENINGS = 3


class Iterate(NamedTuple):
    """A design that has been analysed."""

    x: np.ndarray
    cost: float
    indices: tuple[Index, ...]
    margins: np.ndarray
    """β less its target for each probabilistic constraint, then the deterministic margins."""
    noise: np.ndarray
    looseness: float
    calls: int

    @property
    def guesses(self) -> int:
        """How many of the indices only show the way."""
        return sum(index.guessed for index in self.indices)

    @property
    def is_feasible(self) -> bool:
        """Whether every constraint holds, to within its noise."""
        return bool(np.all(self.margins >= -self.noise - _MET))


class TrustRegion:
    """The state of one optimisation. It can be resumed after its analysts have learnt more."""

    def __init__(
        self,
        fixed: Deterministic,
        analysts: Sequence[Analyst],
        on_iterate: Callable[[Iterate], None],
        adaptive: bool,
    ) -> None:
        self._fixed, self._analysts, self._on_iterate = fixed, analysts, on_iterate
        self._adaptive = adaptive
        self._targets = np.array([analyst.constraint.beta for analyst in analysts])
        size = fixed.space.size
        self._curvatures = np.zeros((len(analysts), size, size))
        self.path: list[Iterate] = []
        self._rounds = 0

    def run(self, x: np.ndarray, max_iterations: int) -> Status:
        """Optimise from x. The last of ``path`` is then the design to report."""
        try:
            self._keep(self._analyse(x, 0.0 if self.path else _FIRST_RADIUS))
            status = self._descend(max_iterations)
        except BudgetSpentError:
            if not self.path:
                raise ValueError("max_calls is too small for even the first analysis") from None
            status = Status.TARGET_NOT_MET
        if status == Status.TARGET_NOT_MET:
            best = min(self.path, key=_rank)
            self.path += [] if best is self.path[-1] else [best._replace(calls=self._calls)]
        return (
            Status.SEARCH_FAILED if status == Status.CONVERGED and self.path[-1].guesses else status
        )

    def _descend(self, max_iterations: int) -> Status:
        radius, price, reopenings = _FIRST_RADIUS, 0.0, 0
        while self._rounds < max_iterations:
            self._rounds += 1
            here = self.path[-1]
            step = best_step(self._fixed, lambda x, here=here: self._model(here, x), here.x, radius)  # type: ignore[misc]
            length = float(np.abs(step.x - here.x).max())
            saving = here.cost - self._fixed.cost(step.x)[0]
            mended = shortfall(here.margins) - step.violation
            steepness = float(np.linalg.norm(self._fixed.cost(here.x)[1])) or 1.0
            least = max(2 * step.prices.max(), steepness * radius / 2)
            least = max(least, -2 * saving / mended) if mended > _MET else least
            price = max(least, (price + least) / 2)

            worth = float(step.prices @ here.noise) + 1e-12 * abs(here.cost)
            cramped = step.at_edge and radius > max(_SMALLEST_RADIUS, here.noise.max() / 10)
            if here.is_feasible:
                finished = saving <= worth and not (cramped and saving > 0)
            else:
                lost = step.violation > _MET + here.noise[here.margins < 0].sum()
                finished = (
                    lost and mended <= _MET + here.noise[here.margins < 0].sum() and not cramped
                )
            if finished or radius < _SMALLEST_RADIUS or length == 0:
                if here.looseness > 0:
                    self.path[-1] = self._analyse(here.x, 0.0)
                elif here.is_feasible:
                    return Status.CONVERGED
                elif step.at_edge and reopenings < _MOST_REOPENINGS:
                    reopenings += 1  # Noise can shrink the region until it holds no safe design.
                else:
                    return Status.INFEASIBLE
                radius = max(radius, _FIRST_RADIUS / 4)
                continue

            try:
                trial = self._analyse(step.x, length)
            except InvalidDesignError:
                radius = length / 4
                continue
            self._learn_curvature(here, trial)
            expected = saving + price * mended
            gained = (
                here.cost
                - trial.cost
                + price * (shortfall(here.margins) - shortfall(trial.margins))
            )
            near = np.minimum(here.margins, trial.margins) < 3 * here.noise
            blur = price * float(np.hypot(here.noise, trial.noise)[near].sum())
            if trial.guesses != here.guesses:
                gained = math.copysign(math.inf, here.guesses - trial.guesses)
            if gained + 2 * blur > 0.05 * expected:
                self._keep(trial)
            elif self._adaptive:
                self.path[-1] = self._analyse(here.x, here.looseness)
            if gained + blur / 2 < 0.25 * expected:
                radius = length / 3
            elif gained + blur > 0.6 * expected and step.at_edge:
                radius = min(2 * radius, _LARGEST_RADIUS)
        return Status.TARGET_NOT_MET

    @property
    def _calls(self) -> int:
        return sum(int(analyst.tally.calls - analyst.tally.reused) for analyst in self._analysts)

    def _keep(self, iterate: Iterate) -> None:
        self.path.append(iterate)
        self._on_iterate(iterate)

    def _analyse(self, x: np.ndarray, distance: float) -> Iterate:
        """After a long step the next is long too, and a rough β serves."""
        looseness = min(distance, 0.3) if self._adaptive and distance > 0.01 else 0.0
        cost, margins = self._fixed.cost(x)[0], self._fixed.margins(x)[0]
        indices = tuple(analyst(x, looseness) for analyst in self._analysts)
        own = np.minimum([index.beta for index in indices] - self._targets, _FAR)
        noise = np.concatenate([[index.noise for index in indices], np.zeros(len(margins))])
        return Iterate(
            x, cost, indices, np.concatenate([own, margins]), noise, looseness, self._calls
        )

    def _model(self, here: Iterate, x: np.ndarray) -> Linearised:
        step, slopes = x - here.x, np.array([index.slope for index in here.indices])
        bend = self._curvatures @ step * slopes.any(axis=1, keepdims=True)
        values = here.margins[: len(slopes)] + (slopes + bend / 2) @ step
        margins, gradients = self._fixed.margins(x)
        return np.concatenate([values, margins]), np.vstack([slopes + bend, gradients])

    def _learn_curvature(self, here: Iterate, trial: Iterate) -> None:
        """Powell's symmetric update, damped for steps so short that noise would rule it."""
        step = trial.x - here.x
        for hessian, old, new in zip(self._curvatures, here.indices, trial.indices, strict=True):
            if old.guessed != new.guessed or math.inf in (old.beta, new.beta):
                hessian[:] = 0
                continue
            along = step / (step @ step + max(old.noise, new.noise) / 2 + 1e-300)
            miss = new.slope - old.slope - hessian @ step
            hessian += np.outer(miss, along) + np.outer(along, miss)
            hessian -= (miss @ step) * np.outer(along, along)


def _rank(iterate: Iterate) -> tuple[int, float, float]:
    return iterate.guesses, 0.0 if iterate.is_feasible else shortfall(iterate.margins), iterate.cost
