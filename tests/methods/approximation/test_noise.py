"""Solvers that print few digits, or stop at a tolerance."""

import functools
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel

TRUSS = rel.catalog.get("truss-12").problem
NORMALS = [rel.Normal(mean=0.0, std=1.0)] * 2
truss_margin = jax.jit(TRUSS.g)


def jitter(value):
    return value + 1e-4 * (zlib.crc32(np.float64(value).tobytes()) / 2**32 - 0.5)


OUTPUTS = {
    "four decimals": lambda g: round(g, 4),
    "six decimals": lambda g: round(g, 6),
    "four digits of the deflection": lambda g: 0.12 - float(f"{0.12 - g:.3e}"),
    "single precision": lambda g: 0.12 - float(np.float32(0.12 - g)),
    "jitter": jitter,
}


def printed(output):
    solver = rel.BlackBox(lambda x: OUTPUTS[output](float(truss_margin(x))))
    return rel.Problem(solver, TRUSS.inputs)


@functools.cache
def smooth():
    return rel.sorm(TRUSS).to_dict()


@pytest.mark.parametrize("output", OUTPUTS)
def test_form_and_sorm_agree_with_the_smooth_model(output):
    first = rel.form(printed(output))
    assert first.beta == pytest.approx(smooth()["form_beta"], abs=0.02)
    assert first.n_calls < 400
    assert rel.sorm(printed(output), form=first).beta == pytest.approx(smooth()["beta"], abs=0.02)


def test_the_updates_and_the_gradient_build_on_it(key):
    problem = printed("four decimals")
    first = rel.form(problem)
    assert 5e-4 < first.noise < 5e-3
    result = rel.line_sampling(key, problem, curvature=True, form=first)
    assert abs(result.pf / rel.catalog.get("truss-12").reference - 1) < 0.02 + 3 * result.cov
    found, exact = (
        np.array(jax.tree.leaves(rel.sensitivity(rel.form(p), p).elasticity))
        for p in (problem, TRUSS)
    )
    np.testing.assert_allclose(found, exact, atol=0.03 * abs(exact).max())


@pytest.mark.parametrize(
    "solver",
    [
        # Both differences round to one digit, and the wrong gradient leads to a zero of g.
        lambda u: round(3 - 1.4 * u[0] - 0.6 * u[1], 3),
        # No difference shows at all.
        lambda u: round(3 - 1.4 * u[0] - 0.6 * u[1], 2),
        # Near the origin the response is small, and has digits to spare.
        lambda u: 3 - float(f"{1.4 * u[0] + 0.6 * u[1]:.2e}"),
    ],
)
def test_rounding_that_hides_from_the_first_gradient(key, solver):
    problem, beta = rel.Problem(rel.BlackBox(solver), NORMALS), 3 / np.hypot(1.4, 0.6)
    assert rel.form(problem).beta == pytest.approx(beta, abs=0.01)
    assert rel.multi_form(key, problem).pf == pytest.approx(stats.norm.sf(beta), rel=0.03)


def test_noisy_values_with_exact_gradients():
    def g(u):
        value = 3 - u[1] + 0.1 * (u[0] - 1) ** 2
        return value + jax.lax.stop_gradient(1e-4 * jnp.sin(1e9 * value))

    smooth = rel.form(rel.Problem(lambda u: 3 - u[1] + 0.1 * (u[0] - 1) ** 2, NORMALS))
    assert rel.form(rel.Problem(g, NORMALS)).beta == pytest.approx(float(smooth.beta), abs=1e-3)


def test_too_few_digits_are_a_status():
    solver = rel.BlackBox(lambda u: round(0.3 - 0.05 * u[0] - 0.02 * u[1], 2))
    with pytest.warns(rel.ConvergenceWarning, match="print more digits"):
        result = rel.form(rel.Problem(solver, NORMALS))
    assert result.status == rel.Status.TOO_NOISY
    assert np.isnan(result.pf)


@pytest.mark.parametrize("in_g", [False, True])
def test_design_by_form(key, in_g):
    def make_problem(design):
        shift, mean = (float(design), 0.0) if in_g else (0.0, design)
        solver = rel.BlackBox(lambda x: round(0.02 * (shift + x[0] - 0.75 * x[1]), 4))
        return rel.Problem(solver, [rel.Normal(mean=mean, std=1.0), NORMALS[1]])

    constraint = rel.Constraint(make_problem, beta=3.0)
    found = rel.rbdo(
        key, lambda d: d, [constraint], 6.0, bounds=(1.0, 9.0), method="form", check=False
    )
    assert found.design == pytest.approx(3 * 1.25, abs=0.025)


def test_a_batch_under_vmap_in_single_precision_agrees_with_eager_calls():
    runs = []

    def solver(x, limit):
        runs.append(x)
        return round(limit - x[1] + 0.1 * (x[0] - 1) ** 2, 2)

    def analyse(limit):
        result = rel.form(rel.Problem(rel.BlackBox(solver), NORMALS, params=limit))
        return result.beta, result.n_calls

    with jax.enable_x64(False):
        betas, calls = jax.vmap(analyse)(jnp.array([2.0, 3.0]))
        assert calls.sum() == len(runs)
        np.testing.assert_allclose(betas, [analyse(2.0)[0], analyse(3.0)[0]], atol=0.01)


def test_the_solver_keeps_the_callers_floating_point_settings():
    def solver(u):
        assert np.geterr()["divide"] == "raise"
        return 3 - u[0]

    with np.errstate(all="raise"):
        assert rel.form(rel.Problem(rel.BlackBox(solver), NORMALS)).beta == pytest.approx(3)
