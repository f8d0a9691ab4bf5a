"""A large design that gains a few runs keeps its factorisation."""

import jax
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.model.limit_state import lower
from jaxrel.runtime.namespace import on_host_unless_traced
from jaxrel.surrogates import process
from jaxrel.surrogates.design import Design
from jaxrel.surrogates.learner import Learner
from tests.surrogates.test_kriging import Textbook, points, rough

U, ELSEWHERE = points(260), points(20, seed=1)
CHOICES = {"trend": "constant", "warp": False, "max_affine": None, "noisy": False}


@pytest.fixture
def fit():
    inputs = rel.Inputs([rel.Normal(mean=0.0, std=1.0)] * 2)
    choices = rel.parts.AutomaticKriging(kernel="matern32", **CHOICES)
    learner, fits = Learner(choices, around_zero=False), [None]

    @on_host_unless_traced
    def next_fit(u):
        design = Design(u, u, rough(u), np.zeros((len(u), 0))).padded(384)
        fits.append(learner.fit(fits[-1], inputs, design))
        return jax.device_put(fits[-1].outputs[0].model.model)

    return next_fit


def test_an_extended_fit_is_kriging_on_all_the_runs(fit, monkeypatch):
    first = fit(U[:240])
    monkeypatch.setattr(process, "train", None)
    fit(U[:241])
    grown = fit(U[:250])
    lengths = np.exp(first.hyper[:2]) * first.spread
    exact = Textbook(U[:250], rough(U[:250]), "matern32", "constant", np.asarray(lengths))
    (mean, variance), (true_mean, true_share) = grown(ELSEWHERE), exact.predict(ELSEWHERE)
    np.testing.assert_allclose(mean, true_mean, atol=1e-4)
    np.testing.assert_allclose(variance / grown.variance, true_share, rtol=0.01)


def test_length_scales_are_sought_again_once_the_design_has_grown(fit):
    first = fit(U[:240])
    assert not np.array_equal(fit(U).spread, first.spread)


def test_a_repeated_run_leaves_the_fit_sound(fit):
    before = fit(U[:240])(ELSEWHERE)[0]
    np.testing.assert_allclose(fit(U[np.r_[:240, 7, 7]])(ELSEWHERE)[0], before, atol=1e-3)


def test_a_limit_state_that_calls_a_surrogate_is_one_program_as_the_design_grows():
    inputs = rel.Inputs([rel.Normal(mean=0.0, std=1.0)] * 2)
    fits = [rel.parts.AutomaticKriging(**CHOICES).fit(U[:n], rough(U[:n])) for n in (20, 23)]
    models = [lower(rel.Problem(lambda x, f=f: f.predict(x)[0], inputs)).model for f in fits]
    assert jax.tree.structure(models[0]) == jax.tree.structure(models[1])
