"""A look around the origin for failure that the design points found so far do not account for.

A gradient at the origin shows nothing of a steep failure mode that a gentle one masks there. Such a
mode cuts the sphere of radius β if it is nearer than β, and the failures seen start more searches.
"""

import math
from typing import Any, NamedTuple

from jaxrel.gradients.autodiff import unit
from jaxrel.runtime.namespace import xp
from jaxrel.search.design_points import DesignPoints
from jaxrel.search.geometry import generic_directions

POINTS = 64
"""In opposite pairs, of which a quarter lie on the sphere."""
SEARCHES = 4
"""The searches that a look may start; one that comes back to a known point counts twice."""


class Look(NamedTuple):
    """Points around the origin, each with the cut set whose margin is least there."""

    u: Any
    cut: Any
    margin: Any
    """At most 0 across the limit state, and infinite once the point is accounted for."""

    def within(self, distance: Any) -> Any:
        """The points that prove a failure nearer than ``distance``."""
        return (self.margin <= 0) & (xp.linalg.norm(self.u, axis=1) < distance)

    def without(self, points: DesignPoints, nearest: Any) -> "Look":
        """Set aside what ``points`` account for, unless it is nearer than ``nearest``."""
        settled = points.account_for(self.u) & ~self.within(nearest)
        return self._replace(margin=xp.where(settled, xp.inf, self.margin))

    def best(self, nearest: Any) -> Any:
        """The point to search from: one inside the sphere, or else one of the steepest mode."""
        proofs = self.within(nearest)
        return xp.argmin(xp.where(proofs | ~proofs.any(), self.margin, xp.inf))


def points_around(beta: Any, dim: int) -> Any:
    """Some points just inside the sphere of radius β, and the rest outside it.

    In many dimensions a half-space cuts almost nothing off the sphere, so the outer radius grows
    until the spread along any direction is 0.8 β. No one variable goes far past β, as g may not
    bear that.
    """
    inner, outer = xp.maximum(beta - 0.05, 0), (beta + 0.25) * max(1, 0.8 * math.sqrt(dim))
    radii = xp.where(xp.arange(POINTS // 2) < POINTS // 8, inner, outer)
    half = radii[:, None] * unit(generic_directions(POINTS // 2, dim))
    return xp.clip(xp.vstack([half, -half]), -1.2 * beta - 0.5, 1.2 * beta + 0.5)
