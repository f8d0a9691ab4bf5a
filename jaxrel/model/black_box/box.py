"""``BlackBox``: any Python callable as a limit state."""

import copy
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.model.base import ExternalModel
from jaxrel.model.black_box.closure import held_numbers
from jaxrel.model.black_box.executors import Pool
from jaxrel.model.black_box.host_model import HostModel, register
from jaxrel.model.black_box.job import Job, Slot
from jaxrel.model.limit_state import example_point
from jaxrel.model.problem import Problem
from jaxrel.model.store.database import as_path, open_store
from jaxrel.model.store.variables import Variables
from jaxrel.model.systems import check_output_shape

_MOST_WORKERS = 100_000


class BlackBox(ExternalModel):
    """A limit state that JAX cannot trace: a solver, an external program, any Python callable.

    Args:
        fn: Called as ``fn(x)``, or ``fn(x, params)``, with NumPy float64 values. A call that
            raises counts as a NaN, and follows the problem's ``on_nan``.
        vectorized: ``fn`` takes many points along a leading axis, and returns a value for each.
        executor: A ``concurrent.futures.Executor`` or a Dask ``Client`` that makes the runs.
        store: The path of a SQLite file. Each run is saved there as it ends, and never repeated.
        tag: The solver's version. Runs stored under another tag are not reused.
        workers: How many runs the executor makes at a time, if it cannot say so itself.
        components: How many values ``fn`` returns for a system. Without it the estimators see
            only their combination, as the number cannot be known before a run.

    >>> import math, jaxrel as rel
    >>> box = rel.BlackBox(lambda x: math.sqrt(x["R"]) - x["S"], tag="mesh 2")
    >>> inputs = {"R": rel.LogNormal(mean=50.0, cov=0.1), "S": rel.Normal(mean=5.0, std=0.5)}
    >>> rel.Problem(box, inputs).g({"R": 49.0, "S": 5.0})
    2.0
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        vectorized: bool = False,
        executor: Any = None,
        store: str | os.PathLike[str] | None = None,
        *,
        tag: str = "",
        workers: int | None = None,
        components: int | None = None,
    ) -> None:
        if not callable(fn) or isinstance(fn, BlackBox):
            raise TypeError(f"fn must be a function, not {type(fn).__name__}")
        if not isinstance(vectorized, bool):
            raise TypeError(f"vectorized must be True or False, not {vectorized!r}")
        if not isinstance(tag, str):
            raise TypeError(f"tag must be text such as 'v2', not {tag!r}")
        if workers is not None and executor is None:
            raise ValueError(
                "workers gives the size of an executor, and starts none: pass "
                f"executor=ThreadPoolExecutor({workers})"
            )
        if workers is not None:
            workers = options.count("workers", workers, most=_MOST_WORKERS)
        self.fn, self.vectorized, self.executor, self.tag = fn, vectorized, executor, tag
        self.workers = workers
        self.store = None if store is None else as_path(store)
        self.components = None if components is None else options.count("components", components)
        self._pool = None if executor is None else Pool(executor, workers)
        self._design: Any = None

    def __call__(self, x: Any, *params: Any) -> Any:
        """Call ``fn`` here and now, past the executor and the store."""
        return self.fn(x, *params)

    def __repr__(self) -> str:
        name = getattr(self.fn, "__name__", type(self.fn).__name__)
        given = {"store": self.store and str(self.store), "tag": self.tag}
        return f"BlackBox({name}{''.join(f', {k}={v!r}' for k, v in given.items() if v)})"

    def bind(self, problem: Problem) -> HostModel:
        job, numbers = make_job(self, problem)
        if self.store is not None:
            job.case((job.params,))  # Refuses params that a store cannot identify.
            with open_store(self.store, job.variables):
                pass
        return HostModel(
            register(job),
            numbers,
            job.variables,
            width=self.components or 1,
            parallel_runs=1 if self._pool is None else self._pool.workers,
            combines_system=problem.system is not None and self.components is None,
        )


def at_design(problem: Problem, design: Any) -> Problem:
    """Mark a black box's stored runs with the design that ``problem`` was made for.

    ``fn`` may have taken the design in by any route, such as a file that it reads.
    """
    design = jax.lax.stop_gradient(design) if options.is_traced(design) else design
    if not isinstance(problem.g, BlackBox) or options.is_traced(design):
        return problem
    box = copy.copy(problem.g)
    box._design = jax.tree.map(np.array, design)
    return Problem(box, problem.inputs, problem.params, problem.system, problem.on_nan)


def make_job(box: BlackBox, problem: Problem) -> tuple[Job, list[Any]]:
    """The host's side of an analysis, and the parameters that pass through compiled code."""
    if box.components is not None:
        if problem.system is None and box.components > 1:
            raise ValueError("components needs a Problem with system='series', 'parallel' or sets")
        check_output_shape(problem.system, (box.components,))
    numbers: list[Any] = []

    def set_aside(leaf: Any) -> Any:
        is_number = isinstance(leaf, float | np.floating | np.ndarray | jax.Array)
        is_real = is_number and jnp.issubdtype(getattr(leaf, "dtype", float), jnp.floating)
        if not (is_real or options.is_traced(leaf)):
            return np.asarray(leaf) if is_number and leaf.dtype.kind in "biu" else leaf
        numbers.append(
            leaf if options.is_traced(leaf) else np.asarray(leaf, jnp.result_type(float))
        )
        return Slot(len(numbers) - 1)

    job = Job(
        fn=box.fn,
        vectorized=box.vectorized,
        pool=box._pool,
        store=box.store,
        tag=box.tag,
        components=box.components,
        variables=_variables(problem),
        system=problem.system,
        on_nan=problem.on_nan,
        params=jax.tree.map(set_aside, problem.params),
        design=box._design,
        held=held_numbers(box.fn),
    )
    return job, numbers


def _variables(problem: Problem) -> Variables:
    example, layout = example_point(problem.inputs), problem.inputs.layout
    if not layout.named:
        return Variables((("x", (math.prod(example.shape),)),), named=False)
    return Variables(tuple((str(e.name), example[e.name].shape) for e in layout.entries), True)
