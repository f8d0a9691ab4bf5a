import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxrel.sampling.moments import Moments


@jax.jit
def summary(batches):
    moments = Moments.empty().add(batches[0]).add(batches[1])
    return moments.log_mean, moments.cov


@given(st.floats(-2000, 2000), st.integers(0, 100))
def test_batches_of_any_size_of_term_give_the_mean_and_its_error(offset, seed):
    terms = np.random.default_rng(seed).exponential(size=(2, 500)) * [[1], [5]]
    log_mean, cov = summary(np.log(terms) + offset)
    assert log_mean - offset == pytest.approx(np.log(terms.mean()), abs=1e-9)
    assert cov == pytest.approx(stats.sem(terms, axis=None) / terms.mean(), rel=0.01)


def test_terms_that_are_all_zero_have_no_known_error():
    assert tuple(summary(np.full((2, 500), -np.inf))) == (-np.inf, np.inf)


def test_only_a_heavy_tail_gets_an_allowance():
    z = np.random.default_rng(0).standard_normal(1000)
    light, heavy = (Moments.empty().add(terms) for terms in (-(z**2), 1.5 * z))
    assert light.unseen == 0
    assert heavy.unseen > heavy.cov / 2
