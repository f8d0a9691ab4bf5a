import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from jaxrel import quadratic_form_probability as probability


@given(st.integers(1, 3), st.floats(0.01, 20), st.floats(1e-3, 600), st.floats(-12, 12))
def test_both_tails_of_a_non_central_chi_square(dim, shift, threshold, exponent):
    weights, scale = 1.0 * (np.arange(3) < dim), 10.0**exponent
    exact = stats.ncx2(dim, dim * shift**2)
    above = probability(scale * weights, shift, scale * threshold)
    below = probability(-scale * weights, shift, -scale * threshold)
    assert above == pytest.approx(exact.sf(threshold), rel=1e-8, abs=1e-100)
    assert below == pytest.approx(exact.cdf(threshold), rel=1e-8, abs=1e-40)


@pytest.mark.parametrize("threshold", [-30.0, 0.0, 40.0])
def test_weights_of_both_signs(threshold):
    def given_second(u):
        return stats.norm.pdf(u) * stats.ncx2.sf(threshold + 2 * (u - 1) ** 2, 1, 1)

    exact = integrate.quad(given_second, -12, 12, epsabs=0, limit=200)[0]
    assert probability([1.0, -2.0, 0.0], 1.0, threshold) == pytest.approx(exact, rel=1e-6)


def test_thresholds_outside_the_range():
    assert probability([1.0, 1.0, 1.0], 0.0, -1.0) == 1
    assert probability([-1.0, -1.0, 0.0], 0.0, 0.0) == 0


def test_saddle_point_approximation_and_its_derivative():
    def approximate(threshold):
        return probability([1.0, 1.0, 1.0], 0.0, threshold, method="saddlepoint")

    value, slope = jax.value_and_grad(approximate)(30.0)
    assert value == pytest.approx(stats.chi2.sf(30, 3), rel=0.06)
    assert slope == pytest.approx(-stats.chi2.pdf(30, 3), rel=0.06)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([], 0.0, 1.0), "weights"),
        (([1.0, 2.0], [0.0] * 3, 1.0), "shifts"),
        (([1.0], 0.0, np.nan), "threshold"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(ValueError, match=words):
        probability(*arguments)
