"""A steep failure mode that a gentle one masks at the origin."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel

NORMAL = rel.Normal(mean=0.0, std=1.0)


def masked(u, direction):
    return jnp.minimum(4.5 - u[0], 8 * (3 - u @ direction))


@pytest.mark.parametrize("dim", [2, 40])
def test_the_nearer_point_is_found_in_any_direction(dim):
    directions = np.random.default_rng(1).standard_normal((12, dim))
    directions[0] = np.arange(dim) == 1
    for direction in directions / np.linalg.norm(directions, axis=1, keepdims=True):
        result = rel.form(rel.Problem(masked, [NORMAL] * dim, params=direction))
        np.testing.assert_allclose(result.design_point_u, 3 * direction, atol=1e-6)
        assert result.looked_around


def test_what_builds_on_the_search_has_the_nearer_point(key, plane):
    truth = 1 - stats.norm.cdf(3) * stats.norm.cdf(4.5)
    assert rel.sorm(plane("masked")).beta == pytest.approx(3)
    assert rel.multi_form(key, plane("masked"), n_starts=1).pf == pytest.approx(truth, rel=1e-3)


def test_a_mode_masked_inside_a_component_and_its_derivative_under_vmap():
    def index(limit):
        def g(u):
            return jnp.array([4 + u[0], jnp.minimum(6 - u[0], 8 * (limit - u[1]))])

        return rel.form(rel.Problem(g, [NORMAL] * 2, system="series")).betas[0]

    betas, slopes = jax.vmap(jax.value_and_grad(index))(jnp.array([3.0, 7.0]))
    np.testing.assert_allclose([betas, slopes], [[3, 4], [1, 0]], atol=1e-6)


def test_a_nearer_failure_that_cannot_be_followed_is_a_status(plane):
    with pytest.warns(rel.ConvergenceWarning, match="multi_form"):
        result = rel.form(plane("cliff"))
    assert result.status == rel.Status.NOT_A_MINIMUM
    assert np.isnan(result.pf)


def test_the_message_names_a_design_point_that_is_left_out(plane):
    assert "use multi_form" in rel.form(plane("four-branch-7")).message
    assert rel.form(plane("linear")).message == "converged"


def test_a_black_box_is_told_of_the_check_and_can_ask_for_it():
    runs = []

    def solver(u):
        runs.append(u)
        return min(4.5 - u[0], 8 * (3 - u[1]))

    problem = rel.Problem(rel.BlackBox(solver), [NORMAL] * 2)
    unchecked = rel.form(problem)
    assert not unchecked.looked_around
    assert "no check for a nearer design point" in str(unchecked)
    assert "look_around=True" in unchecked.to_dict()["message"]
    checked = rel.form(problem, look_around=True)
    assert checked.beta == pytest.approx(3, abs=1e-6)
    assert unchecked.n_calls + checked.n_calls == len(runs)


@pytest.mark.parametrize("options", [{"max_calls": 30}, {"look_around": False}])
def test_a_look_that_was_not_made_is_reported(plane, options):
    result = rel.form(plane("masked"), **options)
    assert result.n_calls <= 30
    assert "no check" in result.message
