import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.sampling import counting

INPUTS = [rel.Normal(mean=0.0, std=1.0)] * 2


def plane(beta):
    return rel.Problem(lambda u: beta - u[0], INPUTS)


def test_a_prime_number_of_samples_is_drawn_exactly_and_gives_the_binomial_interval(key):
    n = 100_003
    result = rel.monte_carlo(key, plane(2.0), n=n)
    assert result.n_calls == result.n_samples == n
    test = stats.binomtest(int(result.n_failures), n, stats.norm.sf(2))
    assert test.pvalue > 1e-3
    np.testing.assert_allclose(result.interval(0.9), tuple(test.proportion_ci(0.9)), rtol=1e-4)


def test_the_failures_that_are_drawn_again_are_the_ones_that_failed(key):
    sample = rel.monte_carlo(key, plane(2.0), n=100_003).failures
    failed = np.asarray(sample.u)[np.asarray(sample.weights) > 0]
    assert len(np.unique(failed, axis=0)) == len(failed) > 2000
    assert stats.kstest(failed[:, 0], stats.truncnorm(2, np.inf).cdf).pvalue > 1e-3
    assert failed[:, 0].min() >= 2


def test_a_target_stops_the_run_soon_after_it_is_met(key):
    result = rel.monte_carlo(key, plane(3.0), target_cov=0.05)
    assert 0.045 < result.cov <= 0.05
    assert abs(result.pf / stats.norm.sf(3) - 1) < 4 * result.cov


def test_a_budget_below_n_is_kept_and_reported(key):
    with pytest.warns(rel.ConvergenceWarning, match="max_calls"):
        result = rel.monte_carlo(key, plane(2.0), n=10**6, max_calls=100_003)
    assert result.n_calls == 100_003


def test_a_long_run_on_several_cores_counts_what_it_would_block_by_block(key, monkeypatch):
    problem = rel.Problem(lambda u: 3 - u[0] + 0 * jnp.sqrt(4 + u[1]), INPUTS, on_nan="safe")
    stepped = rel.monte_carlo(key, problem, n=100_000)
    monkeypatch.setattr(counting, "_BLOCKS_WORTH_FUSING", 0)
    monkeypatch.setattr(counting, "cpu_cores", lambda: 3)
    fused = rel.monte_carlo(key, problem, n=100_000)
    assert fused.to_dict() == stepped.to_dict() and fused.n_nan > 0
    np.testing.assert_array_equal(fused.failures.u, stepped.failures.u)
    with pytest.raises(rel.ModelError, match=r", -4\."):
        rel.monte_carlo(key, rel.Problem(problem.g, INPUTS), n=100_000)
