"""The populations on which a surrogate's failure probability and its bounds are judged."""

import abc
import math
from typing import Any, ClassVar

import jax
import numpy as np

from jaxrel.active import integration
from jaxrel.active.classification import Classifier
from jaxrel.active.corrections import MarginCorrection
from jaxrel.active.integration import PILOT_REPLICATES, Integrals, Probabilities
from jaxrel.active.learning import Candidates
from jaxrel.active.refinement import Assessment, Refinement
from jaxrel.sampling.draws import split
from jaxrel.surrogates.base import SURE

# A band is about four deviations wide. A sampling error of a tenth of one adds 0.5% to the whole,
# and beside a band that never closed a finer one would take minutes.
_ERRORS_PER_BAND = 40
# However wide the band, the estimate keeps its first digit.
_ROUGHEST_COV = 0.1


def figures_of(masses: Probabilities, pf_epsilon: bool = False) -> dict[str, float]:
    """The columns of the history that an estimate of pf has."""
    augmented, _, lower, mean, upper, unsure = map(float, masses)
    figures = {"estimate": mean, "lower": lower, "upper": upper, "unsure": unsure, "scale": mean}
    return figures | {"pf_epsilon": augmented} if pf_epsilon else figures


def _doubt(figures: dict[str, float]) -> float:
    """The width of the band, beside the estimate."""
    width, pf = figures["upper"] - figures["lower"], figures["estimate"]
    return width / pf if pf > 0 else math.inf


class Population(abc.ABC):
    """Most candidates are far from the margin and stay there.

    Between sweeps of them all, only a weighted sample of those near it is watched.
    """

    stale_growth: ClassVar[float]
    """The factor by which the design grows between sweeps."""
    size: int | None = None
    _found: Integrals
    _swept_at = 0

    @abc.abstractmethod
    def _sweep(self, classifier: Classifier) -> Integrals: ...

    @abc.abstractmethod
    def conclude(self, loop: Refinement) -> tuple[Integrals, float]:
        """The integrals that give the estimate, and the standard error of that."""

    def assess(self, loop: Refinement) -> Assessment:
        """The probabilities that the loop's last fit gives, and the candidates near its margin."""
        if loop.design.size > self.stale_growth * self._swept_at:
            return self._swept(loop)
        classifier, before = loop.classifier(), Candidates.of(self._found)
        masses = jax.tree.map(float, self._found.probabilities)
        now = jax.tree.map(np.asarray, classifier(before.u))
        # A point far out stands for many, and would swamp the sums if it came near the margin.
        weights = np.exp(before.log_weights.clip(max=0.0))
        least = np.min(weights, where=weights > 0, initial=1.0)
        weights = np.minimum(weights, max(least, masses.upper / 200))
        change = weights @ (1.0 * (now.mean <= 0) - (before.prediction.mean <= 0))
        mean = max(masses.mean + change, 0)
        masses = masses._replace(
            mean=mean,
            lower=max(mean - weights @ ((now.mean <= 0) & (now.upper > 0)), 0),
            upper=mean + weights @ ((now.mean > 0) & (now.lower <= 0)),
            unsure=weights @ (np.abs(now.z) < SURE),
        )
        if masses.unsure == 0:
            return self._swept(loop)
        watched = before._replace(prediction=now)
        figures = figures_of(masses)
        return Assessment(
            figures, classifier, lambda: watched, lambda: self._swept(loop), doubt=_doubt(figures)
        )

    def _swept(self, loop: Refinement) -> Assessment:
        classifier = loop.classifier()
        self._found, self._swept_at = self._sweep(classifier), loop.design.size
        figures = figures_of(self._found.probabilities)
        # A fixed sample can be too small to hold a failure, even after a run has failed.
        empty = figures["upper"] == 0 and self.size is not None and len(loop.rows) > 0
        notes: Any = {"exhausted": empty, "doubt": _doubt(figures)}
        return Assessment(figures, classifier, lambda: Candidates.of(self._found), **notes)


class SplitPopulation(Population):
    """A fresh pass of splitting at each sweep, which reaches any probability."""

    stale_growth = 1.08

    def __init__(self, key: jax.Array, target_cov: float) -> None:
        self._key, self._target_cov = key, target_cov

    def _sweep(self, classifier: Classifier, replicates: int = 1) -> Integrals:
        self._key, key = split(self._key)
        return integration.explore(key, classifier, MarginCorrection(), replicates)

    def conclude(self, loop: Refinement) -> tuple[Integrals, float]:
        classifier = loop.classifier()
        pilot = self._sweep(classifier, PILOT_REPLICATES)
        enough = _doubt(figures_of(pilot.probabilities)) / _ERRORS_PER_BAND
        target = max(self._target_cov, min(enough, _ROUGHEST_COV))
        found = integration.to_target(self._key, classifier, pilot, target, of_mean=True)
        return found, float(found.errors.mean)


class MonteCarloPopulation(Population):
    """One Monte Carlo sample, drawn again in blocks at each sweep."""

    stale_growth = 1.4
    size: int

    def __init__(self, key: jax.Array, size: int) -> None:
        self._key, self.size = key, size

    def _sweep(self, classifier: Classifier) -> Integrals:
        return integration.by_monte_carlo(self._key, classifier, MarginCorrection(), self.size)

    def conclude(self, loop: Refinement) -> tuple[Integrals, float]:
        current = self._swept_at == loop.design.size
        found = self._found if current else self._sweep(loop.classifier())
        pf = min(float(found.probabilities.mean), 1.0)
        return found, math.sqrt(pf * (1 - pf) / self.size)
