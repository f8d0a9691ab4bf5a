"""How active learning judges a surrogate for a quantile, and reads the quantile from it."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.active import integration
from jaxrel.active.classification import Classifier
from jaxrel.active.corrections import MarginCorrection
from jaxrel.active.learning import Candidates
from jaxrel.active.refinement import Assessment, Refinement
from jaxrel.sampling.population import systematic, take
from jaxrel.surrogates.base import BAND, Prediction

LEVEL_POINTS = 256
"""The points on the quantile's level set over which its derivative is averaged."""

# Of the tail's probability. It moves a quantile by far less than the default tolerance does.
_SAMPLING_COV = 0.005


class _Output(NamedTuple):
    """The surrogate's output over all inputs, turned so that the tail of interest is the lower."""

    prediction: Prediction
    weights: np.ndarray

    @classmethod
    def of(cls, blocks: list[tuple[Prediction, Any]]) -> "_Output":
        prediction, log_weights = jax.tree.map(lambda *a: np.concatenate(a, dtype=float), *blocks)
        weights = np.exp(log_weights)
        return take(cls(prediction, weights), weights > 0)

    def quantile(self, p: float, column: int = 0) -> float:
        order = np.argsort(values := self.prediction[column])
        return float(np.interp(p, np.cumsum(self.weights[order]), values[order]))

    def bounds(self, p: float) -> np.ndarray:
        return np.array([self.quantile(p, column) for column in range(3)])


class Tail:
    """Each step finds the surrogate's quantile, then treats it as a limit state."""

    def __init__(self, loop: Refinement, alpha: float) -> None:
        self._loop, self._upper, self._p = loop, alpha > 0.5, min(alpha, 1 - alpha)
        self._sign = -1.0 if self._upper else 1.0
        self._output: _Output

    def _classifier(self, turned: float) -> Classifier:
        return self._loop.classifier(self._sign * turned, self._upper)

    def _in_g(self, turned: Any) -> dict[str, float]:
        value, *ends = self._sign * np.asarray(turned)
        return {"estimate": value, "lower": min(ends), "upper": max(ends)}

    def assess(self) -> Assessment:
        """The quantile of the loop's last fit, with its bounds and the candidates near it."""
        loop, self._output = self._loop, self._sample_output()
        (prediction, weights), bounds = self._output, self._output.bounds(self._p)
        deviation = math.sqrt(np.cov(prediction.mean, aweights=weights, ddof=0))
        # No band is narrow beside the deviation of a constant.
        scale = deviation if np.ptp(loop.design.value) else math.inf
        classifier = self._classifier(bounds[0])

        def candidates() -> Candidates:
            return Candidates.of(
                integration.explore(loop.next_key(), classifier, MarginCorrection())
            )

        return Assessment(
            self._in_g(bounds) | {"scale": scale}, classifier, candidates, of_pf=False
        )

    def _sample_output(self) -> _Output:
        """By splitting down to the tail, unless a wide sample shows that it lost a region."""
        keys, classifier, p = self._loop.next_key, self._classifier(0.0), self._p
        levels: list[Any] = []
        wide_blocks: list[Any] = []
        found = integration.by_splitting(
            keys(), classifier, MarginCorrection(), 1, p, levels.append
        )
        integration.by_widening(keys(), classifier, found, 1, wide_blocks.append)
        output, wide = _Output.of(levels), _Output.of(wide_blocks)
        beyond = wide.weights[wide.prediction.mean < output.quantile(p)]
        return wide if integration.exceeds(beyond.sum(), beyond, p) else output

    def conclude(self) -> tuple[dict[str, float], np.ndarray]:
        """The quantile with its bounds, and points on its level set.

        One pass gives the shape of the tail, and a precise probability at one value moves it.
        """
        loop, output, p = self._loop, self._output, self._p
        for target in (4 * _SAMPLING_COV, _SAMPLING_COV):
            classifier = self._classifier(output.quantile(p))
            pilot = integration.explore(
                loop.next_key(), classifier, MarginCorrection(), integration.PILOT_REPLICATES
            )
            found = integration.to_target(loop.next_key(), classifier, pilot, target, of_mean=True)
            mass, error = float(found.probabilities.mean), float(found.errors.mean)
            p *= np.clip(self._p / mass, 0.25, 4.0) if mass > 0 else 1.0
        value, low, high = bounds = output.bounds(p)
        loop.restate(self._in_g(bounds))
        # The slope of the quantile in log p, from a span wide enough to be smooth.
        slope = (output.quantile(1.5 * p) - output.quantile(p / 1.5)) / math.log(1.5**2)
        noise = BAND * slope * math.hypot(error / mass if mass > 0 else 1.0, _SAMPLING_COV)
        ends = value - math.hypot(value - low, noise), value + math.hypot(high - value, noise)
        return self._in_g([value, *ends]), _level_set(found)


def _level_set(found: integration.Integrals) -> np.ndarray:
    """Points of the tail, drawn by weight from the tenth of it that is nearest the quantile."""
    ((u, prediction), _), log_weights = jax.tree.map(np.asarray, found.failure)
    order = np.argsort(np.abs(prediction.mean))
    weights = np.exp(log_weights[order] - max(log_weights.max(), -1e30))
    return u[order[systematic(weights, 10 * LEVEL_POINTS)[:LEVEL_POINTS]]]
