"""What inputs compile, and what the compiled programs ask of a device."""

import jax
import numpy as np
import pytest

import jaxrel as rel


def test_building_and_reading_inputs_compiles_nothing(compilations):
    families = (rel.Normal, rel.LogNormal, rel.Gumbel, rel.Weibull, rel.Gamma)
    with compilations() as programs:
        variables = {f.__name__: f(mean=np.full(7, 3.0), cov=0.1) for f in families} | {"k": 2.0}
        variables["E"] = rel.RandomField(
            rel.Normal(mean=1, std=1), points=[0, 1], length=1, terms=1
        )
        inputs = rel.Inputs(
            variables,
            correlation={("Normal[0]", "LogNormal[3]"): 0.4},
            copula=rel.ClaytonCopula(tau=0.3, variables="Gumbel"),
        )
        inputs = rel.Problem(lambda x: x["k"], inputs).inputs.with_parameters({"k": {"value": 3}})
        assert inputs.parameters()["correlation"] == pytest.approx({"Normal[0], LogNormal[3]": 0.4})
        assert inputs.trusted_range.min() == 35
        assert "Weibull" in str(inputs) and inputs.needs_pathwise().constants
    assert programs == []


def correlated(a):
    marginals = [rel.Weibull(mean=1.0, cov=a), rel.Uniform(low=0.0, high=1.0)]
    return rel.Inputs(marginals, correlation={(0, 1): a})


def joined(copula):
    return rel.Inputs([rel.Normal(mean=0.0, std=1.0)] * 2, copula=copula)


def with_field(a):
    normal = rel.Normal(mean=0.0, std=1.0)
    return rel.Inputs([rel.RandomField(normal, points=np.arange(5.0), length=a, terms=2)])


@pytest.mark.parametrize(
    "build",
    [
        correlated,
        with_field,
        lambda a: joined(rel.GaussianCopula(correlation=a)),
        lambda a: joined(rel.StudentCopula(correlation=a, dof=4)),
        lambda a: joined(rel.FrankCopula(tau=a)),
    ],
)
def test_every_product_asks_for_full_precision_under_a_users_jit(build):
    def everything(a, u):
        inputs = build(a)
        x = inputs.from_normal(u)
        parameters = sum(leaf.sum() for leaf in jax.tree.leaves(inputs.parameters()))
        return (inputs.log_prob(x) + inputs.beyond_trusted_range(u)).sum() + parameters

    with jax.enable_x64(False):
        text = jax.jit(jax.value_and_grad(everything)).lower(0.5, np.ones((3, 2))).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and [line for line in products if "[HIGHEST, HIGHEST]" not in line] == []
