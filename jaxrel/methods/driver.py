"""What happens around every method: lower the problem, vet the result, report, attach gradients."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.errors import ConvergenceWarning, warn
from jaxrel.gradients.attachment import freeze
from jaxrel.gradients.plan import GRADIENTS
from jaxrel.gradients.rule import attach_gradient
from jaxrel.model.limit_state import LimitState, lower
from jaxrel.model.problem import Problem
from jaxrel.result import FailureSample, Outcome, Result, Tally
from jaxrel.runtime.compiling import compiled
from jaxrel.status import Status

R = TypeVar("R", bound=Result)

_UNTRUSTED_SHARE = 0.01


def analyse(
    method: Callable[[LimitState], R],
    problem: Problem,
    gradient: str,
    max_calls: int | None,
    slopes: bool = True,
) -> R:
    """Run a sampling method. It sees no derivatives: they come from its failure sample.

    ``max_calls`` bounds the method and a derivative together. ``slopes`` says whether the method
    may differentiate G in u.
    """
    options.choice("gradient", gradient, GRADIENTS)
    limit_state = lower(problem, slopes)
    frozen = freeze(limit_state)
    result = method(frozen)
    result = vet(result, frozen, result.failures)
    report(result, frozen)
    if result.failures is not None:
        # A field of many points would take gigabytes, so the inputs stand in for its values.
        inputs, u = frozen.inputs, result.failures.u
        x = inputs if inputs.fields else inputs.assemble(inputs.basic_from_normal(u))
        result = result._replace(failures=result.failures._replace(x=x))
    budget = None if max_calls is None else options.count("max_calls", max_calls)
    return attach_gradient(result, limit_state, gradient, budget, warns=True)


def vet(result: R, limit_state: LimitState, failures: FailureSample | None) -> R:
    """Overrule a method's status, and void its estimate, where the model or inputs are at fault."""
    inputs, limits = limit_state.inputs, limit_state.inputs.trusted_range
    limited = options.is_traced(limits) or np.isfinite(limits).any()
    untrusted: Any = np.False_
    if limited and failures is not None:
        beyond = inputs.beyond_trusted_range(failures.u, limits)
        untrusted = jnp.sum(failures.weights * beyond) > _UNTRUSTED_SHARE
    median = inputs.basic_from_normal(np.zeros(inputs.dim))
    if inputs.steps:
        result = result._replace(steps=inputs.steps)
        if hasattr(result, "modes"):
            # Design points miss a step, and only an estimate that also samples means anything.
            log_pf = result.log_pf * (jnp.nan if result.failures is None else 1.0)
            code = jnp.full_like(result.code, Status.STEP_IN_INPUTS.value)
            result = result._replace(code=code, log_pf=log_pf)
    code, log_pf, cov, tally = _vet(
        result.code, result.log_pf, result.cov, result.tally, median, untrusted
    )
    return result._replace(code=code, log_pf=log_pf, cov=cov, tally=tally)


@compiled
def _vet(
    code: jax.Array, log_pf: Any, cov: Any, tally: Tally, median: jax.Array, untrusted: Any
) -> tuple[jax.Array, jax.Array, jax.Array, Tally]:
    invalid = jnp.isnan(median).any()
    code = jnp.where(untrusted, Status.BEYOND_TRUSTED_RANGE.value, code)
    code = jnp.where(tally.halted, Status.MODEL_ERROR.value, code)
    code = jnp.where(invalid, Status.INVALID_INPUTS.value, code)
    void = tally.halted | invalid
    log_pf = jnp.where(void, jnp.nan, jnp.minimum(log_pf, 0.0))
    return code, log_pf, jnp.where(void, jnp.nan, cov), tally


def report(outcome: Outcome, limit_state: LimitState) -> None:
    """Outside ``jit`` and ``vmap``, raise on a model error and warn of any other trouble."""
    if options.is_traced(outcome.code):
        return
    limit_state.model.release()
    limit_state.raise_if_halted(outcome.tally)
    if outcome.status != Status.CONVERGED:
        warn(f"{outcome.method}: {outcome.message}", ConvergenceWarning)
