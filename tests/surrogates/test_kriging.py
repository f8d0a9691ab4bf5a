import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import jaxrel as rel
from jaxrel import kriging
from jaxrel.surrogates.fitted import rows_for

CORRELATIONS = {
    "squared_exponential": lambda r: np.exp(-(r**2) / 2),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
}
BASES = {
    "constant": lambda x: np.ones((len(x), 1)),
    "linear": lambda x: np.c_[np.ones(len(x)), x],
    "quadratic": lambda x: np.c_[np.ones(len(x)), x, x**2, x[:, 0] * x[:, 1]],
}


def rough(x):
    return np.sin(2 * x[:, 0]) + np.abs(x[:, 1] - 0.3)


def points(n, seed=0, dim=2):
    return np.random.default_rng(seed).uniform(-2, 2, (n, dim))


class Textbook:
    """Universal kriging from its bordered linear system."""

    def __init__(self, x, y, kernel, trend, lengths):
        self.x, self.y, self.basis = x, y, BASES[trend]
        self.near = lambda a: CORRELATIONS[kernel](cdist(a / lengths, x / lengths))
        r, f = self.near(x), self.basis(x)
        self.system = np.block([[r, f], [f.T, np.zeros((f.shape[1],) * 2)]])
        trend_part = f @ np.linalg.solve(self.system, np.r_[y, np.zeros(f.shape[1])])[len(y) :]
        self.variance = (y - trend_part) @ np.linalg.solve(r, y - trend_part) / len(y)
        self.log_likelihood = stats.multivariate_normal.logpdf(
            y, trend_part, self.variance * r, allow_singular=True
        )

    def predict(self, x):
        right = np.c_[self.near(x), self.basis(x)].T
        weights = np.linalg.solve(self.system, right)
        return self.y @ weights[: len(self.y)], 1 - np.sum(weights * right, axis=0)


@pytest.mark.parametrize(
    ("kernel", "trend"),
    [("matern52", "constant"), ("matern32", "linear"), ("squared_exponential", "quadratic")],
)
def test_predictions_likelihood_and_leave_one_out_match_the_textbook(kernel, trend):
    x, new = points(25), points(9, seed=1)
    model = kriging.fit(x, rough(x), kernel=kernel, trend=trend)
    lengths = np.asarray(model.length_scales)
    truth = Textbook(x, rough(x), kernel, trend, lengths)
    mean, share = truth.predict(new)
    np.testing.assert_allclose(model.predict(new), (mean, truth.variance * share), 1e-5, 1e-7)
    assert model.log_likelihood == pytest.approx(truth.log_likelihood, abs=1e-4)

    right = np.c_[truth.near(new), truth.basis(new)].T
    prior = CORRELATIONS[kernel](cdist(new / lengths, new / lengths))
    covariance = truth.variance * (prior - right.T @ np.linalg.solve(truth.system, right))
    np.testing.assert_allclose(model.predict(new, full_cov=True)[1], covariance, 1e-4, 1e-7)
    with pytest.raises(ValueError, match="full_cov needs one leading axis"):
        model.predict(new[None], full_cov=True)

    without = Textbook(x[1:], rough(x)[1:], kernel, trend, lengths).predict(x[:1])
    left_out = model.leave_one_out()
    assert left_out.mean[0] == pytest.approx(without[0][0], rel=1e-5)
    assert left_out.variance[0] == pytest.approx(truth.variance * without[1][0], rel=1e-5)
    assert model.loo_error == pytest.approx(np.mean((left_out.mean - model.y) ** 2) / model.y.var())


def test_the_likelihood_is_as_high_as_a_global_search_finds():
    x = points(25)

    def loss(log_lengths):
        return -Textbook(x, rough(x), "matern52", "constant", np.exp(log_lengths)).log_likelihood

    best = optimize.differential_evolution(loss, [(-2, 2)] * 2, seed=0, maxiter=25, popsize=8)
    assert kriging.fit(x, rough(x)).log_likelihood >= -best.fun - 1e-2


def test_an_idle_variable_gets_a_long_length_scale_in_many_dimensions():
    x, new = points(60, dim=6), points(50, seed=1, dim=6)
    model = kriging.fit(x, np.sin(x[:, 0]) + x[:, 1] ** 2)
    assert model.length_scales[2:].min() > 10 * model.length_scales[0]
    np.testing.assert_allclose(model.predict(new)[0], np.sin(new[:, 0]) + new[:, 1] ** 2, atol=0.05)


@given(st.integers(0, 99), st.integers(-19, 11), st.integers(-12, 12))
def test_units_change_nothing(seed, x_power, y_power):
    x, new = points(20, seed), points(9, seed=100)
    mean, variance = kriging.fit(x, rough(x)).predict(new)
    a, b = 10.0**x_power, 10.0**y_power
    scaled = kriging.fit(a * x, b * rough(x)).predict(a * new)
    np.testing.assert_allclose((scaled[0] / b, scaled[1] / b**2), (mean, variance), 0.02, 1e-3)


