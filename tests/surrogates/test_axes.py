import numpy as np

import jaxrel as rel
from jaxrel.surrogates.base import Doubt
from jaxrel.surrogates.learner import Design, Learner

DIM = 6
INPUTS = rel.Inputs([rel.Normal(mean=np.zeros(DIM), std=1.0)])
U, FRESH = np.random.default_rng(0).normal(size=(2, 70, DIM))


def learn(g):
    """The errors at fresh points over the deviation of g, the same as scores, and the axes."""
    emulator = Learner(INPUTS, None, "pck").fit(Design(U, U, g(U), np.zeros((len(U), 0))))
    belief = emulator._belief(INPUTS, FRESH, 0.0, Doubt())
    errors = np.asarray(belief.mean) - g(FRESH)
    return errors / g(FRESH).std(), errors / belief.deviation, emulator._processes[0].axes


def test_a_response_of_two_combinations_is_learnt_along_them():
    planes = np.linalg.qr(np.random.default_rng(1).normal(size=(DIM, 2)))[0]
    errors, scores, axes = learn(lambda u: 4 + u @ planes[:, 0] + np.sin(u @ planes[:, 1]))
    assert errors.std() < 0.02
    assert 0.2 < np.sqrt(np.mean(scores**2)) < 2
    leading = axes[:, :2] / np.linalg.norm(axes[:, :2], axis=0)
    assert np.linalg.norm(planes.T @ leading, axis=0).min() > 0.99


def test_axes_stay_where_each_variable_acts_alone():
    *_, axes = learn(lambda u: 9 + np.sin(u).sum(axis=1))
    np.testing.assert_array_equal(axes, np.eye(DIM))
