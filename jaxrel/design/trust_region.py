"""The loop of a design optimisation: one reliability analysis a constraint on each step.

An optimiser proposes a design within a trust region. The step is judged on the cost plus a price on
the shortfalls, and the search ends when the gain that is left is no more than the noise in β is
worth.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxrel.design.analysis import Analysis, InvalidDesignError
from jaxrel.design.budget import BudgetSpentError
from jaxrel.design.deterministic import Deterministic, shortfall
from jaxrel.design.optimiser import MET, Iterate, Optimiser, Step
from jaxrel.status import Status

# In x, whose unit is about twice a variable's size: a linear β serves over a fifth of it, a step
# under 1e-7 is lost in single precision, and the largest keeps an unbounded cost finite.
_FIRST_RADIUS, _SMALLEST_RADIUS, _LARGEST_RADIUS = 0.2, 1e-7, 1e6
# The shares of the expected gain from which a step is taken, keeps the radius, and doubles it
# (Conn, Gould and Toint, "Trust-region methods").
_ACCEPTED, _FAIR, _GOOD = 0.05, 0.25, 0.6
# Noise can shrink the region until it holds no safe design, but seldom more than twice running.
_MOST_REOPENINGS = 3
# After a step of some length, an error as large in β will do: none after a short one, and never
# one that misjudges pf by more than a factor of about three.
_SHORT_STEP, _LOOSEST = 0.01, 0.3


class TrustRegion:
    """The state of one optimisation. It can be resumed after its analyses have learnt more."""

    def __init__(
        self,
        fixed: Deterministic,
        analyses: Sequence[Analysis],
        optimiser: Optimiser,
        on_iterate: Callable[[Iterate], None],
        reserve: Optimiser | None = None,
    ) -> None:
        """The ``reserve`` takes over if the optimiser stalls."""
        self._reserve = reserve
        self._fixed, self._analyses, self._on_iterate = fixed, analyses, on_iterate
        self._optimiser, self._refines = optimiser, any(own.refines for own in analyses)
        self.budgets = list(dict.fromkeys(analysis.budget for analysis in analyses))
        self.path: list[Iterate] = []
        self._memory: Any = None
        self._rounds, self._cost_range = 0, 0.0

    def run(self, x: np.ndarray, max_iterations: int) -> Status:
        """Optimise from x. The last of ``path`` is then the design to report."""
        try:
            self._keep(self._analyse(x, 0.0 if self.path else _FIRST_RADIUS))
            if len(self.path) == 1:
                self._memory = self._optimiser.start(self.path[0])
            status = self._descend(max_iterations)
            if status == Status.STALLED and self._reserve:
                self._optimiser, self._reserve = self._reserve, None
                self._keep(self._analyse(self.path[-1].x, 0.0))
                self._memory = self._optimiser.start(self.path[-1])
                status = self._descend(max_iterations)
        except BudgetSpentError:
            if not self.path:
                raise
            status = Status.TARGET_NOT_MET
        if status == Status.TARGET_NOT_MET:
            best = min(self.path, key=_rank)
            self.path += [] if best is self.path[-1] else [best._replace(calls=self._calls)]
        return (
            Status.SEARCH_FAILED if status == Status.CONVERGED and self.path[-1].guesses else status
        )

    def _descend(self, max_iterations: int) -> Status:
        radius, price, reopenings, idle = _FIRST_RADIUS, 0.0, 0, 0
        while self._rounds < max_iterations:
            self._rounds += 1
            here = self.path[-1]
            step = self._propose(here, radius)
            prices = np.where(np.isfinite(step.prices), step.prices, 0.0)
            length = float(np.abs(step.x - here.x).max())
            at_edge, saving = length > 0.999 * radius, here.cost - step.cost
            mended = shortfall(here.margins) - shortfall(step.margins)
            # The price of a shortfall must exceed every multiplier, and make this step a gain.
            steepness = float(np.linalg.norm(here.gradient)) or 1.0
            least = max(2 * prices.max(initial=0), steepness * radius / 2)
            least = max(least, -2 * saving / mended) if mended > MET else least
            price = max(least, (price + least) / 2)

            cramped = at_edge and radius > max(_SMALLEST_RADIUS, here.noise.max(initial=0) / 10)
            finished = self._is_finished(here, step._replace(prices=prices), cramped)
            idle += finished
            stuck = radius < _SMALLEST_RADIUS or length == 0
            if stuck or (finished and idle >= self._optimiser.patience):
                if here.looseness > 0:
                    self.path[-1] = self._analyse(here.x, 0.0)
                elif here.is_feasible:
                    return Status.CONVERGED if np.isfinite(step.prices).all() else Status.STALLED
                elif (at_edge or radius < _FIRST_RADIUS / 4) and reopenings < _MOST_REOPENINGS:
                    reopenings += 1
                else:
                    return Status.INFEASIBLE
                radius = max(radius, _FIRST_RADIUS / 4)
                continue

            try:
                trial = self._analyse(step.x, length)
            except InvalidDesignError:  # The result's notes tell of it.
                radius = length / 4
                continue
            self._memory = self._optimiser.learn(here, trial, self._memory)
            expected = saving + price * mended
            gained, blur = _gain(here, trial, price)
            if gained + 2 * blur > _ACCEPTED * expected:
                self._keep(trial)
            elif self._refines:
                self.path[-1] = self._analyse(here.x, here.looseness)
            if gained + blur / 2 < _FAIR * expected:
                radius = length / 3
            elif gained + blur > _GOOD * expected and at_edge:
                radius = min(2 * radius, _LARGEST_RADIUS)
        return Status.TARGET_NOT_MET

    def _propose(self, here: Iterate, radius: float) -> Step:
        space = self._fixed.space
        low, high = np.maximum(space.low, here.x - radius), np.minimum(space.high, here.x + radius)
        step = self._optimiser.propose(here, low, high, self._memory)
        shapes = [here.x.shape, (), here.margins.shape, here.margins.shape]
        if not isinstance(step, Step) or [np.asarray(part).shape for part in step] != shapes:
            raise TypeError(
                f"optimiser.propose must return a Step whose fields are shaped {shapes}"
            )
        if not np.isfinite(np.hstack(step[:3])).all():
            raise ValueError(f"the optimiser's step from {space.describe(here.x)} is not finite")
        return step._replace(x=np.clip(step.x, low, high))

    def _is_finished(self, here: Iterate, step: Step, cramped: bool) -> bool:
        """Whether the step gains no more than noise, in cost or else in feasibility."""
        if here.is_feasible:
            # A constant added to the cost must not end the search sooner.
            negligible = self._optimiser.tolerance * min(abs(here.cost), self._cost_range) / 10
            worth = step.prices @ here.noise + here.cost_noise + negligible + 1e-12 * abs(here.cost)
            return here.cost - step.cost <= worth and not (cramped and here.cost > step.cost)
        noise, left = MET + here.noise[here.margins < 0].sum(), shortfall(step.margins)
        return left > noise >= shortfall(here.margins) - left and not cramped

    @property
    def _calls(self) -> int:
        return sum(budget.runs for budget in self.budgets)

    def _keep(self, iterate: Iterate) -> None:
        if self.path:  # Slopes take most of the memory, and only the last ones are read.
            last, none = self.path[-1], np.zeros(0)
            indices = tuple(index._replace(slope=none) for index in last.indices)
            self.path[-1] = last._replace(gradient=none, jacobian=none, indices=indices)
        self._cost_range = max(self._cost_range, abs(iterate.gradient).sum())
        self.path.append(iterate)
        self._on_iterate(iterate)

    def _analyse(self, x: np.ndarray, distance: float) -> Iterate:
        """After a long step the next is long too, and a rough β serves."""
        looseness = min(distance, _LOOSEST) if self._refines and distance > _SHORT_STEP else 0.0
        fixed = self._fixed
        fixed.require_finite(x)
        indices = tuple(analysis(x, looseness) for analysis in self._analyses)
        beta = np.array([index.beta for index in indices])
        slopes = np.reshape([index.slope for index in indices], (len(indices), len(x)))
        noise = np.maximum([index.noise for index in indices], self._optimiser.tolerance)
        values, errors = fixed.values(x, beta, slopes), fixed.errors(x, beta, noise)
        return Iterate(x, *values, *errors, indices, fixed.values, looseness, self._calls)


def _gain(here: Iterate, trial: Iterate, price: float) -> tuple[float, float]:
    """What a step gained in cost and shortfalls, and the standard error of that."""
    gained = here.cost - trial.cost + price * (shortfall(here.margins) - shortfall(trial.margins))
    if trial.guesses != here.guesses:
        gained = math.copysign(math.inf, here.guesses - trial.guesses)
    near = np.minimum(here.margins, trial.margins) < 3 * here.noise
    blur = price * float(np.hypot(here.noise, trial.noise)[near].sum())
    return gained, blur + math.hypot(here.cost_noise, trial.cost_noise)


def _rank(iterate: Iterate) -> tuple[int, float, float]:
    return iterate.guesses, 0.0 if iterate.is_feasible else shortfall(iterate.margins), iterate.cost
