"""A g with only reverse mode, only forward mode, or no derivative, beside the plain formula."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel

KEY = jax.random.key(0)


def plain(x, k):
    return k - x[..., 1] + 0.03 * k * (x[..., 0] - 1) ** 2


def on_host(function, like, *arguments):
    return jax.pure_callback(lambda *a: function(*map(np.asarray, a)), like, *arguments)


@jax.custom_vjp
def adjoint(x, k):
    return plain(x, k)


def adjoint_slopes(x, k):
    offset = x[0] - 1
    return jnp.array([0.06 * k * offset, -1.0]), 1 + 0.03 * offset**2


adjoint.defvjp(
    lambda x, k: (adjoint(x, k), adjoint_slopes(x, k)),
    lambda slopes, weight: (weight * slopes[0], weight * slopes[1]),
)


def iterated(x, k):
    def add(state):
        return state[0] + 1, state[1] + plain(x, k) / 2

    return jax.lax.while_loop(lambda state: state[0] < 2, add, (0, 0.0))[1]


def opaque(x, k):
    return on_host(plain, k, x, k)


def problem(g, k=2.0, mean=0.0):
    inputs = [rel.Normal(mean=0.0, std=1.0), rel.Normal(mean=mean, std=1.0)]
    return rel.Problem(g, inputs, params=jnp.asarray(k))


def second_order(g, k, mean):
    result = rel.sorm(problem(g, k, mean))
    return jnp.array([result.form_beta, result.beta, *result.design_point])


def first_order(g, k, mean):
    return rel.form(problem(g, k, mean)).beta


def sampled(g, k, mean):
    return rel.monte_carlo(KEY, problem(g, k, mean), n=500).pf


def quantile(g, k, mean):
    return rel.quantile(KEY, problem(g, k, mean), 0.1, method="monte_carlo", n=2000).value


@functools.cache
def slopes(figure, g):
    return np.array(jax.jacrev(functools.partial(figure, g), (0, 1))(2.0, 0.0))


@pytest.mark.parametrize("g", [adjoint, iterated, opaque])
def test_curvatures(g):
    np.testing.assert_allclose(second_order(g, 2.0, 0.0), second_order(plain, 2.0, 0.0), atol=1e-3)
    assert (rel.form(problem(g)).n_gradient_calls == 0) == (g is opaque)


@pytest.mark.parametrize("g", [adjoint, iterated])
@pytest.mark.parametrize("figure", [second_order, sampled, quantile])
def test_one_mode_gives_every_derivative(figure, g):
    np.testing.assert_allclose(slopes(figure, g), slopes(figure, plain), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("figure", [first_order, second_order, sampled, quantile])
def test_a_derivative_that_cannot_be_had_is_an_error(figure):
    with pytest.raises(ValueError, match="derivative"):
        jax.jacrev(lambda k: figure(opaque, k, 0.0))(2.0)


@pytest.mark.parametrize("g", [opaque, lambda x, k: plain(x, on_host(np.abs, k, k))])
def test_sensitivity_leaves_out_only_what_it_must(g):
    found = rel.sensitivity(rel.form(problem(g)), problem(g))
    exact = rel.sensitivity(rel.form(problem(plain)), problem(plain))
    assert found.unavailable == ("params",)
    assert found.gradient[1]["mean"] == pytest.approx(float(exact.gradient[1]["mean"]), rel=1e-3)
