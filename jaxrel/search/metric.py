"""The inverse Hessian that BFGS builds, held in memory that grows with the dimension alone."""

from typing import Any, NamedTuple

from jaxrel.runtime.namespace import put, xp

_UPDATES = 32
"""More than a search usually makes; after so many, one in many variables starts again."""


class Metric(NamedTuple):
    """I + Σ (a bᵀ + b aᵀ): as a matrix if that is smaller, and else as the vectors a and b."""

    held: Any
    updates: Any

    @classmethod
    def identity(cls, dim: int) -> "Metric":
        """Before any update."""
        held = xp.eye(dim) if dim <= 2 * _UPDATES else xp.zeros((_UPDATES, 2, dim))
        return cls(held, xp.zeros((), int))

    @property
    def is_full(self) -> Any:
        """Whether there is no room for another update."""
        return (self.held.ndim == 3) & (self.updates >= _UPDATES)

    def times(self, vectors: Any) -> Any:
        """The product with each vector on the last axis."""
        if self.held.ndim == 2:
            return vectors @ self.held
        a, b = self.held[:, 0], self.held[:, 1]
        return vectors + (vectors @ a.T) @ b + (vectors @ b.T) @ a

    def plus(self, a: Any, b: Any) -> "Metric":
        """With a bᵀ + b aᵀ added."""
        if self.held.ndim == 2:
            return self._replace(held=self.held + xp.outer(a, b) + xp.outer(b, a))
        return Metric(put(self.held, self.updates, xp.stack([a, b])), self.updates + 1)
