"""A black box as a model: plain Python when called eagerly, and a callback under jit or vmap.

A compiled program holds only a job's number, as data. Another black box, or other parameters,
therefore compile nothing.
"""

import collections
import contextlib
import itertools
import weakref
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.model.base import Model, Runs
from jaxrel.model.black_box.batch import Batch
from jaxrel.model.black_box.job import Job, params_data, widen
from jaxrel.model.store.identity import to_json
from jaxrel.model.store.variables import Variables
from jaxrel.runtime.compiling import is_staging
from jaxrel.runtime.host import call_host

_SEVERAL_DEVICES = (
    "a BlackBox cannot run in a program that is divided among devices, which would wait on each "
    "other: keep the arguments on one device, and give the BlackBox an executor"
)

_jobs: dict[int, Job] = {}
_numbers = itertools.count()
# Under vmap nothing waits for the result, so a program can outlast its analysis.
_recent_handles: collections.deque[np.ndarray] = collections.deque(maxlen=32)


class HostModel(Model):
    """A black box as the estimators see it."""

    handle: np.ndarray | jax.Array
    params: list[Any]
    begun: Any
    """Under jit, the result of a call that tells the job each time that the program starts."""
    variables: Variables = eqx.field(static=True)
    n_components: int = eqx.field(static=True, default=1)
    workers: int = eqx.field(static=True, default=1)
    hides_components: bool = eqx.field(static=True, default=False)
    differentiable: ClassVar[bool] = False

    def __init__(self, job: Job, params: Any) -> None:
        self.params, self.variables = params_data(params), job.variables
        self.n_components, self.workers = job.box.components or 1, job.box._pool.workers
        self.hides_components = job.system is not None and job.box.components is None
        if job.box.store is not None:
            with job.open_store():  # Refuses a wrong file, and params that it cannot identify.
                to_json(job.arguments(np.zeros(len(self.params))))
        _jobs[number := next(_numbers)] = job
        self.handle = np.array(number, np.int32)
        self.begun = self.handle
        if is_staging() and job.box.store is not None:
            (self.begun,) = call_host(_begin, [jax.ShapeDtypeStruct((), np.int32)], self.handle)
        # The caller's own jit keeps the number as a constant, and may run at any later time.
        if not is_staging():
            weakref.finalize(self.handle, _jobs.pop, number)
            _recent_handles.append(self.handle)

    def at(self, x: Any) -> jax.Array:
        raise TypeError("a BlackBox cannot be differentiated: write g in JAX, or use the score")

    def run(self, x: Any, active: jax.Array) -> Runs:
        if not (options.is_traced((x, active, self)) or is_staging()):
            rows = self.variables.flatten(jax.tree.map(np.asarray, x))
            runs = _run(_jobs[int(self.handle)], rows, np.asarray(active), self.params, last=False)
            if runs.halted:
                raise self.last_error() or AssertionError
            return runs
        rows = self.variables.flatten(x, jnp)
        count = jax.ShapeDtypeStruct((), jnp.result_type(int))
        values = jax.ShapeDtypeStruct((len(rows), self.n_components), rows.dtype)
        # The call is dropped only if its counts are unused too, so no run goes uncounted.
        results = values, count, count, jax.ShapeDtypeStruct((), bool)
        operands = self.begun, rows, active, *self.params
        return Runs(*call_host(_serve, results, *operands, refusal=_SEVERAL_DEVICES))

    @property
    def gives_gradients(self) -> bool:
        """Whether each run brings its gradient."""
        return _jobs[int(self.handle)].box.gradient

    @contextlib.contextmanager
    def collecting_gradients(self) -> Iterator[list[np.ndarray]]:
        """A list that gains each batch's, shaped (runs, components, numbers in a point)."""
        job = _jobs[int(self.handle)]
        job.gradients = []
        try:
            yield job.gradients
        finally:
            job.gradients = None

    @contextlib.contextmanager
    def tolerating_nan(self) -> Iterator[None]:
        """A run that fails meanwhile gives NaN, whatever ``on_nan`` says, and stops no other."""
        job = _jobs[int(self.handle)]
        rule, job.on_nan = job.on_nan, "safe" if job.on_nan == "error" else job.on_nan
        try:
            yield
        finally:
            job.on_nan = rule

    def release(self) -> None:
        _jobs[int(self.handle)].note_writes()

    def last_error(self) -> BaseException | None:
        job = _jobs[int(self.handle)]
        job.watch.delivered()
        return job.error


def _run(job: Job, rows: np.ndarray, active: np.ndarray, params: Any, last: bool) -> Runs:
    """Run a batch, and keep what stops it as the job's error."""
    values: Any = np.full((len(rows), job.box.components or 1), np.inf, rows.dtype)
    if not active.any():
        return Runs(values, 0, 0)
    batch = Batch(job, widen(rows[active]), job.arguments(params))
    with batch.catching():
        batch.run()
    if batch.error is not None or last:
        with batch.catching():
            job.note_writes()
    job.error = batch.error or job.error
    asked = int(active.sum())
    if job.gradients is not None:
        job.gradients.append(batch.gradients[:asked])
    with np.errstate(over="ignore"):
        values[active] = batch.values[:asked]
    # A stored point that was repeated beside the batch is counted in the place of a reused one.
    # The budget, and with it the path of the analysis, then stays what it was without the store.
    exchanged = min(int(batch.done[asked:].sum()), batch.reused)
    evaluated = int(batch.done.sum()) - exchanged
    return Runs(values, evaluated, batch.reused - exchanged, batch.error is not None)


def _begin(handle: np.ndarray) -> list[np.ndarray]:
    _jobs[int(handle)].begin_again()
    return [handle]


def _serve(handle: np.ndarray, rows: np.ndarray, active: np.ndarray, *params: Any) -> Runs:
    """JAX leaves an exception in a callback undefined, so the loops see it as a halt."""
    job = _jobs[int(handle)]
    job.watch.resume()
    runs = _run(job, rows, active, params, last=True)  # Nothing says whether another will follow.
    if runs.halted and isinstance(job.error, KeyboardInterrupt):
        job.watch.redeliver()
    return runs
