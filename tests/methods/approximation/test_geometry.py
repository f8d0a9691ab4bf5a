import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

from jaxrel.search.geometry import multipliers

solve = jax.jit(multipliers)


@given(st.integers(0, 10**6))
def test_multipliers_match_non_negative_least_squares(seed):
    rng = np.random.default_rng(seed)
    normals, point = rng.standard_normal((5, 6)), 3 * rng.standard_normal(6)
    found = solve(normals @ normals.T, normals @ point, np.ones(5, bool))
    np.testing.assert_allclose(found, nnls(normals.T, point)[0], atol=1e-8)
