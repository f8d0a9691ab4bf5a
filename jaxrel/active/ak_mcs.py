"""AK-MCS: pf from the surrogate alone, refined until its band is narrow.

Steps and equations are those of Schöbi, Sudret and Marelli, "Rare event estimation using
Polynomial-Chaos Kriging", section 4.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxrel import options
from jaxrel.active import integration
from jaxrel.active.corrections import MarginCorrection
from jaxrel.active.failures import failures_of
from jaxrel.active.integration import BLOCK, PILOT_REPLICATES, Integrals, figures_of
from jaxrel.active.learning import Candidates
from jaxrel.active.machine import Step
from jaxrel.active.results import ActiveResult
from jaxrel.active.state import Purpose, State
from jaxrel.active.steps import ActiveLearning
from jaxrel.active.stopping import Steps, read_stop, restated, with_row
from jaxrel.runtime.loops import step_if
from jaxrel.runtime.namespace import off_host, on_host_unless_traced, outside, xp
from jaxrel.status import Status, first_status
from jaxrel.surrogates.base import BAND, SURE
from jaxrel.surrogates.choices import read_surrogate

# A band is about four deviations wide. A sampling error of a tenth of one adds 0.5% to the whole,
# and beside a band that never closed a finer one would take minutes.
_ERRORS_PER_BAND = 40
# However wide the band, the estimate keeps its first digit.
_ROUGHEST_COV = 0.1
# The factor by which the design grows between integrations: by splitting, and of a fixed sample.
_STALE_GROWTH, _STALE_GROWTH_OF_A_SAMPLE = 1.08, 1.4


class Sweep(NamedTuple):
    """The last integration. Until the next, only its sample of the margin is predicted again."""

    size: Any = 0
    """Of the ledger then."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class BandRefinement(ActiveLearning):
    """A method that trusts its surrogate, and so refines it until its band is narrow."""

    tolerance: float | None = None

    def _steps(self) -> Sequence[Step]:
        return (
            self._follow_up,
            self._fit,  # Steps 2 to 5: fit, and bound the estimate.
            self._follow_up_first_design,
            self._refine,  # Steps 6 to 8: run g where the learning function says.
            self._probe,
            self._finish,
        )

    def _finish(self, state: State) -> State:
        has_room = self._room(state) > 0
        troubles = {
            Status.NO_FAILURE: self._gives_up(state),
            Status.TARGET_NOT_MET: ~self._is_content(state) & ~has_room,
            Status.STALLED: ~self._is_content(state),
        }
        return state._replace(code=outside(first_status, troubles))

    def _status(self, state: State, troubles: dict[Status, Any]) -> Any:
        """The one that it ended with, unless that was ``CONVERGED`` and there is other trouble."""
        other = outside(first_status, self._troubles(state) | troubles)
        return xp.where(state.code == Status.CONVERGED, other, state.code)

    def _defaults(self) -> dict[str, Any]:
        return {
            "surrogate": read_surrogate("auto", None, None, interpolating=True)[0],
            "learning": "u",
            "stop": "bounds",
            "look_elsewhere": 0.1,
        }

    def _batch_size(self, state: State) -> Any:
        """One run at a time while each still changes much."""
        return 1 + state.made_to(Purpose.REFINE).sum() // 16

    @functools.cached_property
    def _stop(self) -> Any:
        return read_stop(self._option("stop"), self._columns(), self._tolerance())

    def _tolerance(self) -> float | None:
        return self.tolerance


