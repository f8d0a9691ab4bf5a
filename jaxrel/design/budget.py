"""The calls that one limit state has cost, over all designs."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.gradients.attachment import freeze
from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import Points, lower
from jaxrel.model.problem import Problem
from jaxrel.runtime.tally import Tally

# The check is one analysis among several, but the most precise.
_CHECK_SHARE = 0.3
# No method gives an answer in fewer.
_LEAST_CALLS = 10
# Counts may be 32-bit integers.
_MOST_CALLS = 2**30


class BudgetSpentError(Exception):
    """A limit state has too few calls left for another analysis."""


class Budget:
    """``max_calls`` for one limit state, of which a part is ``reserved`` for the check."""

    def __init__(self, max_calls: int | None, check: bool) -> None:
        self.tally, self._most = Tally.empty(0), math.inf if max_calls is None else max_calls
        self.is_checked = check
        self.reserved = _CHECK_SHARE * max_calls if max_calls and check else 0.0

    @classmethod
    def unlimited(cls) -> "Budget":
        """For calls that cost nothing, as a surrogate's, or that are only to be added up."""
        return cls(None, check=False)

    @property
    def remaining(self) -> float:
        """The calls left, less those reserved."""
        return self._most - self.reserved - int(self.tally.calls)

    @property
    def runs(self) -> int:
        """The calls that no store answered."""
        return int(self.tally.calls - self.tally.reused)

    def count(self, tally: Tally) -> None:
        """Add the calls of an analysis."""
        tally = jax.tree.map(np.asarray, freeze(tally))
        own = self.tally.add(tally.calls, tally.reused, tally.gradients)
        self.tally = own._replace(nans=own.nans + tally.nans)

    def points_of(self, problem: Problem, u: np.ndarray) -> Points:
        """G at standard normal points, counted."""
        self.require(len(u))
        limit_state = lower(problem, slopes=False)
        try:
            points, G = CountedLimitState.of(limit_state).observe(jnp.asarray(u, float))
        finally:
            limit_state.model.release()
        self.count(G.tally)
        limit_state.raise_if_halted(G.tally)
        return points

    def require(self, calls: float) -> None:
        """Stop the optimisation unless that many calls are left."""
        if self.remaining < calls:
            raise BudgetSpentError

    def allow(self, wanted: float = math.inf) -> int:
        """``max_calls`` for the next analysis."""
        self.require(_LEAST_CALLS)
        return int(min(wanted, self.remaining, _MOST_CALLS))
