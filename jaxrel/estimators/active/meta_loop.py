"""How Meta-IS divides its runs between refining the surrogate and correcting it."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import ndtr

from jaxrel.estimators.active import correction, selection
from jaxrel.estimators.active.classifier import Classifier, Focus
from jaxrel.estimators.active.correction import Estimate
from jaxrel.estimators.active.designs import wide_size
from jaxrel.estimators.active.integration import integrate, pilot
from jaxrel.estimators.active.refinement import Assessment, Refinement, in_rounds
from jaxrel.estimators.active.scouting import descend
from jaxrel.estimators.active.survey import Particles, Plan, Survey
from jaxrel.model.limit_state import Points
from jaxrel.progress import update
from jaxrel.result import FailureSample
from jaxrel.sampling.population import take
from jaxrel.status import Status
from jaxrel.surrogates.base import Belief, Surrogate
from jaxrel.surrogates.learner import Design

LEAST_RUNS = 30

_CHAINS = 256
_LARGEST_DESIGN = 1536
_DESIGN_SHARE = 0.6
_LEAST_BATCH = 4
_CORRECTION_SHARE = 0.85
"""Of the target coefficient of variation; the integration takes what its square leaves."""
_PUBLISHED_DESIGN, _PUBLISHED_RUNS, _PUBLISHED_ALPHA = 30, 100, 10.0
_CONTRADICTION = 3.0


class Settings(NamedTuple):
    """The checked options of ``meta_is``."""

    target_cov: float
    n: int | None
    batch: int | None
    sampler: str
    published: bool


class MetaSteps(NamedTuple):
    """A row for each fit of the surrogate."""

    calls: Any
    estimate: Any
    """What the surrogate's mean gives."""
    lower: Any
    upper: Any
    """What the edges of its 95% band give."""
    pf_epsilon: Any
    alpha_loo: Any
    """The paper's leave-one-out estimate of the correction."""


class Corrected(NamedTuple):
    estimate: Estimate
    pf_epsilon: jax.Array
    failures: FailureSample


