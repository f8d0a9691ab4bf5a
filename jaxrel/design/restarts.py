"""Descents from other designs, where the slopes at the end of one cannot tell the whole story.

A least shortfall may be a local one, or lie where no run gives a value. A slope of exactly zero may
belong to a variable that moves in steps, or to a saddle.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrel.design.analysis import InvalidDesignError
from jaxrel.design.budget import BudgetSpentError
from jaxrel.design.deterministic import NotFiniteError
from jaxrel.design.index import INACTIVE
from jaxrel.design.optimiser import MET, Iterate
from jaxrel.design.trust_region import TrustRegion, rank
from jaxrel.status import Status

# Eight random designs hit a basin that fills a third of the bounds 96 times in 100.
_RANDOM_DESIGNS = 8
# Each descent takes about a tenth of the default steps.
_MOST_RESTARTS = 3
# In x: 2% of a variable's size, about the finest step of a catalogue.
_FIRST_STRIDE = 0.01
# Past this many flat variables they move as one, since each probe is an analysis.
_FEW_FLAT = 8


class Restarts:
    """Runs a trust region, and looks past the end of each descent."""

    def __init__(self, search: TrustRegion) -> None:
        self._search, self._space = search, search.fixed.space
        self._has_sought = False
        self._stepped = np.zeros(self._space.size, bool)

    @property
    def notes(self) -> list[str]:
        """What the user should know of the variables."""
        if not self._stepped.any():
            return []
        return [
            f"{self._space.names(self._stepped)} changes the problem in steps, with no slope to "
            "follow, so only neighbouring steps were compared"
        ]

    def run(self, x: np.ndarray) -> Status:
        """Optimise from x. The search's ``here`` is then the design to report."""
        search = self._search
        status = search.run(x, self._stepped)
        try:
            if status != Status.TARGET_NOT_MET and not search.here.is_feasible:
                status = self._seek_feasibility(status)
            if status != Status.TARGET_NOT_MET and search.here.is_feasible:
                status = self._cross_plateaus(status)
        except BudgetSpentError:
            return Status.TARGET_NOT_MET
        if status == Status.TARGET_NOT_MET:
            return status
        if search.here.is_lost or (search.here.guesses and status != Status.INFEASIBLE):
            return Status.SEARCH_FAILED
        return Status.STALLED if status == Status.CONVERGED and self._stepped.any() else status

    def _seek_feasibility(self, status: Status) -> Status:
        """Descend from the most promising of designs spread over the bounds."""
        if self._has_sought:
            return status
        self._has_sought, search, starts = True, self._search, []
        for x in self._spread_designs():
            trial = self._probe(x, distance=1.0)
            if trial is None or trial.is_lost or _leads_to(trial, search.here):
                continue
            starts.append((rank(trial), x))
            if trial.is_feasible:
                break
        for _, x in sorted(starts, key=lambda start: start[0])[:_MOST_RESTARTS]:
            status, _ = self._descend_from(x, status)
            if status == Status.TARGET_NOT_MET or search.here.is_feasible:
                break
        return status

    def _spread_designs(self) -> Iterator[np.ndarray]:
        """The middle; then dearer designs, which are usually the safer; then random ones."""
        here, (low, high) = self._search.here, self._space.span
        middle = (low + high) / 2
        dearest = np.select([here.gradient > 0, here.gradient < 0], [high, low], middle)
        yield from (middle, (middle + dearest) / 2, dearest)
        rng = np.random.default_rng(0)
        for _ in range(_RANDOM_DESIGNS):
            yield rng.uniform(low, high)

    def _cross_plateaus(self, status: Status) -> Status:
        """A pattern search in the variables that have no slope and yet matter."""
        for group in self._flat_groups():
            stride = _FIRST_STRIDE
            while stride >= _FIRST_STRIDE and status != Status.TARGET_NOT_MET:
                moved = False
                for x in self._beyond_plateau(group, stride):
                    status, moved = self._descend_from(x, status)
                    if moved or status == Status.TARGET_NOT_MET:
                        break
                if moved and not self._stepped[group].any():
                    break
                stride = 2 * stride if moved else stride / 4
        return status

    def _flat_groups(self) -> list[np.ndarray]:
        """Masks of the variables on which the cost or a binding β depends, with no slope here."""
        here, space = self._search.here, self._space
        free = space.low < space.high
        ends = [np.where(free, end, here.x) for end in space.span]
        suspects = np.zeros(space.size, bool)

        flat = free & (here.gradient == 0)
        for group in _groups(flat):
            costs = (self._cost_at(np.where(group, end, here.x)) for end in ends)
            suspects |= group & any(cost != here.cost for cost in costs)

        rows = self._near_targets
        flat = free & ~suspects & ~here.jacobian[rows].any(axis=0)
        if len(rows) and flat.any():
            trials = (self._probe(np.where(flat, end, here.x), 0.0) for end in ends)
            suspects |= flat & any(trial and self._change(trial).any for trial in trials)
        return _groups(suspects)

    def _beyond_plateau(self, group: np.ndarray, stride: float) -> list[np.ndarray]:
        """The nearest design on each side that differs, if a descent from it may gain."""
        search, found = self._search, []
        here, prices = search.here, search.prices
        for end in self._space.span:
            trial = self._first_change(group, end, stride)
            if trial is None:
                continue
            is_step = self._change(trial).has_no_slope(trial, group)
            self._stepped |= group & is_step
            # To first order, the other variables turn the change in margins into cost.
            saving = here.cost - trial.cost + prices @ (trial.margins - here.margins)
            if is_step or saving > 0:
                found.append((saving, trial.x))
        return [x for _, x in sorted(found, key=lambda pair: -pair[0])]

    def _first_change(self, group: np.ndarray, end: np.ndarray, stride: float) -> Iterate | None:
        """The group moves toward ``end`` by strides that double, until the problem changes."""
        here = self._search.here
        way, gone = (end - here.x) * group, 0.0
        while gone < abs(way).max():
            trial = self._probe(here.x + np.clip(way, -stride, stride), 0.0)
            if trial is None or self._change(trial).any:
                return trial
            gone, stride = stride, 2 * stride
        return None

    def _descend_from(self, x: np.ndarray, status: Status) -> tuple[Status, bool]:
        """Keep the end of a descent from x if it is better, and say whether it was."""
        search = self._search
        before, prices = search.here, search.prices
        least_saving = search.resolution.gain if before.is_feasible else 0.0
        ending = search.run(x, self._stepped)
        charged = search.here._replace(cost=search.here.cost + least_saving)
        if rank(charged) < rank(before):
            return ending, True
        search.return_to(before)
        search.prices = prices
        return ending if ending == Status.TARGET_NOT_MET else status, False

    def _probe(self, x: np.ndarray, distance: float) -> Iterate | None:
        """None for a design that the user's functions refuse: no descent has asked for it."""
        try:
            return self._search.analyse(x, distance)
        except (InvalidDesignError, NotFiniteError):
            return None

    @property
    def _near_targets(self) -> np.ndarray:
        """The rows of the indices that are active, or that a step may have carried past that."""
        search = self._search
        return np.flatnonzero(search.here.margins[: len(search.fixed.targets)] < INACTIVE)

    def _change(self, trial: Iterate) -> "_Change":
        """A function that has a slope in what moved is left out, since a descent follows it."""
        here, rows = self._search.here, self._near_targets
        moved = trial.x != here.x
        rows = rows[~here.jacobian[rows][:, moved].any(axis=1)]
        noise = MET + 3 * np.hypot(here.noise, trial.noise)[rows]
        differs = abs(trial.margins - here.margins)[rows] > noise
        return _Change(trial.cost != here.cost and not here.gradient[moved].any(), rows[differs])

    def _cost_at(self, x: np.ndarray) -> float:
        """With the indices as they are here, so that it takes no analysis."""
        here = self._search.here
        beta = np.array([index.beta for index in here.indices])
        try:
            return here.values_at(x, beta, np.zeros((len(beta), len(x)))).cost
        except NotFiniteError:
            return here.cost


class _Change(NamedTuple):
    """What differs between two designs by more than noise."""

    cost: bool
    rows: np.ndarray
    """Those of the indices."""

    @property
    def any(self) -> bool:
        return self.cost or len(self.rows) > 0

    def has_no_slope(self, trial: Iterate, group: np.ndarray) -> bool:
        """Whether something that changed is as flat at the second design as it was at the first."""
        finite = [row for row in self.rows if np.isfinite(trial.indices[row].beta)]
        in_margins = not trial.jacobian[finite][:, group].any(axis=1).all()
        return in_margins or (self.cost and not trial.gradient[group].any())


def _leads_to(start: Iterate, end: Iterate) -> bool:
    """Whether a descent would only find that end again: it is better, and lies downhill."""
    safer = start.jacobian[start.margins < 0].sum(axis=0)
    return not end.is_lost and rank(end) <= rank(start) and safer @ (end.x - start.x) >= 0


def _groups(mask: np.ndarray) -> list[np.ndarray]:
    if mask.sum() > _FEW_FLAT:
        return [mask]
    return [np.arange(len(mask)) == i for i in np.flatnonzero(mask)]
