"""Fit the surrogate to a state's runs, and note how well each fit foresaw the next runs."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxrel.active.state import Purpose, State
from jaxrel.runtime.namespace import is_on_host, put, xp
from jaxrel.sampling.population import take
from jaxrel.surrogates.base import Prediction
from jaxrel.surrogates.design import Design
from jaxrel.surrogates.fitted import rows_for
from jaxrel.surrogates.learner import Learner
from jaxrel.surrogates.mode_learner import ModeLearner, Sharing
from jaxrel.surrogates.observations import capacity_for

# Enough of the latest runs for a rough deviation, and few enough to forget an early poor fit.
_REMEMBERED = 8
# One wild run must not spread the margin over all inputs.
_MOST_INFLATION = 4.0
# Beyond this many deviations from the limit state, an error matters only if it changes the sign.
_NEAR_THE_MARGIN = 4.0


@dataclasses.dataclass(frozen=True)
class Fitter:
    """The step that fits the surrogate."""

    learner: Learner
    most_rows: int
    calibrates: bool
    """Whether the deviation grows when runs fall further from their forecasts than it said."""

    def fit(self, state: State) -> State:
        """The state with a surrogate of its runs."""
        ledger, (order, used) = state.ledger, self._rows(state)
        design = ledger.runs.rows(order, used)
        last = Sharing(state.learnt, state.regions, ledger.label[order])
        learnt, regions, labels = ModeLearner(self.learner, state.inputs).fit(last, design)
        # A row that was not fitted is labelled into a spare place.
        labels = put(xp.append(ledger.label, 0), xp.where(used, order, len(ledger.label)), labels)
        fitted = state._replace(
            learnt=learnt,
            regions=regions,
            fitted_at=state.size,
            factor=_inflation(state).clip(max=_MOST_INFLATION if self.calibrates else 1.0),
            ledger=ledger._replace(label=labels[:-1]),
        )
        margin = fitted.classifier().at(xp.zeros((1, state.inputs.dim))).mean[0]
        return fitted._replace(search=state.search._replace(margin=margin))

    def design(self, state: State) -> Design:
        """The runs that are fitted."""
        return state.ledger.runs.rows(*self._rows(state))

    def _rows(self, state: State) -> tuple[Any, Any]:
        """Rows of the ledger, and which are used. Of too many runs, the wide and the latest."""
        is_open, most = state.ledger.runs.used & ~state.withheld, self.most_rows
        is_wide = state.made_to(Purpose.FIRST) | state.made_to(Purpose.PROBE)
        age = xp.where(is_wide & (xp.cumsum(is_wide) <= most // 2), 0, state.size - state.rows)
        rank = xp.argsort(xp.argsort(xp.where(is_open, age, len(age) + 1), stable=True))
        is_kept = is_open & (rank < most)
        size = capacity_for(is_kept.sum()) if is_on_host() else rows_for(min(len(age), most))
        order = xp.argsort(~is_kept, stable=True)[np.arange(size).clip(max=len(age) - 1)]
        return order, xp.arange(size) < is_kept.sum()


def note_forecasts(state: State) -> State:
    """Enter what the last fit said of the runs that have come since, and how far off that was."""
    if state.learnt is None:
        return state
    ledger, (forecast, share) = state.ledger, predicted_runs(state, state.fitted_at)
    is_new = (state.rows >= state.fitted_at) & (state.rows < state.size)
    score = forecast.scores(state.margins)
    matters = xp.isfinite(score) & (xp.abs(forecast.z) < xp.maximum(_NEAR_THE_MARGIN, abs(score)))
    matters &= state.made_to(Purpose.REFINE) | state.made_to(Purpose.CORRECT)
    score = xp.where(matters, score * state.factor, xp.nan)
    new, old = (forecast, share, score), (ledger.forecast, ledger.share, ledger.score)
    forecast, share, score = jax.tree.map(lambda a, b: xp.where(is_new, a, b), new, old)
    return state._replace(ledger=ledger._replace(forecast=forecast, share=share, score=score))


def predicted_runs(state: State, first: Any) -> tuple[Prediction, Any]:
    """The prediction and the margin's share at the runs from row ``first`` on.

    The other rows hold anything.
    """
    u, rows = state.ledger.runs.u, state.rows
    if is_on_host():
        first = min(first, state.size - 1)
        u, rows = u[first : state.size], (rows - first).clip(0, state.size - first - 1)
    return take((state.classifier().at(u), state.margin_shares(u)), rows)


def _inflation(state: State) -> Any:
    """How much further from their forecasts the latest runs fell than the surrogate said.

    They were predicted before they were made, and on the margin, so unlike leave-one-out errors
    they owe nothing to the fit.
    """
    score = state.ledger.score
    counts = xp.isfinite(score) & (state.rows < state.size)
    counts &= xp.cumsum(counts[::-1])[::-1] <= xp.maximum(_REMEMBERED, state.queue.count)
    squares = xp.where(counts, xp.minimum(score**2, (2 * _MOST_INFLATION) ** 2), 0.0)
    return xp.sqrt(squares.sum() / xp.maximum(counts.sum(), 1)).clip(min=1.0)
