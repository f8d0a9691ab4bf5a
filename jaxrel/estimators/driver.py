"""What happens around every method: lower the problem, vet the result, report, attach gradients."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.errors import ConvergenceWarning, warn
from jaxrel.gradients.rule import GRADIENTS, attach_gradient
from jaxrel.inputs import Inputs
from jaxrel.model.limit_state import LimitState, Points, lower
from jaxrel.model.problem import Problem
from jaxrel.result import FailureSample, Outcome, Result, Tally
from jaxrel.status import Status

R = TypeVar("R", bound=Result)

_UNTRUSTED_SHARE = 0.01


def analyse(method: Callable[[LimitState], R], problem: Problem, gradient: str) -> R:
    """Run a sampling method. It sees no derivatives: they come from its failure sample."""
    options.choice("gradient", gradient, GRADIENTS)
    limit_state = lower(problem)
    frozen = freeze(limit_state)
    result = vet(method(frozen), frozen)
    report(result, frozen)
    return attach_gradient(result, limit_state, gradient)


def freeze(limit_state: LimitState) -> LimitState:
    """The limit state with no derivatives; under an eager ``grad`` its values are concrete."""
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if options.is_traced(leaf) else leaf, limit_state
    )


def vet(result: R, limit_state: LimitState) -> R:
    """Overrule a method's status, and void its estimate, where the model or inputs are at fault."""
    inputs, limits = limit_state.inputs, limit_state.inputs.trusted_range
    limited = options.is_traced(limits) or np.isfinite(limits).any()
    failures = result.failures if limited else None
    code, log_pf, cov = _vet(
        result.code, result.log_pf, result.cov, result.tally, inputs, limits, failures
    )
    return result._replace(code=code, log_pf=log_pf, cov=cov)


@jax.jit
def _vet(
    code: jax.Array,
    log_pf: jax.Array,
    cov: jax.Array,
    tally: Tally,
    inputs: Inputs,
    limits: jax.Array,
    failures: FailureSample | None,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    if failures is not None:
        beyond = inputs.beyond_trusted_range(failures.u, limits)
        untrusted = jnp.sum(failures.weights * beyond) > _UNTRUSTED_SHARE
        code = jnp.where(untrusted, Status.BEYOND_TRUSTED_RANGE.value, code)
    invalid = jnp.isnan(inputs.basic_from_normal(jnp.zeros(inputs.dim))).any()
    code = jnp.where(tally.halted, Status.MODEL_ERROR.value, code)
    code = jnp.where(invalid, Status.INVALID_INPUTS.value, code)
    void = tally.halted | invalid
    return code, jnp.where(void, jnp.nan, jnp.minimum(log_pf, 0.0)), jnp.where(void, jnp.nan, cov)


def report(outcome: Outcome, limit_state: LimitState) -> None:
    """Outside ``jit`` and ``vmap``, raise on a model error and warn of any other trouble."""
    if options.is_traced(outcome.code):
        return
    limit_state.model.release()
    limit_state.raise_if_halted(outcome.tally)
    if outcome.status != Status.CONVERGED:
        warn(f"{outcome.method}: {outcome.message}", ConvergenceWarning)


def failure_sample(
    inputs: Inputs, points: Points, weights: jax.Array, group: jax.Array
) -> FailureSample:
    """A failure sample from points and weights of any scale, which are 0 where a point is safe."""
    total = weights.sum()
    weights = weights / jnp.where(total == 0, 1.0, total)
    return FailureSample(points.u, inputs.from_normal(points.u), weights, points.components, group)
