"""Active learning as a pure state machine: ``init``, ``ask``, ``tell``, ``done`` and ``result``.

A method is a list of steps. When all the runs that were asked for have been told, the steps are
taken in order, until one plans more runs or ends the analysis.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import numpy as np

from jaxrel import options
from jaxrel.active.classification import CHAINS, in_batches
from jaxrel.active.first_design import wide_size
from jaxrel.active.fitting import note_forecasts
from jaxrel.active.learning import MOST_BATCH, read_learning
from jaxrel.active.other_modes import ModeSearch, Search
from jaxrel.active.state import RUNNING, Ledger, Purpose, Queue, Side, State
from jaxrel.active.stopping import read_stop
from jaxrel.inputs import Inputs
from jaxrel.model.systems import combine
from jaxrel.runtime.loops import step_if, strongly_typed, typed_like
from jaxrel.runtime.namespace import (
    is_on_host,
    off_host,
    on_host_unless_traced,
    xp,
)
from jaxrel.sampling.draws import split
from jaxrel.status import Status
from jaxrel.surrogates.design import Design
from jaxrel.surrogates.learner import Learner
from jaxrel.surrogates.mode_learner import no_regions
from jaxrel.surrogates.observations import capacity_for
from jaxrel.surrogates.pck import SparseChaos

MOST_VARIABLES = 1000
LEAST_CALLS = 6
MOST_TRACED_CALLS = 20_000

Step = Callable[[State], State]


@dataclasses.dataclass(frozen=True, kw_only=True)
class StateMachine(abc.ABC):
    """The options of a method, which are those of its function, and how its runs are exchanged."""

    max_calls: int | None = None
    batch: int | None = None
    surrogate: Any = None
    learning: Any = None
    stop: Any = None
    look_elsewhere: float | None = None
    reach: float | None = None
    system: Any = None
    components: int = 0
    """Of a system: how they combine, and how many values each run gives."""
    on_nan: str = "error"
    workers: int = 1
    """Batches are multiples of this. Under ``jit`` it is what ``ask`` gives at a time."""
    use_gradients: bool = False
    is_noisy: bool = False

    inspects_model: ClassVar[bool] = True
    """Whether a driver should look for a system in g's formula, and for noise in its runs."""

    def __post_init__(self) -> None:
        if self.max_calls is not None:
            options.count("max_calls", self.max_calls, LEAST_CALLS)
        if self.batch is not None:
            options.count("batch", self.batch, 1, MOST_BATCH)
        options.count("workers", self.workers)
        if (self.system is None) != (self.components == 0):
            raise ValueError("system and components must be given together")
        _ = self.learner, self._learning, self._stop, self._search

    # The machine.

    @on_host_unless_traced
    def init(self, key: jax.Array, inputs: Any, known: Design | None = None) -> State:
        """The state before any run but those ``known``. Under ``jit`` its size is then fixed."""
        inputs = inputs if isinstance(inputs, Inputs) else off_host(Inputs, inputs)
        self._check(inputs)
        dim, extra = inputs.dim, 0 if known is None else known.size
        rows = capacity_for(1) if is_on_host() else self._budget(dim) + extra
        waiting = xp.zeros((max(CHAINS, self._first_size(inputs)), dim))
        key, fixed_key = off_host(split, off_host(options.as_key, key))
        state = State(
            key=key,
            fixed_key=fixed_key,
            inputs=inputs,
            ledger=Ledger.empty(dim, self.components, rows),
            queue=Queue(waiting, Purpose.FIRST.value, 0),
            side=self._side,
            regions=no_regions(dim) if self._search.share else (),
            search=Search(),
        )
        state = state if known is None else state.with_runs(known, known.size)
        state = self._plan_first_design(state, known)
        return state if is_on_host() else strongly_typed(self._with_blanks(state))

    @on_host_unless_traced
    def ask(self, state: State) -> tuple[Any, State]:
        """The standard normal points to run next: all that are wanted, or under ``jit`` a batch."""
        queue = state.queue
        if is_on_host():
            return np.asarray(queue.u[queue.told : queue.count]), state
        return self.waiting(state, self.workers), state

    @on_host_unless_traced
    def tell(self, state: State, u: Any, values: Any) -> State:
        """The state with g's ``values`` at the points that were asked for, or the first of them."""
        u, values = xp.asarray(u, float), xp.asarray(values, float)
        shape = (len(u), self.components) if self.components else (len(u),)
        if u.shape[1:] != (state.inputs.dim,) or values.shape != shape:
            raise ValueError(
                f"u must have shape (runs, {state.inputs.dim}) and values {shape}, not {u.shape} "
                f"and {values.shape}"
            )
        if is_on_host():
            self._check_told(state, u, values)
        elif state.learnt is None or len(state.ledger.score) < self._budget(state.inputs.dim):
            raise TypeError("under jit, the state must come from an init that is under jit too")
        is_halted = (self.on_nan == "error") & xp.isnan(values).any() & ~self.is_far(state)
        values = xp.where(xp.isnan(values), -xp.inf if self.on_nan == "fail" else xp.inf, values)
        components = values if self.components else xp.zeros((len(u), 0))
        value = combine(self.system, values, xp) if self.components else values
        basic = in_batches(state.inputs.basic_from_normal, u)
        told = self.record(state, Design(u, basic, value, components))
        told = told._replace(code=xp.where(is_halted, Status.MODEL_ERROR.value, told.code))
        return self._kept_like(state, self.advance(told))

    def done(self, state: State) -> Any:
        """Whether no more runs are wanted."""
        return state.code != RUNNING

    @abc.abstractmethod
    def result(self, state: State) -> Any:
        """What the method's function returns, once it is done."""

    # The two halves of `tell`, for a driver that has more than values.

    @on_host_unless_traced
    def record(self, state: State, runs: Design) -> State:
        """Enter the runs that were asked for."""
        queue = state.queue
        count = runs.size if is_on_host() else xp.clip(queue.count - queue.told, 0, runs.size)
        # So far out, a run that gives no value says nothing, unless that means failure.
        is_void = self.is_far(state) & (runs.value == xp.inf)
        told = state.with_runs(runs.rows(slice(None), ~is_void), count)
        told = told._replace(
            calls=state.calls + count, queue=queue._replace(told=queue.told + count)
        )
        return self._kept_like(state, told)

    @on_host_unless_traced
    def advance(self, state: State) -> State:
        """If no run is waiting, take the steps until one plans more or ends the analysis."""
        after = step_if(state.is_idle, note_forecasts, state)
        for step in self._steps():
            after = step_if(after.is_idle, step, after)
        return self._kept_like(state, after)

    def is_far(self, state: State) -> Any:
        """Whether the waiting runs lie so far out that the model may well give no value."""
        purpose = state.queue.purpose
        return (purpose == Purpose.PROBE.value) | (purpose == Purpose.FOLLOW_UP.value)

    # What a method fills in.

    @abc.abstractmethod
    def _steps(self) -> Sequence[Step]: ...

    @abc.abstractmethod
    def _first_size(self, inputs: Inputs) -> int: ...

    @abc.abstractmethod
    def _plan_first_design(self, state: State, known: Design | None) -> State: ...

    @abc.abstractmethod
    def _fit(self, state: State) -> State: ...

    @abc.abstractmethod
    def _defaults(self) -> dict[str, Any]:
        """Of the options that are None."""

    def _budget(self, dim: int) -> int:
        return self.max_calls or wide_size(dim) + 500

    def refining_budget(self, dim: int) -> int:
        """The calls that may go to the design."""
        return self._budget(dim)

    def _columns(self) -> list[str]:
        """Of the history, beyond those of every method."""
        return ["unsure"]

    def _with_own_blanks(self, state: State) -> State:
        return state

    @property
    def _side(self) -> Side:
        return Side()

    # The parts.

    def _option(self, name: str) -> Any:
        return self._defaults()[name] if getattr(self, name) is None else getattr(self, name)

    @functools.cached_property
    def learner(self) -> Learner:
        """What fits the surrogate."""
        return Learner.of(self._option("surrogate"), self.system, self.on_nan, self.is_noisy)

    @functools.cached_property
    def _learning(self) -> Any:
        return read_learning(self._option("learning"))

    @functools.cached_property
    def _stop(self) -> Any:
        return read_stop(self._option("stop"), self._columns())

    @functools.cached_property
    def _search(self) -> ModeSearch:
        reach = math.inf if self.reach is None else self.reach
        return ModeSearch(self._option("look_elsewhere"), reach, self.workers)

    # Shapes.

    def waiting(self, state: State, rows: int) -> Any:
        """That many points; past those that are wanted, the last one is repeated."""
        queue = state.queue
        return queue.u[xp.minimum(queue.told + xp.arange(rows), xp.maximum(queue.count - 1, 0))]

    def _kept_like(self, before: State, after: State) -> State:
        return after if is_on_host() else typed_like(before, after)

    def _with_blanks(self, state: State) -> State:
        """With zeros in the shape of all that the first fit will add."""

        def fitted(state: State) -> State:
            return strongly_typed(self._with_own_blanks(self._fit(state)))

        shapes = jax.eval_shape(fitted, state)
        parts = {name: getattr(shapes, name) for name in ("learnt", "found", "own")}
        blanks = jax.tree.map(lambda shape: xp.zeros(shape.shape, shape.dtype), parts)
        rows = len(state.ledger.score)
        history = jax.tree.map(lambda shape: xp.zeros(rows, shape.dtype), shapes.history)
        return state._replace(history=history, **blanks)

    def _check(self, inputs: Inputs) -> None:
        if inputs.dim > MOST_VARIABLES:
            raise ValueError(
                f"a surrogate takes at most {MOST_VARIABLES:,} variables, not {inputs.dim:,}: "
                "use sis or subset"
            )
        if self.use_gradients:
            self.learner.check_gradients()
        if is_on_host():
            return
        if self.max_calls is None or self.max_calls > MOST_TRACED_CALLS:
            raise TypeError(
                "under jit or vmap, max_calls fixes the size of the analysis: give it as a plain "
                f"number of at most {MOST_TRACED_CALLS:,}"
            )
        is_sparse = isinstance(getattr(self.learner.surrogate, "trend", None), SparseChaos)
        if self.learner.is_foreign or is_sparse or self.use_gradients:
            raise TypeError(
                "a surrogate of your own, PC-Kriging and a fit to gradients are made in Python, "
                "so they cannot be refined under jit or vmap (an eager jax.grad works)"
            )

    def _check_told(self, state: State, u: np.ndarray, values: np.ndarray) -> None:
        asked = self.ask(state)[0][: len(u)]
        if asked.shape != u.shape or not np.allclose(asked, u, atol=1e-4):
            raise ValueError("u must be the points that ask gave, or the first of them, in order")
        if self.on_nan == "error" and np.isnan(values).any() and not self.is_far(state):
            raise ValueError("values holds NaN: say what that means with on_nan='fail' or 'safe'")
