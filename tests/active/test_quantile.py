import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel


@pytest.mark.parametrize("alpha", [1e-7, 0.9])
def test_either_tail_of_a_curved_model(alpha, key, planar, holds):
    result = rel.quantile(key, planar(lambda u: 50 + jnp.exp((0.6 * u[0] + 0.8 * u[1]) / 5)), alpha)
    holds(result, 50 + np.exp(stats.norm.ppf(alpha) / 5))
    assert result.upper - result.lower < 0.1 * 0.2
    assert result.n_calls < 64


def test_four_branches(key, holds):
    result = rel.quantile(key, rel.catalog.get("four-branch-6").problem, 0.001, batch=6)
    holds(result, -0.52956)
    assert result.lower < result.value < result.upper


def test_simulation_bounds_hold_under_vmap(linear):
    keys, truth = jax.random.split(jax.random.key(0), 200), 3 + stats.norm.ppf(0.98)
    results = jax.vmap(lambda k: rel.quantile(k, linear(3.0), 0.98, method="monte_carlo", n=2000))(
        keys
    )
    assert abs(results.value.mean() - truth) < 4 * results.value.std() / 200**0.5
    assert 0.9 < np.mean((results.lower <= truth) & (truth <= results.upper)) < 1
    assert np.all(results.n_calls == 2000)


@pytest.mark.parametrize("method", ["active", "monte_carlo"])
def test_the_derivative_in_a_deviation_is_the_normal_quantile(method, key):
    def value(std):
        inputs = [rel.Normal(mean=0.0, std=std), rel.Normal(mean=0.0, std=1.0)]
        return rel.quantile(key, rel.Problem(lambda x: x[0], inputs), 0.01, method=method).value

    assert jax.grad(value)(2.0) == pytest.approx(stats.norm.ppf(0.01), abs=0.08)


def test_a_constant_and_too_few_runs(key, planar, linear):
    assert rel.quantile(key, planar(lambda u: 2.0 + 0 * u[0]), 0.01).value == pytest.approx(2.0)
    with pytest.warns(rel.ConvergenceWarning, match="budget"):
        assert rel.quantile(key, linear(3.0), 0.01, max_calls=8).n_calls == 8
    with pytest.warns(rel.ConvergenceWarning, match="too few"):
        assert rel.quantile(key, linear(3.0), 1e-3, method="monte_carlo", n=100).lower == -np.inf


@pytest.mark.parametrize(
    ("alpha", "options", "words"),
    [
        (0, {}, "alpha"),
        (1.5, {}, "alpha"),
        (np.nan, {}, "alpha"),
        (1e-9, {"method": "monte_carlo"}, "too extreme"),
        (0.1, {"n": 100}, "n does not apply"),
        (0.1, {"method": "monte_carlo", "batch": 2}, "batch does not apply"),
    ],
)
def test_bad_input(alpha, options, words, key, linear):
    with pytest.raises(ValueError, match=words):
        rel.quantile(key, linear(3.0), alpha, **options)
