import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxrel.runtime.roots import Bracket, find_root


@jax.jit
def _by_halving(root):
    return find_root(lambda x: jnp.sign(x - root), implicit=False)


@given(st.floats(-300, 300), st.sampled_from([-1.0, 1.0]))
def test_bisection_finds_a_jump_of_any_magnitude(exponent, sign):
    root = sign * 10.0**exponent
    assert _by_halving(root) == pytest.approx(root, rel=1e-15, abs=1e-307)


def test_bisection_stops_at_its_tolerance_above_the_root_or_at_a_bound():
    roots = np.array([0.3, -5.0, 5.0])
    found = find_root(lambda x: x - roots, np.zeros(3), 1.0, tolerance=2**-4, implicit=False)
    np.testing.assert_array_equal(found, [5 / 16, 1 / 16, 1])


@pytest.mark.parametrize("start", [None, 1.0])
def test_two_derivatives_of_a_cube_root(start):
    def root(a):
        return find_root(lambda x: x**3 - a, 0.0, start=start)

    found = jax.jit(lambda a: (root(a), jax.grad(root)(a), jax.grad(jax.grad(root))(a)))(8.0)
    assert found == pytest.approx((2, 1 / 12, -1 / 144), rel=1e-13)


def test_newton_survives_a_flat_function_and_owns_up_where_there_is_no_root():
    target = np.array([0.5, -0.999, 2.0, np.nan])
    found = find_root(lambda x: jnp.tanh(x) - target, start=jnp.full(4, 300.0))
    np.testing.assert_allclose(found, [*np.arctanh(target[:2]), np.nan, np.nan], rtol=1e-12)


def test_a_root_that_is_not_implicit_is_a_constant():
    def scaled(a):
        return a * find_root(lambda x: x - a, 0.0, 4.0, tolerance=1e-9, implicit=False)

    assert jax.grad(scaled)(3.0) == pytest.approx(3.0)


def test_a_stepped_bracket_closes_quickly_if_smooth_and_surely_at_a_jump():
    def f(x):
        return jnp.array([2 - jnp.exp(x[0]), jnp.where(x[1] > 0.7, jnp.inf, -1.0)])

    @jax.jit
    def step(bracket):
        x = bracket.trial(1e-4)
        return bracket.narrowed(x, f(x), bracket.width > 2.5e-4)

    bracket = Bracket.between(jnp.zeros(2), f(jnp.zeros(2)), jnp.ones(2), f(jnp.ones(2)))
    for _ in range(20):
        bracket = step(bracket)
    assert bracket.steps[0] <= 6 and bracket.steps[1] == 12
    assert (np.abs(bracket.root - np.array([np.log(2), 0.7])) < [1e-8, 2e-4]).all()
