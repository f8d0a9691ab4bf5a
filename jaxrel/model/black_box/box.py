"""``BlackBox``: any Python callable as a limit state."""

import collections
import contextlib
import contextvars
import copy
import dataclasses
import os
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from jaxrel import options
from jaxrel.model.base import ExternalModel
from jaxrel.model.black_box.executors import Pool
from jaxrel.model.black_box.host_model import HostModel
from jaxrel.model.black_box.job import Job, value_and_gradient
from jaxrel.model.problem import Problem
from jaxrel.model.store.database import as_path
from jaxrel.model.store.ledger import Comparisons

_MOST_WORKERS = 100_000
_comparisons = contextvars.ContextVar[dict[Hashable, Comparisons] | None](
    "comparisons", default=None
)


@dataclasses.dataclass(eq=False, repr=False)
class BlackBox(ExternalModel):
    """A limit state that JAX cannot trace: a solver, an external program, any Python callable.

    Args:
        fn: Called as ``fn(x)``, or ``fn(x, params)``, with NumPy float64 values. A call that
            raises counts as a NaN, and follows the problem's ``on_nan``.
        vectorized: ``fn`` takes many points along a leading axis, and returns a value for each.
        executor: A ``concurrent.futures.Executor`` or a Dask ``Client`` that makes the runs.
        store: The path of a SQLite file. Each run is saved there as it ends. A later analysis
            reuses them once it has repeated two, and found that they agree.
        gradient: ``fn`` returns ``(value, gradient)``, as an adjoint solver can. The gradient is
            shaped like ``x``; for a system, each of its arrays leads with the components.
        tag: Your word that the solver is the one that made the runs of this tag, which are then
            reused with none repeated. Change it when the solver or its files change.
        workers: How many runs the executor makes at a time, if it cannot say so itself.
        components: How many values ``fn`` returns for a system. Without it the estimators see
            only their combination, as the number cannot be known before a run.
        timeout: The seconds that one run may take. A longer one counts as a call that raised.
        network_store: The store lies on a network file system, so even quick runs are flushed.

    >>> import math, jaxrel as rel
    >>> box = rel.BlackBox(lambda x: math.sqrt(x["R"]) - x["S"], tag="mesh 2")
    >>> inputs = {"R": rel.LogNormal(mean=50.0, cov=0.1), "S": rel.Normal(mean=5.0, std=0.5)}
    >>> rel.Problem(box, inputs).g({"R": 49.0, "S": 5.0})
    2.0
    """

    fn: Callable[..., Any]
    vectorized: bool = False
    executor: Any = None
    store: str | os.PathLike[str] | None = None
    _: dataclasses.KW_ONLY
    gradient: bool = False
    tag: str = ""
    workers: int | None = None
    components: int | None = None
    timeout: float | None = None
    network_store: bool = False

    def __post_init__(self) -> None:
        if not callable(self.fn) or isinstance(self.fn, BlackBox):
            raise TypeError(f"fn must be a function, not {type(self.fn).__name__}")
        for name in ("vectorized", "gradient", "network_store"):
            if not isinstance(switch := getattr(self, name), bool):
                raise TypeError(f"{name} must be True or False, not {switch!r}")
        if not isinstance(self.tag, str):
            raise TypeError(f"tag must be text such as 'v2', not {self.tag!r}")
        if self.workers is not None:
            if self.executor is None:
                raise ValueError(
                    "workers gives the size of an executor, and starts none: pass "
                    f"executor=ThreadPoolExecutor({self.workers})"
                )
            self.workers = options.count("workers", self.workers, most=_MOST_WORKERS)
        if self.timeout is not None:
            self.timeout = options.positive("timeout", self.timeout)
        if self.components is not None:
            self.components = options.count("components", self.components)
        self.store = None if self.store is None else as_path(self.store)
        self._pool = Pool(self.executor, self.workers)
        self._design: Any = None
        self._comparisons: Comparisons | None = None

    def __call__(self, x: Any, *params: Any) -> Any:
        """The value of ``fn`` here and now, past the executor and the store."""
        returned = self.fn(x, *params)
        return value_and_gradient(returned)[0] if self.gradient else returned

    def __repr__(self) -> str:
        name = getattr(self.fn, "__name__", type(self.fn).__name__)
        given = {"store": self.store and str(self.store), "tag": self.tag}
        return f"BlackBox({name}{''.join(f', {k}={v!r}' for k, v in given.items() if v)})"

    def bind(self, problem: Problem) -> HostModel:
        return HostModel(Job(self, problem), problem.params)


@contextlib.contextmanager
def over_many_designs() -> Iterator[None]:
    """Inside, a solver that has proved the same at one design is not compared again at each."""
    token = _comparisons.set(collections.defaultdict(Comparisons))
    try:
        yield
    finally:
        _comparisons.reset(token)


def at_design(problem: Problem, design: Any, family: Hashable = None) -> Problem:
    """Mark a black box's stored runs with the design that ``family`` made ``problem`` for.

    ``fn`` may have taken the design in by any route, such as a file that it reads.
    """
    design = jax.lax.stop_gradient(design) if options.is_traced(design) else design
    if not isinstance(problem.g, BlackBox) or options.is_traced(design):
        return problem
    box = copy.copy(problem.g)
    box._design = jax.tree.map(np.array, design)
    if (shared := _comparisons.get()) is not None:
        box._comparisons = shared[family]
    return Problem(box, problem.inputs, problem.params, problem.system, problem.on_nan)
