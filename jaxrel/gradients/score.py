"""The score estimator: ∂ log pf = E[∂ log f(X) | failure]. It makes no call of g.

Dubourg and Sudret, "Meta-model-based importance sampling for reliability sensitivity analysis".
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxrel.gradients.terms import Gradient, Terms, total
from jaxrel.inputs import Inputs
from jaxrel.result import FailureSample
from jaxrel.runtime.compiling import compiled

# Small blocks stay in the processor's cache, and those that hold no failure are skipped.
_BLOCK_ELEMENTS = 2**16


def score_gradient(moving: Any, fixed: Any, failures: FailureSample, batches: int) -> Gradient:
    """The gradient of log pf in the leaves of a limit state's inputs that ``moving`` holds."""
    slopes, sound = _score(moving.inputs, fixed.inputs, failures, batches)
    return Gradient(dataclasses.replace(moving, inputs=slopes), sound)


def likelihood_ratio(inputs: Inputs, failures: FailureSample) -> Callable[[Inputs], jax.Array]:
    """The function that gives log(pf of other inputs / pf of these), by weighting the failures."""
    weights = failures.weights
    rows = _rows(inputs, jnp.where(weights[:, None] == 0, failures.u[weights.argmax()], failures.u))
    log_densities = jax.vmap(_log_density, (None, 0))
    here = log_densities(inputs, rows)
    return lambda other: jnp.log(weights @ jnp.exp(log_densities(other, rows) - here))


@compiled
def _score(moving: Any, fixed: Any, failures: FailureSample, batches: int) -> Gradient:
    def log_density(moving: Any, row: jax.Array) -> jax.Array:
        return _log_density(eqx.combine(moving, fixed), row)

    z = _rows(eqx.combine(moving, fixed), failures.u)
    terms = Terms(z, failures.weights, failures.weights, failures.group, sound=True)
    block = max(1, _BLOCK_ELEMENTS // z.shape[1])
    return total(terms, log_density, moving, jax.grad, block, batches)


def _rows(inputs: Inputs, u: jax.Array) -> jax.Array:
    """The physical points. On a step, the value does not tell its normal score, which is added."""
    z = inputs.basic_from_normal(u)
    return jnp.hstack([z, u]) if inputs.steps else z


def _log_density(inputs: Inputs, row: jax.Array) -> jax.Array:
    if inputs.steps or inputs._is_singular:
        return inputs._basic_log_prob(*row.reshape(-1, inputs.dim))
    return inputs.basic_log_prob(row)
