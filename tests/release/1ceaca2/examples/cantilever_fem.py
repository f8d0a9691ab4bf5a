"""A plane-stress cantilever, solved with scikit-fem. Failure is a tip deflection over 12 mm.

pip install scikit-fem
jaxrel run examples/cantilever_fem.py --workers 2 --store cantilever.sqlite
"""

import numpy as np
import skfem
from skfem.models.elasticity import linear_elasticity

import jaxrel as rel

LENGTH, WIDTH, LIMIT = 2.0, 0.05, 0.012  # metres


def tip_deflection(x):
    """The mean deflection of the free end, which carries the load as a uniform shear."""
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, LENGTH, 21), np.linspace(0, x["depth"], 3))
    element = skfem.ElementVector(skfem.ElementQuad2())
    basis = skfem.Basis(mesh, element)
    end = basis.boundary(mesh.facets_satisfying(lambda p: np.isclose(p[0], LENGTH)))

    shear_modulus = x["E"] / (2 * (1 + x["poisson"]))
    plane_stress_lambda = x["E"] * x["poisson"] / (1 - x["poisson"] ** 2)
    stiffness = WIDTH * linear_elasticity(plane_stress_lambda, shear_modulus).assemble(basis)
    unit_load = skfem.LinearForm(lambda v, _: -v[1] / x["depth"]).assemble(end)

    clamped = basis.get_dofs(lambda p: np.isclose(p[0], 0.0))
    displacement = skfem.solve(*skfem.condense(stiffness, x["load"] * unit_load, D=clamped))
    return unit_load @ displacement


def margin(x):
    return LIMIT - tip_deflection(x)


inputs = {
    "E": rel.LogNormal(mean=210e9, cov=0.05),
    "poisson": rel.Uniform(low=0.27, high=0.33),
    "depth": rel.LogNormal(mean=0.2, cov=0.02),
    "load": rel.LogNormal(mean=18e3, cov=0.15),
}
problem = rel.Problem(rel.BlackBox(margin, tag="20 x 2 quadratic elements"), inputs)
