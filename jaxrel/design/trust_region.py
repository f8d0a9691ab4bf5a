"""The local search of a design optimisation: one reliability analysis a constraint on each step.

An optimiser proposes a design within a trust region, and the step is judged on the cost plus a
price on the shortfalls. A descent ends when the gain that is left is no more than the noise in β is
worth. Its end counts only if the conditions of an optimum hold there.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxrel.design import optimality
from jaxrel.design.analysis import Analysis, InvalidDesignError
from jaxrel.design.budget import BudgetSpentError
from jaxrel.design.deterministic import Deterministic, shortfall
from jaxrel.design.optimiser import MET, Iterate, Optimiser, Step
from jaxrel.status import Status

# In x, whose unit is about twice a variable's size: a linear β serves over a fifth of it, a step
# under 1e-7 is lost in single precision, and the largest keeps an unbounded cost finite.
_FIRST_RADIUS, _SMALLEST_RADIUS, _LARGEST_RADIUS = 0.2, 1e-7, 1e6
# Of the radius within which a gain can be told: steps this much shorter lead nowhere.
_FUTILE = 0.03
# A descent that follows another starts near an optimum.
_LATER_RADIUS = _FIRST_RADIUS / 4
# The shares of the expected gain from which a step is taken, keeps the radius, and doubles it
# (Conn, Gould and Toint, "Trust-region methods").
_ACCEPTED, _FAIR, _GOOD = 0.05, 0.25, 0.6
# After a step of some length, an error as large in β will do: none after a short one, and never
# one that misjudges pf by more than a factor of about three.
_SHORT_STEP, _LOOSEST = 0.01, 0.3
# A cost that happens to end near 0 still has a size: this share of how much it varied.
_LEAST_SIZE = 1e-3


class TrustRegion:
    """The state of one optimisation. It can be resumed, from anywhere."""

    def __init__(
        self,
        fixed: Deterministic,
        analyses: Sequence[Analysis],
        optimiser: Optimiser,
        on_iterate: Callable[[Iterate], None],
        max_iterations: int,
        reserve: Optimiser | None = None,
    ) -> None:
        """The ``reserve`` takes over if the optimiser stalls."""
        self.fixed, self.analyses, self.space = fixed, analyses, fixed.space
        self._optimiser, self._reserve, self._on_iterate = optimiser, reserve, on_iterate
        self._refines = any(analysis.refines for analysis in analyses)
        self.budgets = list(dict.fromkeys(analysis.budget for analysis in analyses))
        self.path: list[Iterate] = []
        self.prices = np.zeros(0)
        """The multipliers of the last step that was proposed."""
        self._has_room = True
        """False if the constraints left that step no interior, and so no multipliers."""
        self._memory: object = None
        self._neighbours: optimality.Neighbours = ()
        self._steps_left, self._cost_range = max_iterations, 0.0

    @property
    def here(self) -> Iterate:
        """The design to report."""
        return self.path[-1]

    def run(self, x: np.ndarray, held: np.ndarray | None = None) -> Status:
        """Optimise from x, without moving the variables that are ``held``."""
        self.space = self.fixed.space if held is None else self.fixed.space.holding(x, held)
        self._neighbours, first = (), len(self.path)
        is_resumed = first > 0 and np.array_equal(x, self.here.x)
        try:
            self.keep(self.analyse(x, 0.0 if is_resumed else _FIRST_RADIUS))
            self.prices = np.zeros(len(self.here.margins))
            if not is_resumed:
                self._memory = self._optimiser.start(self.here)
            status = self._settle()
        except BudgetSpentError:
            if not self.path:
                raise
            status = Status.TARGET_NOT_MET
        if status == Status.TARGET_NOT_MET:
            self.return_to(min(self.path[first:] or [self.here], key=rank))
        return status

    def analyse(self, x: np.ndarray, distance: float) -> Iterate:
        """After a long step the next is long too, and a rough β serves."""
        looseness = min(distance, _LOOSEST) if self._refines and distance > _SHORT_STEP else 0.0
        fixed = self.fixed
        fixed.require_finite(x)
        indices = tuple(analysis(x, looseness) for analysis in self.analyses)
        beta = np.array([index.beta for index in indices])
        slopes = np.reshape([index.slope for index in indices], (len(indices), len(x)))
        noise = np.maximum([index.noise for index in indices], self._optimiser.tolerance)
        values, errors = fixed.values(x, beta, slopes), fixed.errors(x, beta, noise)
        return Iterate(x, *values, *errors, indices, fixed.values, looseness, self._calls)

    def keep(self, iterate: Iterate) -> None:
        """Move to a design."""
        if self.path:  # Slopes take most of the memory, and only the last ones are read.
            last, none = self.here, np.zeros(0)
            indices = tuple(index._replace(slope=none) for index in last.indices)
            self.path[-1] = last._replace(gradient=none, jacobian=none, indices=indices)
        self._cost_range = max(self._cost_range, abs(iterate.gradient).sum())
        self.path.append(iterate)
        self._on_iterate(iterate)

    def return_to(self, iterate: Iterate) -> None:
        """Move back to an earlier design, unless it is the last."""
        if iterate is not self.here:
            self.keep(iterate._replace(calls=self._calls))

    @property
    def resolution(self) -> optimality.Resolution:
        """What counts as a saving here."""
        size = max(self._cost_size, _LEAST_SIZE * self._cost_range)
        return optimality.Resolution.of(self._noise_worth, size, abs(self.here.gradient).sum())

    def _settle(self) -> Status:
        """Descend until the conditions hold.

        Noise or a jump can leave an optimiser with a false curvature or too small a region, so it
        gets a fresh start. What stops it again is a kink, or a wall that nothing can pass.
        """
        status = self._descend(self._optimiser, _FIRST_RADIUS)
        if status == Status.STALLED:
            self._reconsider()
            self._optimiser = self._reserve or self._optimiser
            self._memory = self._optimiser.start(self.here)
            status = self._descend(self._optimiser, _LATER_RADIUS)
        if status == Status.STALLED and self._has_room:
            self._memory = self._neighbours
            try:
                status = self._descend(optimality.CuttingPlanes(), _LATER_RADIUS)
            finally:
                self._memory = self._optimiser.start(self.here)
        return status

    def _reconsider(self) -> None:
        x, rows = self.here.x, zip(self.analyses, self.here.indices, strict=True)
        # Every analysis is to look, so the list is made whole.
        changes = [analysis.reconsider(x, index) for analysis, index in rows]
        if any(changes):
            self._neighbours = ()
            self.keep(self.analyse(x, 0.0))

    def _descend(self, optimiser: Optimiser, radius: float) -> Status:
        price, idle = 0.0, 0
        while self._steps_left > 0:
            self._steps_left -= 1
            here = self.here
            if here.is_lost:
                return Status.INFEASIBLE
            step = self._propose(optimiser, radius)
            length = float(np.abs(step.x - here.x).max())
            at_edge, saving = length > 0.999 * radius, here.cost - step.cost
            mended = shortfall(here.margins) - shortfall(step.margins)
            # The price of a shortfall must exceed every multiplier, and make this step a gain.
            steepness = float(np.linalg.norm(here.gradient)) or 1.0
            least = max(2 * self.prices.max(initial=0), steepness * radius / 2)
            least = max(least, -2 * saving / mended) if mended > MET else least
            price = max(least, (price + least) / 2)

            cramped = at_edge and radius > max(_SMALLEST_RADIUS, here.noise.max(initial=0) / 10)
            finished = self._is_finished(step, cramped)
            idle += finished
            stuck = radius < _SMALLEST_RADIUS or length == 0
            if stuck or (finished and idle >= optimiser.patience):
                if here.looseness == 0:
                    return self._verdict()
                self.path[-1] = self.analyse(here.x, 0.0)
                radius = max(radius, _LATER_RADIUS)
                continue
            # At a kink or a jump the region would go on shrinking for many more steps.
            resolved = self.resolution.radius
            if here.is_feasible and not here.looseness and radius < resolved:
                verdict = self._verdict()
                if verdict == Status.CONVERGED or radius < _FUTILE * resolved:
                    return verdict

            try:
                trial = self.analyse(step.x, length)
            except InvalidDesignError:  # The result's notes tell of it.
                radius = length / 4
                continue
            self._memory = optimiser.learn(here, trial, self._memory)
            self._neighbours = optimality.with_neighbours(self._neighbours, here, trial)
            expected = saving + price * mended
            gained, blur = _gain(here, step, trial, price)
            is_taken = gained + 2 * blur > _ACCEPTED * expected
            if is_taken:
                self.keep(trial)
            elif self._refines:
                self.path[-1] = self.analyse(here.x, here.looseness)
            # A gain that noise could hide says nothing of how far the model holds.
            if not is_taken or (expected > blur and gained + blur / 2 < _FAIR * expected):
                radius = length / 3
            elif gained + blur > _GOOD * expected and at_edge:
                radius = min(2 * radius, _LARGEST_RADIUS)
        return Status.TARGET_NOT_MET

    def _propose(self, optimiser: Optimiser, radius: float) -> Step:
        here = self.here
        low, high = self.space.around(here.x, radius)
        step = optimiser.propose(here, low, high, self._memory)
        shapes = [here.x.shape, (), here.margins.shape, here.margins.shape]
        if not isinstance(step, Step) or [np.asarray(part).shape for part in step] != shapes:
            raise TypeError(
                f"optimiser.propose must return a Step whose fields are shaped {shapes}"
            )
        if not np.isfinite(np.hstack(step[:3])).all():
            design = self.space.describe(here.x)
            raise ValueError(f"the optimiser's step from {design} is not finite")
        priced = np.isfinite(step.prices)
        self.prices = np.where(priced, np.maximum(step.prices, 0), 0.0)
        self._has_room = priced.all() or not here.is_feasible
        return step._replace(x=np.clip(step.x, low, high))

    def _is_finished(self, step: Step, cramped: bool) -> bool:
        """Whether the step gains no more than noise, in cost or else in feasibility."""
        here = self.here
        if here.is_feasible:
            negligible = self._optimiser.tolerance * self._cost_size / 10 + 1e-12 * abs(here.cost)
            saving = here.cost - step.cost
            return saving <= self._noise_worth + negligible and not (cramped and saving > 0)
        noise, left = MET + here.noise[here.margins < 0].sum(), shortfall(step.margins)
        return left > noise >= shortfall(here.margins) - left and not cramped

    def _verdict(self) -> Status:
        here, neighbours, space = self.here, self._neighbours, self.space
        if not here.is_feasible:
            is_least = optimality.is_least_infeasible(here, neighbours, space)
            return Status.INFEASIBLE if is_least else Status.STALLED
        if not optimality.is_optimal(here, self.prices, neighbours, space, self.resolution):
            return Status.STALLED
        return Status.CONVERGED

    @property
    def _cost_size(self) -> float:
        """A constant added to the cost must not end the search sooner."""
        return min(abs(self.here.cost), self._cost_range)

    @property
    def _noise_worth(self) -> float:
        """The error in the cost that the errors in β amount to."""
        return self.prices @ self.here.noise + self.here.cost_noise

    @property
    def _calls(self) -> int:
        return sum(budget.runs for budget in self.budgets)


def _gain(here: Iterate, step: Step, trial: Iterate, price: float) -> tuple[float, float]:
    """What a step gained in cost and shortfalls, and the standard error of that."""
    margins = trial.margins.copy()
    # A guess is not on the scale of β, so a step between the two is judged in favour of β.
    for i, (old, new, _) in enumerate(zip(here.indices, trial.indices, margins, strict=False)):
        if old.guessed and not new.guessed:
            margins[i] = max(margins[i], step.margins[i])
        elif new.guessed and not old.guessed:
            margins[i] = min(margins[i], step.margins[i])
    gained = here.cost - trial.cost + price * (shortfall(here.margins) - shortfall(margins))
    near = np.minimum(here.margins, trial.margins) < 3 * here.noise
    blur = price * float(np.hypot(here.noise, trial.noise)[near].sum())
    return gained, blur + math.hypot(here.cost_noise, trial.cost_noise)


def rank(iterate: Iterate) -> tuple[float, int, float]:
    """Lower for the better design: the nearer to feasible, the better known, the cheaper."""
    return 0.0 if iterate.is_feasible else shortfall(iterate.margins), iterate.guesses, iterate.cost