@dataclasses.dataclass(frozen=True, kw_only=True)
class AKMCS(BandRefinement):
    """`ak_mcs` as a state machine, which is used as `MetaIS` is."""

    n: int | None = None
    target_cov: float | None = None

    def __post_init__(self) -> None:
        if self.n is not None:
            options.count("n", self.n, 100, 10**9)
        if self.target_cov is not None:
            options.positive("target_cov", self.target_cov)
        super().__post_init__()

    def _tolerance(self) -> float | None:
        """Of a target, the band takes 0.8 and the sampling 0.4, whose squares add to under 1."""
        if self.target_cov is None or self._option("stop") != "bounds":
            return self.tolerance
        widest = (
            math.inf if self.tolerance is None else options.positive("tolerance", self.tolerance)
        )
        return min(0.8 * 2 * BAND * self.target_cov, widest)

    def _assess(self, state: State) -> tuple[State, dict[str, Any]]:
        if state.found is None:
            state = self._sweep(state)
            return state, figures_of(state.found.probabilities)
        figures = self._followed(state)
        history = with_row(state.history, Steps(state.calls, design_size=state.size, **figures))
        growth = _STALE_GROWTH if self.n is None else _STALE_GROWTH_OF_A_SAMPLE
        # No stop rests on the sample of an earlier margin.
        is_stale = (state.size > growth * state.own.size) | (figures["unsure"] == 0)
        is_stale |= self._is_content(state._replace(history=history))
        is_stale |= state.queue.purpose != Purpose.REFINE
        state = step_if(is_stale, self._sweep, state)
        swept = figures_of(state.found.probabilities)
        return state, {name: xp.where(is_stale, swept[name], figures[name]) for name in figures}

    def _sweep(self, state: State) -> State:
        """Step 3: the candidates, by splitting or as one Monte Carlo sample that is drawn again."""
        key, state = state.next_key()
        arguments = state.classifier(), MarginCorrection()
        if self.n is None:
            found = outside(integration.explore, key, *arguments, 1, self._failed_runs(state))
        else:
            found = outside(integration.by_monte_carlo, state.fixed_key, *arguments, self.n)
        return state._replace(found=found, own=Sweep(state.size))

    def _followed(self, state: State) -> dict[str, Any]:
        """The figures of the last sweep, changed by what has become of its margin."""
        before, masses = Candidates.of(state.found), state.found.probabilities
        now = state.classifier().at(before.u)
        # A point far out stands for many, and would swamp the sums if it came near the margin.
        weights = xp.exp(before.log_weights.clip(max=0.0))
        least = xp.where(weights > 0, weights, 1.0).min()
        weights = xp.minimum(weights, xp.maximum(least, masses.upper / 200))
        change = weights @ (1.0 * (now.mean <= 0) - (before.prediction.mean <= 0))
        mean = xp.maximum(masses.mean + change, 0.0)
        return figures_of(
            masses._replace(
                mean=mean,
                lower=xp.maximum(mean - weights @ ((now.mean <= 0) & (now.upper > 0)), 0.0),
                upper=mean + weights @ ((now.mean > 0) & (now.lower <= 0)),
                unsure=weights @ (xp.abs(now.z) < SURE),
            )
        )

    def _candidates(self, state: State) -> tuple[Candidates, State]:
        pool = Candidates.of(state.found)
        return pool._replace(prediction=state.classifier().at(pool.u)), state

    def _is_content(self, state: State) -> Any:
        # A fixed sample can be too small to hold a failure, even after a run has failed.
        is_empty = (self.n is not None) & (state.history.upper[-1] == 0)
        return super()._is_content(state) | (is_empty & state.made_to(Purpose.REFINE).any())

    def _concluded(self, state: State) -> tuple[Integrals, Any]:
        """Equations 32 and 33 from a sample large enough for the target, and its standard error."""
        if self.n is not None:
            found = step_if(state.own.size < state.size, self._sweep, state).found
            pf = xp.minimum(found.probabilities.mean, 1.0)
            return found, xp.sqrt(pf * (1 - pf) / self.n)
        (pilot_key, state), classifier = state.next_key(), state.classifier()
        arguments = classifier, MarginCorrection(), PILOT_REPLICATES, self._failed_runs(state)
        pilot = outside(integration.explore, pilot_key, *arguments)
        # With no target, the sampling error is half that of the default band.
        wanted = 0.007 if self.target_cov is None else min(0.4 * self.target_cov, 0.02)
        masses = pilot.probabilities
        enough = xp.fmin(
            (masses.upper - masses.lower) / masses.mean / _ERRORS_PER_BAND, _ROUGHEST_COV
        )
        target = xp.maximum(wanted, enough)
        found = outside(integration.to_target, state.key, classifier, pilot, target, True)
        return found, found.errors.mean

    @on_host_unless_traced
    def result(self, state: State) -> ActiveResult:
        """What `ak_mcs` returns."""
        self._outcome(state)
        found, error = self._concluded(state)
        masses = found.probabilities
        state = state._replace(history=restated(state.history, figures_of(masses)))
        has_failed, width = xp.any(state.ledger.runs.value <= 0), masses.upper - masses.lower
        # If a run has failed and the mean nowhere does, π still gives the place some weight.
        pf = xp.where(
            (masses.mean == 0) & has_failed & (self.n is None), masses.augmented, masses.mean
        )
        cov = xp.where(pf > 0, xp.hypot(error, width / (2 * BAND)) / pf, xp.inf)
        troubles = {
            Status.TARGET_NOT_MET: self._troubles(state)[Status.TARGET_NOT_MET]
            | (cov > (self.target_cov or math.inf)),
            Status.UNRELIABLE: pf * (self.n or math.inf) < 10,
        }
        code = self._status(state, troubles)
        # The sampling error is itself estimated, from as few as sixteen replicates.
        sampled = (self.n is None) * xp.nan_to_num((error / (cov * pf)) ** 4)
        # If nothing fails, the bound is the band's, or what the candidates could not have resolved.
        finest = 1 / self.n if self.n else xp.exp(found.log_depth) / BLOCK
        figures = {
            "code": xp.where(pf == 0, Status.NO_FAILURE.value, code),
            "log_pf": xp.log(pf),
            "cov": cov,
            "dof": xp.where(sampled > 0, (found.replicates - 1) / sampled, xp.inf),
            "resolution": xp.maximum(finest, width),
            "lower": masses.lower,
            "upper": masses.upper,
        }
        return ActiveResult(
            method="ak_mcs",
            failures=off_host(failures_of, state.classifier(), self.components, found),
            **self._voided(state, figures),
            **self._search_figures(state, pf),
            **self._outcome(state),
        )
