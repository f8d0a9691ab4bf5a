"""The check that a search ended at a minimum of the distance, and not at a saddle."""

import math
from typing import Any, NamedTuple

from jaxrel.gradients.autodiff import unit
from jaxrel.runtime.loops import when, while_loop
from jaxrel.runtime.namespace import put, xp
from jaxrel.search.design_points import bending_size
from jaxrel.search.geometry import generic_directions, orthonormal, reject
from jaxrel.search.hlrf import Cut, Tangent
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

    def has_more(state: tuple) -> Any:
        count, _, _, rest, _ = state
        return (
            wanted & (count < min(most, dim - 1)) & (xp.linalg.norm(rest) > 0.02 / math.sqrt(dim))
        )

    def extend(state: tuple) -> tuple:
        count, basis, images, rest, slopes = state
        vector = unit(rest)
        _, gradients, slopes = slopes.linearise(here.u + reach * vector, cut.members)
        image = vector + (weights @ gradients + here.target) / reach
        image = reject(xp.where(xp.isfinite(image).all(), image, vector), normals)
        basis, images = put((basis, images), count, (vector, image))
        return count + 1, basis, images, reject(reject(image, basis), normals), slopes

    def lowest(bend: Bend) -> Bend:
        # Work that does not depend on ``bend`` would be moved out of the branch.
        values, vectors = xp.linalg.eigh(xp.where(bend.is_saddle, 0.0, matrix))
        return bend._replace(is_saddle=values[0] < -margin, way_down=vectors[:, 0] @ basis)

    empty = xp.zeros((size, dim))
    state: tuple = 0, empty, empty, reject(generic_directions(7, dim)[0], normals), slopes
    state = while_loop(lambda state: has_more(state) & state[-1].affords(), extend, state)
    _, basis, images, _, slopes = state
    matrix = basis @ images.T + xp.diag(1.0 * ~basis.any(axis=1))
    matrix = (matrix + matrix.T) / 2
    # Gershgorin's bound usually rules a saddle out, which spares a batch its eigenvalues.
    bound = (2 * xp.maximum(xp.diag(matrix), 0) - abs(matrix).sum(axis=1)).min()
    bend = Bend(matrix, xp.array(False), xp.zeros(dim), has_more(state))
    return when(bound < -margin, lowest, bend), slopes
