"""A look around the origin for failure that the design points found so far do not account for.

A gradient shows nothing of a steep failure mode that a gentle one masks. Points spread far enough
reach such a mode whatever its slope, and the failures among them start more searches.
"""

import math
from typing import Any, NamedTuple

from jaxrel.gradients.autodiff import unit
from jaxrel.runtime.namespace import put, xp
from jaxrel.search.geometry import generic_directions

POINTS = 64
"""Of `points_around`: opposite pairs, of which a quarter lie on the sphere."""
_FAR = 1e3
"""The shortfall while no plane is known."""


class Planes(NamedTuple):
    """Tangent planes, behind which alpha · u ≥ beta; ``beta`` is infinite in an unused row."""

    alpha: Any
    beta: Any

    @classmethod
    def none(cls, rows: int, dim: int) -> "Planes":
        """Room for that many."""
        return cls(xp.zeros((rows, dim)), xp.full(rows, xp.inf, float))

    def shortfall(self, u: Any) -> Any:
        """How far each point is from lying behind one of them."""
        return (self.beta - u @ self.alpha.T).min(axis=-1)


class Look(NamedTuple):
    """Points around the origin, with what g and the known planes make of each."""

    u: Any
    weights: Any
    """How much a failure there hints at a new mode, for each unit of its shortfall."""
    margin: Any
    """At most 0 across the limit state, and infinite once the point has started a search."""
    owner: Any
    """The component, or the cut set, that decides the margin."""
    shortfall: Any

    @classmethod
    def of(cls, u: Any, weights: Any, margin: Any, owner: Any) -> "Look":
        """Before any plane is known."""
        return cls(u, weights, margin, owner, xp.full(len(u), _FAR, float))

    @classmethod
    def blank(cls, rows: int, dim: int) -> "Look":
        """Room for that many points, none of which fails."""
        return cls.of(xp.zeros((rows, dim)), xp.ones(rows), xp.ones(rows), xp.zeros(rows, int))

    def explained_by(self, planes: Planes) -> "Look":
        """The look once these planes are known too."""
        return self._replace(shortfall=xp.minimum(self.shortfall, planes.shortfall(self.u)))

    def within(self, distance: Any) -> Any:
        """The points that prove a failure nearer than ``distance``."""
        return (self.margin <= 0) & (xp.linalg.norm(self.u, axis=1) < distance)

    def least_explained(self, slack: float, clear: Any = 0.0) -> tuple[Any, Any]:
        """Whether a failure lies over ``slack`` short of every plane, and the row to search from.

        One inside the radius ``clear``, where nothing should fail, comes first.
        """
        unexplained, proofs = (self.margin <= 0) & (self.shortfall > slack), self.within(clear)
        starts = xp.where(proofs.any(), proofs, unexplained)
        return starts.any(), xp.where(starts, self.shortfall * self.weights, -xp.inf).argmax()

    def without(self, row: Any) -> "Look":
        """The look once that point has started a search."""
        return self._replace(margin=put(self.margin, row, xp.inf))


def points_around(beta: Any, dim: int) -> Any:
    """Some points just inside the sphere of radius β, and the rest outside it.

    So few widened draws would miss a small mode among two or three variables more often. In many
    dimensions a half-space cuts almost nothing off the sphere, so the outer radius grows until the
    spread along any direction is 0.8 β. No one variable goes far past β, as g may not bear that.
    """
    inner, outer = xp.maximum(beta - 0.05, 0), (beta + 0.25) * max(1, 0.8 * math.sqrt(dim))
    radii = xp.where(xp.arange(POINTS // 2) < POINTS // 8, inner, outer)
    half = radii[:, None] * unit(generic_directions(POINTS // 2, dim))
    return xp.clip(xp.vstack([half, -half]), -1.2 * beta - 0.5, 1.2 * beta + 0.5)
