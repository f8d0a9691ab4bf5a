"""The score estimator: ∂ log pf = E[∂ log f(X) | failure]. It makes no call of g.

Dubourg and Sudret, "Meta-model-based importance sampling for reliability sensitivity analysis".
"""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxrel.gradients.parameters import Parameters
from jaxrel.gradients.terms import Batches, Terms, derivatives_at, total
from jaxrel.inputs import Inputs
from jaxrel.model.limit_state import LimitState
from jaxrel.result import FailureSample
from jaxrel.runtime.compiling import compiled

# Small blocks stay in the processor's cache, and those that hold no failure are skipped.
_BLOCK_ELEMENTS = 2**16


def score_batches(parameters: Parameters, failures: FailureSample, batches: int) -> Batches:
    """The gradient of log pf in parameters that all belong to the inputs."""
    # Without g, every formula shares the program.
    of_inputs = Parameters(parameters.moving.inputs, parameters.fixed.inputs)
    return _score(of_inputs, failures, batches)


def seen_by_score(limit_state: LimitState) -> LimitState:
    """A tree of bools like the limit state: the leaves whose whole derivative the score gives."""
    nothing = jax.tree.map(lambda _: False, limit_state)
    seen = jax.tree.map(operator.not_, limit_state.inputs.needs_pathwise())
    return dataclasses.replace(nothing, inputs=seen)


def likelihood_ratio(inputs: Inputs, failures: FailureSample) -> Callable[[Inputs], jax.Array]:
    """The function that gives log(pf of other inputs / pf of these), by weighting the failures."""
    weights = failures.weights
    rows = _rows(inputs, jnp.where(weights[:, None] == 0, failures.u[weights.argmax()], failures.u))
    log_densities = jax.vmap(_log_density, (None, 0))
    here = log_densities(inputs, rows)
    return lambda other: jnp.log(weights @ jnp.exp(log_densities(other, rows) - here))


@compiled
def _score(inputs: Parameters, failures: FailureSample, batches: int) -> Batches:
    def log_density(moving: Any, row: jax.Array) -> jax.Array:
        return _log_density(eqx.combine(moving, inputs.fixed), row)

    def scores(rows: jax.Array) -> jax.Array:
        return derivatives_at(rows, log_density, inputs, jax.grad)

    z = _rows(eqx.combine(*inputs), failures.u)
    terms = Terms(z, failures.weights, failures.weights, failures.group, sound=True)
    return total(terms, scores, max(1, _BLOCK_ELEMENTS // z.shape[1]), batches)[0]


def _rows(inputs: Inputs, u: jax.Array) -> jax.Array:
    """The physical points. On a step, the value does not tell its normal score, which is added."""
    z = inputs.basic_from_normal(u)
    return jnp.hstack([z, u]) if inputs.steps else z


def _log_density(inputs: Inputs, row: jax.Array) -> jax.Array:
    if inputs.steps or inputs._is_singular:
        return inputs._basic_log_prob(*row.reshape(-1, inputs.dim))
    return inputs.basic_log_prob(row)
