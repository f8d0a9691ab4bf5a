import jax
import numpy as np
import pytest
from scipy import stats

from jaxrel.sampling.kernels import SAMPLERS
from jaxrel.sampling.kmeans import kmeans


@pytest.mark.parametrize("name", SAMPLERS)
def test_chains_from_one_point_reach_the_target(name, key):
    """L = exp(−(u₀ − 3)² / 2s²) makes the target normal, narrow along u₀ and standard along u₁."""
    n, s = 601, 0.5
    move = jax.jit(lambda u: SAMPLERS[name](key, u, lambda u: -(((u[:, 0] - 3) / s) ** 2) / 2, 80))
    u = np.asarray(move(np.full((n, 2), 2.0)))
    assert u.shape == (n, 2)
    narrow = stats.norm(3 / (1 + s * s), s / (1 + s * s) ** 0.5)
    assert stats.kstest(u[:, 0], narrow.cdf).pvalue > 1e-4
    assert stats.kstest(u[:, 1], "norm").pvalue > 1e-4


def test_kmeans_finds_the_weighted_means_of_separate_clusters(key):
    rng = np.random.default_rng(0)
    label = np.arange(300) % 3
    points = 100.0 * label[:, None] + rng.standard_normal((300, 2))
    weights = rng.uniform(size=300) * (label < 2)
    centres, clusters = kmeans(key, points, weights, 2, 4)
    for i in range(2):
        mean = np.average(points[label == i], axis=0, weights=weights[label == i])
        np.testing.assert_allclose(centres[clusters[i]], mean)
