"""Which estimators may serve each parameter: what the problem's form and the budget allow."""

import dataclasses
import operator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel import options
from jaxrel.gradients import differences
from jaxrel.gradients.attachment import NoDerivativeError
from jaxrel.gradients.autodiff import has_gradients, no_slope
from jaxrel.gradients.parameters import Parameters
from jaxrel.gradients.pathwise import Sizes
from jaxrel.gradients.score import seen_by_score
from jaxrel.inputs.steps import moves_steps
from jaxrel.model.limit_state import LimitState
from jaxrel.result import FailureSample
from jaxrel.runtime.compiling import is_staging
from jaxrel.runtime.loops import peek

GRADIENTS = ("auto", "score", "pathwise")

# With no max_calls, there is room for the differences of this many parameters.
_PARAMETERS_DIFFERENCED = 16


class Budget(NamedTuple):
    """The calls that a gradient may make."""

    max_calls: int | None = None
    spent: Any = 0
    """What the analysis has taken of them."""


class Plan(NamedTuple):
    """The parameters of each estimator, if it has any. The arrays flag them among all."""

    by_score: Parameters | None
    by_paths: Parameters | None
    has_score: jax.Array
    has_paths: jax.Array
    moves_steps: jax.Array
    """Those that shift a step of the inputs' transform, which the pathwise estimator misses."""
    takes_differences: bool
    sizes: Sizes
    batches: int
    calls: Any
    """How many may be made."""


def make_plan(
    parameters: Parameters, failures: FailureSample, method: str, budget: Budget, batches: int
) -> Plan:
    """The plan. A derivative that the problem's form rules out is refused here, before any call."""
    limit_state = parameters.limit_state
    nothing = jax.tree.map(lambda _: False, limit_state)
    scored = nothing if method == "pathwise" else seen_by_score(limit_state)
    has_score = parameters.within(scored)
    if method == "score" and not has_score.all():
        raise _unseen_by_score(parameters)
    swept = nothing if method == "score" else _differentiable(parameters, scored)
    has_paths = parameters.within(swept)
    stepping = moving_steps(parameters)
    if method == "pathwise" and stepping.any():
        raise NoDerivativeError(
            "the pathwise derivative misses what changes the probabilities of "
            f"{limit_state.inputs.steps}: use gradient='auto'"
        )
    sizes, calls = _afforded(Sizes.usual(limit_state, failures), parameters.size, budget)
    # A smooth formula needs differences only at a pole, which is not worth compiling them for.
    worth_compiling = sizes.verifies or not (
        is_staging() or options.is_traced((parameters, failures))
    )
    return Plan(
        by_score=parameters.only(scored) if has_score.any() else None,
        by_paths=parameters.only(swept) if has_paths.any() else None,
        has_score=jax.device_put(has_score),
        has_paths=jax.device_put(has_paths),
        moves_steps=jax.device_put(stepping),
        takes_differences=method == "auto" and worth_compiling,
        sizes=sizes,
        batches=batches,
        calls=calls,
    )


def _differentiable(parameters: Parameters, scored: LimitState) -> LimitState:
    """The leaves for the pathwise estimator: all if JAX allows, and else those that need it."""
    for flags in (jax.tree.map(lambda _: True, scored), jax.tree.map(operator.not_, scored)):
        if not parameters.within(flags).any() or has_gradients(*parameters.only(flags)):
            return flags
    raise no_slope()


def moving_steps(parameters: Parameters) -> np.ndarray:
    """For each parameter, whether it can shift a step of the inputs' transform."""
    limit_state = parameters.limit_state
    inputs, nothing = limit_state.inputs, jax.tree.map(lambda _: False, limit_state)
    leaves, structure = jax.tree.flatten(inputs)
    flags = [False] * len(leaves)
    for i in range(len(leaves) if inputs.steps else 0):
        alone = [leaf if j == i else None for j, leaf in enumerate(leaves)]
        flags[i] = moves_steps(inputs, jax.tree.unflatten(structure, alone))
    of_inputs = jax.tree.unflatten(structure, flags)
    return parameters.within(dataclasses.replace(nothing, inputs=of_inputs))


def _afforded(sizes: Sizes, parameters: int, budget: Budget) -> tuple[Sizes, Any]:
    """The sizes that suit the budget, and the calls that are left of it."""
    if budget.max_calls is None:
        batches = differences.CHAIN_BATCHES
        batches += differences.PARAMETER_BATCHES * _PARAMETERS_DIFFERENCED
        return sizes, np.int64(sizes.calls(parameters) + batches * sizes.ends)
    left = budget.max_calls - peek(budget.spent)
    if options.is_traced(left):  # The sizes must be fixed before the analysis has run.
        return sizes.within(budget.max_calls / 2, parameters), left
    return sizes.within(left, parameters), np.int64(left)


def _unseen_by_score(parameters: Parameters) -> NoDerivativeError:
    what = "a parameter of g"
    if not jax.tree.leaves(parameters.moving.model):
        what = "a constant, a random field or a parameter that moves a support or a threshold"
    return NoDerivativeError(f"gradient='score' cannot see {what}: use 'auto' or 'pathwise'")
