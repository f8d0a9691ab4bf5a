"""The rule that gives a sampled ``log_pf`` its derivative. It costs nothing until one is asked."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxrel.gradients.attachment import NoDerivativeError, Perturbation, attach, contract, require
from jaxrel.gradients.pathwise import pathwise_gradient
from jaxrel.gradients.score import likelihood_ratio, score_gradient
from jaxrel.model.limit_state import LimitState
from jaxrel.result import Result
from jaxrel.runtime.compiling import compiled

R = TypeVar("R", bound=Result)

GRADIENTS = ("auto", "score", "pathwise")

_ESTIMATORS = {"score": score_gradient, "pathwise": pathwise_gradient}
_COMPLAINTS = {
    "score": (
        "the score is not finite at some failure point, as happens on the edge of a support: "
        "pass gradient='pathwise'"
    ),
    "pathwise": (
        "the pathwise derivative needs a g that crosses 0 continuously and with a slope, and this "
        "one jumps, is flat or turns NaN there. Only the parameters that the score sees can be "
        "differentiated: those of the marginals and copulas that move no support"
    ),
}


def attach_gradient(result: R, limit_state: LimitState, gradient: str) -> R:
    """Make ``result`` a function of the numbers in ``limit_state``."""

    def rule(result: R, perturbation: Perturbation) -> dict[str, jax.Array]:
        return {"log_pf": log_pf_tangent(result, perturbation, gradient)}

    return attach(result, limit_state, rule, _reweighted)


def _reweighted(result: Result, moving: Any, fixed: Any) -> Callable[[Any], dict[str, Any]]:
    """The gradient of log pf near these parameters, from the same failures."""
    limit_state = eqx.combine(moving, fixed)
    if "pathwise" in _assign(Perturbation(limit_state, moving), "auto"):
        raise NoDerivativeError(
            "a sampled pf has second derivatives only in the parameters of marginals and copulas "
            "that move no support: for others use form, or differences of gradients with one key"
        )
    ratio = likelihood_ratio(limit_state.inputs, result.failures)  # type: ignore[arg-type]
    gradient = jax.grad(lambda moving: ratio(eqx.combine(moving, fixed).inputs))
    return lambda moving: {"log_pf": gradient(moving)}


def log_pf_tangent(
    result: Result, perturbation: Perturbation, gradient: str, batches: int = 0
) -> jax.Array:
    """The tangent of log pf; with ``batches``, those of the rows of `terms.total`."""
    if hasattr(result, "log_pf_tangent"):  # An approximation has a rule of its own.
        return result.log_pf_tangent(perturbation)
    if result.failures is None:
        raise NoDerivativeError(f"{result.method} kept no failure sample to take a derivative from")
    failures, parts = result.failures._replace(x=None), []
    factor = require(
        _saw_failure(result.log_pf, failures.weights),
        "pf has no derivative, for no failure was seen: raise n, or use sis or subset",
    )
    for name, leaves in _assign(perturbation, gradient).items():
        moving, fixed = eqx.partition(perturbation.limit_state, leaves)
        slopes, sound = _ESTIMATORS[name](moving, fixed, failures, batches)
        require(sound, _COMPLAINTS[name])
        parts.append(slopes)
    return contract(eqx.combine(*parts), perturbation.tangent, factor)


@compiled
def _saw_failure(log_pf: jax.Array, weights: jax.Array) -> jax.Array:
    return jnp.isfinite(log_pf) & weights.any()


def _assign(perturbation: Perturbation, gradient: str) -> dict[str, Any]:
    """For each estimator that is needed, the leaves that it is to differentiate."""
    moves = perturbation.moves
    if gradient == "pathwise":
        return {"pathwise": moves}
    limit_state = perturbation.limit_state
    everything = jax.tree.map(lambda _: True, limit_state)
    unseen = dataclasses.replace(everything, inputs=limit_state.inputs.needs_pathwise())
    parts = {
        "score": jax.tree.map(lambda move, miss: move and not miss, moves, unseen),
        "pathwise": jax.tree.map(lambda move, miss: move and bool(miss), moves, unseen),
    }
    parts = {name: leaves for name, leaves in parts.items() if any(jax.tree.leaves(leaves))}
    if gradient == "score" and "pathwise" in parts:
        what = "a parameter of g"
        if not any(jax.tree.leaves(moves.model)):
            what = "a constant, a random field or a parameter that moves a support"
        raise NoDerivativeError(f"gradient='score' cannot see {what}: use 'auto' or 'pathwise'")
    return parts
