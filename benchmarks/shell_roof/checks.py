"""What the model is checked against: the standard linear test, and the full eigenproblem."""

import jax
import numpy as np

from benchmarks.shell_roof import shell
from benchmarks.shell_roof.mesh import Mesh
from benchmarks.shell_roof.roof import HALF_ANGLE, Roof

STANDARD_DEFLECTION = 0.3024


def standard_deflection(elements: tuple[int, int]) -> float:
    """The sag at the middle of a free edge in the test of Scordelis and Lo."""
    mesh = Mesh(25.0, 50.0, HALF_ANGLE, elements)
    section = shell.uniform_section(mesh, modulus=4.32e8, thickness=0.25, poisson=0.0)
    sag = np.asarray(jax.jit(lambda own: shell.sag(mesh, shell.solve(mesh, own)))(section))
    return 90.0 * float(sag[len(sag) // 2, 0])


def buckling_error(roof: Roof, u: np.ndarray) -> float:
    """The largest relative error of the Lanczos buckling load over the rows of ``u``."""

    @jax.jit
    def both(point: jax.Array) -> tuple:
        x = roof.inputs.from_normal(point)
        return roof.limit_loads(x)[1], roof.respond(x)

    pairs = map(both, u)
    return max(abs(float(q / shell.buckling_modes(*full, 1)[0][0]) - 1) for q, full in pairs)
