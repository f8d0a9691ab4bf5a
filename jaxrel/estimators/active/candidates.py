"""The populations on which AK-MCS judges its surrogate."""

import math

import jax
import numpy as np

from jaxrel.estimators.active.classifier import SURE, Classifier, believe
from jaxrel.estimators.active.integration import integrate, pilot
from jaxrel.estimators.active.selection import Candidates
from jaxrel.estimators.active.survey import BLOCK, Masses, Plan, Survey, survey
from jaxrel.sampling.draws import split

_STALE_GROWTH = 1.4


class Descents:
    """A fresh descent by splitting at each step, which reaches any probability."""

    def __init__(self, key: jax.Array, target_cov: float) -> None:
        self._key, self._target_cov = key, target_cov

    def look(self, classifier: Classifier, n_runs: int, exact: bool) -> tuple[Masses, Candidates]:
        self._key, key = split(self._key)
        found = survey(key, classifier, Plan.of(classifier.inputs.dim), False)
        return jax.tree.map(float, found.masses), Candidates.of(found)

    @property
    def is_exact(self) -> bool:
        return True

    def conclude(self, classifier: Classifier) -> tuple[Survey, float]:
        """The survey that gives the estimate, and the standard error of that."""
        pilot_key, key = split(self._key)
        found = integrate(key, classifier, pilot(pilot_key, classifier), self._target_cov, True)
        return found, float(found.errors.mean)


class FixedSample:
    """One Monte Carlo sample, drawn again in blocks whenever it is swept.

    Most candidates are far from the margin and stay there. Between sweeps only a weighted sample
    of those near it is watched, and a stop is always confirmed by a sweep.
    """

    def __init__(self, key: jax.Array, n: int, dim: int) -> None:
        blocks = math.ceil(n / BLOCK)
        counts = {"least": blocks, "most": blocks, "last_block": n - (blocks - 1) * BLOCK}
        self._plan = Plan.of(dim, builds_ladder=False, splits=False, **counts)
        self._key, self._n, self._swept_at = key, n, 0
        self._found: Survey
        self.is_exact = False

    def look(self, classifier: Classifier, n_runs: int, exact: bool) -> tuple[Masses, Candidates]:
        self.is_exact = exact or n_runs > _STALE_GROWTH * self._swept_at
        if self.is_exact:
            self._found, self._swept_at = survey(self._key, classifier, self._plan, False), n_runs
        masses, watched = jax.tree.map(float, self._found.masses), Candidates.of(self._found)
        if self.is_exact:
            return masses, watched
        now = jax.tree.map(np.asarray, believe(classifier, watched.u))
        # A point far out stands for many, and would swamp the sums if it came near the margin.
        weights = np.exp(
            np.minimum(watched.log_weights, math.log(max(1 / self._n, 1e-3 * masses.upper)))
        )
        mean = max(masses.mean + weights @ (1.0 * (now.mean <= 0) - (watched.belief.mean <= 0)), 0)
        updated = masses._replace(
            mean=mean,
            lower=max(mean - weights @ ((now.mean <= 0) & (now.upper > 0)), 0),
            upper=mean + weights @ ((now.mean > 0) & (now.lower <= 0)),
            unsure=weights @ (np.abs(now.z) < SURE),
        )
        return updated, watched._replace(belief=now)

    def conclude(self, classifier: Classifier) -> tuple[Survey, float]:
        """The survey that gives the estimate, and the standard error of that."""
        found = self._found if self.is_exact else survey(self._key, classifier, self._plan, False)
        pf = min(float(found.masses.mean), 1.0)
        return found, math.sqrt(pf * (1 - pf) / self._n)
