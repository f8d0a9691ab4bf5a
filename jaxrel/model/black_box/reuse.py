"""Fill a batch from the store: with this solver's runs, and those that prove to be of it."""

from typing import Protocol

import numpy as np

from jaxrel.errors import warn
from jaxrel.model.black_box.attempt import OVERDUE
from jaxrel.model.black_box.job import Job
from jaxrel.model.limit_state import describe_point
from jaxrel.model.store.database import Database, Run
from jaxrel.model.store.evidence import disagreement, witnesses
from jaxrel.model.store.ledger import Ledger


class Batch(Protocol):
    """Points that want a value."""

    rows: np.ndarray
    done: np.ndarray
    error: BaseException | None

    def take(self, index: int, run: Run) -> None: ...

    def repeat(self, runs: list[Run]) -> None: ...


class Reuse:
    """One batch's use of the store."""

    def __init__(self, job: Job, database: Database, ledger: Ledger, batch: Batch) -> None:
        self._job, self._database, self._ledger, self._batch = job, database, ledger, batch
        self._failures_count = job.on_nan != "error"

    def fill(self) -> None:
        """Give the batch every stored run that it may have."""
        self._take(self._stored(self._ledger.trusted))
        for other in [*self._ledger.unchecked]:
            stored = self._stored([other])
            if stored and self._proves_the_same(other, stored):
                self._ledger.accept(self._database, other)
                self._take(stored)

    def _stored(self, cases: list[int]) -> dict[int, Run]:
        """The runs of some cases at the rows that have no value yet."""
        wanted, rows = np.flatnonzero(~self._batch.done).tolist(), self._batch.rows
        return {i: run for i in wanted for run in self._database.runs(cases, at=rows[i])}

    def _take(self, stored: dict[int, Run]) -> None:
        for index, run in stored.items():
            if not (self._batch.done[index] or (run.error and self._may_be_mended(run))):
                self._batch.take(index, run)

    def _may_be_mended(self, failure: Run) -> bool:
        """Whether it stopped an analysis, its time limit is longer now, or another is mended."""
        timeout = self._job.box.timeout or np.inf
        overdue = OVERDUE in str(failure.error) and failure.duration < timeout
        return overdue or not (self._failures_count and self._ledger.failures_stand)

    def _proves_the_same(self, other: int, stored: dict[int, Run]) -> bool:
        """Repeat one of a case's runs in this batch and, if any are left to reuse, its `witnesses`.

        The first shows most changes, and costs nothing if it does, since its point was wanted.
        """
        valued = [run for run in stored.values() if not run.error]
        if is_first := bool(valued) and not self._repeated(other):
            self._batch.repeat([min(valued, key=lambda run: run.value.min())])
        if not self._agrees(other):
            return False
        if is_first:
            self._ledger.count_agreement(other)
        if (left := int(np.sum(~self._batch.done[[*stored]]))) == 0:
            return False
        runs = [r for r in self._database.runs([other]) if self._failures_count or not r.error]
        # A change that can be seen may touch one mode of failure alone, so more runs are compared.
        outermost = left - 2 if self._ledger.has_changed(other) else 0
        self._batch.repeat(witnesses(runs, self._repeated(other), outermost))
        return self._agrees(other)

    def _repeated(self, other: int) -> list[Run]:
        return [theirs for _, theirs in self._database.pairs(self._ledger.own, other)]

    def _agrees(self, other: int) -> bool:
        """Whether nothing has stopped the batch, and no run so far contradicts a case."""
        if self._batch.error is not None:
            return False
        pairs = self._database.pairs(self._ledger.own, other)
        if (pair := disagreement(pairs, self._failures_count)) is not None:
            if self._ledger.looks_the_same(other):
                self._tell_of(*pair)
            self._ledger.reject(other)
            return False
        if any(theirs.error and not ours.error for ours, theirs in pairs):
            self._ledger.failures_stand = False
        return True

    def _tell_of(self, ours: Run, theirs: Run) -> None:
        point = describe_point(self._job.variables.point(ours.point))
        warn(
            f"fn now gives {ours.value.squeeze()} at {point}, where {self._job.box.store} has "
            f"{theirs.value.squeeze()}, so those runs are kept but not reused. A solver that is "
            "only noisy needs a tag= to reuse its runs",
            UserWarning,
        )
