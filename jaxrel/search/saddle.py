"""The check that a search ended at a minimum of the distance, and not at a saddle."""

from typing import Any, NamedTuple

from jaxrel.runtime.loops import when
from jaxrel.runtime.namespace import xp
from jaxrel.search.design_points import bending_size
from jaxrel.search.geometry import orthonormal
from jaxrel.search.hlrf import Cut, Tangent
from jaxrel.search.lanczos import lanczos
from jaxrel.search.slopes import Slopes


class Bend(NamedTuple):
    """A matrix whose eigenvalues are 1 + βκ; a negative one marks a saddle."""

    matrix: Any
    is_saddle: Any
    way_down: Any
    unfinished: Any
    """The budget ran out first."""


def find_bend(slopes: Slopes, cut: Cut, here: Tangent, wanted: Any) -> tuple[Bend, Slopes]:
    """The direction in which the limit state bends most toward the origin.

    Lanczos' method finds the lowest eigenvalue of the Lagrangian's Hessian on the tangent space
    from a few differences of gradients, where the whole Hessian would take one for each variable.
    Differences also see a ridge of ``abs`` or ``min``, on which second derivatives are blind.
    """
    dim, angle = len(here.u), slopes.angle_error(slopes.noise)
    size = bending_size(dim)
    most, reach, margin = (size, 0.02, 0.02) if slopes.exact else (min(size, 5), 0.1, 0.05)
    # The difference of two gradients must stand out of their noise.
    reach = xp.minimum(reach + 80 * angle, 1.0)
    margin += 2 * angle * xp.linalg.norm(here.u) / reach
    normals = orthonormal(xp.where(here.multipliers[:, None] > 0, here.normals, 0.0))
    weights = cut.side * here.multipliers / here.scales

    def product(vector: Any, slopes: Slopes) -> tuple[Any, Slopes]:
        _, gradients, slopes = slopes.linearise(here.u + reach * vector, cut.members)
        image = vector + (weights @ gradients + here.target) / reach
        return xp.where(xp.isfinite(image).all(), image, vector), slopes

    def may_extend(count: Any, slopes: Slopes) -> Any:
        return is_due(count) & slopes.affords()

    def is_due(count: Any) -> Any:
        return wanted & (count < min(most, dim - 1))

    def lowest(bend: Bend) -> Bend:
        # Work that does not depend on ``bend`` would be moved out of the branch.
        values, vectors = xp.linalg.eigh(xp.where(bend.is_saddle, 0.0, matrix))
        return bend._replace(is_saddle=values[0] < -margin, way_down=vectors[:, 0] @ space.basis)

    space, slopes = lanczos(product, slopes, normals, size, 0.02, False, may_extend)
    matrix = space.projected() + xp.diag(1.0 * space.unused)
    # Gershgorin's bound usually rules a saddle out, which spares a batch its eigenvalues.
    bound = (2 * xp.maximum(xp.diag(matrix), 0) - abs(matrix).sum(axis=1)).min()
    bend = Bend(matrix, xp.array(False), xp.zeros(dim), is_due(space.count) & ~space.complete)
    return when(bound < -margin, lowest, bend), slopes
