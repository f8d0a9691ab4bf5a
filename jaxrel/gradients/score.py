"""The score estimator: ∂ log pf = E[∂ log f(X) | failure]. It makes no call of g.

Dubourg and Sudret, "Meta-model-based importance sampling for reliability sensitivity analysis".
"""

import jax
import jax.numpy as jnp

from jaxrel.gradients.terms import Terms
from jaxrel.model.limit_state import LimitState
from jaxrel.result import FailureSample

_BLOCK_ELEMENTS = 2**16


def score_terms(limit_state: LimitState, failures: FailureSample) -> Terms:
    """A term for each point of the sample, whose physical value is held fixed."""
    return Terms(
        integrand=lambda limit_state, z: limit_state.inputs.basic_log_prob(z),
        jacobian=jax.grad,
        block=max(1, _BLOCK_ELEMENTS // limit_state.dim),
        points=limit_state.inputs.basic_from_normal(failures.u),
        coefficients=failures.weights,
        weights=failures.weights,
        group=failures.group,
        sound=jnp.array(True),
    )
