"""What can be checked of a GPU or a TPU without one: lowering, and float32."""

import re

import jax
import pytest
from scipy import stats

import jaxrel as rel

METHODS = {
    **{
        name: getattr(rel, name)
        for name in ("monte_carlo", "subset", "sis", "cross_entropy", "estimate", "multi_form")
    },
    "importance_sampling": rel.importance_sampling,
    "line_sampling": rel.line_sampling,
    "form": lambda _, problem: rel.form(problem),
    "sorm": lambda _, problem: rel.sorm(problem),
}


# A float64 limit, such as one from finfo(float), overflows here.
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


def capacity_and_demand(pf, correlation=None):
    """A lognormal ratio, which is a plane in standard space."""
    inputs = {"R": rel.LogNormal(mean=300.0, cov=0.1), "S": rel.LogNormal(mean=300.0, cov=0.1)}
    factor = float(stats.lognorm(0.0997513 * 2**0.5).isf(pf))
    return rel.Problem(lambda x: factor * x["R"] - x["S"], rel.Inputs(inputs, correlation))


@pytest.mark.parametrize("name", METHODS)
def test_lowers_for_cuda_and_tpu_with_no_host_callback_and_products_in_full_precision(name):
    problem = capacity_and_demand(1e-9, {("R", "S"): 0.3})
    run = jax.jit(lambda key: METHODS[name](key, problem).pf)
    module = jax.export.export(run, platforms=["cuda", "tpu"])(jax.random.key(0)).mlir_module()
    assert "stablehlo.while" in module
    assert "f64" not in module
    products = re.findall(r"stablehlo.dot_general.*", module)
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
    assert products, "the correlation factor is one"
    assert not [name for name in re.findall(r"custom_call @(\w+)", module) if "callback" in name]


@pytest.mark.parametrize(
    ("name", "pf"),
    [("monte_carlo", 1e-4), ("subset", 1e-9), ("sis", 1e-9)],
)
def test_simulation_in_float32(name, pf):
    for seed in range(2):
        result = METHODS[name](jax.random.key(seed), capacity_and_demand(pf))
        assert result.pf.dtype == "float32"
        assert abs(result.pf / pf - 1) < 4 * result.cov <= 0.2
        assert float(result.failures.weights.sum()) == pytest.approx(1, abs=1e-3)


def test_form_in_float32():
    assert rel.form(capacity_and_demand(1e-9)).pf == pytest.approx(1e-9, rel=2e-3)
