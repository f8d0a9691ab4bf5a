import numpy as np
import pytest

import jaxrel as rel
from jaxrel.surrogates import facets
from jaxrel.surrogates.base import Doubt
from jaxrel.surrogates.learner import Design, Learner

DIM, RUNS = 20, 250
RNG = np.random.default_rng(0)
PLANES = RNG.normal(size=(DIM, 3)) / np.sqrt(DIM)
U, FRESH = RNG.normal(size=(2, RUNS, DIM))


def error_of_a_plane(y):
    rows = np.column_stack([np.ones(RUNS), U])
    return np.std(y - rows @ np.linalg.lstsq(rows, y)[0])


@pytest.mark.parametrize("combine", [np.min, np.max])
def test_hidden_modes_are_learnt_with_an_honest_variance(combine):
    def g(u):
        return 1e6 * combine(4 + u @ PLANES + 0.03 * np.sin(5 * u[:, :1]), axis=1)

    mean, variance = facets.challenge(U, g(U), error_of_a_plane(g(U)), 256)(FRESH)
    errors = np.asarray(mean) - g(FRESH)
    assert errors.std() < 0.1 * g(FRESH).std()
    assert 0.4 < np.mean(errors**2 / variance) < 1.5


def test_a_rival_is_kept_unless_planes_clearly_beat_it():
    creased, bumpy = (U @ PLANES).min(axis=1), U[:, 0] + np.sin(5 * U[:, 1])
    assert facets.challenge(U, creased, 0.01, 256) is None
    assert facets.challenge(U, bumpy, error_of_a_plane(bumpy), 256) is None


def test_a_growing_design_takes_planes_and_keeps_them():
    inputs = rel.Inputs([rel.Normal(mean=np.zeros(DIM), std=1.0)])
    learner = Learner(inputs, None, "kriging")
    for runs in (170, 190):
        y = (4 + U[:runs] @ PLANES).min(axis=1)
        emulator = learner.fit(Design(U[:runs], U[:runs], y, np.zeros((runs, 0))))
        predicted = emulator._belief(inputs, FRESH, 0.0, Doubt()).mean
        assert np.std(predicted - (4 + FRESH @ PLANES).min(axis=1)) < 0.2 * y.std()
