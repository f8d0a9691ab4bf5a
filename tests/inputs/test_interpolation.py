import jax
import numpy as np
import pytest
import scipy.stats

import jaxrel as rel


@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-9), ("float32", 1e-4)])
def test_a_large_sample_is_as_accurate_as_a_small_one(precision, tolerance):
    # The first is within the table; the second has a shape too sharp for it, and points outside.
    for shapes, reach in (([0.5, 3.0, 400.0], 6.4), ([0.02, 3.0, 400.0], 8.0)):
        u = np.linspace(-reach, reach, 3001, dtype=precision)[:, None].astype(float)
        with jax.enable_x64(precision == "float64"):
            x = rel.Gamma.from_shape_scale(shape=shapes, scale=1.0).from_normal(u)
        gamma, tail = scipy.stats.gamma(shapes), scipy.stats.norm.sf(abs(u))
        exact = np.where(u < 0, gamma.ppf(tail), gamma.isf(tail))
        np.testing.assert_allclose(x, exact, rtol=tolerance, atol=1e-30)
