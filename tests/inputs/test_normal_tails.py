import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxrel.inputs.log_space import quick_log
from jaxrel.inputs.normal_tails import log_cdf, tail


@given(st.floats(-37, 37))
def test_the_tail_and_its_slope_against_mpmath(u):
    value, slope = jax.jvp(tail, (u,), (1.0,))
    assert value == pytest.approx(float(mp.ncdf(-u)), rel=1e-14 * (1 + u * u / 20), abs=0)
    assert slope == pytest.approx(-float(mp.npdf(u)), rel=1e-12, abs=0)


def test_the_tail_in_float32():
    u = np.linspace(-5, 12, 171, dtype=np.float32)
    found = tail(u)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, [float(mp.ncdf(-float(v))) for v in u], rtol=1e-5)


def test_the_middle_and_the_ends_are_exact():
    found = tail(np.array([0.0, np.inf, -np.inf, np.nan]))
    np.testing.assert_array_equal(found, [0.5, 0, 1, np.nan])


@pytest.mark.parametrize("batch", [1, 5000])
@given(u=st.floats(-37, 37) | st.floats(-1e6, 0))
def test_the_log_cdf_against_mpmath(batch, u):
    with mp.workdps(40):
        exact = mp.log(mp.ncdf(u)) if u < 0 else mp.log1p(-mp.ncdf(-u))
    found = jax.jit(log_cdf)(np.full(batch, u))[0]
    assert found == pytest.approx(float(exact), rel=1e-14 * (1 + max(u, 0) ** 2 / 20), abs=0)


def test_the_quick_logarithm_is_numpys():
    x = np.concatenate([np.geomspace(1e-307, 1e308, 2999), np.linspace(0.5, 2, 2999)])
    np.testing.assert_allclose(quick_log(x, x - 1), np.log(x), rtol=1e-15)
    ends = np.tile([0.0, np.inf, np.nan], (2000, 1))
    np.testing.assert_array_equal(quick_log(ends, ends - 1)[0], [-np.inf, np.inf, np.nan])
