import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxrel.inputs.normal_tails import tail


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
