import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxrel.sampling.kmeans import cluster_centres, seed_centres
from jaxrel.sampling.population import systematic

weights_of_six = st.lists(st.integers(0, 1000), min_size=6, max_size=6).filter(any)
compiled_systematic = jax.jit(systematic, static_argnums=1)


@given(weights_of_six, st.floats(1e-6, 1 - 1e-6))
def test_each_row_is_taken_within_one_of_its_expected_count(weights, offset):
    weights = np.array(weights, float)
    for rows in (systematic(weights, 50, offset), compiled_systematic(weights, 50, offset)):
        counts = np.bincount(rows, minlength=6)
        assert (abs(counts - 50 * weights / weights.sum()) < 1 + 1e-9).all()
        assert not counts[weights == 0].any()


def test_seeds_are_the_same_on_the_host_and_in_a_program():
    rng = np.random.default_rng(0)
    arguments = rng.random(5), rng.standard_normal((40, 3)), rng.random(40)
    np.testing.assert_array_equal(seed_centres(*arguments), jax.jit(seed_centres)(*arguments))


def test_centres_are_the_means_of_separate_clusters_that_have_weight():
    rng, means = np.random.default_rng(0), np.array([[-20.0, 0.0], [0.0, 20.0], [20.0, 0.0]])
    points = means.repeat(1000, axis=0) + rng.standard_normal((3000, 2))
    centres = cluster_centres(rng.random(2), points, 1.0 * (np.arange(3000) < 2000), 2)
    np.testing.assert_allclose(centres[centres[:, 0].argsort()], means[:2], atol=4 / 500**0.5)
