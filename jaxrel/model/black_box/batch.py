"""Get the values at a batch of points: from the store, else by running, and save as they come."""

import collections
import concurrent.futures
import contextlib
import json
import threading
from typing import Any

import jax
import numpy as np

from jaxrel import progress
from jaxrel.errors import ModelError, warn
from jaxrel.model.black_box.attempt import Attempt, attempt
from jaxrel.model.black_box.executors import Pool
from jaxrel.model.black_box.interrupts import on_main_thread
from jaxrel.model.black_box.job import Job
from jaxrel.model.limit_state import describe_point, model_error
from jaxrel.model.store.database import Database, Run, open_store
from jaxrel.model.store.identity import to_json

_POLL_SECONDS = 0.05
_GRACE_SECONDS = 0.5
_TRACER_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.UnexpectedTracerError,
)


class Batch:
    """The runs of one call from an estimator. ``error`` is what stopped them, if anything did."""

    def __init__(self, job: Job, rows: np.ndarray, arguments: tuple[Any, ...]) -> None:
        self.values = np.full((len(rows), job.components or 1), np.inf)
        self.evaluated = self.reused = 0
        self.error: BaseException | None = None
        self._job, self._rows, self._arguments = job, rows, arguments
        self._waiting: collections.deque[np.ndarray] = collections.deque()
        self._database: Database | None = None
        self._case = 0
        self._abandoned = False
        self._unexplained: ModelError | None = None

    def run(self) -> None:
        """Return once every run has ended, or soon after Ctrl-C."""
        pool = self._job.pool
        if pool is None and on_main_thread():
            self._work()
            return
        # The work outlives an interrupt, to save the runs in flight. Python waits for a thread
        # pool's runs before it exits, so it may as well wait for them to be saved.
        ended = threading.Event()
        awaited = pool is not None and pool.is_threads

        def work() -> None:
            self._work()
            ended.set()

        threading.Thread(target=work, daemon=not awaited).start()
        try:
            while not ended.wait(_POLL_SECONDS):
                if self._job.watch.pressed:
                    self._abandoned = True
                    self.error = KeyboardInterrupt()
                    break
        except BaseException:
            self._abandoned = True
            raise
        finally:
            ended.wait(_GRACE_SECONDS)

    def _work(self) -> None:
        job = self._job
        try:
            with contextlib.ExitStack() as stack:
                missing = np.arange(len(self._rows))
                if job.store is not None:
                    self._database = stack.enter_context(open_store(job.store, job.variables))
                    missing = self._reuse(self._database)
                shares = (job.pool.workers if job.pool else 1) if job.vectorized else len(missing)
                if len(missing):
                    self._waiting.extend(np.array_split(missing, min(shares, len(missing))))
                if job.pool is None:
                    self._run_here()
                else:
                    self._run_on(job.pool)
            self.error = self.error or self._unexplained
        except BaseException as error:
            self.error = error

    def _reuse(self, database: Database) -> np.ndarray:
        """Take what the store has, and return the indices of the rest."""
        job, settings = self._job, to_json(self._job.held.doubtful)
        self._case, earlier = database.enter(job.case(self._arguments), settings)
        missing = []
        for i, row in enumerate(self._rows):
            run = database.find(self._case, job.variables.to_text(row))
            # A failure that stopped an analysis is tried again, as its cause may have been mended.
            if run is None or (run.error is not None and job.on_nan == "error"):
                missing.append(i)
                continue
            if run.value is None or np.isnan(run.value).all():
                self.values[i] = np.nan
            else:
                job.check_shape(run.value.shape)
                self.values[i] = job.shown(run.value[None])[0]
        self.evaluated = self.reused = len(self._rows) - len(missing)
        if self.reused and earlier != settings and not job.warned:
            job.warned = True
            _warn_of_changes(json.loads(earlier), json.loads(settings))
        return np.array(missing, int)

    @property
    def _interrupted(self) -> bool:
        return self._abandoned or self._job.watch.pressed

    def _may_start(self) -> bool:
        if self.error is None and self._interrupted:
            self.error = KeyboardInterrupt()
        return self.error is None and bool(self._waiting)

    def _call(self, chunk: np.ndarray) -> tuple[Any, ...]:
        rows = self._rows[chunk if self._job.vectorized else chunk[0]]
        return self._job.variables.point(rows), *self._arguments

    def _run_here(self) -> None:
        while self._may_start():
            chunk = self._waiting.popleft()
            outcome = attempt(self._job.fn, self._call(chunk))
            try:
                self._finish(chunk, outcome)
            except KeyboardInterrupt:
                self._finish(chunk, outcome)
                raise

    def _run_on(self, pool: Pool) -> None:
        """Whatever goes wrong, the runs in flight are awaited and saved."""
        running: dict[concurrent.futures.Future[Attempt], np.ndarray] = {}
        window = pool.window if self._waiting else 0
        while self._may_start() or running:
            if len(running) < window and self._may_start():
                chunk = self._waiting.popleft()
                try:
                    running[pool.submit(self._job.fn, self._call(chunk))] = chunk
                except Exception as error:
                    self.error = self._executor_error(chunk, error)
                continue
            first = concurrent.futures.FIRST_COMPLETED
            for future in concurrent.futures.wait(running, return_when=first).done:
                chunk = running.pop(future)
                try:
                    self._finish(chunk, self._outcome(future, chunk))
                except BaseException as error:
                    self.error = self.error or error

    def _outcome(self, future: concurrent.futures.Future[Attempt], chunk: np.ndarray) -> Attempt:
        try:
            return future.result()
        except Exception as error:
            raise self._executor_error(chunk, error) from error

    def _executor_error(self, chunk: np.ndarray, cause: Exception) -> ModelError:
        """A lost worker says nothing about the structure, so ``on_nan`` does not apply."""
        hint = ""
        if "pickle" in f"{type(cause).__name__} {cause}".lower() or "local object" in str(cause):
            hint = ". A process pool needs an fn defined at the top level of a module"
        error = ModelError(
            f"the executor could not run g at {describe_point(self._point(chunk[0]))}: "
            f"{type(cause).__name__} ({cause}){hint}"
        )
        error.__cause__ = cause
        return error

    def _point(self, index: int) -> Any:
        return self._job.variables.point(self._rows[index])

    def _finish(self, chunk: np.ndarray, outcome: Attempt) -> None:
        job, raised = self._job, outcome.error
        if isinstance(raised, _TRACER_ERRORS) or isinstance(outcome.value, jax.core.Tracer):
            raise TypeError(
                "the BlackBox's fn used a value traced by jit, vmap or grad: pass it as "
                "Problem(params=), or make it a parameter of an input's distribution"
            ) from raised
        if raised is not None and len(chunk) > 1:
            self._split(chunk, raised)
            return
        values = None if raised is not None else job.check(outcome.value, len(chunk))
        failed = np.ones(1, bool) if values is None else np.isnan(values).any(axis=1)
        any_failed = failed.any()
        if any_failed and self._interrupted:
            # Ctrl-C reaches a solver's own process too, and its death is no result.
            self.error = KeyboardInterrupt()
            if values is None:
                return
            chunk, values, failed = chunk[~failed], values[~failed], failed[~failed]
        if self._database is not None:
            runs = [self._record(chunk, i, values, failed[i], outcome) for i in range(len(chunk))]
            self._database.save(self._case, runs)
        self.values[chunk] = np.nan if values is None else job.shown(values)
        self.evaluated += len(chunk)
        if not self._abandoned:
            progress.count_runs(len(chunk))
        if any_failed and job.on_nan == "error" and self.error is None:
            self.error = model_error(self._point(chunk[np.argmax(failed)]), raised)

    def _record(
        self, chunk: np.ndarray, i: int, values: np.ndarray | None, failed: bool, outcome: Attempt
    ) -> Run:
        inputs = self._job.variables.to_text(self._rows[chunk[i]])
        if values is None:
            text = f"{type(outcome.error).__name__}: {outcome.error}"
            return Run(inputs, None, text.encode(errors="replace").decode(), outcome.duration)
        error = "returned NaN" if failed else None
        return Run(inputs, values[i], error, outcome.duration / len(chunk))

    def _split(self, chunk: np.ndarray, raised: Exception) -> None:
        """Find the points that made a vectorised call raise, by halving it."""
        self._waiting.extendleft(reversed(np.array_split(chunk, 2)))
        if self._job.on_nan == "error" and self._unexplained is None:
            self._unexplained = ModelError(
                f"g raised {type(raised).__name__} ({raised}) on {len(chunk)} points, the first at "
                f"{describe_point(self._point(chunk[0]))}, but not when given fewer at a time"
            )
            self._unexplained.__cause__ = raised


def _warn_of_changes(earlier: dict[str, Any], now: dict[str, Any]) -> None:
    changed = [name for name in now if earlier.get(name, now[name]) != now[name]]
    if changed:
        warn(
            f"stored runs are being reused, though {', '.join(changed[:5])} had another value when "
            "they were made. If that changes what fn returns, the result is wrong: pass the value "
            "as Problem(params=), or change the BlackBox's tag",
            UserWarning,
        )
