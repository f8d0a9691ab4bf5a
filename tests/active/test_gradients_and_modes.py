"""Gradient-enhanced kriging, masked modes, and a surrogate that does not help."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.active.classification import Classifier
from jaxrel.active.corrections import MarginCorrection
from jaxrel.active.integration import by_splitting
from jaxrel.runtime.namespace import on_host_unless_traced
from jaxrel.surrogates.automatic import AutomaticKriging
from jaxrel.surrogates.base import Calibration
from jaxrel.surrogates.design import Design
from jaxrel.surrogates.learner import Learner

NORMAL = rel.Normal(mean=0.0, std=1.0)


def test_gradients_sharpen_a_fit():
    x, fresh = np.random.default_rng(0).uniform(-2, 2, (2, 10, 2))
    errors = [
        np.std(rel.kriging.fit(x, np.sin(x).sum(1), **own).predict(fresh)[0] - np.sin(fresh).sum(1))
        for own in ({}, {"gradients": np.cos(x)})
    ]
    assert errors[1] < min(errors[0] / 2, 0.1)


def test_one_exact_slope_does_not_choose_the_model():
    """g is linear in the physical F, and its resonance is a ridge only in normal variables."""
    problem, errors = rel.catalog.get("two-dof-15").problem, []
    basic = problem.inputs.basic_from_normal
    G = jax.jit(jax.vmap(jax.value_and_grad(lambda u: problem.g(problem.inputs.from_normal(u)))))
    for points in 1.5 * np.random.default_rng(0).standard_normal((7, 200, 8)):
        (y, gradients), u = jax.device_get(G(points)), points[:10]
        runs = Design(u, np.asarray(basic(u)), y[:10], np.zeros((10, 0)), gradients[:10, None])
        fit = on_host_unless_traced(Learner(AutomaticKriging(), around_zero=False).fit)
        model = fit(None, problem.inputs, runs.padded(96)).outputs[0].model
        mean = model.prediction(points, basic(points), 0.0, Calibration()).mean
        errors.append(np.median(abs(mean - y)) / y.std())
    assert np.median(errors) < 0.15


def test_known_noise_is_smoothed_and_exact_runs_are_kept():
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(-2, 2, (60, 2)), np.where(np.arange(60) < 5, 0.0, 0.09)
    truth = np.sin(x).sum(axis=1)
    fitted = rel.kriging.fit(x, truth + rng.normal(0, noise**0.5), noise=noise)
    mean, variance = fitted.predict(x)
    np.testing.assert_allclose(mean[:5], truth[:5], atol=1e-4)
    assert np.std(mean - truth) < 0.18
    assert 0.4 < np.sqrt(np.mean((mean - truth)[5:] ** 2 / variance[5:])) < 2
    assert fitted.nugget * fitted.process_variance == pytest.approx(noise.mean())


def test_an_adjoint_solver_and_its_store(key, planar, holds, tmp_path):
    def solver(u):
        return 3 - u[1] + 0.2 * u[0] ** 2, np.array([0.4 * u[0], -1.0])

    problem = planar(rel.BlackBox(solver, gradient=True, store=tmp_path / "runs", tag="v1"))
    result, again = (rel.meta_is(key, problem) for _ in range(2))
    holds(result, stats.norm.expect(lambda u: stats.norm.sf(3 + 0.2 * u**2)))
    assert "with gradients" in result.surrogate.description and result.n_calls < 45
    assert (again.pf, again.n_calls) == (result.pf, 0)
    runs = rel.load_runs(problem)
    np.testing.assert_array_equal(runs.gradients[:, 0], 0.4 * runs.x[:, 0])


def test_splitting_on_a_surrogate_reaches_a_steep_component(key):
    def g(u):
        return jnp.stack([4.5 - u[:3].sum() / 3**0.5, 1e3 * (3.8 - u[3:].sum() / 3**0.5)])

    problem = rel.Problem(g, [NORMAL] * 6, system="series")
    classifier = Classifier(rel.meta_is(key, problem).surrogate, problem.inputs)
    found = by_splitting(key, classifier, MarginCorrection(), replicates=8)
    truth = stats.norm.sf(4.5) + stats.norm.sf(3.8)
    assert abs(found.probabilities.mean - truth) < 5 * found.errors.mean < truth / 2


def test_a_steep_mode_that_another_masks_in_a_black_box(key, holds):
    def solver(u):
        return min(4.5 - u[:3].sum() / 3**0.5, 30 * (3.8 - u[3:].sum() / 3**0.5))

    result = rel.meta_is(key, rel.Problem(rel.BlackBox(solver), [NORMAL] * 6))
    holds(result, stats.norm.sf(4.5) + stats.norm.sf(3.8))
    assert "look_elsewhere" in str(result)
