"""An estimate of the gradient of log pf together with its error."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrel.gradients.autodiff import unit
from jaxrel.gradients.terms import Batches
from jaxrel.runtime.compiling import compiled
from jaxrel.sampling.draws import normal
from jaxrel.sampling.population import rough_index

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
        beta = jnp.maximum(rough_index(log_pf), _LEAST_INDEX)
        share = jnp.minimum(jnp.fmax(cov**2, 1 / most_points), 1.0)
        return Resolution(log_pf, beta, share)


class Gradient(NamedTuple):
    """∂ log pf / ∂θ. Where there is no estimate, it is NaN and its error infinite."""

    value: jax.Array
    error: jax.Array
    covariance: jax.Array
    """With log pf."""
    residuals: jax.Array
    """A row for each batch; their squares add up to the part of the variance that is scatter."""

    @classmethod
    def of(
        cls, batches: Batches, resolution: Resolution, speed: jax.Array, bias: ArrayLike = 0.0
    ) -> "Gradient":
        """From the batches' sums. A ``bias`` counts as an error.

        ``speed`` is how far a unit of each parameter moves the limit state, in standard deviations.
        If few points feel the parameter, a mode that the sample missed is taken to move as fast.
        """
        totals, weights = batches
        value, size = totals.sum(axis=0), _size(totals)
        residuals = _scatter(totals - jnp.outer(weights, value))
        squares = (residuals / size) ** 2
        # The largest is counted twice, as the scatter of skewed terms is mostly too small.
        scatter = size * jnp.sqrt(squares.sum(axis=0) + squares.max(axis=0))
        missed_mode = resolution.share * resolution.beta * speed
        allowance = jnp.hypot(bias, jnp.where(is_well_sampled(batches), 0.0, missed_mode))
        gradient = cls(
            value, jnp.hypot(scatter, allowance), _scatter(weights) @ residuals, residuals
        )
        return gradient.where(jnp.isfinite(resolution.log_pf) & jnp.isfinite(gradient.error))

    @classmethod
    def unknown(cls, parameters: int, batches: int) -> "Gradient":
        """No estimate."""
        nan = np.full(parameters, np.nan, jnp.result_type(float))
        parts = nan, np.full_like(nan, np.inf), nan, np.tile(nan, (batches, 1))
        return cls(*jax.device_put(parts))

    def where(self, sound: ArrayLike) -> "Gradient":
        """With no estimate for the other parameters."""
        masked = Gradient(*(jnp.where(sound, part, jnp.nan) for part in self))
        return masked._replace(error=jnp.where(sound, self.error, jnp.inf))

    @compiled
    def is_precise(self, tolerance: ArrayLike, cov: jax.Array) -> jax.Array:
        """Whether the relative error is within the tolerance, or within that of pf itself."""
        return self.error < jnp.fmax(tolerance, cov) * jnp.abs(self.value)

    @compiled
    def or_better(self, other: "Gradient") -> "Gradient":
        """For each parameter, the estimate with the smaller error.

        The other also wins where it shows an effect that this one took for 0, as the error of a
        derivative that no point feels is only a guess.
        """
        shows = jnp.abs(other.value) > NOISE * jnp.maximum(other.error, self.error)
        better = (other.error < self.error) | (shows & (jnp.abs(self.value) < self.error))
        return jax.tree.map(lambda own, theirs: jnp.where(better, theirs, own), self, other)

    @compiled
    def less(self, other: "Gradient") -> "Gradient":
        """The difference from an estimate that was made from other draws."""
        difference = jax.tree.map(jnp.subtract, self, other)
        return difference._replace(error=jnp.hypot(self.error, other.error))

    @compiled
    def rows(self) -> jax.Array:
        """The value, the covariance, and rows whose squares add up to the whole variance.

        All are linear in θ, so the chain rule takes them to any other parameters alike. What is no
        scatter is put in directions that owe nothing to each other.
        """
        own = self.residuals.T / _size(self.error[None])[:, None]
        rest = jnp.sqrt(jnp.maximum(1 - jnp.sum(own**2, axis=1, keepdims=True), 0))
        widened = unit(own + rest * unit(normal(jax.random.key(0), own.shape)))
        return jnp.vstack([self.value, self.covariance, self.error * widened.T])


def is_well_sampled(batches: Batches) -> jax.Array:
    """For each parameter, whether enough batches feel it, or a good part of all that there are."""
    both = jnp.column_stack([batches.weights, batches.totals / _size(batches.totals)])
    effective = jnp.abs(both).sum(axis=0) ** 2 / jnp.sum(both**2, axis=0)
    return effective[1:] >= jnp.minimum(_FEWEST_EFFECTIVE, effective[0] / 4)


def variances(rows: jax.Array, cov: jax.Array) -> tuple[jax.Array, jax.Array]:
    """var(s) and, by the delta method, var(pf · s) / pf², from `Gradient.rows` of s."""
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


def _size(rows: jax.Array) -> jax.Array:
    """A unit for each column, in which its squares neither overflow nor vanish."""
    largest = jnp.abs(rows).max(axis=0)
    return jnp.where(largest > 0, largest, 1.0)
