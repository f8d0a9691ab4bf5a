"""The steps that Meta-IS, AK-MCS and the quantile share, and what their results have in common."""

import abc
import dataclasses
import functools
from typing import Any

import jax

from jaxrel.active.classification import CHAINS
from jaxrel.active.first_design import uncovered, wide_design, wide_size
from jaxrel.active.fitting import Fitter, note_forecasts, predicted_runs
from jaxrel.active.learning import MOST_BATCH, Candidates, Request, in_rounds
from jaxrel.active.machine import StateMachine
from jaxrel.active.other_modes import contradictions, distance_for, power
from jaxrel.active.state import Purpose, State
from jaxrel.active.stopping import Steps, with_row
from jaxrel.inputs import Inputs
from jaxrel.runtime.loops import step_if
from jaxrel.runtime.namespace import (
    is_on_host,
    off_host,
    outside,
    xp,
)
from jaxrel.runtime.tally import Tally
from jaxrel.status import Status
from jaxrel.surrogates.design import Design
from jaxrel.surrogates.selection import SPARE_RUNS

# With gradients, one run fixes a linear trend, and these show how the gradient turns.
_FIRST_WITH_GRADIENTS = 7
# While no run fails, the search is getting somewhere if the lowest value falls to this share.
_PROGRESS = 0.8
# Of the first design. With more failures, the rest no longer show where the limit state is.
_FEW_FAILURES = 0.25
_ESTIMATES = {"log_pf", "cov", "value", "lower", "upper"}
_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclasses.dataclass(frozen=True, kw_only=True)
class ActiveLearning(StateMachine):
    """A state machine that fits a surrogate, refines it, and looks for other modes."""

    # What a method fills in.

    @abc.abstractmethod
    def _assess(self, state: State) -> tuple[State, dict[str, Any]]:
        """Integrate the last fit, and give its row of the history."""

    @abc.abstractmethod
    def _batch_size(self, state: State) -> Any: ...

    def _most_rows(self, dim: int) -> int:
        """Of a fit."""
        return 3072

    def _candidates(self, state: State) -> tuple[Candidates, State]:
        return Candidates.of(state.found), state

    def _pf(self, state: State) -> Any:
        return state.history.estimate[-1]

    @property
    def _calibrates(self) -> bool:
        # A noisy run's miss is no fault of the surrogate.
        return not self.is_noisy

    def _fitter(self, state: State) -> Fitter:
        return Fitter(self.learner, self._most_rows(state.inputs.dim), self._calibrates)

    # The steps.

    def _plan_first_design(self, state: State, known: Design | None) -> State:
        room = self.refining_budget(state.inputs.dim)
        draws, state = state.draws()
        size = self._first_size(state.inputs)
        size = size if known is not None else min(size, max(room, 2))
        points = wide_design(draws[:size]).clip(-self._search.reach, self._search.reach)
        if known is not None and is_on_host():
            points = uncovered(points, known.u)
        is_wide = (self._first_size(state.inputs) if known is None else len(points)) <= room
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
        fitter, state = self._fitter(state), state._replace(is_screening=self._screens(state))
        state, figures = self._assess(fitter.fit(state))
        row = Steps(calls=state.calls, design_size=fitter.design(state).used.sum(), **figures)
        return state._replace(history=with_row(state.history, row))

    def _screens(self, state: State) -> Any:
        """Whether to fit the first design without its few failures, to see if it foresees them.

        Fitted with the rest, a run in another mode would bend the surrogate, and go unnoticed.
        """
        failures = state._replace(is_screening=True).withheld.sum()
        is_first = (state.fitted_at == 0) & (self._room(state) > 0) & (self._search.share > 0)
        is_enough = state.size - failures >= self._least_design(state.inputs)
        return is_first & is_enough & (failures > 0) & (failures <= _FEW_FAILURES * state.size)

    def _is_content(self, state: State) -> Any:
        """Whether the stopping rule holds, or more runs would teach nothing."""
        is_content = xp.asarray(off_host(self._stop, state.history), bool)
        is_content |= self.is_noisy & state.learnt.is_at_noise
        return is_content & xp.logical_not(state.is_screening)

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
        def step(state: State) -> State:
            noted = note_forecasts(state._replace(fitted_at=0 * state.fitted_at))
            return self._follow_up(noted._replace(fitted_at=state.fitted_at))

        return step_if(state.is_screening, step, state)

    def _is_contradicted(self, state: State) -> Any:
        """Whether a run since the last fit has failed where that was sure of a wide margin."""
        return xp.any(contradictions(state) & (state.rows >= state.fitted_at))

    # The result.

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
        is_unexplained = contradictions(state, *predicted_runs(state, 0))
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
        return {"search_power": power(state, pf), "search_distance": distance_for(pf)}

    def _failed_runs(self, state: State) -> Any:
        """A point at which the model failed for each of `CHAINS` chains; NaN if it never did."""
        runs = state.ledger.runs
        has_failed = state.margins <= 0
        count = has_failed.sum()
        # Its multiples spread evenly over any number of runs, in any subset of the chains.
        picks = ((xp.arange(CHAINS) * _GOLDEN_RATIO % 1) * count).astype(int)
        return xp.where(count > 0, runs.u[xp.argsort(~has_failed, stable=True)[picks]], xp.nan)

    def _in_rounds(self, count: Any) -> Any:
        return in_rounds(count, self.workers)
