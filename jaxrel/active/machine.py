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
from jaxrel.active.first_design import uncovered, wide_design, wide_size
from jaxrel.active.fitting import Fitter, note_forecasts, predicted_runs
from jaxrel.active.learning import MOST_BATCH, Candidates, Request, read_learning
from jaxrel.active.other_modes import ModeSearch, Search, contradictions, distance_for, power
from jaxrel.active.state import RUNNING, Ledger, Purpose, Queue, Side, State
from jaxrel.active.stopping import Steps, read_stop, with_row
from jaxrel.inputs import Inputs
from jaxrel.model.systems import combine
from jaxrel.runtime.loops import step_if, strongly_typed, typed_like
from jaxrel.runtime.namespace import (
    is_on_host,
    off_host,
    on_host_unless_traced,
    outside,
    xp,
)
from jaxrel.runtime.tally import Tally
from jaxrel.sampling.draws import split
from jaxrel.status import Status
from jaxrel.surrogates.design import Design
from jaxrel.surrogates.learner import Learner
from jaxrel.surrogates.mode_learner import no_regions
from jaxrel.surrogates.observations import capacity_for
from jaxrel.surrogates.pck import SparseChaos
from jaxrel.surrogates.selection import SPARE_RUNS

MOST_VARIABLES = 1000
LEAST_CALLS = 6
MOST_TRACED_CALLS = 20_000

Step = Callable[[State], State]

# With gradients, one run fixes a linear trend, and these show how the gradient turns.
_FIRST_WITH_GRADIENTS = 7
# While no run fails, the search is getting somewhere if the lowest value falls to this share.
_PROGRESS = 0.8
_ESTIMATES = {"log_pf", "cov", "value", "lower", "upper"}


