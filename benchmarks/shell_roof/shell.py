"""Linear statics and buckling of the panel under its own kind of load, weight per unit of area.

The strains are those of Sanders' thin-shell theory. An imperfection ζ of the shape enters as an
initial rotation, which couples the membrane strains to the rotations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from benchmarks.shell_roof.mesh import Mesh

TERMS = ("u_x", "u_y", "v", "v_x", "v_y", "w", "w_x", "w_y", "w_xx", "w_yy", "w_xy")
_ROTATION_TERMS = ("u_y", "v", "v_x", "w_x", "w_y")
KRYLOV_BLOCKS = 5


class Section(NamedTuple):
    """The shell at each point of the grid."""

    modulus: Array
    thickness: Array
    slopes: Array  # ∂ζ/∂x and ∂ζ/∂y
    poisson: float


class Solution(NamedTuple):
    """The response to a unit load."""

    stiffness: Array
    factor: Array  # its lower Cholesky factor
    unknowns: Array
    membrane: Array  # the stresses σx, σy and τ of the middle surface
    bending: Array  # what bending adds to them at the outer face


def _rows(terms: tuple[str, ...], *rows: dict[str, float]) -> np.ndarray:
    return np.array([[row.get(term, 0.0) for term in terms] for row in rows])


def _rotations(terms: tuple[str, ...], radius: float) -> np.ndarray:
    """About the y axis, the x axis and the normal."""
    return _rows(terms, {"w_x": -1}, {"w_y": -1, "v": 1 / radius}, {"v_x": 0.5, "u_y": -0.5})


def _strain_operators(radius: float, slopes: Array) -> tuple[Array, np.ndarray]:
    """The membrane strains and the curvatures, as multiples of `TERMS`."""
    perfect = _rows(TERMS, {"u_x": 1}, {"v_y": 1, "w": 1 / radius}, {"u_y": 1, "v_x": 1})
    twist = {"w_xy": -2, "v_x": 1.5 / radius, "u_y": -0.5 / radius}
    curvatures = _rows(TERMS, {"w_xx": -1}, {"w_yy": -1, "v_y": 1 / radius}, twist)
    along, across, _ = _rotations(TERMS, radius)[..., None, None]
    tilt = [slopes[0] * along, slopes[1] * across, slopes[0] * across + slopes[1] * along]
    return perfect[..., None, None] - jnp.stack(tilt), curvatures


def solve(mesh: Mesh, section: Section) -> Solution:
    """The linear response to a unit weight on each unit of area."""
    nu, h = section.poisson, section.thickness
    hooke = jnp.array([[1, nu, 0], [nu, 1, 0], [0, 0, (1 - nu) / 2]]) / (1 - nu**2)
    strains, curvatures = _strain_operators(mesh.radius, section.slopes)
    stresses = section.modulus * jnp.tensordot(hooke, strains, 1)
    density = h * sum(strains[k][:, None] * stresses[k] for k in range(3))
    density += (curvatures.T @ hooke @ curvatures)[..., None, None] * (section.modulus * h**3 / 12)
    stiffness = mesh.matrix(TERMS, density)
    # Nothing holds or loads the roof along its axis, so a spring there carries no force.
    stiffness = stiffness.at[0, 0].multiply(2.0)

    weight = np.array([0 * mesh.angles, np.sin(mesh.angles), -np.cos(mesh.angles)])[:, None]
    factor = jax.lax.linalg.cholesky(jax.lax.stop_gradient(stiffness), symmetrize_input=False)
    unknowns = jax.lax.custom_linear_solve(
        lambda d: stiffness @ d,
        jnp.asarray(mesh.vector(weight)),
        lambda _, load: cho_solve((factor, True), load),
        symmetric=True,
    )
    terms = mesh.evaluate(TERMS, unknowns)
    bending = section.modulus * h / 2 * jnp.tensordot(hooke @ curvatures, terms, 1)
    return Solution(stiffness, factor, unknowns, (stresses * terms).sum(1), bending)


def sag(mesh: Mesh, solution: Solution) -> Array:
    """The downward displacement on the grid."""
    v, w = mesh.evaluate(("v", "w"), solution.unknowns)
    return v * np.sin(mesh.angles) - w * np.cos(mesh.angles)


def von_mises(solution: Solution) -> Array:
    """The equivalent stress on the grid, at the worse face, without axial membrane tension.

    That tension peaks in the free edges, where yielding does not lead to buckling.
    """
    membrane = solution.membrane.at[0].min(0.0)
    sx, sy, tau = membrane[:, None] + jnp.stack([solution.bending, -solution.bending], 1)
    return jnp.sqrt((sx * sx - sx * sy + sy * sy + 3 * tau * tau).max(0))


def softening(mesh: Mesh, section: Section, solution: Solution) -> Array:
    """The stiffness S that a unit load takes away: the roof buckles where K − q S is singular."""
    nx, ny, shear = -section.thickness * solution.membrane
    along, across, spin = _rotations(_ROTATION_TERMS, mesh.radius)
    forms = [np.outer(r, r) + np.outer(spin, spin) for r in (along, across)]
    forms.append(np.outer(along, across) + np.outer(across, along))
    return mesh.matrix(
        _ROTATION_TERMS, jnp.tensordot(np.stack(forms, -1), jnp.stack([nx, ny, shear]), 1)
    )


def buckling_modes(solution: Solution, soft: Array, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The lowest buckling loads and their modes, as columns, from the full eigenproblem."""
    size = len(soft)
    values, vectors = scipy.linalg.eigh(
        soft, solution.stiffness, subset_by_index=(size - count, size - 1)
    )
    return 1 / values[::-1], vectors[:, ::-1]


def buckling_load(solution: Solution, soft: Array, guesses: np.ndarray) -> Array:
    """The lowest buckling load, by block Lanczos from the modes of a similar roof.

    Inverse iteration would not do: a reversed load buckles the free edges much sooner.
    """
    factor, fixed = solution.factor, jax.lax.stop_gradient(soft)

    def lift(block: Array) -> Array:
        return solve_triangular(factor, block, lower=True, trans="T")

    def lower(block: Array) -> Array:
        return solve_triangular(factor, fixed @ block, lower=True)

    basis, images = jnp.linalg.qr(lower(jnp.asarray(guesses)))[0], []
    for _ in range(KRYLOV_BLOCKS - 1):
        images.append(fresh := lower(lift(basis[:, -guesses.shape[1] :])))
        for _ in range(2):
            fresh = jnp.linalg.qr(fresh - basis @ (basis.T @ fresh))[0]
        basis = jnp.hstack([basis, fresh])
    images.append(lower(lift(fresh)))
    mode = lift(basis @ jnp.linalg.eigh(basis.T @ jnp.hstack(images))[1][:, -1])
    # Rayleigh's quotient is stationary in the mode, so it also gives the load's derivative.
    return (mode @ solution.stiffness @ mode) / (mode @ soft @ mode)


def uniform_section(mesh: Mesh, modulus: float, thickness: float, poisson: float) -> Section:
    """A shell of perfect shape that is the same everywhere."""
    ones = np.ones(mesh.areas.shape)
    return Section(modulus * ones, thickness * ones, np.zeros((2, *ones.shape)), poisson)


def respond(mesh: Mesh, section: Section) -> tuple[Solution, Array]:
    """`solve` and `softening`."""
    solution = solve(mesh, section)
    return solution, softening(mesh, section, solution)
