"""The probabilistic classification function π of a surrogate, and the densities built on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.inputs import Inputs
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.loops import Counted
from jaxrel.runtime.namespace import is_on_host, off_host, on_host_unless_traced
from jaxrel.surrogates.base import BATCH, Calibration, FittedSurrogate, Prediction

CHAINS = BATCH
"""The Markov chains that move together."""
MOST_LEVELS = 16


class Classifier(NamedTuple):
    """A surrogate's view of the event g ≤ threshold, or of g ≥ threshold if ``upper``."""

    surrogate: FittedSurrogate
    inputs: Inputs
    calibration: Calibration = Calibration()
    threshold: Any = 0.0
    upper: bool = False

    def __call__(self, u: Any) -> Prediction:
        prediction = self.surrogate._prediction(self.inputs, u, self.threshold, self.calibration)
        return _mirrored(prediction) if self.upper else prediction

    def at(self, u: Any) -> Prediction:
        """The prediction at any number of points; NumPy's arrays unless it is traced."""
        return in_batches(self.__call__, u)


@compiled
def _mirrored(prediction: Prediction) -> Prediction:
    mean, lower, upper, z, _ = prediction
    return Prediction(-mean, -upper, -lower, -z, -upper)


@on_host_unless_traced
def in_batches(function: Callable[[Any], Any], rows: Any) -> Any:
    """A function of each row, called on batches of one size so that it compiles once."""
    if not is_on_host():
        return function(rows)
    padded = np.pad(rows, ((0, -len(rows) % CHAINS), (0, 0)), "edge")
    parts = [off_host(function, batch) for batch in np.split(padded, len(padded) // CHAINS)]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(rows)], *parts)


class Classified(NamedTuple):
    """Points of standard normal space, with the prediction there."""

    u: Any
    prediction: Prediction

    @property
    def value(self) -> Any:
        """What splitting descends on."""
        return self.prediction.level


class FreeModel(Counted):
    """A function of a surrogate in the place of G, for the samplers. It has no count or budget."""

    tally: Any = ()
    calls, progress = np.int64(0), False

    def __init__(self, dim: int, observe: Callable[[jax.Array], Any]) -> None:
        self.dim, self._observe = dim, observe

    def observe(self, u: jax.Array) -> tuple[Any, "FreeModel"]:
        return self._observe(u), self

    def can_afford(self, calls: Any) -> Any:
        return np.True_

    def with_tally(self, tally: Any) -> "FreeModel":
        return self


class Levels(NamedTuple):
    """Nested sets {level ≤ threshold} that lead from all inputs down to the failure region."""

    thresholds: Any
    """Falling; −inf past the last."""
    log_masses: Any
    """The probability of each set, after that of all inputs."""

    @classmethod
    def empty(cls) -> "Levels":
        return cls(np.full(MOST_LEVELS - 1, -np.inf), np.zeros(MOST_LEVELS))

    @property
    def count(self) -> jax.Array:  # type: ignore[override]
        return 1 + jnp.sum(self.thresholds > -jnp.inf)


class InstrumentalDensity(NamedTuple):
    """The factor m of the density q ∝ m φ from which the real model's runs are drawn.

    It is that of a `Correction`, plus a defensive part of total mass ``defensive`` that gives each
    level an equal share.
    """

    correction: Any
    levels: Levels
    defensive: Any = 0.0
    sharpness: Any = 1.0
    """What z is multiplied by, or a poor surrogate's margin would spread over all inputs."""

    @compiled
    def __call__(self, prediction: Prediction) -> jax.Array:
        """log m."""
        levels = self.levels
        level = jnp.sum(prediction.level[:, None] <= levels.thresholds, axis=1)
        share = jnp.log(self.defensive / levels.count) - jnp.asarray(levels.log_masses)[level]
        return jnp.logaddexp(self.correction.log_factor(self.sharpness * prediction.z), share)
