import numpy as np
import pytest

import jaxrel as rel
from jaxrel.runtime.namespace import on_host_unless_traced
from jaxrel.surrogates.choices import read_surrogate
from jaxrel.surrogates.design import Design
from jaxrel.surrogates.learner import Learner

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

    mean, variance = rel.parts.MaxAffine()._challenge(U, g(U), error_of_a_plane(g(U)))[0](FRESH)
    errors = np.asarray(mean) - g(FRESH)
    assert errors.std() < 0.1 * g(FRESH).std()
    assert 0.4 < np.mean(errors**2 / variance) < 1.5


def test_a_rival_is_kept_unless_planes_clearly_beat_it():
    creased, bumpy = (U @ PLANES).min(axis=1), U[:, 0] + np.sin(5 * U[:, 1])
    assert rel.parts.MaxAffine()._challenge(U, creased, 0.01) is None
    assert rel.parts.MaxAffine()._challenge(U, bumpy, error_of_a_plane(bumpy)) is None


def test_a_growing_design_takes_planes_and_keeps_them():
    inputs = rel.Inputs([rel.Normal(mean=np.zeros(DIM), std=1.0)])
    learner, learnt = Learner(rel.parts.AutomaticKriging(rotate=False)), None
    for runs in (170, 190):
        y = (4 + U[:runs] @ PLANES).min(axis=1)
        design = Design(U[:runs], U[:runs], y, np.zeros((runs, 0))).padded(192)
        learnt = on_host_unless_traced(learner.fit)(learnt, inputs, design)
        fitted = on_host_unless_traced(learner.finished)(learnt, inputs)
        assert "max-affine" in fitted.description
        predicted = fitted.predict(FRESH)[0]
        assert np.std(predicted - (4 + FRESH @ PLANES).min(axis=1)) < 0.2 * y.std()


@pytest.mark.parametrize(
    "choice", [("kriging", None, None), ("auto", "matern32", None), ("auto", None, "linear")]
)
def test_planes_never_replace_what_was_asked_for(choice):
    assert read_surrogate(*choice)[0].max_affine is None
