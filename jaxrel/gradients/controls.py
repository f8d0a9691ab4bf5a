"""Control variates for the pathwise estimator.

The derivative of log pf under a shift of one normal coordinate can be had twice from the same
points: by the score, as the coordinate's mean, and pathwise. The difference is 0 on average. It
holds most of the noise of a derivative in a deviation or a correlation, which follows that mean.
"""

import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve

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

    # The axes are now: pair of batches; even or odd; control or parameter.
    controls, residuals = (rows.reshape(batches // 2, 2, -1) for rows in (controls, residuals))
    gram = jnp.einsum("bhc,bhd->hcd", controls, controls)
    dim = gram.shape[1]
    gram += _RIDGE * jnp.sum(controls**2) / (2 * dim) * jnp.eye(dim)
    fits = cho_solve(cho_factor(gram), jnp.einsum("bhc,bhp->hcp", controls, residuals))
    fitted = jnp.einsum("bhc,hcp->bhp", controls, fits[::-1])
    return sums._replace(totals=sums.totals - fitted.reshape(sums.totals.shape))
