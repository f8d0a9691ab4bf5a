"""The weighted failure sample that a surrogate gives, alone or with its correction."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxrel.active.classification import Classifier
from jaxrel.active.correction_sample import Sample
from jaxrel.active.integration import Integrals
from jaxrel.inputs import normal_tails
from jaxrel.model.limit_state import Points
from jaxrel.result import FailureSample, failure_sample
from jaxrel.runtime.compiling import compiled_quickly
from jaxrel.surrogates.base import Prediction


def failures_of(
    classifier: Classifier, width: int, found: Integrals, sample: Sample | None = None
) -> FailureSample:
    """Where the mean fails; or the estimator's signed terms, in which each run takes away π.

    ``width`` is the number of a system's components, or 0.
    """
    places = [found.failure.particles[0].u] + ([sample.runs.u] if sample else [])
    predicted = [classifier.surrogate._components(classifier.inputs, u, width) for u in places]
    # The inputs stand in for the physical points, which are computed when they are read.
    return _failures(found, sample, predicted, width)._replace(x=classifier.inputs)


@compiled_quickly
def _failures(found: Integrals, sample: Sample | None, predicted: Any, width: int) -> FailureSample:
    def points(u: jax.Array, at: Prediction, columns: Any) -> Points:
        unknown = jnp.full((len(u), width), jnp.nan)
        return Points(u, at.mean, jnp.column_stack(columns) if columns else unknown)

    ((u, prediction), replicate), weights = found.failure.particles, found.failure.weights
    weights /= jnp.maximum(weights.sum(), 1.0)
    # The rows of one pass of splitting share ancestors, but those of a mixture are independent.
    group = jnp.where(found.by_splitting, replicate % len(u), jnp.arange(len(u)))
    if sample is None:
        weights *= (prediction.z <= 0) / normal_tails.tail(prediction.z.clip(max=0.0))
        return failure_sample(points(u, prediction, predicted[0]), weights, group)
    (runs, at_runs, used), masses = sample, found.probabilities
    c, own = found.density.correction.control, len(u) + jnp.arange(len(used))
    share = (
        jnp.where(used, jnp.exp(-found.density(at_runs)), 0.0) * masses.instrumental / used.sum()
    )
    terms = [
        (points(u, prediction, predicted[0]), c * weights * masses.augmented, group),
        (points(runs.u, at_runs, predicted[1]), -c * share * normal_tails.tail(at_runs.z), own),
        (runs, share * (runs.value <= 0), own),
    ]
    return failure_sample(*jax.tree.map(lambda *parts: jnp.concatenate(parts), *terms))
