"""The bridge from compiled code to a job on the host.

A compiled program holds only a job's number, as data. Another black box, or other parameters,
therefore compile nothing.
"""

import collections
import itertools
import weakref
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.model.base import Model, Runs
from jaxrel.model.black_box.batch import Batch
from jaxrel.model.black_box.interrupts import on_main_thread
from jaxrel.model.black_box.job import Job, widen
from jaxrel.model.store.variables import Variables

_jobs: dict[int, Job] = {}
_numbers = itertools.count()
_in_users_programs: set[int] = set()
_recent_handles: collections.deque[np.ndarray] = collections.deque(maxlen=32)


def register(job: Job) -> np.ndarray:
    """A handle for the job, which lives as long as anything may still call it."""
    number = next(_numbers)
    _jobs[number] = job
    handle = np.array(number, np.int32)
    if options.is_tracing():
        # The caller's own jit keeps the number as a constant, and may run at any later time.
        _in_users_programs.add(number)
    else:
        weakref.finalize(handle, lambda: _jobs.pop(number).release_store())
        # Under vmap nothing waits for the result, so the program can outlast the analysis.
        _recent_handles.append(handle)
    return handle


class HostModel(Model):
    """A black box as the estimators see it."""

    handle: np.ndarray | jax.Array
    params: list[Any]
    """The real or traced leaves of the problem's ``params``."""
    variables: Variables = eqx.field(static=True)
    width: int = eqx.field(static=True)
    parallel_runs: int = eqx.field(static=True)
    combines_system: bool = eqx.field(static=True)
    differentiable: ClassVar[bool] = False

    @property
    def n_components(self) -> int:
        return self.width

    @property
    def workers(self) -> int:
        return self.parallel_runs

    @property
    def hides_components(self) -> bool:
        return self.combines_system

    def at(self, x: Any) -> jax.Array:
        raise TypeError("a BlackBox cannot be differentiated: write g in JAX, or use the score")

    def run(self, x: Any, active: jax.Array) -> Runs:
        rows = self.variables.flatten(x, jnp)
        operands = (self.handle, rows, active, self.params)
        values, counts = _call_host(*operands, width=self.width)
        return Runs(values, counts[0].astype(int), counts[1].astype(int), counts[2] > 0)

    def release(self) -> None:
        _jobs[int(self.handle)].release_store()

    def last_error(self) -> BaseException | None:
        job = _jobs[int(self.handle)]
        job.watch.delivered()
        return job.error


def _call_host(handle: Any, rows: Any, active: Any, params: Any, *, width: int) -> Any:
    shapes = (
        jax.ShapeDtypeStruct((len(rows), width), rows.dtype),
        jax.ShapeDtypeStruct((3,), jnp.int32),
    )
    # An io_callback cannot run in a loop under vmap. This one may be dropped only if its counts
    # are unused too, so no run goes uncounted.
    return jax.pure_callback(_serve, shapes, handle, rows, active, params, vmap_method="sequential")


def _serve(handle: Any, rows: Any, active: Any, params: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Run a batch. JAX leaves an exception in a callback undefined, so none gets out."""
    number = int(np.asarray(handle))
    job = _jobs[number]
    values = np.full((len(rows), job.components or 1), np.inf, rows.dtype)
    evaluated = reused = 0
    error: BaseException | None = None
    try:
        chosen = np.asarray(active)
        if number in _in_users_programs:
            job.watch.restart()
        elif chosen.any():
            job.hold_store()
        if chosen.any():
            arguments = job.arguments([np.asarray(leaf) for leaf in params])
            batch = Batch(job, widen(np.asarray(rows)[chosen]), arguments)
            batch.run()
            evaluated, reused, error = batch.evaluated, batch.reused, batch.error
            with np.errstate(over="ignore"):
                values[chosen] = batch.values
    except BaseException as caught:
        error = caught
    if error is not None:
        job.error = error
        job.release_store()
        if isinstance(error, KeyboardInterrupt) and on_main_thread():
            job.watch.redeliver()
    return values, np.array([evaluated, reused, error is not None], np.int32)
