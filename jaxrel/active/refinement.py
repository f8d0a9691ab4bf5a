"""The one loop that grows an experimental design: fit, assess, choose, run."""

import contextvars
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxrel import options
from jaxrel.active.classification import Classifier
from jaxrel.active.elsewhere import Lookout
from jaxrel.active.experiment import MOST_BATCH, Experiment, wide_size
from jaxrel.active.learning import Candidates, LearningFunction
from jaxrel.active.noise import measure_noise
from jaxrel.active.stopping import Steps, StoppingRule
from jaxrel.model.limit_state import LimitState
from jaxrel.model.recognition import recognise
from jaxrel.runtime.compiling import is_staging
from jaxrel.sampling.draws import split
from jaxrel.status import Status
from jaxrel.surrogates.automatic import AutomaticKriging
from jaxrel.surrogates.base import Calibration, FittedSurrogate
from jaxrel.surrogates.learner import MOST_COMPONENTS, Design, Learner
from jaxrel.surrogates.limit_state import LimitStateSurrogate

MOST_VARIABLES = 1000
MOST_DESIGN = 3072
LEAST_CALLS = 6

# Enough of the latest runs for a rough deviation, and few enough to forget an early poor fit.
_REMEMBERED = 8
# One wild run must not spread the margin over all inputs.
_MOST_INFLATION = 4.0
# A smooth g has begun to yield by this many runs, and one with creases by so many a variable.
# The verdict must come before Meta-IS stops refining.
_FAIR_TRIAL, _TRIAL_A_VARIABLE, _LONGEST_TRIAL = 160, 8, 700
# While no run fails, the search is getting somewhere if the lowest value falls to this share.
_PROGRESS = 0.8

CHECKPOINTS: contextvars.ContextVar[Any] = contextvars.ContextVar("checkpoints", default=None)
"""A study's keeper of the loop's state, with ``keep(state)`` and ``restore()``."""


class Model(Protocol):
    """Where the loop gets its runs: an `Experiment`, or one that spans several limit states."""

    @property
    def calls(self) -> int: ...

    def run(self, u: np.ndarray) -> Design: ...

    def report(self, **figures: Any) -> None: ...


class Assessment(NamedTuple):
    """What a method makes of one fit."""

    figures: dict[str, Any]
    """Its row of `Steps`, but for the counts."""
    classifier: Classifier
    candidates: Callable[[], Candidates]
    confirm: Callable[[], "Assessment"] | None = None
    """If these figures are a quick guess, gives better ones, before the loop may stop."""
    of_pf: bool = True
    """Whether the figures are probabilities of failure, so that 0 means that none has been seen."""
    exhausted: bool = False
    """Whether no run can change the figures."""
    doubt: float = 0.0
    """What the surrogate leaves open, scaled so that above 1 it is of no use."""


