"""The shell model, on its coarse mesh."""

import jax
import numpy as np
import pytest

from benchmarks.shell_roof import checks, shell
from benchmarks.shell_roof.mesh import Mesh
from benchmarks.shell_roof.roof import COARSE, Roof

FLAT_RADIUS = 1e9


@pytest.fixture(scope="module")
def roof():
    return Roof(COARSE)


def test_the_standard_linear_deflection():
    assert checks.standard_deflection(COARSE) == pytest.approx(0.3024, rel=0.01)


def test_a_flat_strip_buckles_at_eulers_load():
    mesh = Mesh(FLAT_RADIUS, 20.0, 2 / FLAT_RADIUS, COARSE)
    section = shell.uniform_section(mesh, modulus=1e6, thickness=0.1, poisson=0.0)

    @jax.jit
    def compressed():
        solution = shell.solve(mesh, section)
        squeeze = np.array([-1, 0, 0])[:, None, None] / section.thickness
        return solution, shell.softening(mesh, section, solution._replace(membrane=squeeze))

    load = shell.buckling_modes(*compressed(), 1)[0][0]
    assert load == pytest.approx(np.pi**2 * 1e6 * 0.1**3 / 12 / 20**2, rel=1e-3)


def test_an_imperfection_acts_as_the_curvature_that_it_adds():
    def edge_sag(radius, added):
        mesh = Mesh(radius, 20.0, 2 / radius, COARSE)
        section = shell.uniform_section(mesh, modulus=1e6, thickness=0.02, poisson=0.3)
        section.slopes[1] = -added * mesh.y.points
        return float(jax.jit(lambda own: shell.sag(mesh, shell.solve(mesh, own))[6, 0])(section))

    assert edge_sag(200.0, 1 / 200) == pytest.approx(edge_sag(100.0, 0.0), rel=1e-3)


def test_lanczos_finds_the_lowest_buckling_load(roof):
    assert checks.buckling_error(roof, 2 * np.random.default_rng(0).normal(size=(5, 93))) < 1e-4


def test_every_field_matters_and_the_gradient_is_right(roof):
    problem, rng = roof.problem(), np.random.default_rng(0)
    margin = jax.jit(jax.value_and_grad(lambda u: problem.g(problem.inputs.from_normal(u))))
    u = rng.normal(size=93)
    gradient = np.asarray(margin(u)[1])
    for part in np.split(np.arange(93), [3, 33, 63]):
        direction = np.where(np.isin(np.arange(93), part), gradient, 0.0)
        size = np.linalg.norm(direction)
        assert size > 0.05 * np.linalg.norm(gradient)
        ends = [margin(u + step * direction / size)[0] for step in (-1e-4, 1e-4)]
        assert (ends[1] - ends[0]) / 2e-4 == pytest.approx(size, rel=0.01)