@dataclasses.dataclass(frozen=True, kw_only=True)
class ActiveLearning(abc.ABC):
    """What Meta-IS, AK-MCS and the quantile share. The options are those of their functions."""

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
    def _assess(self, state: State) -> tuple[State, dict[str, Any]]:
        """Integrate the last fit, and give its row of the history."""

    @abc.abstractmethod
    def _defaults(self) -> dict[str, Any]:
        """Of the options that are None."""

    @abc.abstractmethod
    def _batch_size(self, state: State) -> Any: ...

    def _budget(self, dim: int) -> int:
        return self.max_calls or wide_size(dim) + 500

    def refining_budget(self, dim: int) -> int:
        """The calls that may go to the design."""
        return self._budget(dim)

    def _most_rows(self, dim: int) -> int:
        """Of a fit."""
        return 3072

    def _candidates(self, state: State) -> tuple[Candidates, State]:
        return Candidates.of(state.found), state

    def _pf(self, state: State) -> Any:
        return state.history.estimate[-1]

    def _columns(self) -> list[str]:
        """Of the history, beyond those of every method."""
        return ["unsure"]

    def _with_own_blanks(self, state: State) -> State:
        return state

    @property
    def _side(self) -> Side:
        return Side()

    @property
    def _calibrates(self) -> bool:
        # A noisy run's miss is no fault of the surrogate.
        return not self.is_noisy

    # The parts.

    def _option(self, name: str) -> Any:
        return self._defaults()[name] if getattr(self, name) is None else getattr(self, name)

    @functools.cached_property
    def learner(self) -> Learner:
        return Learner.of(self._option("surrogate"), self.system, self.on_nan, self.is_noisy)

    def _fitter(self, state: State) -> Fitter:
        return Fitter(self.learner, self._most_rows(state.inputs.dim), self._calibrates)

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

    # The steps that the methods share.

    def _plan_first_design(self, state: State, known: Design | None) -> State:
        room = self.refining_budget(state.inputs.dim)
        draws, state = state.draws()
        size = self._first_size(state.inputs)
        size = size if known is not None else min(size, max(room, 2))
        points = wide_design(draws[:size]).clip(-self._search.reach, self._search.reach)
        if known is not None and is_on_host():
            points = uncovered(points, known.u)
        is_wide = self._first_size(state.inputs) <= room or (
            known is not None and len(points) <= room
        )
        count = min(len(points), max(room, 2))
        state = state._replace(is_wide=is_wide)
        return state.planning(Purpose.FIRST, points, count) if count else state

    def _first_size(self, inputs: Inputs) -> int:
        least, dim = self._least_design(inputs), inputs.dim
        if self.use_gradients:
            return max(_FIRST_WITH_GRADIENTS, (least - dim) // min(dim + 1, 4))
        return max(wide_size(dim), least)

    def _least_design(self, inputs: Inputs) -> int:
        return max(self.learner.selection(inputs).least_runs, SPARE_RUNS)

    def _fit(self, state: State) -> State:
        """Fit the surrogate to the runs, and add a row to the history."""
        state, figures = self._assess(self._fitter(state).fit(state))
        row = Steps(
            calls=state.calls, design_size=self._fitter(state).design(state).used.sum(), **figures
        )
        return state._replace(history=with_row(state.history, row))

    def _is_content(self, state: State) -> Any:
        """Whether the stopping rule holds, or more runs would teach nothing."""
        is_content = xp.asarray(off_host(self._stop, state.history), bool)
        return is_content | (self.is_noisy & state.learnt.is_at_noise)

    def _room(self, state: State) -> Any:
        return self.refining_budget(state.inputs.dim) - state.calls

    def _refine(self, state: State) -> State:
        """Unless the stopping rule holds, plan the runs that the learning function picks."""
        rows_left = self._most_rows(state.inputs.dim) - state.history.design_size[-1]
        count = self._in_rounds(self._batch_size(state)) if self.batch is None else self.batch
        count = xp.minimum(xp.minimum(count, MOST_BATCH), xp.minimum(self._room(state), rows_left))

        def plan(state: State) -> State:
            pool, state = self._candidates(state)
            key, state = state.next_key()
            rows = int(count) if is_on_host() else self.batch or MOST_BATCH // 4
            context = functools.partial(self._context, state, pool)
            request = Request(xp.minimum(count, rows), rows, state.ledger.runs, context)
            return state.planning(Purpose.REFINE, *self._learning._choose(key, pool, request))

        return step_if((count > 0) & ~self._is_content(state) & ~self._gives_up(state), plan, state)

    def _context(self, state: State, pool: Candidates) -> dict[str, Any]:
        return {
            "x": outside(state.inputs.from_normal, pool.u),
            "weights": xp.exp(pool.log_weights),
            "model": self.learner.finished(state.learnt, state.inputs),
        }

    def _gives_up(self, state: State) -> Any:
        """Whether to end a search for failure. It goes on while the lowest value keeps falling."""
        values = xp.where(state.ledger.runs.used, state.ledger.runs.value, xp.inf)
        has_seen_failure = (self._pf(state) > 0) | (values.min() <= 0)
        progress = xp.argmax(_PROGRESS * values < values.min())
        fruitless = (state.made_to(Purpose.REFINE) & (state.rows > progress)).sum()
        # Following a hint takes a few runs a variable; with none, a few runs confirm that.
        patience = xp.where(state.history.upper[-1] > 0, max(40, 4 * state.inputs.dim), 6)
        return ~has_seen_failure & (fruitless >= patience)

    def _probe(self, state: State) -> State:
        return self._search.probe(state, self._pf(state), self._room(state))

    def _follow_up(self, state: State) -> State:
        def step(state: State) -> State:
            return self._search.follow_up(state, self._pf(state), self._room(state))

        return state if state.learnt is None else step_if(state.fitted_at > 0, step, state)

    def _follow_up_first_design(self, state: State) -> State:
        """Its runs have no forecast until they have been fitted."""
        return step_if(state.queue.purpose == Purpose.FIRST, self._follow_up, state)

    def _is_contradicted(self, state: State) -> Any:
        """Whether a run since the last fit has failed where that was sure of a wide margin."""
        return xp.any(contradictions(state) & (state.rows >= state.fitted_at))

    def _voided(self, state: State, figures: dict[str, Any]) -> dict[str, Any]:
        """Under ``jit``, an analysis that met a NaN has no estimate."""
        if is_on_host():
            return jax.device_put(figures)
        is_void = state.code == Status.MODEL_ERROR
        numbers = {
            name: xp.where(is_void, xp.nan, figures[name]) for name in figures.keys() & _ESTIMATES
        }
        return figures | numbers | {"code": xp.where(is_void, state.code, figures["code"])}

    def _troubles(self, state: State) -> dict[Status, Any]:
        """What keeps any method from saying that it converged."""
        now = predicted_runs(state, 0)
        is_unexplained = contradictions(state, *now) & (state.rows < state.fitted_at)
        search = state.search
        has_looked = (self._search.share == 0) | search.has_probed | (search.margin <= 0)
        return {
            Status.POOR_SURROGATE: is_unexplained.any() & (not self.is_noisy),
            Status.TARGET_NOT_MET: ~(xp.asarray(state.is_wide) & has_looked),
        }

    def _outcome(self, state: State) -> dict[str, Any]:
        """What every result says of the learning."""
        if is_on_host() and not self.done(state):
            raise ValueError("the analysis is not done: ask for its next runs, and tell them")
        return {
            "tally": Tally.empty(state.inputs.dim).add(calls=state.calls),
            "surrogate": self.learner.finished(state.learnt, state.inputs),
            "history": state.history,
            "noise": state.noise,
        }

    def _search_figures(self, state: State, pf: Any) -> dict[str, Any]:
        found = power(state, pf)
        return {"search_power": found, "search_distance": distance_for(pf)}

    def _failed_runs(self, state: State) -> Any:
        """A point at which the model failed for each of `CHAINS` chains; NaN if it never did."""
        runs = state.ledger.runs
        has_failed = state.margins <= 0
        count = has_failed.sum()
        picks = ((xp.arange(CHAINS) * 0.6180339887 % 1) * count).astype(int)
        return xp.where(count > 0, runs.u[xp.argsort(~has_failed, stable=True)[picks]], xp.nan)

    # Shapes.

    def _in_rounds(self, count: Any) -> Any:
        """``count`` rounded up so that no worker idles."""
        return xp.ceil(xp.minimum(count, 1e9) / self.workers).astype(int) * self.workers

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