@given(st.integers(0, 99), st.sampled_from([0.0, 1e-13, 1e-9, 1e-6]))
def test_repeated_points_are_still_interpolated(seed, gap):
    x = np.r_[points(15, seed), points(15, seed) + gap]
    mean, variance = kriging.fit(x, rough(x)).predict(x[:9])
    np.testing.assert_allclose(mean, rough(x[:9]), atol=1e-4)
    assert np.all((variance >= 0) & (variance < 1e-7))


def test_constant_responses_and_a_constant_variable():
    x, new = points(12), points(9, seed=1)
    np.testing.assert_allclose(
        kriging.fit(x, np.full(12, 7)).predict(new), [[7] * 9, [0] * 9], atol=1e-9
    )
    x[:, 1] = new[:, 1] = 3.0
    np.testing.assert_allclose(
        kriging.fit(x, x[:, 0] ** 2).predict(new)[0], new[:, 0] ** 2, atol=0.05
    )


def test_noise_is_estimated_when_asked_for():
    x, noise = points(60), 0.1 * np.random.default_rng(2).standard_normal(60)
    model = kriging.fit(x, np.sin(x[:, 0]) + noise, nugget="estimate")
    assert np.sqrt(model.nugget * model.process_variance) == pytest.approx(
        0.1, abs=4 * 0.1 / 120**0.5
    )


def test_dicts_blocks_and_leading_axes_agree_with_a_matrix():
    x, new = points(25), points(10_000, seed=1)
    plain = kriging.fit(x, rough(x))
    named = kriging.fit({"b": x[:, 0], "a": x[:, 1]}, rough(x))
    grid = {"a": new[:, 1].reshape(100, 100), "b": new[:, 0].reshape(100, 100)}
    whole = np.array(named.predict(grid)).reshape(2, -1)
    np.testing.assert_allclose(whole[:, -9:], plain.predict(new[-9:], devices=1), atol=1e-9)
    np.testing.assert_array_equal(named.x["b"], x[:, 0])


def test_it_is_a_pure_function_with_a_slope_at_its_own_points():
    x = points(25)
    fit = jax.jit(kriging.fit)
    model = fit(x, np.sin(x[:, 0]))
    slope = jax.grad(lambda point: model.predict(point)[0])(x[0])
    np.testing.assert_allclose(slope, [np.cos(x[0, 0]), 0.0], atol=0.01)
    assert np.isnan(fit(x, np.r_[np.nan, x[1:, 0]]).predict(x[:9])[0]).all()


def test_a_few_more_runs_compile_nothing(compilations):
    kriging.fit(points(25), rough(points(25))).predict(points(9))
    with compilations() as compiled:
        kriging.fit(points(31), rough(points(31))).predict(points(9))
    assert compiled == []
    assert all(n <= rows_for(n) <= max(n + 63, 1.25 * n) for n in range(1, 5000))


def test_float32_warns_once_and_names_the_setting():
    from jaxrel.surrogates import process

    process._warn_of_float32.cache_clear()
    x = points(25)
    with jax.enable_x64(False), pytest.warns(rel.PrecisionWarning, match="jax_enable_x64") as seen:
        models = [kriging.fit(x, rough(x)) for _ in range(2)]
        np.testing.assert_allclose(models[0].predict(x)[0], rough(x), atol=0.1)
    assert len(seen) == 1


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ((points(5), np.ones(4)), ValueError, "5 runs, but y"),
        ((points(5), [1, 2, np.nan, 4, 5]), ValueError, "y is not finite in run 2"),
        ((points(5), np.ones((5, 2))), ValueError, "one number a run"),
        ((points(5), list("abcde")), TypeError, "y must hold real numbers"),
        ((points(5), np.ones(5), "cubic"), ValueError, "kernel must be one of"),
        ((points(5), np.ones(5), "matern52", "quadratic"), ValueError, "more than 6 runs"),
        ((np.zeros((9000, 1)), np.zeros(9000)), ValueError, "at most 8,192 runs"),
    ],
)
def test_bad_input(arguments, error, words):
    with pytest.raises(error, match=words):
        kriging.fit(*arguments)


def test_a_kernel_and_a_trend_of_your_own_are_used_as_they_stand_at_the_call():
    x, new, power = points(25), points(9, seed=1), [1.0]

    def kernel(r):
        return (1 + r**2) ** -power[0]

    def trend(x):
        return jax.numpy.sin(2 * x[0])

    BASES["own"] = lambda x: np.c_[np.ones(len(x)), np.sin(2 * x[:, 0])]
    CORRELATIONS["own"] = kernel
    for power[0] in (1.0, 3.0):
        model = kriging.fit(x, rough(x), kernel, trend)
        truth = Textbook(x, rough(x), "own", "own", np.asarray(model.length_scales))
        np.testing.assert_allclose(model.predict(new)[0], truth.predict(new)[0], 1e-4, 1e-5)
