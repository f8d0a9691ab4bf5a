"""Each parameter gets the quieter estimator, an honest error bar, and a warning if it is noise."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from benchmarks import drawn_gradients

KEY = jax.random.key(0)


def margin(x):
    return x[..., 0] - x[..., 1]


def tight(mean, load=0.0, g=margin):
    return rel.Problem(g, [rel.Normal(mean=mean, std=0.005), rel.Normal(mean=load, std=1.0)])


def pf(problem, key=KEY):
    return rel.monte_carlo(key, problem, n=100_000).pf


@pytest.mark.filterwarnings("error::jaxrel.NoiseWarning")
def test_a_tight_mean_is_as_precise_as_pf():
    for seed in range(4):
        gradient = jax.grad(lambda mean, key: pf(tight(mean), key))(2.5, jax.random.key(seed))
        # pf has a standard error of 4%.
        assert gradient == pytest.approx(-stats.norm.pdf(2.5), rel=0.15)


def test_a_correlation_near_one():
    def problem(rho):
        inputs = rel.Inputs([rel.Normal(mean=0.0, std=1.0)] * 2, correlation={(0, 1): rho})
        return rel.Problem(lambda x: 5 - x[0] - x[1], inputs)

    found = rel.sensitivity(rel.monte_carlo(KEY, problem(0.999), n=100_000), problem(0.999))
    spread = np.sqrt(2 + 2 * 0.999)
    exact = stats.norm.pdf(5 / spread) * 5 / spread**3
    gradient, stderr = (own["correlation"]["x[0], x[1]"] for own in (found.gradient, found.stderr))
    assert abs(gradient - exact) < 3 * stderr < 0.3 * exact


def test_a_black_box_says_which_derivative_is_noise_and_only_if_it_was_asked_for():
    box = rel.BlackBox(margin, vectorized=True)
    with pytest.warns(rel.NoiseWarning, match=r"noise exceeds the gradient of pf in x\[0\].mean:"):
        jax.grad(lambda mean: pf(tight(mean, g=box)))(2.5)
    with warnings.catch_warnings(action="error"):
        gradient = jax.grad(lambda load: pf(tight(2.5, load, box)))(0.0)
    assert gradient == pytest.approx(stats.norm.pdf(2.5), rel=0.15)


def test_a_tight_mean_after_an_update():
    def posterior_pf(mean):
        return rel.update(KEY, tight(mean), lambda x: -((x[1] - 0.6) ** 2) / 2).pf

    exact = -stats.norm.pdf(2.5, loc=0.3, scale=0.5**0.5)
    # pf has a standard error of 5%.
    assert jax.grad(posterior_pf)(2.5) == pytest.approx(exact, rel=0.2)


def test_a_parameter_that_no_point_feels_is_never_zero_for_sure():
    problem = rel.Problem(
        lambda x, far: jnp.minimum(margin(x), far + x[1]), tight(2.5).inputs, params=40.0
    )
    found = rel.sensitivity(rel.monte_carlo(KEY, problem, n=100_000), problem)
    assert found.gradient["params"] == 0 < found.stderr["params"]
    assert "params" in found.noisy and "mostly noise" in repr(found)


def test_the_error_after_stratified_rays_is_the_real_scatter():
    problem = rel.Problem(margin, [rel.Normal(mean=4.0, std=1.0), rel.Normal(mean=0.0, std=1.0)])
    results = [rel.directional_sampling(jax.random.key(seed), problem) for seed in range(30)]
    found = [rel.sensitivity(result, problem, "score") for result in results]
    errors = [own.gradient[1]["mean"] - stats.norm.pdf(4, scale=2**0.5) for own in found]
    stderr = np.mean([own.stderr[1]["mean"] for own in found])
    assert 0.7 < stderr / np.sqrt(np.mean(np.square(errors))) < 2


@pytest.mark.parametrize("kind", [drawn_gradients.curved, drawn_gradients.staircase])
def test_a_slice_of_the_drawn_problems(kind):
    by_monte_carlo = range(3, 16, len(drawn_gradients.METHODS))
    found = [drawn_gradients.analyse(kind, 2, number)[0] for number in by_monte_carlo]
    outcomes = [outcome for own in found for outcome in own]
    assert not any(outcome.silently_wrong for outcome in outcomes)
    # The derivatives of one problem share the error of its pf, so few are independent.
    assert np.mean([abs(o.gradient - o.exact) < 3 * o.stderr for o in outcomes]) > 0.9
    assert np.mean([outcome.said_noise for outcome in outcomes]) < 0.3
