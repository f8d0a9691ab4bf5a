"""The likelihood of one family, its maximum, and the test of what it gives."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from scipy.special import log_ndtr, ndtri

from jaxrel.inputs.fitting.families import Model
from jaxrel.inputs.marginals.base import Marginal
from jaxrel.inputs.normal_tails import log_cdf
from jaxrel.runtime.compiling import compiled, compiled_quickly

# The null distribution of A² is found on this many cells of equal probability, to about 1%.
_CELLS = 200
# Of the mean log likelihood's slope: the parameters are then right to about as many digits.
_LEVEL = 1e-7


class Sample(NamedTuple):
    """Values with their weights, which are 0 where they only fill an array of a usual size."""

    exact: tuple[Any, Any]
    censored: tuple[Any, Any] | None
    """The sign of a weight says on which side the true value lies."""

    @classmethod
    def of(cls, values: np.ndarray, sides: np.ndarray) -> "Sample":
        def filled(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            size = max(1024, 2 ** (int(rows.sum()) - 1).bit_length())
            return np.resize(values[rows], size), np.pad(weights[rows], (0, size - rows.sum()))

        censored = filled(sides != 0, 1.0 * sides) if sides.any() else None
        return cls(filled(sides == 0, np.ones(len(values))), censored)


def log_likelihood(free: jax.Array, model: Model, sample: Sample) -> jax.Array:
    """It is −inf or NaN where a value lies outside the support."""
    law, (values, weights) = model.at(free)._law(), sample.exact
    total = weights @ law.log_prob(values)
    if sample.censored is None:
        return total
    limits, sides = sample.censored
    return total + abs(sides) @ log_cdf(-jnp.where(sides < 0, -1, 1) * law.to_normal(limits))


@compiled
def _step(free: Any, model: Model, sample: Sample) -> tuple:
    return *jax.value_and_grad(log_likelihood)(free, model, sample), model.parameters(free)


class Maximum(NamedTuple):
    """A family's best member."""

    model: Model
    free: np.ndarray
    log_likelihood: float
    covariance: np.ndarray
    parameters: dict[str, float]
    aicc: float
    """Akaike's criterion, corrected for a small sample."""

    def marginal(self) -> Marginal:
        """That member."""
        return self.model.marginal(self.parameters)


def maximise(model: Model, sample: Sample, n: int) -> Maximum | None:
    """By Newton's method in a trust region; None if the likelihood has no level maximum."""

    def loss(free: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = (np.asarray(part) / -n for part in _step(free, model, sample)[:2])
        return (value, slope) if np.isfinite(value + slope.sum()) else (np.inf, 0 * free)  # type: ignore[return-value]

    def curvature(free: np.ndarray) -> np.ndarray:
        rows = scipy.optimize.approx_fprime(free, lambda at: loss(at)[1], 1e-6)
        return np.atleast_2d(rows + rows.T) / 2

    # A far outlier can make the first guess overflow, which a wider law does not.
    starts = (np.array([0.0, widening, 0.0])[: model.form.size] for widening in (0.0, 2.0, 5.0))
    start = next((free for free in starts if loss(free)[0] < 1e3), np.zeros(model.form.size))
    with np.errstate(all="ignore"):
        own = {"jac": True, "hess": curvature, "options": {"gtol": _LEVEL, "maxiter": 200}}
        found = scipy.optimize.minimize(loss, start, method="trust-ncg", **own)
    if not (np.isfinite(found.fun) and np.abs(found.jac).max() < 1e3 * _LEVEL):
        return None
    parameters = {name: float(v) for name, v in _step(found.x, model, sample)[2].items()}
    covariance = np.linalg.pinv(n * curvature(found.x), hermitian=True)
    highest, k = -n * float(found.fun), model.form.size
    aicc = 2 * k * n / (n - k - 1) - 2 * highest
    return Maximum(model, found.x, highest, covariance, parameters, aicc)


def quantiles(best: Maximum, u: np.ndarray) -> np.ndarray:
    """Those of the best member, at these normal scores."""
    return np.asarray(_from_normal(best.free, best.model, u))


@compiled_quickly
def _from_normal(free: np.ndarray, model: Model, u: np.ndarray) -> jax.Array:
    return model.at(free)._law().from_normal(u)


def anderson_darling(best: Maximum, values: np.ndarray, sample: Sample) -> tuple[float, float]:
    """A², and the chance of a larger one if the family is right and its parameters are fitted.

    A² then tends to Σ λ χ², with the eigenvalues λ of the weighted empirical process once the
    scores are taken out (Stephens, "Asymptotic results for goodness-of-fit statistics with unknown
    parameters").
    """
    n, levels = len(values), np.arange(1, _CELLS) / _CELLS
    middles = quantiles(best, ndtri((np.arange(_CELLS) + 0.5) / _CELLS))
    scores, slopes = map(np.asarray, _scores(best.free, best.model, sample.exact[0], middles))
    u = np.sort(scores[:n])
    statistic = -n - (2 * np.arange(n) + 1) @ (log_ndtr(u) + log_ndtr(-u[::-1])) / n
    fitted = np.linalg.qr(np.column_stack([np.ones(_CELLS), slopes]))[0]
    process = np.cumsum(np.eye(_CELLS) - fitted @ fitted.T, axis=0)[:-1]
    process /= _CELLS * np.sqrt(levels * (1 - levels))[:, None]
    return float(statistic), _exceedance(np.linalg.eigvalsh(process @ process.T), statistic)


@compiled_quickly
def _scores(free: Any, model: Model, values: jax.Array, x: np.ndarray) -> tuple:
    """The values' normal scores, and the slopes of the log density at x."""
    slopes = jax.jacfwd(lambda free: model.at(free)._law().log_prob(x))(free)
    return model.at(free)._law().to_normal(values), slopes


def _exceedance(weights: np.ndarray, limit: float) -> float:
    """P(Σ weights · χ²₁ > limit), by Barndorff-Nielsen's saddlepoint form, to about 2%."""
    pole = 0.5 / weights.max()
    if not limit < 1e3:
        return 0.0
    t = scipy.optimize.brentq(
        lambda t: np.sum(weights / (1 - 2 * t * weights)) - limit, -1e9, pole * (1 - 1e-9)
    )
    t = math.copysign(max(abs(t), 1e-3 * pole), t)  # The formula is 0/0 at the mean.
    ratios = weights / (1 - 2 * t * weights)
    root = math.copysign(math.sqrt(2 * t * ratios.sum() + np.log1p(-2 * t * weights).sum()), t)
    return math.exp(log_ndtr(-root - math.log(t * math.sqrt(2 * ratios @ ratios) / root) / root))
