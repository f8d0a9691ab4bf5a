import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxrel as rel

AT, UNIT = jnp.array([5.0, 1.2]), [rel.Normal(mean=0.0, std=1.0)]


def margin(theta, scale=1.0):
    inputs = {"R": rel.Normal(mean=theta[0], std=theta[1]), "S": rel.Normal(mean=1.0, std=1.0)}
    return rel.Problem(lambda x: x["R"] - scale * x["S"], inputs)


def exact_beta(theta, scale=1.0):
    return (theta[0] - scale) / jnp.hypot(theta[1], scale)


def test_the_hessian_of_a_sampled_pf_in_the_distribution(key):
    found = jax.hessian(lambda theta: rel.monte_carlo(key, margin(theta), n=2_000_000).pf)(AT)
    # Of 10,000 failures, an entry has a standard error of up to 2.6%.
    np.testing.assert_allclose(found, jax.hessian(lambda t: norm.sf(exact_beta(t)))(AT), rtol=0.1)


def test_the_hessian_of_form_in_the_distribution_and_in_g():
    def figures(theta):
        result = rel.form(margin(theta, theta[2]))
        return jnp.array([result.beta, result.log_pf])

    def exact(theta):
        return jnp.array([beta := exact_beta(theta, theta[2]), norm.logsf(beta)])

    at = jnp.append(AT, 0.9)
    np.testing.assert_allclose(jax.hessian(figures)(at), jax.hessian(exact)(at), atol=1e-6)


def test_any_other_second_derivative_is_refused(key):
    @jax.custom_jvp
    def square(k):
        return k**2

    square.defjvp(lambda p, t: (square(p[0]), 2 * jax.lax.stop_gradient(p[0]) * t[0]))

    def first_order_rule(k):
        return rel.Problem(lambda x: square(k + 0 * x[0]) - x[0], UNIT)

    for function, words in [
        (lambda k: rel.monte_carlo(key, margin(AT, k), n=2000).pf, "parameters of marginals"),
        (lambda k: rel.form(first_order_rule(k)).beta, "first order only"),
        (lambda k: rel.form(margin(AT, k)).design_point["R"], "no derivative"),
    ]:
        with pytest.raises(ValueError, match=words):
            jax.grad(jax.grad(function))(1.5)
