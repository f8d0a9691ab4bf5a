import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrel as rel
from benchmarks.approximation import DIMENSIONS, PAPER, exponential_sum

Status = rel.Status


@pytest.mark.parametrize(
    ("name", "beta"),
    [
        ("linear", 5 / math.sqrt(2)),
        ("origin fails", -1.0),
        ("through the origin", 0.0),
        ("four-branch-7", 3.0),
        ("rp111", 5.0),
        ("rp110", 4.0),
        ("root", 1.99),
        ("saddle", math.sqrt(5)),
        ("circle", 3.0),
        ("disc", math.sqrt(10) - 0.2),
        ("band", 3.0),
    ],
)
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_index_is_exact_at_any_scale_of_g(plane, name, beta, scale):
    result = rel.form(plane(name, scale))
    assert result.beta == pytest.approx(beta, abs=1e-7)
    assert result.pf == pytest.approx(stats.norm.sf(beta), rel=1e-6)
    np.testing.assert_allclose(result.design_point_u, beta * result.alpha, atol=1e-6)
    assert np.isnan(result.cov)


def test_leaves_the_saddle_on_a_flat_ridge(plane):
    product = 146.14 / (78064 * 0.0104)
    cov = 11710 / 78064, 0.15
    nearest = optimize.minimize_scalar(
        lambda u: math.hypot(u, (product / (1 + cov[0] * u) - 1) / cov[1]), bounds=(-6, -4.5)
    )
    assert rel.form(plane("rp28")).beta == pytest.approx(nearest.fun, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "options", "status"),
    [
        ("linear", {"max_iterations": 1}, Status.SEARCH_FAILED),
        ("parabola", {"max_calls": 4}, Status.SEARCH_FAILED),
        ("rp25", {}, Status.SEARCH_FAILED),
        ("jump", {}, Status.SEARCH_FAILED),
        ("stairs", {}, Status.STALLED),
    ],
)
def test_a_failed_search_gives_no_answer(plane, name, options, status):
    for method in (rel.form, rel.sorm):
        with pytest.warns(rel.ConvergenceWarning):
            result = method(plane(name), **options)
        assert result.status == status
        assert np.isnan([result.pf, result.beta, *result.design_point, *result.importance]).all()
        assert result.n_calls <= options.get("max_calls", 200)


@pytest.mark.parametrize("name", ["never", "constant"])
def test_no_limit_state_in_reach(plane, name):
    with pytest.warns(rel.ConvergenceWarning):
        assert rel.form(plane(name)).status == Status.NO_FAILURE
    assert rel.form(plane("always")).pf == 1


def test_a_nan_is_counted_and_stepped_back_from(plane):
    assert rel.form(plane("root")).n_nan > 0
    with pytest.raises(rel.ModelError, match="on_nan"):
        rel.form(plane("hole"))


def test_start_chooses_the_design_point(plane):
    left, right = (rel.form(plane("parabola"), start=[side, 1.0]) for side in (-3.0, 3.0))
    assert left.design_point[0] < 0 < right.design_point[0]
    assert left.beta < right.beta


def closed_form(dim, tail, first):
    """Hohenbichler's index for a sum of exponentials, whose curvatures are all equal."""
    u, normal = tail * first / math.sqrt(dim), stats.norm
    curvature = -tail * (normal.pdf(u) / normal.sf(u) - u) / math.sqrt(dim)
    factor = 1 + curvature * normal.pdf(first) / normal.sf(first)
    return normal.isf(normal.sf(first) * factor ** ((1 - dim) / 2))


def test_both_tables_of_fujita_and_rackwitz():
    for (tail, pf), (first, second, *_) in PAPER.items():
        for i, dim in enumerate(DIMENSIONS):
            result = rel.sorm(exponential_sum(dim, tail, pf, padded=True))
            assert result.form_beta == pytest.approx(first[i], abs=0.003)
            assert result.beta == pytest.approx(closed_form(dim, tail, first=result.form_beta))
            # The paper prints 4.764 for one index whose closed form is 4.770.
            assert result.beta == pytest.approx(
                4.770 if second[i] == 4.764 else second[i], abs=0.003
            )


def test_truss_in_single_precision_has_no_callback():
    with jax.enable_x64(False):
        analysis = jax.jit(lambda: rel.form(rel.catalog.get("truss-12").problem)).lower()
        assert "callback" not in analysis.as_text()
        result = analysis.compile()()
        assert result.converged
        assert result.beta.dtype == jnp.float32
        assert result.beta == pytest.approx(3.17, abs=0.005)


def test_black_box_with_dependence_constants_and_an_unused_input():
    runs = []

    def margin(x):
        runs.append(x)
        return x["k"] * x["R"] - x["S"]

    def problem(mean):
        inputs = {
            "S": rel.Normal(mean=1.0, std=1.0),
            "k": 1.0,
            "unused": rel.Normal(mean=0.0, std=1.0),
            "R": rel.Normal(mean=mean, std=2.0),
        }
        correlation = {("R", "S"): 0.5, ("unused", "R"): 0.3}
        return rel.Problem(rel.BlackBox(margin), rel.Inputs(inputs, correlation=correlation))

    result = rel.form(problem(7.0))
    assert result.beta == pytest.approx(6 / math.sqrt(3), abs=1e-6)
    assert (result.n_calls, result.n_gradient_calls) == (len(runs), 0)
    assert list(result.design_point) == ["S", "k", "unused", "R"]
    expected = {"S": 0.2, "k": 0.0, "unused": 0.0, "R": 0.8}
    assert result.importance_factors == pytest.approx(expected, abs=1e-6)
    assert json.loads(json.dumps(result.to_dict()))["cov"] is None
    found = rel.sensitivity(result, problem(7.0))
    slope = -stats.norm.pdf(result.beta) / math.sqrt(3)
    assert found.gradient["R"]["mean"] == pytest.approx(slope, rel=1e-5)
    assert found.unavailable == ("k.value",)


def test_derivatives_of_index_and_design_point_match_differences():
    def figures(theta):
        inputs = [rel.Normal(mean=theta[0], std=1.0), rel.Normal(mean=0.0, std=theta[1])]
        g = lambda x: 3 - x[1] + theta[2] * x[0] ** 2 + 0.02 * x[0] ** 3  # noqa: E731
        result = rel.sorm(rel.Problem(g, inputs))
        return jnp.array([result.form_beta, result.beta, *result.design_point])

    theta = np.array([0.5, 1.2, 0.1])
    differences = [(figures(theta + h) - figures(theta - h)) / 2e-3 for h in 1e-3 * np.eye(3)]
    np.testing.assert_allclose(jax.jacrev(figures)(theta), np.transpose(differences), atol=3e-4)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"start": [0.0]}, ValueError, "start must be a point"),
        ({"start": [0.0, math.inf]}, ValueError, r"x\[1\] does not"),
        ({"tolerance": 0}, ValueError, "tolerance"),
        ({"max_iterations": 0}, ValueError, "max_iterations"),
        ({"step": "small"}, TypeError, "step"),
    ],
)
def test_bad_options(plane, options, error, words):
    with pytest.raises(error, match=words):
        rel.form(plane("linear"), **options)
