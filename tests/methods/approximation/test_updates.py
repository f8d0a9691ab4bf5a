import functools

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxrel as rel

METHODS = {
    "A": rel.importance_sampling,
    "B": rel.line_sampling,
    "C": functools.partial(rel.line_sampling, curvature=True),
}
TRUTH = {name: rel.catalog.get(name).reference for name in ("four-branch-7", "rp110", "rp111")} | {
    "concave": integrate.quad(lambda v: stats.norm.pdf(v) * stats.norm.sf(4 - 0.11 * v**2), -9, 9)[
        0
    ],
    "origin fails": stats.norm.cdf(1.0),
    "disc": stats.ncx2.cdf(0.04, 2, 10),
    "band": stats.norm.sf(3.0) - stats.norm.sf(3.2),
    "band around the origin": stats.norm.cdf(2.2) - stats.norm.cdf(-1.8),
}

each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


@each_method
@pytest.mark.parametrize("name", TRUTH)
def test_unbiased_with_honest_intervals(plane, method, name):
    results = [method(jax.random.key(seed), plane(name)) for seed in range(2)]
    ratios, covs = np.array([(r.pf / TRUTH[name], r.cov) for r in results]).T
    assert covs.max() <= 0.05
    assert abs(ratios.mean() - 1) < 4 * covs.mean() / np.sqrt(len(results))
    assert np.all(abs(ratios - 1) < 4 * covs)


@each_method
def test_failure_sample_stands_for_the_failure_region(key, plane, method):
    failures = method(key, plane("linear")).failures
    beta = 5 / np.sqrt(2)
    depth = failures.weights @ failures.u.sum(axis=1) / np.sqrt(2)
    assert depth == pytest.approx(stats.norm.pdf(beta) / stats.norm.sf(beta), abs=0.06)


@pytest.mark.parametrize("name", "AB")
def test_weights_stay_bounded_where_the_limit_state_bends_inward(key, plane, name):
    weights = METHODS[name](key, plane("concave")).failures.weights
    assert weights.max() < 20 * weights[weights > 0].mean()


def test_curvature_lowers_the_spread(key, plane):
    plain, curved = (METHODS[name](key, plane("parabola")) for name in "BC")
    assert curved.cov < plain.cov


@each_method
def test_nothing_is_built_on_a_failed_search(key, plane, method):
    with pytest.warns(rel.ConvergenceWarning):
        stopped = rel.multi_form(key, plane("linear"), max_iterations=1)
    with pytest.warns(rel.ConvergenceWarning, match="did not converge"):
        result = method(key, plane("linear"), form=stopped)
    assert np.isnan(result.pf)
    assert result.n_calls == 0


@each_method
def test_budget_is_kept(key, plane, method):
    with pytest.warns(rel.ConvergenceWarning, match="budget"):
        result = method(key, plane("disc"), target_cov=0.04, max_calls=20_000)
    assert 10_000 < result.n_calls <= 20_000


@each_method
def test_no_failure_gives_a_bound(key, plane, method):
    with pytest.warns(rel.ConvergenceWarning, match="no failure"):
        low, high = method(key, plane("never"), max_calls=50_000).interval()
    assert low == 0 < high < 1e-3


def test_bad_options(key, plane):
    with pytest.raises(TypeError, match="form must be a result"):
        rel.importance_sampling(key, plane("linear"), form=3.0)
    with pytest.raises(TypeError, match="curvature"):
        rel.line_sampling(key, plane("linear"), curvature="yes")
    with pytest.raises(ValueError, match="max_calls must allow"):
        rel.line_sampling(key, plane("linear"), n=100, max_calls=100)
