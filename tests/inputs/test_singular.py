"""Rank correlation, and matrices on or past the edge of the valid ones."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel

UNIT = rel.Normal(mean=0.0, std=1.0)
TYPED = np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])


def covariance(inputs):
    factor = np.asarray(inputs.from_normal(np.eye(inputs.dim)))
    return factor.T @ factor


def test_spearman_is_the_rank_correlation_of_a_sample():
    gaussian = rel.GaussianCopula(spearman={("c", "a"): 0.7})
    found = rel.Inputs(dict.fromkeys("abc", UNIT), copula=gaussian).parameters()
    assert found["copula"]["correlation"] == pytest.approx([0.716736], abs=1e-6)
    r = float(rel.StudentCopula(spearman=-0.7, dof=1.5).given["correlation"])
    sample = stats.multivariate_t(shape=[[1, r], [r, 1]], df=1.5).rvs(400_000, random_state=0)
    assert stats.spearmanr(sample).statistic == pytest.approx(-0.7, abs=0.004)


@pytest.mark.parametrize("by_copula", [False, True])
def test_a_singular_matrix_is_reproduced(by_copula):
    rows = np.array([[1.0, 0], [-1, 0], [0.6, 0.8], [0.8, -0.6]])
    matrix = rows @ rows.T
    given = (
        {"copula": rel.GaussianCopula(correlation=matrix)} if by_copula else {"correlation": matrix}
    )
    inputs = rel.Inputs([UNIT] * 4, **given)
    np.testing.assert_allclose(covariance(inputs), matrix, atol=1e-12)
    np.testing.assert_allclose(
        inputs.to_normal(inputs.from_normal(np.ones(4))), [1, 0, 1, 0], atol=1e-9
    )
    with pytest.raises(ValueError, match="no density"):
        inputs.log_prob(np.zeros(4))


def test_perfectly_correlated_variables_have_a_pf_and_its_derivative(key):
    def log_pf(mean):
        inputs = rel.Inputs([rel.Normal(mean=mean, std=1.0), UNIT], correlation={(0, 1): 1.0})
        return rel.monte_carlo(key, rel.Problem(lambda x: 2 - x.sum(), inputs), n=50_000).log_pf

    value, slope = jax.value_and_grad(log_pf)(0.0)
    assert value == pytest.approx(stats.norm.logsf(1), abs=0.035)
    assert slope == pytest.approx(stats.norm.pdf(1) / stats.norm.sf(1) / 2, rel=0.05)


def test_an_indefinite_matrix_shows_the_nearest_and_gives_it_on_request():
    with pytest.raises(ValueError, match=r"(?s)nearest_correlation=True.*0\.7607, 0\.1573"):
        rel.Inputs([UNIT] * 3, correlation=TYPED)
    for given in ({"correlation": TYPED}, {"copula": rel.GaussianCopula(correlation=TYPED)}):
        found = covariance(rel.Inputs([UNIT] * 3, **given, nearest_correlation=True))
        # The example that Higham's paper works through.
        np.testing.assert_allclose(found[0], [1, 0.7607, 0.1573], atol=1e-4)
