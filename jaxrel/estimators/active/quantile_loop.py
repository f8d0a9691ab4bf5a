"""How active learning judges a surrogate for a quantile, and reads the quantile from it."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.estimators.active import scouting, selection
from jaxrel.estimators.active.classifier import Classifier
from jaxrel.estimators.active.integration import integrate, pilot
from jaxrel.estimators.active.refinement import Assessment, Refinement
from jaxrel.estimators.active.survey import Plan, Survey, survey
from jaxrel.sampling.reservoir import Reservoir
from jaxrel.surrogates.base import BAND, Belief

LEVEL_POINTS = 256

_SAMPLING_COV = 0.005


class _Strata(NamedTuple):
    """The surrogate's output over all inputs, turned so that the tail of interest is the lower."""

    belief: Belief
    weights: np.ndarray

    @classmethod
    def of(cls, found: Survey) -> "_Strata":
        *belief, weights = np.asarray(found.strata, float).swapaxes(0, 1)
        return cls(Belief(*(a[weights > 0] for a in belief)), weights[weights > 0])

    def quantile(self, values: np.ndarray, p: float) -> float:
        order = np.argsort(values)
        return float(np.interp(p, np.cumsum(self.weights[order]), values[order]))

    def bounds(self, p: float) -> np.ndarray:
        return np.array([self.quantile(values, p) for values in self.belief[:3]])

    @property
    def deviation(self) -> float:
        return math.sqrt(np.cov(self.belief.mean, aweights=self.weights, ddof=0))


class QuantileLoop:
    """Each step finds the surrogate's quantile, then treats it as a limit state."""

    def __init__(self, state: Refinement, alpha: float, tolerance: float, learning: str) -> None:
        self._state, self.alpha, self._tolerance, self._learning = state, alpha, tolerance, learning
        self._upper, self._tail = alpha > 0.5, min(alpha, 1 - alpha)
        self._sign = -1.0 if self._upper else 1.0
        self._streak = 0
        self._strata: _Strata

    def _classifier(self, turned: float) -> Classifier:
        return self._state.classifier(self._sign * turned, self._upper)

    def _in_g(self, turned: np.ndarray) -> tuple[float, float, float]:
        value, *ends = self._sign * turned
        return value, min(ends), max(ends)

    def assess(self) -> Assessment:
        self._strata = self._survey_tail()
        value, low, high = bounds = self._strata.bounds(self._tail)
        narrow = high - low <= self._tolerance * self._strata.deviation or self._is_flat()
        self._streak = self._streak + 1 if narrow else 0
        return Assessment(
            self._in_g(bounds), self._streak >= 2, functools.partial(self._choose, value)
        )

    def _survey_tail(self) -> _Strata:
        key, classifier = self._state.next_key(), self._classifier(0.0)
        dim = classifier.inputs.dim
        found = survey(key, classifier, Plan.of(dim, depth=self._tail), True)
        strata = _Strata.of(found)
        if dim > scouting.MOST_VARIABLES:
            return strata
        wide = _Strata.of(scouting.scout(key, classifier, found, True))
        beyond = wide.weights[wide.belief.mean < strata.quantile(strata.belief.mean, self._tail)]
        return wide if scouting.exceeds(beyond.sum(), beyond, self._tail) else strata

    def _is_flat(self) -> bool:
        """Whether g is constant, so that no band is narrow beside its deviation."""
        return bool(np.ptp(self._state.design.value) == 0)

    def _choose(self, turned: float, count: int) -> tuple[np.ndarray, Belief]:
        state = self._state
        plan = Plan.of(state.limit_state.dim)
        candidates = selection.Candidates.of(
            scouting.descend(state.next_key(), self._classifier(turned), plan, True)
        )
        u, belief = selection.choose(
            state.next_key(), candidates, state.design.u, count, self._learning
        )
        # Only the mean and the band's width are read from here on.
        return u, belief._replace(mean=self._sign * (belief.mean + turned))

    def conclude(self) -> tuple[tuple[float, float, float], jax.Array]:
        """The quantile with its bounds, and points on its level set.

        One descent gives the shape of the tail, and a precise probability at one value moves it.
        """
        state, strata = self._state, self._strata
        p, values = self._tail, strata.belief.mean
        for target in (4 * _SAMPLING_COV, _SAMPLING_COV):
            classifier = self._classifier(strata.quantile(values, p))
            first = pilot(state.next_key(), classifier, keep_strata=True)
            found = integrate(state.next_key(), classifier, first, target, True, True)
            mass, error = float(found.masses.mean), float(found.errors.mean)
            p *= np.clip(self._tail / mass, 0.25, 4.0) if mass > 0 else 1.0
        value, low, high = bounds = strata.bounds(p)
        state.restate(self._in_g(bounds))
        # The slope of the quantile in log p, from a span wide enough to be smooth.
        slope = (strata.quantile(values, 1.5 * p) - strata.quantile(values, p / 1.5)) / math.log(
            1.5**2
        )
        noise = BAND * slope * math.hypot(error / mass if mass > 0 else 1.0, _SAMPLING_COV)
        ends = value - math.hypot(value - low, noise), value + math.hypot(high - value, noise)
        return self._in_g(np.array([value, *ends])), _level_set(found.failure)


@jax.jit
def _level_set(failure: Reservoir) -> jax.Array:
    """Points of the tail, drawn by weight from the tenth of it that is nearest the quantile."""
    particles, weights = failure.particles[0], failure.weights
    order = jnp.argsort(abs(particles.belief.mean))
    cumulative = jnp.cumsum(weights[order])
    shares = (jnp.arange(LEVEL_POINTS) + 0.5) / LEVEL_POINTS / 10
    return particles.u[order[jnp.searchsorted(cumulative, shares * cumulative[-1])]]
