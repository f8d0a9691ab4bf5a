"""How an analysis ended."""

import enum
from typing import Any

import jax
import jax.numpy as jnp


class Status(enum.IntEnum):
    """How an analysis ended. Under ``jit`` or ``vmap`` it is an integer array of these values."""

    CONVERGED = 0
    TARGET_NOT_MET = 1
    NO_FAILURE = 2
    STALLED = 3
    UNRELIABLE = 4
    MODEL_ERROR = 5
    INVALID_INPUTS = 6
    BEYOND_TRUSTED_RANGE = 7
    SEARCH_FAILED = 8
    NOT_A_MINIMUM = 9
    FORMULA_UNDEFINED = 10
    INFEASIBLE = 11
    TOO_MANY_POINTS = 12
    CHECK_FAILED = 13
    TOO_NOISY = 14
    STEP_IN_INPUTS = 15
    POOR_SURROGATE = 16
    DATA_CONFLICT = 17

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


def first_status(troubles: dict[Status, Any]) -> jax.Array:
    """The code of the first status whose condition holds, or of ``CONVERGED``."""
    code = jnp.asarray(Status.CONVERGED.value, int)
    for status, holds in reversed(troubles.items()):
        code = jnp.where(holds, status.value, code)
    return code


_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.TARGET_NOT_MET: (
        "the budget ran out before the target was met: raise max_calls, or relax the target"
    ),
    Status.NO_FAILURE: (
        "no failure was seen, so only the upper end of the interval means anything: check the "
        "sign of g, or raise n or max_calls"
    ),
    Status.STALLED: (
        "the search for the failure region stalled, as it does where g is flat: make g vary "
        "with the distance to failure, or use monte_carlo"
    ),
    Status.UNRELIABLE: (
        "the estimate rests on too few effective samples for its error bar to be trusted: "
        "raise n, or try another method"
    ),
    Status.MODEL_ERROR: (
        "g returned NaN: mend g, or say what a NaN means with on_nan='fail' or on_nan='safe'"
    ),
    Status.INVALID_INPUTS: (
        "a parameter of the inputs is outside its range: run without jit or vmap to see which"
    ),
    Status.BEYOND_TRUSTED_RANGE: (
        "the failure region lies further into a tail than some input's transform can be trusted "
        "(see inputs.trusted_range): use one of jaxrel's families for it, or define its from_normal"
    ),
    Status.SEARCH_FAILED: (
        "the search for a design point did not converge: try another start, more iterations, "
        "or a simulation method"
    ),
    Status.NOT_A_MINIMUM: (
        "the search ended at a point that is not the nearest on the limit state: try "
        "multi_form, or a simulation method"
    ),
    Status.TOO_NOISY: (
        "the values of g are too noisy to place a design point: have the solver print more digits "
        "or converge further, leave step unset, or use a simulation method"
    ),
    Status.STEP_IN_INPUTS: (
        "this method follows the slope of g, which says nothing of a discrete input or an atom: "
        "use estimate, sis, subset or meta_is"
    ),
    Status.POOR_SURROGATE: (
        "a run failed where the surrogate is sure that it is safe, so a failure mode may be "
        "missing: raise max_calls, have g return each mode as a component of a system, or use sis"
    ),
    Status.TOO_MANY_POINTS: (
        "there are more design points than were kept, so pf may be too low: raise max_points of "
        "multi_form, or use sis or subset"
    ),
    Status.FORMULA_UNDEFINED: (
        "the formula has no value for these curvatures, so the FORM result is kept: use "
        "line_sampling or another simulation method"
    ),
    Status.CHECK_FAILED: (
        "an independent analysis of the design does not confirm its reliability: see checks, and "
        "use method='sis' or raise max_calls"
    ),
    Status.DATA_CONFLICT: (
        "the data contradict the prior, so pf rests on its far tail, or is NaN if no point agrees "
        "with them: check the units and the sign of observed, or widen the prior or the errors"
    ),
    Status.INFEASIBLE: (
        "no design was found that meets every constraint, so this is the least infeasible: "
        "widen the bounds, or relax a target"
    ),
}
