import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxrel.sampling.binomial import exact_interval


def clopper_pearson(k, n, level=0.95):
    low, high = stats.beta.ppf([(1 - level) / 2, (1 + level) / 2], [k, k + 1], [n - k + 1, n - k])
    return (low if k else 0.0), (high if k < n else 1.0)


@given(st.integers(1, 10**5), st.floats(0, 1), st.sampled_from([0.5, 0.95, 0.999]))
def test_the_interval_is_scipys(n, share, level):
    k = round(n * share**4)
    for count in (k, n - k):
        low, high = clopper_pearson(count, n, level)
        found = exact_interval(np.int64(count), np.int64(n), level)
        np.testing.assert_allclose(found, (low, high), rtol=0, atol=1e-3 * (high - low))


@pytest.mark.parametrize("k", [1, 40, 511, 513, 10**6])
def test_a_billion_trials_in_float32(k):
    n = 10**9
    with jax.enable_x64(False):
        found = exact_interval(np.int32(k), np.int32(n), 0.95)
    expected = stats.beta.ppf([0.025, 0.975], [k, k + 1], [n - k + 1, n - k])
    np.testing.assert_allclose(found, expected, rtol=0, atol=5e-3 * np.ptp(expected))
