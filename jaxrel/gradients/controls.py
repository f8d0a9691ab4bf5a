"""Control variates for the pathwise estimator.

The derivative of log pf under a shift of one normal coordinate can be had twice from the same
points: by the score, as the coordinate's mean, and pathwise. The difference is 0 on average. It
holds most of the noise of a derivative in a deviation or a correlation, which follows that mean.
"""

import jax
import jax.numpy as jnp

from jaxrel.gradients.boundary import Boundary
from jaxrel.gradients.terms import Batches, by_batch
from jaxrel.result import FailureSample

BATCHES_A_CONTROL = 8
"""With fewer, the error of the fit is more than a third of the variance."""

# Of the controls' own sums of squares: it keeps the fit finite where two of them coincide.
_RIDGE = 1e-4


def controlled(sums: Batches, sample: FailureSample, ends: Boundary) -> Batches:
    """The sums less their regression on the controls.

    The even batches are corrected by a fit to the odd ones and the other way round, so a fit to
    noise adds no bias, and shows as error.
    """
    batches = len(sums.weights)
    by_score = by_batch(sample.weights[:, None] * sample.u, sample.group, batches)
    coefficients = ends.terms.coefficients[:, None]
    crossing = jnp.where(coefficients != 0, coefficients * ends.gradients, 0.0)
    controls = by_score - by_batch(crossing, ends.terms.group, batches)
    residuals = sums.totals - jnp.outer(sums.weights, sums.totals.sum(axis=0))

    def fit(half: slice) -> jax.Array:
        gram = controls[half].T @ controls[half]
        ridge = _RIDGE * jnp.trace(gram) / len(gram) * jnp.eye(len(gram))
        return jnp.linalg.solve(gram + ridge, controls[half].T @ residuals[half])

    is_even = jnp.arange(batches)[:, None] % 2 == 0
    even, odd = slice(0, None, 2), slice(1, None, 2)
    fitted = jnp.where(is_even, controls @ fit(odd), controls @ fit(even))
    return sums._replace(totals=sums.totals - fitted)
