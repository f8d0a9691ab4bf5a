import jax
import numpy as np
import pytest
from scipy import stats

from jaxrel.active.samplers import SAMPLERS


@pytest.mark.parametrize("name", SAMPLERS)
def test_chains_from_one_point_reach_the_target(name, key):
    """L = exp(−(u₀ − 3)² / 2s²) makes the target normal, narrow along u₀ and standard along u₁."""
    n, s = 601, 0.5
    sampler = type(SAMPLERS[name])(steps=80)
    move = jax.jit(lambda u: sampler(key, u, lambda u: -(((u[:, 0] - 3) / s) ** 2) / 2))
    u = np.asarray(move(np.full((n, 2), 2.0)))
    assert u.shape == (n, 2)
    narrow = stats.norm(3 / (1 + s * s), s / (1 + s * s) ** 0.5)
    assert stats.kstest(u[:, 0], narrow.cdf).pvalue > 1e-4
    assert stats.kstest(u[:, 1], "norm").pvalue > 1e-4
