import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel

TAIL = stats.norm.sf


@pytest.mark.parametrize(
    ("name", "betas"),
    [
        ("four-branch-7", [3.0, 3.0, 3.5, 3.5]),
        ("parabola", [2.9057, 3.0943]),
        ("rp111", [5.0] * 4),
        ("rp110", [4.0, 5.0]),
        ("linear", [3.5355]),
    ],
)
def test_finds_every_design_point_with_any_key(plane, name, betas):
    for seed in range(10):
        result = rel.multi_form(jax.random.key(seed), plane(name))
        np.testing.assert_allclose(result.betas, betas, atol=1e-4)
        assert result.design_points.shape == (len(betas), 2)


def test_union_and_its_bounds(key, plane):
    result = rel.multi_form(key, plane("four-branch-7"))
    near, far = 2 * TAIL(3.0), 2 * TAIL(3.5)
    assert result.pf == pytest.approx(near + far - near * far, rel=2e-4)
    low, high = result.bounds
    assert low <= result.pf <= high < 1.001 * low
    np.testing.assert_allclose(result.importance_factors, [0.5, 0.5], atol=1e-6)


def test_design_points_around_a_failing_origin_bound_the_safe_regions(key, plane):
    result = rel.multi_form(key, plane("band around the origin"))
    assert result.pf == pytest.approx(1 - TAIL(1.8) - TAIL(2.2))
    assert result.beta < 0


def test_says_when_points_of_weight_were_left_out(key, plane):
    with pytest.warns(rel.ConvergenceWarning, match="max_points"):
        result = rel.multi_form(key, plane("circle"), n_starts=200)
    assert result.status == rel.Status.TOO_MANY_POINTS


def test_cut_sets_that_share_a_component_and_their_derivative():
    def exact(theta):
        both = stats.multivariate_normal(cov=[[1, np.cos(theta[1])], [np.cos(theta[1]), 1]])
        pair = both.cdf([-theta[0], -2.5])
        return pair + TAIL(1.0) * (TAIL(theta[0]) - pair)

    def pf(theta):
        def g(u):
            slanted = jnp.cos(theta[1]) * u[0] + jnp.sin(theta[1]) * u[1]
            return jnp.array([theta[0] - u[0], 2.5 - slanted, 1 - u[2]])

        inputs = [rel.Normal(mean=0.0, std=1.0)] * 3
        return rel.form(rel.Problem(g, inputs, system=[[0, 1], [0, 2]])).pf

    theta = np.array([2.0, 1.0])
    value, gradient = jax.value_and_grad(pf)(theta)
    assert value == pytest.approx(exact(theta), rel=2e-3)
    differences = [(exact(theta + h) - exact(theta - h)) / 0.02 for h in 0.01 * np.eye(2)]
    np.testing.assert_allclose(gradient, differences, rtol=0.01)


def test_a_black_box_system_must_say_how_many_components_it_has():
    inputs = [rel.Normal(mean=0.0, std=1.0)] * 2
    with pytest.raises(ValueError, match="components="):
        rel.form(rel.Problem(rel.BlackBox(lambda u: 3 - u), inputs, system="series"))
