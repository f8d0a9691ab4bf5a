"""The principal curvatures of the limit state at its design points.

A curvature is positive where the failure region is convex. At a corner they are those of the
components, weighted by their pull on the point.
"""

from typing import Any, NamedTuple

from jaxrel.gradients.autodiff import Calculus, length, unit
from jaxrel.runtime.loops import while_loop
from jaxrel.runtime.namespace import local, on_host, put, xp
from jaxrel.sampling.population import take
from jaxrel.search.design_points import CutSets, DesignPoints
from jaxrel.search.geometry import orthonormal, reject
from jaxrel.search.lanczos import Spectrum, leading_spectrum
from jaxrel.search.slopes import Slopes

_MOST_ELEMENTS = 2**26
_MOST_DENSE, _AXES, _PROBES = 500, 48, 32
"""Among more variables, so many curvatures are found, and so many probes give the others' mean."""
_NEGLIGIBLE = 1e-4
"""A curvature that changes pf by under 0.1%."""
_LARGEST_MISFIT = 0.1
"""A design point further than this off the limit state or its normal belongs to another problem."""


class Curvatures(NamedTuple):
    """A row for each design point, which is 0 where there is none or the budget ran out."""

    values: Any
    """In rising order."""
    axes: Any
    """The principal axes as columns, if they were asked for."""
    fits: Any
    """Whether every point was found again on the limit state."""
    left: Any


@on_host
def measure_curvatures(
    slopes: Slopes, points: DesignPoints, with_axes: bool = False
) -> tuple[Curvatures, Slopes]:
    """The curvatures at one design point after another."""
    points, (rows, dim) = local(points), points.u.shape
    by_products = slopes.exact and dim > _MOST_DENSE and not with_axes
    calls = _AXES + _PROBES if by_products else slopes.hessian_calls()
    if with_axes and rows * dim**2 > _MOST_ELEMENTS:
        raise ValueError(
            f"the principal axes of {rows} design points in {dim:,} variables are too large to "
            "hold: pass form= a result with fewer points, or do without curvature"
        )
    table = xp.asarray(CutSets.of(slopes.G.limit_state).members)
    count, kept = xp.sum(points.used & xp.isfinite(points.beta).all()), (dim - 1) * with_axes

    def from_matrix(slopes: Slopes, point: DesignPoints, members: Any, gradients: Any) -> tuple:
        matrix, slopes = slopes.hessian(point.u, members, _weights(point, gradients))
        curvatures, axes = xp.linalg.eigh(_across(xp.nan_to_num(matrix, posinf=0, neginf=0), point))
        return (
            xp.where(xp.isfinite(matrix).all(), curvatures[:-1], xp.nan),
            axes[:, :kept],
        ), slopes

    def from_products(slopes: Slopes, point: DesignPoints, members: Any, gradients: Any) -> tuple:
        normals = orthonormal(point.active[:, None] * point.normals)
        where = point.u, members, _weights(point, gradients), gradients
        found, slopes = bending(
            slopes, where, normals, slopes.step(point.noise), _AXES, _PROBES, _NEGLIGIBLE
        )
        rest = xp.where(xp.arange(dim - 1 - _AXES) < point.active.sum() - 1, 0.0, found.rest)
        return (xp.sort(xp.hstack([found.values, rest])), xp.zeros((dim, 0))), slopes

    def add(state: tuple[Curvatures, Slopes]) -> tuple[Curvatures, Slopes]:
        found, slopes = state
        point = take(points, count - found.left)
        members, noise = table[point.cut], point.noise
        slopes = slopes.replace(noise=noise, central=slopes.central | (noise > 0))
        values, gradients, slopes = slopes.linearise(point.u, members)
        row, slopes = (from_products if by_products else from_matrix)(
            slopes, point, members, gradients
        )
        misfit = abs(values[members] / length(gradients)) + length(unit(gradients) + point.normals)
        off = point.active & (misfit > _LARGEST_MISFIT + 4 * (noise + slopes.angle_error(noise)))
        rows = put(found[:2], count - found.left, row)
        return Curvatures(rows[0], rows[1], found.fits & ~off.any(), found.left - 1), slopes

    none = Curvatures(xp.zeros((rows, dim - 1)), xp.zeros((rows, dim, kept)), xp.array(True), count)
    return while_loop(lambda s: (s[0].left > 0) & s[1].affords(calls), add, (none, slopes))


def bending(
    slopes: Slopes, where: tuple, normals: Any, step: Any, axes: int, probes: int, least: float
) -> tuple[Spectrum, Slopes]:
    """The largest curvatures, down to ``least``, from differences of gradients.

    ``where`` holds the point, the members, their weights and their gradients there.
    """
    u, members, weights, gradients = where

    def product(vector: Any, slopes: Slopes) -> tuple[Any, Slopes]:
        _, nearby, slopes = slopes.linearise(u + step * vector, members)
        image = weights @ (nearby - gradients) / step
        return xp.where(xp.isfinite(image).all(), image, 0.0), slopes

    return leading_spectrum(product, slopes, normals, axes, probes, least)


def moving_curvatures(calculus: Calculus, point: DesignPoints, members: Any) -> Any:
    """The curvatures at one design point, uncounted and differentiable."""
    weights = _weights(point, calculus.linearise(point.u, members)[1])
    return xp.linalg.eigvalsh(_across(calculus.hessian(point.u, members, weights), point))[:-1]


def _weights(point: DesignPoints, gradients: Any) -> Any:
    """Of the components, so that their sum has the slope −α."""
    pull = 1.0 * point.active
    if len(pull) > 1:
        # Solving for the pull here lets it move with the problem.
        normals = pull[:, None] * point.normals
        gram = normals @ normals.T + xp.diag(xp.where(point.active, 1e-6, 1.0))
        pull = xp.linalg.solve(gram, normals @ point.alpha)
    return pull / xp.where(point.active, length(gradients), 1.0)


def _across(matrix: Any, point: DesignPoints) -> Any:
    """The matrix on the tangent space, with an eigenvalue for α that is sure to be the last."""
    basis = orthonormal(point.active[:, None] * point.normals)
    matrix = reject(reject(matrix, basis).T, basis)
    return matrix + (1 + 2 * length(matrix.ravel())) * xp.outer(point.alpha, point.alpha)
