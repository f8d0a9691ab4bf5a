import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxrel.sampling import draws

words = st.integers(0, 2**32 - 1)
from_bits = jax.jit(draws.normal_from_bits)


def test_with_twenty_rounds_the_cipher_is_jaxs_own():
    key, counter = jax.random.key(123456789012), np.array([7, 2**32 - 5], np.uint32)
    expected = threefry_2x32(jax.random.key_data(key), counter)
    np.testing.assert_array_equal(draws.threefry(key, *counter, rounds=20), expected)


@given(words, st.integers(0, 32), words, st.integers(0, 32))
def test_bits_become_the_normal_quantile_at_any_depth(coarse, shift, fine, fine_shift):
    coarse, fine = coarse >> shift, fine >> fine_shift
    tail = ((coarse >> 1) + ((fine >> 1) | 1) / 2**31) / 2**32
    expected = stats.norm.isf(tail) * (-1 if coarse & 1 else 1)
    assert from_bits(np.uint32(coarse), np.uint32(fine)) == pytest.approx(expected, abs=3e-6)


def test_the_tails_reach_nine_deviations():
    coarse, fine = np.array([0, 1], np.uint32), np.zeros(2, np.uint32)
    furthest = stats.norm.isf(2.0**-63)
    assert furthest > 9
    np.testing.assert_allclose(from_bits(coarse, fine), [furthest, -furthest], atol=1e-5)


def test_counts_in_both_far_tails(key):
    edges, block, blocks = np.array([3.0, 4.0, 4.5, 5.0]), 2**20, 48

    @jax.jit
    def farthest(stream):
        u = draws.normal(key, (block,), stream).reshape(-1, 8)
        return jnp.stack([u.max(axis=1), -u.min(axis=1)])

    counts = np.zeros((2, 4))
    for stream in range(blocks):
        for side, values in enumerate(np.asarray(farthest(stream))):
            counts[side] += (values[values > 3, None] > edges).sum(axis=0)
    expected = block * blocks / 8 * -np.expm1(8 * stats.norm.logcdf(edges))
    assert np.all(np.abs(counts - expected) < 4 * np.sqrt(expected))


def test_neighbours_streams_and_split_keys_are_independent_normals(key):
    n, children = 50_000, draws.split(key, 3)
    keys = [key, jax.random.key(1), *children, *draws.split(children[0], 3)]
    rows = [draws.normal(each, (n,)) for each in keys] + [draws.normal(key, (n,), 1)]
    rows = np.array([*rows, np.roll(rows[0], 1)])
    for power in (1, 2):
        assert np.abs(np.corrcoef(rows**power) - np.eye(len(rows))).max() < 4.5 / n**0.5
    assert stats.kstest(rows[:-1].ravel(), "norm").pvalue > 1e-3


def test_a_draw_does_not_depend_on_how_many_are_made(key):
    few, many = draws.normal(key, (101,), 3), draws.normal(key, (30_001,), 3)
    np.testing.assert_allclose(many[:101], few, atol=1e-6)
    np.testing.assert_allclose(many[-1], draws.normal_at(key, 30_000, 3), atol=1e-6)


def test_uniform_draws_stay_inside_the_interval(key):
    u = np.asarray(draws.uniform(key, (100_000,)))
    assert u.min() > 0 and u.max() < 1
    assert stats.kstest(u, "uniform").pvalue > 1e-3


def test_keys_of_other_generators_are_accepted():
    first, second = (draws.normal(jax.random.key(seed, impl="rbg"), (4,)) for seed in (1, 2))
    assert np.all(np.asarray(first) != np.asarray(second))