class Refinement:
    """The state of one analysis. It lives on the host, and only ever gains runs.

    If it ``calibrates``, the surrogate's deviation is scaled up when runs show it to be too small.
    """

    def __init__(
        self,
        key: jax.Array,
        model: Model,
        learner: Learner,
        design: Design,
        looked_widely: bool = True,
        calibrates: bool = True,
    ) -> None:
        self.model, self.learner, self.design = model, learner, design
        self.looked_widely, self._calibrates, self._key = looked_widely, calibrates, key
        self.surrogate: LimitStateSurrogate
        self.rows: list[Steps] = []
        self.lookout = Lookout(0.0)
        self._scores, self._remembered, self._fruitless = np.zeros(0), _REMEMBERED, 0
        self._lowest, self._doubts = np.inf, np.zeros((0, 2))
        self.noise = 0.0
        self.population: Any = None
        """What the method carries from one assessment to the next."""

    @classmethod
    def start(
        cls,
        key: jax.Array,
        experiment: Experiment,
        learner: Learner,
        known: tuple[Any, FittedSurrogate | None],
        budget: int,
        calibrates: bool = True,
        look_elsewhere: float = 0.0,
    ) -> "Refinement":
        """Begin with the runs that are ``known``, as ``design=`` and a fitted surrogate."""
        if experiment.uses_gradients:
            learner.check_gradients()
        key, own = split(key)
        learner.recognised = experiment.G.limit_state.recognised is not None
        design, wide = experiment.initial_design(own, *known, learner.least_runs, budget)
        noise, design = measure_noise(experiment, design, budget - experiment.calls)
        if noise and not learner.is_foreign:
            learner.admit_noise()
        # A noisy run's miss is no fault of the surrogate.
        loop = cls(key, experiment, learner, design, wide, calibrates and not noise)
        loop.lookout, loop.noise = Lookout(look_elsewhere), noise
        return loop

    def refine(
        self,
        assess: Callable[[], Assessment],
        learning: LearningFunction,
        stop: Callable[[Steps], Any],
        batch: Callable[[], int],
        budget: int,
    ) -> Status:
        """Add runs until ``stop`` is content, or the model has made ``budget``, and say which."""
        while True:
            self._checkpoint()
            self.surrogate = self.learner.fit(self.design)
            step = assess()
            self.rows.append(Steps(self.model.calls, design_size=self.design.size, **step.figures))
            done = stop(self.history)
            while done and step.confirm:
                step = step.confirm()
                self.restate(step.figures)
                done = stop(self.history)
            self.model.report(
                **{name: step.figures[name] for name in ("estimate", "lower", "upper")}
            )
            room = min(budget - self.model.calls, MOST_DESIGN - self.design.size)
            count, ending = min(batch(), MOST_BATCH, room), None
            if done or step.exhausted or (self.noise and self.learner.is_at_noise):
                ending = Status.CONVERGED
            elif not self._has_seen_failure(step):
                ending = Status.NO_FAILURE if self._gives_up(step, count) else None
            elif self._is_stuck(step) and isinstance(stop, StoppingRule):
                return Status.POOR_SURROGATE
            elif count <= 0:
                return Status.TARGET_NOT_MET
            if self.lookout.finds_more(self, step.figures["estimate"], room, ending is not None):
                continue
            self.restate({"calls": self.model.calls})
            if ending == Status.CONVERGED:
                return self.lookout.trouble or (
                    ending if self.looked_widely else Status.TARGET_NOT_MET
                )
            if ending is not None:
                return ending
            if (count := min(count, budget - self.model.calls)) <= 0:
                return Status.TARGET_NOT_MET
            u = learning._choose(self.next_key(), step.candidates(), self.design.u, count)
            if len(u) == 0:
                return Status.STALLED
            self.learn(self.model.run(u), step.classifier)

    def _checkpoint(self) -> None:
        """Take up a study's state where it was kept, or else keep this one."""
        if (keeper := CHECKPOINTS.get()) is None or not isinstance(self.model, Experiment):
            return
        own = {
            name: part for name, part in vars(self).items() if name not in ("model", "surrogate")
        }
        if (kept := keeper.restore()) is None:
            keeper.keep((own, self.model.G.tally))
            return
        # The method holds the learner too, so that object must stay.
        vars(self.learner).update(vars(kept[0].pop("learner")))
        vars(self).update(kept[0])
        self.model.G = self.model.G.with_tally(kept[1])

    def _has_seen_failure(self, step: Assessment) -> bool:
        return not step.of_pf or step.figures["estimate"] > 0 or np.min(self.design.value) <= 0

    def _gives_up(self, step: Assessment, count: int) -> bool:
        """Whether to end a search for failure. It goes on while each level is below the last."""
        if (lowest := np.min(self.design.value)) < _PROGRESS * self._lowest:
            self._lowest, self._fruitless = lowest, 0
        # Following a hint takes a few runs a variable; with none, a few runs confirm that.
        patience = max(40, 4 * self.learner.inputs.dim) if step.figures["upper"] > 0 else 6
        spent, self._fruitless = self._fruitless, self._fruitless + count
        return count <= 0 or spent >= patience

    def _is_stuck(self, step: Assessment) -> bool:
        """Whether the surrogate is of no use, and doubling the design has not halved its doubt."""
        self._doubts = np.vstack([self._doubts, [self.design.size, step.doubt]])
        shares, doubts = self._doubts[:, 0] / self.design.size, self._doubts[:, 1]
        late, early = doubts[shares > 0.75], doubts[(shares > 0.35) & (shares <= 0.5)]
        trial = np.clip(_TRIAL_A_VARIABLE * self.learner.inputs.dim, _FAIR_TRIAL, _LONGEST_TRIAL)
        if self.design.size < trial or not len(early):
            return False
        return bool(late.min() > 1 and np.median(late) >= np.median(early) / 2)

    def learn(self, runs: Design, classifier: Classifier) -> None:
        """Add runs to the design, and note how far they fell from their predictions."""
        self.design += runs
        prediction = classifier.on_host(runs.u)
        with np.errstate(divide="ignore", invalid="ignore"):
            scores = (classifier.margins(runs.value) - prediction.mean) / prediction.deviation
        # An error far from the margin matters only if it is large enough to change the sign.
        matters = np.abs(prediction.z) < np.maximum(4.0, np.abs(scores))
        scores = scores[np.isfinite(scores) & (matters | ~matters.any())]
        self._scores = np.append(self._scores, scores * classifier.calibration.factor)
        self._remembered = max(_REMEMBERED, len(scores))

    def classifier(self, threshold: float = 0.0, upper: bool = False) -> Classifier:
        """The last fit, its deviation grown if the latest runs lay further out than it said.

        Those runs were predicted before they were made, and on the margin, so unlike leave-one-out
        errors they owe nothing to the fit.
        """
        most = _MOST_INFLATION if self._calibrates else 1.0
        recent = np.minimum(self._scores[-self._remembered :] ** 2, (2 * most) ** 2)
        factor = float(np.clip(np.sqrt(recent.mean()), 1.0, most)) if len(recent) else 1.0
        return Classifier(
            self.surrogate, self.learner.inputs, Calibration(factor), threshold, upper
        )

    def next_key(self) -> jax.Array:
        self._key, key = split(self._key)
        return key

    @property
    def history(self) -> Steps:
        return jax.tree.map(lambda *column: np.array(column), *self.rows)

    def restate(self, figures: dict[str, Any]) -> None:
        """Put more precise figures in the last row of the history."""
        self.rows[-1] = self.rows[-1]._replace(**figures)

    def outcome(self) -> dict[str, Any]:
        """What a result says of the refinement."""
        surrogate = self.learner.finished(self.surrogate)
        return {"surrogate": surrogate, "history": self.history, "noise": self.noise}