class MetaLoop:
    """Refine until a correction is cheaper than more refining; go back if its runs disagree."""

    def __init__(self, refinement: Refinement, settings: Settings, progress: bool) -> None:
        self._state, self._settings, self._progress = refinement, settings, progress
        self._workers = refinement.limit_state.model.workers
        self._rows: list[tuple[float, float]] = []
        self._least = _PUBLISHED_RUNS if settings.published else LEAST_RUNS
        reserved = settings.n or max((1 - _DESIGN_SHARE) * refinement.max_calls, 2)
        self._design_calls = int(refinement.max_calls - reserved)

    @property
    def history(self) -> MetaSteps:
        return MetaSteps(*self._state.history, *np.array(self._rows).T)  # type: ignore[call-arg]

    def analyse(self, design: Any, fitted: Surrogate | None) -> Corrected:
        state = self._state
        state.start(design, fitted, self._design_calls)
        largest = max(_LARGEST_DESIGN, 2 * wide_size(state.limit_state.dim))
        while True:
            budget = min(self._design_calls, state.calls + largest - state.design.size)
            ending = state.refine(self._assess, self._batch, budget)
            may_return = ending != Status.TARGET_NOT_MET and not self._settings.published
            corrected = self._correct(budget if may_return and not self._settings.n else 0)
            if corrected is not None:
                return corrected

    def _batch(self) -> int:
        state = self._state
        wanted = state.limit_state.dim if self._settings.published else state.design.size // 8
        return self._settings.batch or in_rounds(max(_LEAST_BATCH, wanted), self._workers)

    def _runs_needed(self, run_cov: float) -> float:
        target = self._settings.target_cov
        return (run_cov / (_CORRECTION_SHARE * (0.05 if target == math.inf else target))) ** 2

    def _assess(self) -> Assessment:
        state, published = self._state, self._settings.published
        classifier = state.classifier()
        plan = Plan.of(state.limit_state.dim, focus=Focus.of(published=published))
        found = descend(state.next_key(), classifier, plan, False)
        masses, alpha = jax.tree.map(float, found.masses), self._alpha_loo()
        self._rows.append((masses.augmented, alpha))
        if published:
            near_one = 1 / _PUBLISHED_ALPHA <= alpha <= _PUBLISHED_ALPHA
            done = near_one and state.design.size >= _PUBLISHED_DESIGN
        else:
            # The total is least about where the correction costs half as much as the design.
            allowed = self._settings.n or max(LEAST_RUNS, state.design.size / 2, self._workers)
            cheap = self._runs_needed(float(correction.predicted_cov(found))) <= allowed
            done = cheap and state.is_tested
        choose = self._centres if published and masses.augmented > 0 else self._on_margin
        bounds = (masses.mean, masses.lower, masses.upper)
        chooser = functools.partial(choose, classifier, found)
        return Assessment(bounds, done, chooser, masses.mean > 0, masses.upper > 0)

    def _alpha_loo(self) -> float:
        design = self._state.design
        z = np.asarray(self._state.emulator._left_out().z)[: design.size]
        pi = np.maximum(ndtr(-z.astype(float)), 1e-300)
        return float(np.sum(1 / pi[design.value <= 0]) / design.size)

    def _on_margin(self, _: Classifier, found: Survey, count: int) -> Particles:
        candidates, state = selection.Candidates.of(found), self._state
        return selection.choose(state.next_key(), candidates, state.design.u, count, "u")

    def _centres(
        self, classifier: Classifier, found: Survey, count: int
    ) -> tuple[np.ndarray, None]:
        """The paper's refinement: the K-means centres of a sample of π φ."""
        u = np.concatenate([self._draw(classifier, found).u for _ in range(4)])
        return selection.cluster_centres(self._state.next_key(), u, np.ones(len(u)), count), None

    def _draw(self, classifier: Classifier, found: Survey) -> Particles:
        key, sampler = self._state.next_key(), self._settings.sampler
        drawn = correction.draw(key, classifier, found.focus, found.margin, _CHAINS, sampler)
        return jax.tree.map(np.asarray, drawn)

    def _correct(self, design_budget: int) -> Corrected | None:
        """The corrected estimate; or None, with the runs added to the design, if they refute it."""
        state, settings = self._state, self._settings
        classifier = state.classifier()
        first = pilot(state.next_key(), classifier, settings.published)
        room = settings.n or state.max_calls - state.calls
        needed = np.nan_to_num(self._runs_needed(float(correction.predicted_cov(first))))
        planned = settings.n or self._round(max(self._least, needed), room)
        target = correction.integration_target(first, room, settings.target_cov)
        found = integrate(state.next_key(), classifier, first, target)
        masses = jax.tree.map(float, found.masses)
        state.restate((masses.mean, masses.lower, masses.upper))
        self._rows[-1] = (masses.augmented, self._rows[-1][1])

        drawn = self._draw(classifier, found)
        runs, wanted = state.run(drawn.u[:0]), planned
        while True:
            while len(drawn.u) < wanted:
                drawn = jax.tree.map(
                    lambda *a: np.concatenate(a), drawn, self._draw(classifier, found)
                )
            runs += state.run(drawn.u[runs.size : wanted])
            belief = take(drawn.belief, slice(wanted))
            padded_belief, points, used = _padded(belief, runs)
            estimate = correction.estimate(found, padded_belief, points.value, used)
            pf, error = float(estimate.pf), float(jax.tree.map(float, estimate).error)
            update(self._progress, state.calls, pf=pf, cov=error / pf if pf > 0 else math.inf)
            needed = self._runs_for_target(jax.tree.map(float, estimate))
            refuted = needed > _CONTRADICTION * planned and bool(estimate.any_failed)
            if refuted and state.calls < design_budget:
                state.learn(runs, belief)
                return None
            blind = not (estimate.any_failed or np.any(state.design.value <= 0)) and error >= pf
            if needed <= wanted or wanted >= room or blind:
                failures = correction.corrected_failures(
                    found, classifier, padded_belief, points, used
                )
                return Corrected(estimate, found.masses.augmented, failures)
            wanted += self._round(
                min(max(1.1 * needed - wanted, wanted / 10), wanted), room - wanted
            )

    def _runs_for_target(self, estimate: Estimate) -> float:
        if estimate.pf <= 0:
            return math.inf
        allowed = (self._settings.target_cov * estimate.pf) ** 2
        if estimate.integration_variance < allowed:
            return float(estimate.run_variance / (allowed - estimate.integration_variance))
        # No number of runs can meet the target, so stop where they no longer matter.
        return float(2 * estimate.run_variance / estimate.integration_variance)

    def _round(self, count: float, room: int) -> int:
        return min(in_rounds(math.ceil(min(count, room)), self._workers), room)


def _padded(belief: Belief, runs: Design) -> tuple[Belief, Points, np.ndarray]:
    """The correction's runs in arrays of a few fixed lengths, and which rows are runs."""
    rows = np.arange(_CHAINS * 4 ** max(0, math.ceil(math.log(runs.size / _CHAINS, 4) - 1e-9)))
    points = Points._make((runs.u, runs.value, runs.components))
    return *take((belief, points), np.minimum(rows, runs.size - 1)), rows < runs.size
