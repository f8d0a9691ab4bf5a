"""The populations on which AK-MCS judges its surrogate."""

import abc
import math
from typing import ClassVar

import jax
import numpy as np

from jaxrel.estimators.active.classifier import SURE, Classifier, believe
from jaxrel.estimators.active.integration import integrate, pilot
from jaxrel.estimators.active.scouting import descend
from jaxrel.estimators.active.selection import Candidates
from jaxrel.estimators.active.survey import BLOCK, Masses, Plan, Survey, survey
from jaxrel.sampling.draws import split

_LARGEST_SHARE = 0.005


class Population(abc.ABC):
    """Most candidates are far from the margin and stay there.

    Between sweeps of them all, only a weighted sample of those near it is watched.
    """

    _stale_growth: ClassVar[float]
    _found: Survey
    _swept_at = 0
    is_exact = False
    """Whether the last look was a sweep."""

    @abc.abstractmethod
    def _sweep(self, classifier: Classifier) -> Survey: ...

    @abc.abstractmethod
    def conclude(self, classifier: Classifier) -> tuple[Survey, float]:
        """The survey that gives the estimate, and the standard error of that."""

    def look(self, classifier: Classifier, n_runs: int, exact: bool) -> tuple[Masses, Candidates]:
        """The probabilities that this surrogate gives, and the candidates near its margin."""
        self.is_exact = exact or n_runs > self._stale_growth * self._swept_at
        if self.is_exact:
            self._found, self._swept_at = self._sweep(classifier), n_runs
        masses, watched = jax.tree.map(float, self._found.masses), Candidates.of(self._found)
        if self.is_exact:
            return masses, watched
        now = jax.tree.map(np.asarray, believe(classifier, watched.u))
        # A point far out stands for many, and would swamp the sums if it came near the margin.
        weights = np.exp(watched.log_weights.clip(max=0.0))
        least = np.min(weights, where=weights > 0, initial=1.0)
        weights = np.minimum(weights, max(least, _LARGEST_SHARE * masses.upper))
        mean = max(masses.mean + weights @ (1.0 * (now.mean <= 0) - (watched.belief.mean <= 0)), 0)
        updated = masses._replace(
            mean=mean,
            lower=max(mean - weights @ ((now.mean <= 0) & (now.upper > 0)), 0),
            upper=mean + weights @ ((now.mean > 0) & (now.lower <= 0)),
            unsure=weights @ (np.abs(now.z) < SURE),
        )
        return updated, watched._replace(belief=now)


class Descents(Population):
    """A fresh descent by splitting at each sweep, which reaches any probability."""

    _stale_growth = 1.08

    def __init__(self, key: jax.Array, target_cov: float) -> None:
        self._key, self._target_cov = key, target_cov

    def _sweep(self, classifier: Classifier) -> Survey:
        self._key, key = split(self._key)
        return descend(key, classifier, Plan.of(classifier.inputs.dim), False)

    def conclude(self, classifier: Classifier) -> tuple[Survey, float]:
        pilot_key, key = split(self._key)
        found = integrate(key, classifier, pilot(pilot_key, classifier), self._target_cov, True)
        return found, float(found.errors.mean)


class FixedSample(Population):
    """One Monte Carlo sample, drawn again in blocks at each sweep."""

    _stale_growth = 1.4

    def __init__(self, key: jax.Array, n: int, dim: int) -> None:
        blocks = math.ceil(n / BLOCK)
        counts = {"least": blocks, "most": blocks, "last_block": n - (blocks - 1) * BLOCK}
        self._plan = Plan.of(dim, builds_ladder=False, splits=False, **counts)
        self._key, self._n = key, n

    def _sweep(self, classifier: Classifier) -> Survey:
        return survey(self._key, classifier, self._plan, False)

    def conclude(self, classifier: Classifier) -> tuple[Survey, float]:
        found = self._found if self.is_exact else self._sweep(classifier)
        pf = min(float(found.masses.mean), 1.0)
        return found, math.sqrt(pf * (1 - pf) / self._n)
