"""What a design optimisation returns."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.inputs.normal_tails import tail
from jaxrel.result import Outcome, Result
from jaxrel.status import Status

_MESSAGES = {
    Status.TARGET_NOT_MET: (
        "the iterations or calls ran out, so this is the best design so far: raise max_iterations "
        "or max_calls, or give bounds"
    ),
    Status.STALLED: (
        "the conditions of an optimum do not hold here, and the optimiser has no room to move: "
        "beta or the cost may jump, a variable may move in steps, or a curved equality may hold "
        "'mma' fast. See notes, and smooth the problem or try another start or optimiser"
    ),
    Status.SEARCH_FAILED: (
        "a constraint could not be analysed at this design, so its beta is a rough guess: try "
        "another method or start"
    ),
}


class DesignHistory(NamedTuple):
    """A row for the start, and for each design that the optimiser moved to."""

    design: Any
    cost: jax.Array
    beta: jax.Array
    calls: jax.Array


class DesignResult(Outcome):
    """An optimal design.

    Its vectors have an entry for each probabilistic constraint, or each of its components with
    ``each=True``, and then one for each problem of an ``Objective``, whose target is NaN.
    """

    _: dataclasses.KW_ONLY
    design: Any
    cost: jax.Array
    beta: jax.Array
    """The method's, with any correction by a check; infinite where no failure could be found."""
    target: jax.Array
    checks: tuple[Result, ...]
    """An independent estimate of each constraint at the design; empty with ``check=False``."""
    calls_by_constraint: jax.Array
    """For each limit state, whose components share its calls."""
    history: DesignHistory
    notes: tuple[str, ...] = eqx.field(static=True, default=())
    """Each detour that was taken, and why: differences for autodiff, or a refused design."""

    @property
    def pf(self) -> jax.Array:
        """Φ(−beta)."""
        return tail(self.beta)

    @property
    def checked_beta(self) -> jax.Array:
        """The index that each check gives; NaN without checks."""
        if not self.checks:
            return jnp.full_like(self.beta, jnp.nan)
        return jnp.array(np.array([check.beta for check in self.checks]))

    @property
    def message(self) -> str:
        """The status in words, with the remedy if there is one."""
        return _MESSAGES.get(self.status, super().message)

    def _figures(self) -> dict[str, Any]:
        names = ("design", "cost", "target", "beta", *["checked_beta"] * bool(self.checks))
        figures = {name: getattr(self, name) for name in (*names, "calls_by_constraint")}
        plain = (dict, list, tuple, jax.Array)
        if not isinstance(self.design, plain):
            figures["design"] = jax.tree.leaves(self.design)
        figures["iterations"] = len(self.history.cost) - 1
        return figures | ({"notes": "; ".join(self.notes)} if self.notes else {})