def as_components(limit_state: LimitState, surrogate: Any, design: Any, fitted: Any) -> LimitState:
    """G as the system that its formula shows, so that no mode can mask another.

    Runs that were made of g as a whole, and a trend or a surrogate that was written for it, cannot
    serve its components.
    """
    if design is not None or not (fitted is None or getattr(fitted, "_recognised", False)):
        return limit_state
    if type(surrogate) is not AutomaticKriging or callable(surrogate.trend):
        return limit_state
    system = recognise(limit_state)
    return system if system.model.n_components <= MOST_COMPONENTS else limit_state


def read_budget(max_calls: Any, limit_state: LimitState) -> int:
    """``max_calls`` for a method that spends every run on its design."""
    if max_calls is None:
        return wide_size(limit_state.dim) + 500
    return options.count("max_calls", max_calls, LEAST_CALLS)


def read_batch(batch: Any) -> int | None:
    """``batch``, if it is given."""
    return None if batch is None else options.count("batch", batch, 1, MOST_BATCH)


def is_compiled(arguments: Any) -> bool:
    """Whether this runs under ``jit``, where even constants give tracers, or under ``vmap``."""
    return options.is_traced(arguments) or is_staging()


def check_refinable(name: str, limit_state: LimitState, arguments: Any, remedy: str = "") -> None:
    """Refuse to grow a design under ``jit`` or ``vmap``, or among too many variables."""
    if is_compiled((limit_state, arguments)):
        raise TypeError(
            f"{name} grows its design in a Python loop, so it cannot run under jit or vmap; call "
            f"it outside them (an eager jax.grad works){remedy}"
        )
    if limit_state.dim > MOST_VARIABLES:
        raise ValueError(
            f"a surrogate takes at most {MOST_VARIABLES:,} variables, not {limit_state.dim:,}: "
            "use sis or subset"
        )
