"""Weighted draws from the posterior of one family's parameters, by importance sampling."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp, softmax

from jaxrel.inputs.fitting.families import Model
from jaxrel.inputs.fitting.likelihood import Maximum, Sample, log_likelihood
from jaxrel.runtime.compiling import compiled

# A flat prior on a shape can leave the posterior improper. These cover the tails seen in practice:
# which of the free parameters is the shape, and its prior deviation.
_SHAPE_PRIORS = {"GEV": (2, 0.3), "GeneralizedPareto": (1, 0.3), "Student": (2, 1.5)}
# Unlikely parameters make the far tail, so the proposal is Student's law, and wider than the
# posterior by this factor.
_DEGREES, _WIDENING = 3, 1.5
# The first proposal is from the likelihood's curvature, and each other from the last draws.
_ROUNDS = 3
# No posterior reaches so far, in the free parameters, and some laws overflow there.
_FARTHEST = 12.0
# Of the likelihood, computed at once: 30 MB.
_TERMS = 2**22


class Posterior(NamedTuple):
    """Free parameters, one draw to a row, and weights that sum to 1."""

    model: Model
    free: np.ndarray
    log_weights: np.ndarray


def draw_posterior(key: jax.Array, best: Maximum, sample: Sample, draws: int) -> Posterior:
    """The prior is flat in the place and in the log of the spread."""
    shape, deviation = _SHAPE_PRIORS.get(best.model.name, (0, np.inf))
    prior_precision = np.zeros(len(best.free))
    prior_precision[shape] = deviation**-2
    # The likelihood may be level in a shape, which the prior then fixes alone.
    precision = np.linalg.pinv(best.covariance, hermitian=True)
    covariance = _positive(np.linalg.pinv(precision + np.diag(prior_precision), hermitian=True))
    mean = best.free - covariance @ (prior_precision * best.free)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    for _ in range(_ROUNDS):
        free, log_proposal = _student(rng, mean, covariance, draws)
        is_near = np.abs(free - best.free).max(axis=1) < _FARTHEST
        free[~is_near] = best.free
        log_prior = -(free**2) @ prior_precision / 2
        log_posterior = log_prior + np.asarray(_log_likelihoods(free, best.model, sample))
        is_possible = is_near & np.isfinite(log_posterior)
        log_weights = np.where(is_possible, log_posterior - log_proposal, -np.inf)
        free[~is_possible] = best.free
        weights = softmax(log_weights)
        # The last proposal counts as a few draws, in case one draw has all the weight.
        share = 1 / (1 + 5 * weights @ weights)
        mean = weights @ free
        covariance = (1 - share) * covariance + share * (weights * (free - mean).T) @ (free - mean)
    return Posterior(best.model, free, log_weights - logsumexp(log_weights))


def _positive(covariance: np.ndarray) -> np.ndarray:
    """A curvature by finite differences may have the wrong sign where it is next to 0."""
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.abs(variances).clip(1e-12, 1.0)) @ axes.T


def _student(
    rng: np.random.Generator, mean: np.ndarray, covariance: np.ndarray, draws: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the proposal, and their log density up to a constant."""
    t = rng.normal(size=(draws, len(mean))) / np.sqrt(rng.chisquare(_DEGREES, (draws, 1)))
    log_density = -(_DEGREES + len(mean)) / 2 * np.log1p(np.sum(t**2, axis=1))
    scale = _WIDENING * np.linalg.cholesky(_DEGREES * covariance)
    return mean + t @ scale.T, log_density


@compiled
def _log_likelihoods(free: np.ndarray, model: Model, sample: Sample) -> jax.Array:
    batch = max(1, _TERMS // len(sample.exact[0]))
    rows = jnp.asarray(free)
    return jax.lax.map(lambda own: log_likelihood(own, model, sample), rows, batch_size=batch)
