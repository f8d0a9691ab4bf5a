import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import jaxrel as rel

NORMAL = rel.Normal(mean=0.0, std=1.0)


def lognormals(first, second, rho):
    marginals = [rel.LogNormal.from_log(mu=0.0, sigma=sigma) for sigma in (first, second)]
    return rel.Inputs(dict(zip("AB", marginals, strict=True)), correlation={("A", "B"): rho})


def uniforms(rho, high=1.0):
    return rel.Inputs([rel.Uniform(low=0.0, high=high)] * 2, correlation={(0, 1): rho})


def score_correlation(inputs):
    return inputs.dependence[0].factor[1, 0]


@given(st.floats(0.01, 3.0), st.floats(0.01, 3.0), st.floats(-0.99, 0.99))
def test_lognormal_pair_has_the_closed_form(first, second, r):
    rho = np.expm1(r * first * second) / np.sqrt(np.expm1(first**2) * np.expm1(second**2))
    assert score_correlation(lognormals(first, second, rho)) == pytest.approx(r, abs=1e-9)


@given(st.floats(-1 + 1e-9, 1 - 1e-9))
def test_uniform_pair_has_the_closed_form_up_to_the_ends(rho):
    assert score_correlation(uniforms(rho)) == pytest.approx(2 * np.sin(np.pi * rho / 6), abs=1e-12)


def test_the_correction_is_differentiable():
    slopes = jax.jit(jax.grad(lambda *v: score_correlation(uniforms(*v)), (0, 1)))(0.9999, 2.0)
    assert slopes == pytest.approx((np.pi / 3 * np.cos(np.pi * 0.9999 / 6), 0.0), abs=1e-9)
    slope = jax.grad(lambda sigma: score_correlation(lognormals(sigma, 0.5, 0.6)))(0.8)
    ends = [score_correlation(lognormals(0.8 + h, 0.5, 0.6)) for h in (-1e-5, 1e-5)]
    assert slope == pytest.approx((ends[1] - ends[0]) / 2e-5, rel=1e-6)


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-6), (False, 1e-4)])
def test_unlike_marginals_get_their_pearson_matrix(x64, tolerance):
    matrix = np.array([[1.0, 0.7, -0.4], [0.7, 1.0, -0.2], [-0.4, -0.2, 1.0]])
    marginals = [rel.Gumbel(mean=2e11, cov=0.2), rel.LogNormal(mean=1e-9, cov=0.8), 4.0]
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    u = np.stack(np.meshgrid(nodes, nodes, nodes), -1).reshape(-1, 3)
    with jax.enable_x64(x64):
        inputs = rel.Inputs([*marginals, rel.Exponential(mean=3.0)], correlation=matrix)
        z = np.asarray(inputs.basic_from_normal(u), float)
    cov = np.cov(z.T, aweights=np.einsum("i,j,k->ijk", weights, weights, weights).ravel())
    std = np.sqrt(np.diag(cov))
    np.testing.assert_allclose(cov / np.outer(std, std), matrix, atol=tolerance)


def test_joint_density_and_inverse():
    inputs, u = lognormals(0.4, 0.7, -0.5), np.array([[0.3, -1.2], [6.0, 9.0]])
    x, r = inputs.from_normal(u), score_correlation(inputs)
    logs = np.log(np.stack([x["A"], x["B"]], -1))
    exact = scipy.stats.multivariate_normal(cov=[[0.16, 0.28 * r], [0.28 * r, 0.49]])
    np.testing.assert_allclose(inputs.log_prob(x), exact.logpdf(logs) - logs.sum(-1), rtol=1e-12)
    np.testing.assert_allclose(inputs.to_normal(x), u, rtol=1e-12)
    assert inputs.log_prob({"A": -1.0, "B": 1.0}) == -np.inf


def test_new_parameters_keep_the_pearson_correlation():
    changed = lognormals(0.4, 0.7, 0.5).with_parameters({"A": {"sigma": 1.0}})
    assert changed.parameters()["correlation"] == {"A, B": pytest.approx(0.5)}
    assert score_correlation(changed) == pytest.approx(score_correlation(lognormals(1.0, 0.7, 0.5)))


def test_a_data_frame_is_read_by_its_labels():
    frame = pd.DataFrame([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]], list("cab"), list("cab"))
    inputs = rel.Inputs(dict.fromkeys("abc", NORMAL), correlation=frame)
    np.testing.assert_allclose(inputs.parameters()["correlation"]["upper"], [0, 0.5, 0], atol=1e-15)


def test_an_unreachable_correlation_gives_the_range():
    with pytest.raises(ValueError, match=r"'A' and 'B' is 0.5.*-2.82\d*e-06 and 0.000419"):
        lognormals(1.0, 5.0, 0.5)
    assert np.isnan(jax.jit(lambda rho: lognormals(1.0, 5.0, rho).from_normal([0, 0])["B"])(0.5))


def test_an_infinite_variance_is_refused():
    heavy = rel.Frechet.from_shape_scale(shape=np.array([1.5, 5.0]), scale=1.0)
    with pytest.raises(ValueError, match=r"variance of 'x\[0\]' is infinite"):
        rel.Inputs([heavy], correlation={(0, 1): 0.2})


@pytest.mark.parametrize(
    ("correlation", "error", "words"),
    [
        ([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], ValueError, r"positive definite.*'a'"),
        ([[1, 0.5, 0], [0.4, 1, 0], [0, 0, 1]], ValueError, "symmetric"),
        (2 * np.eye(3), ValueError, "ones on its diagonal"),
        (np.eye(4), ValueError, "3×3"),
        ({("a", "b[0]"): 1.1}, ValueError, "between -1 and 1"),
        ({("a", "b[0]"): np.nan}, ValueError, "is nan"),
        ({("a", "z"): 0.5}, ValueError, "'z', which is not a random variable"),
        ({("a", "k"): 0.5}, ValueError, "'k', which is not a random variable"),
        ({("a", "b"): 0.5}, ValueError, "name one component"),
        ({("a", "a"): 0.5}, ValueError, "with itself"),
        ({("a", "b[0]"): 0.5, ("b[0]", "a"): 0.5}, ValueError, "twice"),
        ({"ab": 0.5}, TypeError, "pairs of names"),
    ],
)
def test_bad_correlations_are_named(correlation, error, words):
    variables = {"a": NORMAL, "k": 2.0, "b": rel.Normal(mean=np.zeros(2), std=1.0)}
    with pytest.raises(error, match=words):
        rel.Inputs(variables, correlation=correlation)
