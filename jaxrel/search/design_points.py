"""Design points with their tangent planes: what a search hands to everything built on it."""

from typing import Any, NamedTuple

import numpy as np

from jaxrel.gradients.autodiff import length, unit
from jaxrel.model.limit_state import LimitState
from jaxrel.model.systems import cut_sets
from jaxrel.runtime.namespace import xp
from jaxrel.search.look import Planes
from jaxrel.status import Status

REACH = 38.0
"""Past this distance a probability underflows in float64."""
MATTERS = 1.0
"""A point this much further out than the nearest still holds a few percent of its probability."""
ACCOUNTED = 0.5
"""A failure this little short of a tangent plane is put down to that mode's curvature."""


class CutSets(NamedTuple):
    """The components of each cut set, in rows as long as the largest set."""

    members: Any
    present: Any

    @classmethod
    def of(cls, limit_state: LimitState) -> "CutSets":
        """A limit state that is no system is one set of one component."""
        sets = cut_sets(limit_state.system, limit_state.model.n_components)
        width = max(map(len, sets))
        members = [cut + cut[:1] * (width - len(cut)) for cut in sets]
        present = np.arange(width) < np.array([len(cut) for cut in sets])[:, None]
        return cls(np.array(members), present)


class DesignPoints(NamedTuple):
    """Failure modes, one a row. Each is the set where normals · u ≥ offsets for all its planes.

    A cut set has a plane for each component. Rows and planes that only fill the arrays are marked
    by ``used`` and by a zero normal.
    """

    u: Any
    normals: Any
    offsets: Any
    multipliers: Any
    """Positive for the planes that pass through the design point."""
    bending: Any
    """The Lagrangian's Hessian on a few tangent directions, and the identity where they end."""
    noise: Any
    """The scatter seen in g's values, as a distance in standard normal space."""
    cut: Any
    used: Any

    @classmethod
    def empty(cls, rows: int, planes: int, dim: int) -> "DesignPoints":
        """Room for ``rows`` design points."""
        numbers = xp.zeros((rows, planes))
        flat = xp.tile(xp.eye(bending_size(dim)), (rows, 1, 1))
        rest = flat, xp.zeros(rows), xp.zeros(rows, int), xp.zeros(rows, bool)
        return cls(xp.zeros((rows, dim)), xp.zeros((rows, planes, dim)), numbers, numbers, *rest)

    @property
    def found(self) -> Any:
        """The rows that hold a point; a cut set that fails everywhere is used, but has none."""
        return self.used & xp.isfinite(self.offsets[..., 0])

    @property
    def joint(self) -> Any:
        """Whether a mode needs several components to fail."""
        return self.normals[..., 1:, :].any(axis=(-2, -1))

    @property
    def active(self) -> Any:
        """The planes that pass through each design point."""
        first = xp.arange(self.offsets.shape[-1]) == 0
        return xp.where(self.joint[..., None], self.multipliers > 0, first)

    @property
    def stiffness(self) -> Any:
        """The least 1 + βκ over the curvatures κ: under 1 where the limit state bends inward."""
        return xp.linalg.eigvalsh(self.bending)[..., 0]

    @property
    def distances(self) -> Any:
        """Each design point's distance from the origin; infinite for a row that is not used."""
        return xp.where(self.used, xp.linalg.norm(self.u, axis=-1), xp.inf)

    @property
    def beta(self) -> Any:
        """Each design point's distance, negative if the origin is on a plane's failing side."""
        return xp.where(self.joint, length(self.u), self.offsets[..., 0])

    @property
    def alpha(self) -> Any:
        """The unit vectors that point into the failure region at each design point."""
        inward = xp.where(self.u.any(axis=-1, keepdims=True), self.u, self.normals.sum(axis=-2))
        return xp.where(self.joint[..., None], unit(inward), self.normals[..., 0, :])

    def nearest_of(self, cut: Any) -> Any:
        """The distance of the nearest design point of a cut set, or of each of several."""
        return xp.where(self.cut == xp.asarray(cut)[..., None], self.distances, xp.inf).min(axis=-1)

    @property
    def planes(self) -> Planes:
        """The tangent plane at each design point, facing away from the origin."""
        facing = xp.where(self.beta < 0, -1, 1)[..., None] * self.alpha
        return Planes(facing, xp.where(self.used, abs(self.beta), xp.inf))

    def account_for(self, u: Any) -> Any:
        """Whether ``u`` lies behind some design point's tangent plane, or nearly."""
        return self.planes.shortfall(u) < ACCOUNTED


class Search(NamedTuple):
    """The design points, nearest first, and how the search for them ended."""

    points: DesignPoints
    code: Any
    origin_fails: Any
    looked_around: Any
    """Whether points all round the origin were tried for a failure mode that the search missed."""
    left_out: Any
    """The distance of the nearest design point that was found and not kept."""

    @property
    def has_points(self) -> Any:
        """Whether the design points can be built on."""
        return (self.code == Status.CONVERGED.value) | (self.code == Status.TOO_MANY_POINTS.value)

    @property
    def is_void(self) -> Any:
        """Whether nothing may be built on the search. One that saw no failure says that much."""
        return ~self.has_points & (self.code != Status.NO_FAILURE.value)

    def usable(self) -> "Search":
        """The search with no design point in use, unless they can be built on."""
        return self._replace(points=self.points._replace(used=self.points.used & self.has_points))


def bending_size(dim: int) -> int:
    """The most tangent directions in which a search measures the bending."""
    return max(1, min(dim - 1, 12))
