"""The derivative of a posterior pf, from the draws of its two factors.

The physical point is held, so a marginal's parameter acts through its score, which stays quiet
however sharp the data. Anything else acts through the likelihood, and through the edges of the
events, which a kernel measures: the lines of the pathwise estimator assume the density φ.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from jaxrel.gradients.attachment import attach, require
from jaxrel.gradients.autodiff import block_size
from jaxrel.gradients.parameters import Parameters, along
from jaxrel.gradients.score import score_batches
from jaxrel.gradients.terms import Batches, Terms, total
from jaxrel.gradients.verification import parameter_gradients
from jaxrel.model.limit_state import LimitState
from jaxrel.questions.probabilities import Draws
from jaxrel.result import FailureSample
from jaxrel.runtime.compiling import compiled

# Of the mean depth in an event. A kernel of the fourth order then has a bias under 1% in a tail.
_WIDTH = 0.25


def attach_posterior_gradient(
    result: Any, parts: dict[str, LimitState], of_failure: Draws, of_evidence: Draws
) -> Any:
    """Make ``result`` a function of the numbers in the limit state ``"g"`` and in the data.

    The draws' notes are their log weights without ``observed``, and its values.
    """

    def rule(result: Any, perturbation: Any) -> dict[str, Any]:
        require(np.isfinite(result.log_pf), "pf has no derivative, for no failure was seen")
        evidence = _tangent(perturbation, of_evidence, [name for name in parts if name != "g"])
        log_pf = _tangent(perturbation, of_failure, list(parts)) - evidence
        return {"log_pf": log_pf, "log_evidence": evidence}

    return attach(result, parts, rule)  # type: ignore[arg-type]


def _tangent(perturbation: Any, draws: Draws, names: list[str]) -> Any:
    """That of the logarithm of one factor, in which these functions take part."""
    parts, moves, tangent = perturbation.limit_state, perturbation.moves, jnp.zeros(())
    unseen = parts["g"].inputs.needs_pathwise()
    scored = jax.tree.map(lambda move, miss: move and not miss, moves["g"].inputs, unseen)
    carried = jax.tree.map(lambda move, miss: move and bool(miss), moves["g"].inputs, unseen)
    # With a power of two of rows, a design loop compiles few programs.
    rows = np.arange(1 << (len(draws.u) - 1).bit_length())
    u, used = draws.u[rows % len(draws.u)], rows < len(draws.u)

    def add(name: str, chosen: Any, estimator: Any, weights: np.ndarray) -> Any:
        sample: Any = (u, None, np.resize(weights, len(u)) * used, u[:, :0], rows)
        sums = estimator(Parameters.of(parts[name], chosen), FailureSample(*sample), 1)
        sound = np.isfinite(sums.totals).all()
        require(sound, f"pf has no derivative, for that of {name} is not finite at some point")
        own = jax.tree.map(lambda c, t: t if c else None, chosen, perturbation.tangent[name])
        return tangent + along(sums.totals[0], jax.tree.leaves(own))

    if any(jax.tree.leaves(scored)):
        chosen = dataclasses.replace(jax.tree.map(lambda _: False, parts["g"]), inputs=scored)
        tangent = add("g", chosen, score_batches, draws.weights(0))
    for name in names:
        chosen = dataclasses.replace(moves[name], inputs=carried)
        if any(jax.tree.leaves(chosen)):
            tangent = add(name, chosen, _swept, _coefficients(name, draws))
    return tangent


def _coefficients(name: str, draws: Draws) -> np.ndarray:
    """What the logarithm of the factor gains, at each draw, as a function rises by 1 there."""
    weights, failed, (unobserved, seen) = draws.weights(0), draws.values[:, 0] <= 0, draws.notes.T
    if name == "log_likelihood":
        complaint = "where log_likelihood is -inf it has no slope: state its bounds as observed="
        require(np.isfinite(unobserved).all(), complaint)
        return weights
    values, logs = draws.values[:, 0], draws.log_weights
    if name == "observed":
        values, logs = seen, np.where(failed, unobserved, -np.inf)
    width = _WIDTH * weights @ -np.where(np.isfinite(values), values, 0.0)
    t = np.minimum(np.abs(values) / width, 30.0) if width else np.full(len(values), 30.0)
    require(
        np.any(t < 1) or np.all(values <= 0),
        f"this derivative needs {name} to cross 0 continuously, and it jumps",
    )
    kernel = (3 - t**2) / 2 * np.exp(-(t**2) / 2) / math.sqrt(2 * math.pi) / (width or 1.0)
    return np.where(t < 6, -kernel * np.exp(logs - logsumexp(draws.log_weights[failed])), 0.0)


@compiled
def _swept(parameters: Parameters, sample: FailureSample, batches: int) -> Batches:
    """Σ weights · ∂G."""
    terms = Terms(sample.u, sample.weights, sample.weights, sample.group, sound=True)
    block = block_size(parameters.limit_state)
    return total(terms, lambda u: parameter_gradients(parameters, u), block, batches)[0]
