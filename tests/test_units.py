"""No result depends on the units of a component, an input or a design variable.

Units are powers of two, which change no digit, so a method that ignores them makes the same calls.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxrel as rel
from tests.test_contract import APPROXIMATIONS, EVERY, run

COMMON = (1.0, 1.0)
# From 1e-9 to 1e9.
UNITS = st.tuples(*[st.integers(-30, 30).map(lambda power: 2.0**power)] * 2)
FAR_APART = (2.0**-20, 2.0**25)


def margins(x, units):
    u = x / units["inputs"]
    return units["components"] * jnp.array([3.0 - u[0] + 0.05 * u[2] ** 2, 2.5 - u[1]])


def two_margins(of_components, of_inputs):
    units = {"components": np.array(of_components), "inputs": np.array([*of_inputs, 1.0])}
    inputs = [rel.Normal(mean=0.0, std=units["inputs"])]
    return rel.Problem(margins, inputs, params=units, system="series")


def true_pf():
    def first_holds(u):
        return stats.norm.pdf(u) * stats.norm.cdf(3.0 + 0.05 * u**2)

    return 1 - integrate.quad(first_holds, -10, 10)[0] * stats.norm.cdf(2.5)


@functools.cache
def estimated(method, of_components=COMMON, of_inputs=COMMON):
    return run(method, two_margins(of_components, of_inputs))


@pytest.mark.parametrize("method", EVERY)
def test_an_estimate(method):
    usual = estimated(method)
    # FORM's own error is 2%.
    error = 0.01 if method in APPROXIMATIONS else float(usual.cov)
    assert usual.pf == pytest.approx(true_pf(), rel=4 * error)

    @settings(max_examples=3)
    @given(UNITS, UNITS)
    @example(FAR_APART, FAR_APART[::-1])
    def in_other_units(of_components, of_inputs):
        result = estimated(method, of_components, of_inputs)
        assert result.converged
        assert result.n_calls == usual.n_calls
        assert result.pf == pytest.approx(float(usual.pf), rel=1e-3)

    in_other_units()


@pytest.mark.parametrize("of_components", [FAR_APART, FAR_APART[::-1]])
def test_a_derivative(key, of_components):
    def pf(shift):
        def g(x):
            return np.array(of_components) * jnp.array([3.0 + shift - x[0], 2.5 + shift - x[1]])

        problem = rel.Problem(g, [rel.Normal(mean=np.zeros(3), std=1.0)], system="series")
        return rel.sis(key, problem, gradient="pathwise").pf

    limits = np.array([3.0, 2.5])
    exact = -stats.norm.pdf(limits) @ stats.norm.cdf(limits[::-1])
    # Four standard errors of pf.
    assert jax.grad(pf)(0.0) == pytest.approx(exact, rel=0.1)


def designed(method, of_components, of_inputs, of_design):
    """The least sum of two strengths whose series system has β = 3. One starts at 0, unbounded."""
    of_design, of_inputs = np.array(of_design), np.array(of_inputs)

    def make_problem(design):
        inputs = [rel.Normal(mean=(3 + design / of_design) * of_inputs, std=of_inputs)]
        return rel.Problem(
            lambda x: np.array(of_components) * x / of_inputs, inputs, system="series"
        )

    held = rel.Constraint(make_problem, beta=3.0)
    result = rel.rbdo(
        jax.random.key(0),
        lambda design: (design / of_design).sum(),
        held,
        np.array([0.0, 0.5]) * of_design,
        method=method,
        check=False,
    )
    assert result.converged
    return 3 + np.asarray(result.design) / of_design


@pytest.mark.parametrize("method", ["form", "sis", "meta_is"])
@settings(max_examples=2)
@given(UNITS, UNITS, UNITS)
def test_a_design(method, of_components, of_inputs, of_design):
    strengths = designed(method, of_components, of_inputs, of_design)
    each = stats.norm.ppf(stats.norm.cdf(3.0) ** 0.5)
    # Three standard errors of β by the roughest method.
    assert stats.norm.ppf(stats.norm.cdf(strengths).prod()) == pytest.approx(3.0, abs=0.03)
    assert strengths.sum() == pytest.approx(2 * each, rel=0.01)
