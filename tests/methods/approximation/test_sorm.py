import numpy as np
import pytest
from scipy import integrate, stats

import jaxrel as rel

BETA, CURVATURE = 3.0, 0.2


def test_formulas_on_a_parabola(plane):
    tail = stats.norm.sf(BETA)
    exact = integrate.quad(lambda v: stats.norm.pdf(v) * stats.norm.sf(3 + 0.1 * v * v), -9, 9)[0]
    hazard = stats.norm.pdf(BETA) / tail
    result = rel.sorm(plane("convex"))
    assert result.curvatures == pytest.approx([CURVATURE])
    assert result.pf == pytest.approx(tail / np.sqrt(1 + hazard * CURVATURE))
    breitung = rel.sorm(plane("convex"), formula="breitung")
    assert breitung.pf == pytest.approx(tail / np.sqrt(1 + BETA * CURVATURE))
    assert rel.sorm(plane("convex"), formula="tvedt").pf == pytest.approx(exact, rel=0.002)


def test_a_failing_origin_mirrors_the_index(plane):
    assert rel.sorm(plane("convex, origin fails")).beta == pytest.approx(
        -rel.sorm(plane("convex")).beta
    )


def test_form_is_kept_where_the_formula_has_no_value(plane):
    with pytest.warns(rel.ConvergenceWarning, match="FORM result is kept"):
        result = rel.sorm(plane("circle"))
    assert result.status == rel.Status.FORMULA_UNDEFINED
    assert result.beta == pytest.approx(3.0)


def test_a_reused_result_must_belong_to_the_problem(plane):
    first = rel.form(plane("convex"))
    again = rel.sorm(plane("convex"), form=first)
    assert again.beta == rel.sorm(plane("convex")).beta
    assert again.n_calls == 1
    with pytest.warns(rel.ConvergenceWarning):
        assert np.isnan(rel.sorm(plane("linear"), form=first).pf)
    with pytest.raises(ValueError, match="start belongs to a search"):
        rel.sorm(plane("convex"), form=first, start=[0.0, 0.0])
    with pytest.raises(ValueError, match="another problem"):
        rel.sorm(rel.catalog.get("rp8").problem, form=first)


def test_curvatures_by_differences():
    def g(u):
        return 3 - u[2] + 0.1 * u[0] ** 2 + 0.1 * u[0] * u[1]

    result = rel.sorm(rel.Problem(rel.BlackBox(g), [rel.Normal(mean=0.0, std=1.0)] * 3))
    expected = np.linalg.eigvalsh([[0.2, 0.1], [0.1, 0.0]])
    np.testing.assert_allclose(result.curvatures, expected, atol=1e-4)
