"""Meta-IS on a surrogate that stays as it is, which works under ``jit`` and ``vmap``."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.active import correction_sample as sampling
from jaxrel.active.classification import Classified, Classifier
from jaxrel.active.corrections import Correction
from jaxrel.active.failures import failures_of
from jaxrel.active.integration import PILOT_REPLICATES, Integrals, explore
from jaxrel.model.counted import CountedLimitState
from jaxrel.runtime.compiling import compiled, recipe
from jaxrel.sampling.draws import split
from jaxrel.sampling.population import select
from jaxrel.sampling.reservoir import Reservoir
from jaxrel.surrogates.base import Calibration, FittedSurrogate, Prediction


@recipe
def correct_unrefined(
    key: jax.Array,
    G: CountedLimitState,
    fitted: FittedSurrogate,
    correction: Correction,
    sampler: Any,
    n: int,
    target_cov: Any,
) -> dict[str, Any]:
    """Spend a fifth of the runs on learning how far to trust the surrogate, and the rest on pf."""
    keys, classifier = split(key, 5), Classifier(fitted, G.limit_state.inputs)
    if correction.calibrates:
        pilot = explore(keys[0], classifier, correction, PILOT_REPLICATES)
        trial = _trial_points(keys[1], pilot, max(3, n // 5))
        values, G = G.evaluate(trial.u)
        calibration = _calibration_after(trial.prediction, values)
        classifier, n = classifier._replace(calibration=calibration), n - len(values)
    pilot = explore(keys[2], classifier, correction, PILOT_REPLICATES)
    found = sampling.augmented(keys[4], classifier, pilot, n, target_cov)
    points = sampling.draw(keys[3], classifier, found, sampler, n)
    runs, G = G.observe(points.u)
    sample = sampling.Sample(runs, points.prediction, np.ones(n, bool))
    estimate = sampling.estimate(found, sample)
    G.report(pf=estimate.pf)
    figures = sampling.verdict(found, estimate, target_cov, estimate.any_failed, {})
    failures = failures_of(classifier, G.limit_state.shown_components, found, sample)
    return figures | {"failures": failures, "tally": G.tally}


@compiled
def _trial_points(key: jax.Array, pilot: Integrals, n: int) -> Classified:
    """Points on which to try a surrogate of unknown worth: on its margin, and all around it."""
    margin_key, around_key = split(key)
    around = Reservoir(pilot.last, jnp.zeros(len(pilot.last.u)))
    on_margin = (jnp.arange(n) % 2 == 0) & (pilot.probabilities.unsure > 0)
    return select(
        on_margin,
        sampling.seeds(margin_key, pilot.margin, n),
        sampling.seeds(around_key, around, n),
    )


@compiled
def _calibration_after(prediction: Prediction, values: jax.Array) -> Calibration:
    """Scale the deviations to the trial's errors; add a slack for errors of another order."""
    finite = jnp.isfinite(values)
    errors = jnp.where(finite, values - prediction.mean, 0.0)
    count = jnp.maximum(finite.sum(), 1)
    surprise = jnp.sqrt(jnp.sum((errors / prediction.deviation) ** 2) / count)
    most = 3.0
    slack = jnp.where(surprise > most, jnp.sqrt(jnp.sum(errors**2) / count), 0.0)
    return Calibration(jnp.clip(surprise, 1.0, most), slack)
