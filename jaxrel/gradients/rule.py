"""The rule that gives a sampled ``log_pf`` its derivative. It costs nothing until one is asked."""

import functools
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxrel.gradients.attachment import NoDerivativeError, Perturbation, attach, contract, require
from jaxrel.gradients.pathwise import pathwise_terms, thin
from jaxrel.gradients.score import score_terms
from jaxrel.gradients.terms import total, total_and_scatter
from jaxrel.model.limit_state import LimitState
from jaxrel.result import FailureSample, Result

R = TypeVar("R", bound=Result)

GRADIENTS = ("auto", "score", "pathwise")

_ESTIMATORS = {"score": score_terms, "pathwise": pathwise_terms}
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

    return attach(result, limit_state, rule)


def log_pf_tangent(
    result: Result, perturbation: Perturbation, gradient: str, scatter: bool = False
) -> jax.Array:
    """The tangent of log pf; with ``scatter``, those of the rows of `total_and_scatter`."""
    if result.failures is None:
        raise NoDerivativeError(f"{result.method} kept no failure sample to take a derivative from")
    factor = require(
        jnp.isfinite(result.log_pf) & result.failures.weights.any(),
        "pf has no derivative, for no failure was seen: raise n, or use sis or subset",
    )
    tangent: Any = None
    for name, leaves in _assign(perturbation, gradient).items():
        moving, fixed = eqx.partition(perturbation.limit_state, leaves)
        failures = result.failures._replace(x=None)
        if name == "pathwise":
            failures = thin(perturbation.limit_state, failures)
        slopes, sound = _slopes(moving, fixed, failures, name, scatter)
        part = contract(slopes, perturbation.tangent) * require(sound, _COMPLAINTS[name])
        tangent = part if tangent is None else tangent + part
    return factor * tangent


def needs_pathwise(limit_state: LimitState) -> Any:
    """A tree of bools like the limit state: True where the score misses the leaf's derivative."""
    everything = jax.tree.map(lambda _: True, limit_state)
    return eqx.tree_at(lambda tree: tree.inputs, everything, limit_state.inputs.needs_pathwise())


def _assign(perturbation: Perturbation, gradient: str) -> dict[str, Any]:
    """For each estimator that is needed, the leaves that it is to differentiate."""
    moves = perturbation.moves
    if gradient == "pathwise":
        return {"pathwise": moves}
    unseen = needs_pathwise(perturbation.limit_state)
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


@functools.partial(jax.jit, static_argnames=("estimator", "scatter"))
def _slopes(
    moving: Any, fixed: Any, failures: FailureSample, estimator: str, scatter: bool
) -> tuple[Any, jax.Array]:
    terms = _ESTIMATORS[estimator](eqx.combine(moving, fixed), failures)
    slopes = (total_and_scatter if scatter else total)(terms, moving, fixed)
    finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes)]).all()
    return slopes, terms.sound & finite
