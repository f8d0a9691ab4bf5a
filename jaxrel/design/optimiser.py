"""The part of design optimisation that proposes the next design."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxrel.design.deterministic import Values
from jaxrel.design.index import Index

MET = 1e-6
"""A step's subproblem meets a constraint no more closely."""


class Iterate(NamedTuple):
    """A design that has been analysed. Its variables ``x`` are scaled to be about 1 in size."""

    x: np.ndarray
    cost: float
    gradient: np.ndarray
    margins: np.ndarray
    """What must not be negative: each β less its target, then the deterministic constraints."""
    jacobian: np.ndarray
    noise: np.ndarray
    cost_noise: float
    """The standard errors of the margins and of the cost."""
    indices: tuple[Index, ...]
    values_at: Callable[[np.ndarray, np.ndarray, np.ndarray], Values]
    """The cost and the margins at any x, exactly, if it had these indices with these slopes."""
    looseness: float
    calls: int

    @property
    def guesses(self) -> int:
        """How many of the indices only show the way."""
        return sum(index.guessed for index in self.indices)

    @property
    def is_lost(self) -> bool:
        """Whether a constraint is unmet and its guess has no slope, as where runs give no value."""
        rows = zip(self.indices, self.margins, strict=False)
        return any(i.guessed and margin < 0 and not i.slope.any() for i, margin in rows)

    @property
    def is_feasible(self) -> bool:
        """Whether every constraint holds, to within its noise."""
        return bool(np.all(self.margins >= -self.noise - MET))


class Step(NamedTuple):
    """A proposed design, with the cost and the margins that the optimiser expects of it."""

    x: np.ndarray
    cost: float
    margins: np.ndarray
    prices: np.ndarray
    """The cost of a unit of each margin: the Lagrange multipliers. Infinite if there are none."""


class Optimiser(abc.ABC):
    """Proposes designs. ``rbdo`` analyses each, keeps or refuses it, and decides when to stop."""

    tolerance: float = 0.0
    """An error in β, and a share of the cost, that are not worth another step."""
    patience: int = 1
    """The search ends when so many steps have promised nothing worth having."""

    @abc.abstractmethod
    def propose(self, here: Iterate, low: np.ndarray, high: np.ndarray, memory: Any) -> Step:
        """The cheapest x in a box, among those that come nearest to meeting every constraint."""

    def start(self, here: Iterate) -> Any:
        """The ``memory`` at the first design."""
        return None

    def learn(self, here: Iterate, trial: Iterate, memory: Any) -> Any:
        """The ``memory`` once a proposal has been analysed, whether it is then kept or not."""
        return memory
