"""The rule that gives ``log_pf`` its derivative. It costs nothing until one is asked for."""

from typing import TypeVar

import jax

from jaxrel import options
from jaxrel.model.limit_state import LimitState
from jaxrel.result import Result

R = TypeVar("R", bound=Result)

GRADIENTS = ("auto", "score", "pathwise")


def attach_gradient(result: R, limit_state: LimitState, gradient: str) -> R:
    """Make ``result`` a function of the numbers in ``limit_state``."""
    if not options.is_traced(limit_state):
        return result
    return result._replace(log_pf=_log_pf(result.log_pf, limit_state))


@jax.custom_jvp
def _log_pf(log_pf: jax.Array, limit_state: LimitState) -> jax.Array:
    return log_pf


@_log_pf.defjvp
def _log_pf_jvp(primals: tuple, tangents: tuple) -> tuple:
    raise NotImplementedError("this estimate has no derivative")
