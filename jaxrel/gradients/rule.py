"""The rule that gives a sampled ``log_pf`` its derivative. It costs nothing until one is asked."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.gradients.attachment import NoDerivativeError, Perturbation, attach, require
from jaxrel.gradients.choice import Chosen, best_gradient
from jaxrel.gradients.noise import warn_of_noise
from jaxrel.gradients.parameters import Parameters, along
from jaxrel.gradients.plan import Budget, make_plan
from jaxrel.gradients.score import likelihood_ratio, seen_by_score
from jaxrel.gradients.terms import batches_for
from jaxrel.model.limit_state import LimitState
from jaxrel.model.systems import relative_sizes
from jaxrel.result import Result
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.loops import peek

R = TypeVar("R", bound=Result)

_COMPLAINTS = {
    "score": (
        "the score is not finite at some failure point, as happens on the edge of a support: "
        "pass gradient='auto'"
    ),
    "pathwise": (
        "the pathwise derivative needs a g that crosses 0 continuously, with the slope that JAX "
        "gives it, and this one jumps, is flat, turns NaN or has another slope there: pass "
        "gradient='auto'"
    ),
    "auto": (
        "JAX's derivative of g will not do, as g jumps, is flat or has another slope, and the "
        "failures that a step in the parameter removes are too few or out of proportion to it: "
        "take differences of pf with one key"
    ),
}
_STARVED = (
    "this derivative needs more evaluations of g than max_calls leaves: raise max_calls. The "
    "score needs none, but it sees only parameters of marginals and copulas that move no support"
)


def attach_gradient(
    result: R,
    limit_state: LimitState,
    gradient: str,
    max_calls: int | None = None,
    warns: bool = False,
) -> R:
    """Make ``result`` a function of the numbers in ``limit_state``.

    A derivative's calls are added to the result's, and ``max_calls`` bounds the two together.
    """
    # Only its form is read, for the rule may close over no traced value.
    given = jax.tree.map(lambda _: False, limit_state)

    def rule(result: R, perturbation: Perturbation) -> dict[str, Any]:
        if hasattr(result, "log_pf_tangent"):  # An approximation has a rule of its own.
            return {"log_pf": result.log_pf_tangent(perturbation)}
        parameters = Parameters.of(perturbation.limit_state, perturbation.moves)
        budget = Budget(max_calls, spent=peek(result.tally.calls) + peek(perturbation.calls))
        batches = batches_for(parameters.size)
        chosen = sampled_gradient(result, parameters, gradient, budget, batches)
        value, error = chosen.gradient.value, chosen.gradient.error
        if not options.is_traced(error):
            require(np.isfinite(error).all(), complaint(chosen, gradient))
            if warns:
                warn_of_noise(parameters.spread(value), parameters.spread(error), given)
        tangent = along(value, jax.tree.leaves(perturbation.tangent))
        return {"log_pf": tangent, "cost": (chosen.calls, chosen.gradient_calls)}

    return attach(result, limit_state, rule, _reweighted)


def sampled_gradient(
    result: Result, parameters: Parameters, method: str, budget: Budget, batches: int
) -> Chosen:
    """The gradient of log pf, by the estimators that ``method`` allows; NaN where they fail."""
    if result.failures is None:
        raise NoDerivativeError(f"{result.method} kept no failure sample to take a derivative from")
    if 1 < result.failures.components.shape[1] == parameters.limit_state.shown_components:
        # Between components in unlike units, G would seem to jump where it crosses 0.
        sizes = relative_sizes(result.failures.components, result.failures.weights != 0)
        parameters = parameters._replace(fixed=dataclasses.replace(parameters.fixed, sizes=sizes))
    failures = result.failures._replace(x=None, components=None)  # type: ignore[arg-type]
    log_pf, saw_failure = _if_seen(result.log_pf, failures.weights)
    require(
        saw_failure, "pf has no derivative, for no failure was seen: raise n, or use sis or subset"
    )
    plan = make_plan(parameters, failures, method, budget, batches)
    return best_gradient(parameters, failures, log_pf, result.cov, plan)


def complaint(chosen: Chosen, method: str) -> str:
    """Why a parameter got no derivative."""
    return _STARVED if chosen.starved else _COMPLAINTS[method]


@compiled
def _if_seen(log_pf: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """log pf, which is NaN unless a failure was seen; and whether one was."""
    seen = jnp.isfinite(log_pf) & weights.any()
    return jnp.where(seen, log_pf, jnp.nan), seen


def _reweighted(result: Result, moving: Any, fixed: Any) -> Callable[[Any], dict[str, Any]]:
    """The gradient of log pf near these parameters, from the same failures."""
    limit_state = eqx.combine(moving, fixed)
    if not Parameters(moving, fixed).within(seen_by_score(limit_state)).all():
        raise NoDerivativeError(
            "a sampled pf has second derivatives only in the parameters of marginals and copulas "
            "that move no support: for others use form, or differences of gradients with one key"
        )
    ratio = likelihood_ratio(limit_state.inputs, result.failures)  # type: ignore[arg-type]
    gradient = jax.grad(lambda moving: ratio(eqx.combine(moving, fixed).inputs))
    return lambda moving: {"log_pf": gradient(moving)}
