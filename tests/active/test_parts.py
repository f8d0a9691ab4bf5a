"""What the user passes is used, or refused before a run is spent."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import parts

PARABOLA = rel.catalog.get("parabola")


class Plane(parts.Surrogate, parts.Predictor):
    """Least squares in NumPy, with the variance of its residuals."""

    def fit(self, x, y):
        self.coefficients = np.linalg.lstsq(np.c_[np.ones(len(x)), x], y)[0]
        self.variance = np.var(y - self.coefficients[0] - x @ self.coefficients[1:])
        return self

    def predict(self, x):
        return self.coefficients[0] + x @ self.coefficients[1:], np.full(len(x), self.variance)


def test_a_learning_function_of_mean_and_std(key, holds):
    result = rel.ak_mcs(key, PARABOLA.problem, learning=lambda mean, std: -jnp.abs(mean) / std)
    holds(result, PARABOLA.reference)


def test_a_kernel_of_the_scaled_distance(key, holds):
    result = rel.meta_is(key, PARABOLA.problem, kernel=lambda r: (1 + r**2) ** -2)
    holds(result, PARABOLA.reference)
    assert "custom kernel" in result.to_dict()["surrogate"] and "custom kernel" in str(result)


def test_a_stopping_rule_of_the_history(key, linear):
    result = rel.quantile(key, linear(3.0), 0.01, stop=lambda history: history.calls[-1] >= 23)
    assert result.n_calls == 23 and result.converged


def test_a_fitted_surrogate_keeps_its_kernel_and_trend(key, grid, linear):
    fitted = rel.kriging.fit(grid, 2.0 - grid @ [0.6, 0.8], "matern32", "linear")
    result = rel.meta_is(key, linear(2.0), surrogate=fitted)
    assert "matern32 kernel, linear trend" in result.surrogate.description


def test_a_fitted_trend_is_never_given_other_variables(key, grid):
    x, unit = {"b": grid[:, 0], "a": grid[:, 1]}, rel.Normal(mean=0.0, std=1.0)
    fitted = rel.kriging.fit(x, 2 - x["b"], trend=lambda row: row[0])
    with pytest.raises(ValueError, match=r"in the order \['a', 'b'\]"):
        rel.ak_mcs(key, rel.Problem(lambda x: 2 - x["b"], {"a": unit, "b": unit}), surrogate=fitted)


def test_a_sampler_and_a_correction_of_your_own(key, linear, holds):
    class Logistic(parts.Correction):
        def log_factor(self, z):
            return -jnp.abs(z).clip(max=1e6)

    moved = []

    def sampler(key, u, log_factor):
        moved.append(len(u))
        return parts.ConditionalSampler(steps=5)(key, u, log_factor)

    result = rel.meta_is(key, linear(2.0), sampler=sampler, correction=Logistic(least_runs=44))
    holds(result, stats.norm.sf(2.0))
    assert moved and result.n_correction == 44


def test_a_numpy_surrogate_is_fitted_to_each_component_in_physical_units(key, holds):
    inputs = [rel.Normal(mean=10.0, std=2.0), rel.Normal(mean=-5.0, std=1.0)]
    problem = rel.Problem(lambda x: jnp.array([15 - x[0], -2 - x[1]]), inputs, system="series")
    own = Plane()
    result = rel.meta_is(key, problem, surrogate=own)
    holds(result, 1 - stats.norm.cdf(2.5) * stats.norm.cdf(3))
    assert result.surrogate.description == "Plane" and result.history.alpha_loo is None
    np.testing.assert_allclose(own.coefficients, [-2, 0, -1], atol=1e-9)
    own.coefficients[:] = 0
    np.testing.assert_allclose(result.surrogate.predict([[14.0, -5.0], [9.0, 0.0]])[0], [1, -2])
    assert rel.ak_mcs(key, problem, surrogate=result.surrogate).n_calls < 10
    with pytest.raises(TypeError, match="runs in Python"):
        jax.jit(lambda: rel.meta_is(key, problem, surrogate=result.surrogate, n=50))()


@pytest.mark.parametrize(
    ("predict", "error", "words"),
    [
        (lambda x: x[:, 0], TypeError, r"must return \(mean, variance\)"),
        (lambda x: (x[:, 0], np.nan * x[:, 0]), ValueError, "not finite at x = "),
    ],
)
def test_a_bad_prediction_is_named(predict, error, words, key, linear):
    own = Plane()
    own.predict = predict
    with pytest.raises(error, match=words):
        rel.ak_mcs(key, linear(2.0), surrogate=own)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"surrogate": Plane(), "kernel": "matern32"}, ValueError, "kernel does not apply"),
        ({"surrogate": parts.AutomaticKriging(), "trend": "linear"}, ValueError, "trend does not"),
        ({"surrogate": "pck", "trend": "linear"}, ValueError, "trend does not apply"),
        ({"surrogate": Plane(), "sampler": "nuts"}, ValueError, "written in JAX"),
        ({"surrogate": Plane(), "correction": "published"}, ValueError, "reads alpha_loo"),
        ({"surrogate": Plane}, TypeError, "surrogate must be"),
        ({"learning": parts.UFunction}, TypeError, "must be an instance"),
        ({"kernel": lambda r: np.exp(-r)}, TypeError, "jax.numpy"),
        ({"kernel": lambda r: 2 * jnp.exp(-r)}, ValueError, "1 at r = 0"),
        ({"kernel": lambda r: 1 - r**2}, ValueError, "positive definite"),
        ({"trend": lambda x: jnp.outer(x, x)}, ValueError, "a vector for one point"),
        (
            {"surrogate": parts.AutomaticKriging(trend=jnp.sin, variables="normal")},
            ValueError,
            "physical values",
        ),
    ],
)
def test_what_cannot_be_used_is_refused_before_any_run(options, error, words, key, planar):
    runs = []
    with pytest.raises(error, match=words):
        rel.meta_is(key, planar(rel.BlackBox(lambda u: runs.append(u) or 1.0)), **options)
    assert runs == []
