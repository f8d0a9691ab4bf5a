"""The keys and the calls of a question that takes several analyses."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrel import options
from jaxrel.design.analysis import quietly
from jaxrel.design.budget import Budget
from jaxrel.model.limit_state import LimitState, Points
from jaxrel.runtime.progress import update
from jaxrel.runtime.tally import Tally
from jaxrel.sampling.draws import split


class Account(Budget):
    """A budget that runs what it pays for. It stands for G in the loops of `sampling`."""

    def __init__(self, key: Any, max_calls: Any, progress: bool = False) -> None:
        most = None if max_calls is None else options.count("max_calls", max_calls)
        super().__init__(most, check=False)
        self._key, self.progress = key, progress
        self.partner: Account | None = None
        """Another function's account, whose calls come out of the same ``max_calls``."""

    @property
    def remaining(self) -> float:
        return super().remaining - (self.partner.calls if self.partner else 0)

    def key(self) -> jax.Array:
        """A key that has not been used."""
        self._key, new = split(self._key)
        return new

    @property
    def calls(self) -> int:
        return int(self.tally.calls)

    def can_afford(self, calls: Any) -> np.bool:
        return np.bool(calls <= self.remaining)

    def report(self, **figures: Any) -> None:
        """Of a figure that has a value for each point of a curve, the largest is shown."""
        update(self.progress, self.calls, **jax.tree.map(np.max, figures))

    def run(self, method: Callable[..., Any], *arguments: Any, share: float = 1, **own: Any) -> Any:
        """An analysis within that share of the calls left. The caller reads its status."""
        if self.remaining < math.inf:
            own["max_calls"] = self.allow(max(share * self.remaining, 10))
        result = quietly(method, *arguments, **own)
        self.count(result.tally)
        self.report()
        return result

    def observe(
        self, limit_state: LimitState, u: Any, active: Any = None, strict: bool = True
    ) -> Any:
        """G at these points, in NumPy arrays. Unless ``strict``, a NaN stops nothing."""
        self.require(len(u))
        try:
            points, tally = limit_state.evaluate(
                u, Tally.empty(limit_state.dim), active, np.bool(strict)
            )
        finally:
            limit_state.model.release()
        limit_state.raise_if_halted(tally)
        self.count(tally)
        return Points._make(np.asarray(part, np.float64) for part in points)

    def closed(self, dim: int) -> Tally:
        """The tally of a result."""
        return self.tally._replace(first_nan=np.zeros(dim))
