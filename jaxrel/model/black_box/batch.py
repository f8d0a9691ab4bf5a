"""Get the values at a batch of points: from the store, else by running, and save as they come."""

import collections
import contextlib
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxrel.errors import ModelError
from jaxrel.model.black_box.attempt import Outcome
from jaxrel.model.black_box.interrupts import on_main_thread
from jaxrel.model.black_box.job import Job
from jaxrel.model.black_box.reuse import Reuse
from jaxrel.model.limit_state import describe_point, model_error
from jaxrel.model.store.database import COSTLY_SECONDS, RETURNED_NAN, Database, Run
from jaxrel.model.store.ledger import Ledger
from jaxrel.runtime import progress

_POLL_SECONDS = 0.05
_GRACE_SECONDS = 0.5
_NO_VALUE = np.full((1, 1), np.nan), None
_TRACER_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.UnexpectedTracerError,
)


class Batch:
    """The runs of one call from an estimator. ``error`` is what stopped them, if anything did.

    Stored points that it repeats for a comparison follow the estimator's rows.
    """

    def __init__(self, job: Job, rows: np.ndarray, arguments: tuple[Any, ...]) -> None:
        self.values = np.full((len(rows), job.box.components or 1), np.inf)
        width = job.variables.width * (job.gradients is not None)
        self.gradients = np.full((*self.values.shape, width), np.nan)
        self.done = np.zeros(len(rows), bool)
        self.reused = 0
        self.error: BaseException | None = None
        self._job, self._box, self.rows, self._arguments = job, job.box, rows, arguments
        self._waiting: collections.deque[np.ndarray] = collections.deque()
        self._database: Database | None = None
        self._ledger: Ledger
        self._abandoned = False
        self._unexplained: ModelError | None = None

    @contextlib.contextmanager
    def catching(self) -> Iterator[None]:
        """Keep the first thing that goes wrong as ``error``."""
        try:
            yield
        except BaseException as error:
            self.error = self.error or error

    def run(self) -> None:
        """Return once every run has ended; raise soon after Ctrl-C."""
        ended, watch, executor = threading.Event(), self._job.watch, self._box.executor
        if executor is None and (on_main_thread() or not watch.listening):
            self._work(ended)
            return
        # The work outlives an interrupt, to save the runs in flight. Python waits for a thread
        # pool's runs before it exits, so it may as well wait for them to be saved.
        awaited = isinstance(executor, ThreadPoolExecutor)
        threading.Thread(target=self._work, args=[ended], daemon=not awaited).start()
        try:
            while not ended.wait(_POLL_SECONDS):
                if watch.pressed:
                    raise KeyboardInterrupt
        except BaseException as error:
            self._abandoned, self.error = True, error
            ended.wait(_GRACE_SECONDS)

    def _work(self, ended: threading.Event) -> None:
        with self.catching(), contextlib.ExitStack() as stack:
            if self._box.store is not None:
                self._database = stack.enter_context(self._job.open_store())
                self._ledger = self._job.ledger(self._database, self._arguments)
                self._ledger.enter(self._database)
                Reuse(self._job, self._database, self._ledger, self).fill()
            self._run(np.flatnonzero(~self.done))
        self.error = self.error or self._unexplained
        ended.set()

    def repeat(self, runs: list[Run]) -> None:
        """Run the points of some stored runs, which are added if the batch lacks them."""
        indices = []
        for run in runs:
            wanted = (self.rows == run.point).all(axis=1) & ~self.done
            indices.append(wanted.argmax() if wanted.any() else len(self.rows))
            if not wanted.any():
                self.rows = np.vstack([self.rows, run.point])
                self.values = np.concatenate([self.values, self.values[:1]])
                self.gradients = np.concatenate([self.gradients, self.gradients[:1]])
                self.done = np.append(self.done, False)
        self._run(np.array(indices, int))

    def take(self, index: int, run: Run) -> None:
        """Give a row the value of a stored run."""
        failed = np.isnan(run.value).all()
        if not failed:
            self._job.check_shape(run.value.shape)
        self.values[index] = np.nan if failed else self._job.shown(run.value)
        self._keep_gradient(index, run.value, run.gradient)
        self.done[index] = True
        self.reused += 1

    def _keep_gradient(self, index: int, value: np.ndarray, gradient: Any) -> None:
        if self.gradients.size and gradient is not None:
            self.gradients[index] = self._job.shown_gradients(value, gradient)

    def _interrupted(self) -> bool:
        if pressed := self._abandoned or self._job.watch.pressed:
            self.error = KeyboardInterrupt()
        return pressed

    def _run(self, indices: np.ndarray) -> None:
        """Whatever goes wrong, the runs in flight are awaited and saved."""
        if not len(indices):
            return
        pool, window = self._box._pool, self._box._pool.window
        shares = min(pool.workers, len(indices)) if self._box.vectorized else len(indices)
        self._waiting.extend(np.array_split(indices, shares))
        running: dict[Future[Outcome], np.ndarray] = {}
        while (may_start := self._waiting and not (self.error or self._interrupted())) or running:
            if may_start and len(running) < window:
                chunk = self._waiting.popleft()
                running[pool.submit(*self._job.call(self.rows[chunk], self._arguments))] = chunk
                continue
            for future in pool.wait(running):
                with self.catching():
                    self._finish(running.pop(future), future)

    def _finish(self, chunk: np.ndarray, future: Future[Outcome]) -> None:
        job = self._job
        try:
            returned, raised, duration = future.result()
        except Exception as error:
            # A lost worker says nothing about the structure, so on_nan does not apply.
            raise _executor_error(self._describe(chunk), error) from error
        if isinstance(raised, _TRACER_ERRORS) or isinstance(returned, jax.core.Tracer):
            raise TypeError(
                "the BlackBox's fn used a value traced by jit, vmap or grad: pass it as "
                "Problem(params=), or make it a parameter of an input's distribution"
            ) from raised
        if raised is not None and len(chunk) > 1:
            self._split(chunk, raised)
            return
        values, gradients = job.check(returned, len(chunk)) if raised is None else _NO_VALUE
        gradients = np.full(len(chunk), None) if gradients is None else gradients
        failed, seconds = np.isnan(values).any(axis=1), duration / len(chunk)
        # Ctrl-C reaches a solver's own process too, and its death is no result.
        if failed.any() and self._interrupted():
            chunk, values, gradients, failed = (
                part[~failed] for part in (chunk, values, gradients, failed)
            )
        if self._database is not None:
            text = RETURNED_NAN if raised is None else f"{type(raised).__name__}: {raised}"
            errors = [text.encode(errors="replace").decode() if bad else None for bad in failed]
            runs = zip(self.rows[chunk], values, errors, gradients, strict=True)
            case = self._ledger.own
            self._save(self._database, [Run(case, *run[:3], seconds, run[3]) for run in runs])
        for run in zip(chunk, values, gradients, strict=True) if self.gradients.size else ():
            self._keep_gradient(*run)
        self.values[chunk], self.done[chunk] = job.shown(values), True
        if not self._abandoned:
            progress.count_runs(len(chunk))
        if failed.any() and job.on_nan == "error":
            raise model_error(job.variables.point(self.rows[chunk[failed][0]]), raised)

    def _save(self, database: Database, runs: list[Run]) -> None:
        job = self._job
        if job.flushes is None:
            job.flushes = database.has_costly_runs()
        job.flushes |= sum(run.duration for run in runs) >= COSTLY_SECONDS
        with database.transaction(job.flushes):
            database.write(runs)

    def _split(self, chunk: np.ndarray, raised: Exception) -> None:
        """Find the points that made a vectorised call raise, by halving it."""
        self._waiting.extendleft(reversed(np.array_split(chunk, 2)))
        if self._job.on_nan == "error" and self._unexplained is None:
            self._unexplained = ModelError(
                f"g raised {type(raised).__name__} ({raised}) on {len(chunk)} points, the first at "
                f"{self._describe(chunk)}, but not when given fewer at a time"
            )
            self._unexplained.__cause__ = raised

    def _describe(self, chunk: np.ndarray) -> str:
        return describe_point(self._job.variables.point(self.rows[chunk[0]]))


def _executor_error(point: str, cause: Exception) -> ModelError:
    what = f"{type(cause).__name__} ({cause})"
    if "pickle" in what.lower() or "local object" in what:
        what += ". A process pool needs an fn defined at the top level of a module"
    return ModelError(f"the executor could not run g at {point}: {what}")
