"""Design points of systems that were recognised in the formula, or declared by a count."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel

NORMAL, TAIL = rel.Normal(mean=0.0, std=1.0), stats.norm.sf


def test_a_masked_mode_among_many_is_found_from_its_component(key):
    def g(u):
        return jnp.minimum(4.0 - u[:-1].max(), 1.1 * (3.9 - u[-1]))

    problem = rel.Problem(g, [NORMAL] * 40)
    result = rel.form(problem)
    assert result.beta == pytest.approx(3.9)
    assert result.to_dict()["recognised"] == "series system of 40 components"
    assert result.recognised in str(result)
    assert rel.form(rel.Problem(g, problem.inputs, recognise=False)).recognised is None
    every = rel.multi_form(key, problem)
    assert every.pf == pytest.approx(1 - (1 - TAIL(4.0)) ** 39 * (1 - TAIL(3.9)), rel=1e-3)


def corner(limit):
    return rel.Problem(lambda u: jnp.maximum(2 - u[0], 5 * (limit - u[1])), [NORMAL] * 2)


def test_a_corner_is_searched_by_components_and_a_face_is_not():
    both = jax.value_and_grad(lambda limit: rel.form(corner(limit)).pf)
    pf, slope = np.array([both(3.0), both(-1.0)]).T
    np.testing.assert_allclose(pf, [TAIL(2) * TAIL(3), TAIL(2)], rtol=1e-4)
    np.testing.assert_allclose(slope, [-TAIL(2) * stats.norm.pdf(3), 0], rtol=1e-3, atol=1e-12)

    result = rel.form(corner(3.0))
    assert result.pf == pytest.approx(pf[0])
    assert result.recognised == "parallel system of 2 components"
    with pytest.warns(rel.ConvergenceWarning):
        assert rel.sorm(corner(3.0), form=result).status == rel.Status.SEARCH_FAILED


def test_one_corner_among_many_is_no_answer():
    fibres = [rel.LogNormal(mean=1.0, std=0.25)] * 4
    bundle = rel.Problem(lambda x: jnp.max(jnp.arange(4, 0, -1) * jnp.sort(x)) - 1.7, fibres)
    with pytest.warns(rel.ConvergenceWarning):
        assert np.isnan(rel.form(bundle).pf)


def test_at_least_two_of_four():
    def problem(k, n):
        return rel.Problem(lambda u: stats.norm.isf(1e-3) - u, [NORMAL] * n, system=rel.AtLeast(k))

    assert rel.form(problem(2, 4)).pf == pytest.approx(5.992003e-6, rel=1e-3)
    with pytest.raises(ValueError, match="more than 1,024 cut sets"):
        rel.form(problem(20, 40))
