"""An estimate of the gradient of log pf together with its error, which is linear in θ as it is."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrel.gradients.autodiff import length, unit
from jaxrel.gradients.terms import Batches
from jaxrel.result import reliability_index
from jaxrel.runtime.compiling import compiled
from jaxrel.sampling.draws import normal

NOISE = 4.0
"""Within this many standard errors of 0 a derivative is noise. Pure noise passes 1 in 16,000."""

# With fewer effective batches, a derivative's own scatter says little of what the sample missed.
_FEWEST_EFFECTIVE = 10
# The tail of a likelier event is no steeper than this one's, for the distances that matter here.
_LEAST_INDEX = 2.0


class Resolution(NamedTuple):
    """What a failure sample can show."""

    log_pf: jax.Array
    beta: jax.Array
    """About the rate at which the density falls behind the limit state."""
    share: jax.Array
    """Of pf: a failure mode of this size is worth one point, and is easily missed."""

    @staticmethod
    @compiled
    def of(log_pf: jax.Array, cov: jax.Array, most_points: int) -> "Resolution":
        """That of an estimate with this error, from which at most so many points are used."""
        beta = jnp.maximum(reliability_index(log_pf), _LEAST_INDEX)
        share = jnp.minimum(jnp.fmax(cov**2, 1 / most_points), 1.0)
        return Resolution(log_pf, beta, share)


class Gradient(NamedTuple):
    """∂ log pf / ∂θ in rows, which the chain rule takes to any other parameters alike.

    The first row is the estimate, the second its covariance with log pf, and the squares of the
    rest add up to its variance. A column is NaN where there is no estimate.
    """

    rows: jax.Array

    @classmethod
    def of(
        cls, batches: Batches, resolution: Resolution, speed: jax.Array, bias: Any = 0.0
    ) -> "Gradient":
        """From the batches' sums. A ``bias`` counts as an error.

        ``speed`` is how far a unit of each parameter moves the limit state, in standard deviations.
        If few points feel the parameter, a mode that the sample missed is taken to move as fast.
        """
        totals, weights = batches
        value = totals.sum(axis=0)
        residuals = _scatter(totals - jnp.outer(weights, value))
        covariance = _scatter(weights) @ residuals

        missed_mode = resolution.share * resolution.beta * speed
        # The largest batch is counted twice, as the scatter of skewed terms is mostly too small.
        allowances = [
            jnp.where(is_well_sampled(batches), 0.0, missed_mode),
            jnp.abs(residuals).max(axis=0),
            jnp.broadcast_to(bias, value.shape),
        ]
        allowance = length(jnp.stack(allowances, axis=-1))
        rows = jnp.vstack([value, covariance, _widened(residuals, allowance)])
        return cls(rows).where(jnp.isfinite(resolution.log_pf) & jnp.isfinite(rows).all(axis=0))

    @classmethod
    def unknown(cls, parameters: int, batches: int) -> "Gradient":
        """No estimate."""
        return cls(np.full((2 + batches, parameters), np.nan, jnp.result_type(float)))  # type: ignore[arg-type]

    @property
    def value(self) -> jax.Array:
        """The estimate."""
        return self.rows[0]

    @property
    def error(self) -> jax.Array:
        """Its standard error; infinite where there is no estimate."""
        return jnp.where(jnp.isfinite(self.rows).all(axis=0), length(self.rows[2:].T), jnp.inf)

    def where(self, sound: Any) -> "Gradient":
        """With no estimate for the other parameters."""
        return Gradient(jnp.where(sound, self.rows, jnp.nan))

    @compiled
    def figures(self) -> tuple[jax.Array, jax.Array]:
        """The estimate and its error."""
        return self.value, self.error

    @compiled
    def is_precise(self, tolerance: ArrayLike, cov: jax.Array) -> jax.Array:
        """Whether the relative error is within the tolerance, or within that of pf itself."""
        return self.error < jnp.fmax(tolerance, cov) * jnp.abs(self.value)

    @compiled
    def less(self, other: "Gradient") -> "Gradient":
        """The difference from an estimate that was made from other draws."""
        # In another order, the parts of the two errors that are no scatter cannot cancel.
        return Gradient(self.rows - jnp.vstack([other.rows[:2], other.rows[:1:-1]]))

    @compiled
    def or_better(self, other: "Gradient") -> "Gradient":
        """For each parameter, the estimate with the smaller error."""
        return Gradient(jnp.where(other.error < self.error, other.rows, self.rows))


def is_well_sampled(batches: Batches) -> jax.Array:
    """For each parameter, whether enough batches feel it, or a good part of all that there are."""
    fewest = jnp.minimum(_FEWEST_EFFECTIVE, _effective(batches.weights) / 4)
    return _effective(batches.totals.T) >= fewest


def variances(rows: jax.Array, cov: jax.Array) -> tuple[jax.Array, jax.Array]:
    """var(s) and, by the delta method, var(pf · s) / pf², from the rows of a `Gradient` s."""
    gradient, cross, own = rows[0], rows[1], jnp.sum(rows[2:] ** 2, axis=0)
    # cov is estimated apart from the residuals, so their covariance is held to what is possible.
    bound = jnp.sqrt(own) * cov
    return own, own + 2 * gradient * jnp.clip(cross, -bound, bound) + (gradient * cov) ** 2


def _scatter(batches: jax.Array) -> jax.Array:
    """Second differences, whose squares add up to the variance of the batches' sum.

    That holds for independent batches, and also for neighbouring strata, such as the rays of
    directional sampling, whose smooth trend is no error.
    """
    neighbours = jnp.roll(batches, 1, axis=0) + jnp.roll(batches, -1, axis=0)
    return (2 * batches - neighbours) / math.sqrt(6)


def _effective(terms: jax.Array) -> jax.Array:
    """How many equal terms those on the last axis are worth."""
    return jnp.abs(unit(terms)).sum(axis=-1) ** 2


def _widened(residuals: jax.Array, allowance: jax.Array) -> jax.Array:
    """Residuals with that much more error, in directions that owe nothing to each other."""
    own = residuals.T
    spread = unit(normal(jax.random.key(0), own.shape)) * allowance[:, None]
    wanted = jnp.hypot(length(own), allowance)
    return (unit(own + spread) * wanted[:, None]).T
