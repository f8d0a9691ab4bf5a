import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel

N = 100_000
SHAPES = {
    "linear": lambda x, k: k - x[0] - x[1],
    "disc": lambda x, k: (x[0] - 2) ** 2 + x[1] ** 2 - k,
    "four sides": lambda x, k: k - jnp.abs(x).max(),
    "clipped": lambda x, k: jnp.maximum(k - x[0], 0.0),
    "stairs": lambda x, k: jnp.floor(k - x[0]) + 0.5,
}


@jax.jit
def any_shape(x, params):
    return jax.lax.switch(params["shape"], list(SHAPES.values()), x, params["k"])


def problem(shape, k, mean=0.0):
    inputs = [rel.Normal(mean=mean * jnp.ones(2), std=1.0)]
    params = {"shape": jnp.asarray(list(SHAPES).index(shape)), "k": jnp.asarray(k, float)}
    return rel.Problem(any_shape, inputs, params=params)


def estimate(shape, k, mean=0.0, **options):
    return rel.monte_carlo(jax.random.key(0), problem(shape, k, mean), n=N, **options)


@pytest.mark.parametrize(
    ("shape", "k", "exact"),
    [
        ("linear", 3.0, -stats.norm.pdf(3, scale=2**0.5)),
        ("linear", 0.0, -stats.norm.pdf(0, scale=2**0.5)),
        ("linear", -1.0, -stats.norm.pdf(1, scale=2**0.5)),
        ("disc", 0.5, stats.ncx2.pdf(0.5, 2, 4)),
        ("four sides", 2.0, -4 * stats.norm.pdf(2) * (1 - 2 * stats.norm.sf(2))),
        ("clipped", 2.0, -stats.norm.pdf(2)),
        ("stairs", 2.0, -stats.norm.pdf(2)),
    ],
)
def test_a_derivative_in_g_within_its_standard_error(shape, k, exact):
    found = rel.sensitivity(estimate(shape, k), problem(shape, k))
    gradient, stderr = found.gradient["params"]["k"], found.stderr["params"]["k"]
    assert abs(gradient - exact) < 3.5 * stderr < 0.25 * abs(exact)


def test_jax_grad_agrees_with_sensitivity_and_the_closed_form():
    gradient = jax.grad(lambda k, mean: estimate("linear", k, mean).pf, (0, 1))(3.0, 0.0)
    found = rel.sensitivity(estimate("linear", 3.0), problem("linear", 3.0))
    assert gradient[0] == pytest.approx(found.gradient["params"]["k"])
    assert gradient[1] == pytest.approx(found.gradient[0]["mean"].sum())
    exact = 2 * stats.norm.pdf(3, scale=2**0.5)
    assert abs(gradient[1] - exact) < 3 * found.stderr[0]["mean"].sum()


def test_composes_with_jit_vmap_and_forward_mode():
    def index(mean):
        return estimate("linear", 3.0, mean).beta

    slopes = jax.jit(jax.vmap(jax.jacfwd(index)))(jnp.array([0.0, 0.3, -9.0]))
    np.testing.assert_allclose(slopes[:2], -(2**0.5), rtol=0.03)
    assert np.isnan(slopes[2])


@pytest.mark.filterwarnings("ignore::jaxrel.ConvergenceWarning")
@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda k: estimate("stairs", k, gradient="pathwise").pf, "jumps"),
        (lambda k: estimate("linear", k, gradient="score").pf, "cannot see a parameter of g"),
        (lambda k: estimate("linear", 10 * k).pf, "no failure was seen"),
        (lambda k: estimate("linear", k).cov, "has no derivative"),
        (lambda k: estimate("linear", k).failures.weights[0], "has no derivative"),
        (jax.grad(lambda k: estimate("linear", k).pf), "second derivatives only in"),
    ],
)
def test_a_derivative_that_cannot_be_had_is_an_error(function, words):
    with pytest.raises(ValueError, match=words):
        jax.grad(function)(2.0)


def test_fields_that_are_only_returned_raise_nothing():
    def objective(k):
        result = estimate("linear", k)
        return result.log_pf, result

    gradient, result = jax.grad(objective, has_aux=True)(3.0)
    assert gradient < 0 < result.cov


def test_sensitivity_keeps_what_the_score_sees_when_it_may_make_no_call():
    found = rel.sensitivity(estimate("stairs", 2.0), problem("stairs", 2.0), max_calls=0)
    assert found.unavailable == ("params.k", "params.shape")
    assert found.n_calls == 0
    assert "no derivative for params.k" in repr(found) and "max_calls" in found.reason
    assert abs(found.gradient[0]["mean"][0] - stats.norm.pdf(2)) < 3 * found.stderr[0]["mean"][0]


def test_an_estimate_that_is_not_differentiated_holds_no_gradient_code():
    program = str(jax.make_jaxpr(lambda k: estimate("linear", k).pf)(3.0))
    differentiated = str(jax.make_jaxpr(jax.grad(lambda k: estimate("linear", k).pf))(3.0))
    assert "best_gradient" in differentiated
    assert "best_gradient" not in program


def test_a_new_formula_compiles_only_what_holds_it(compilations):
    def slope(power, gradient):
        def pf(mean):
            inputs = [rel.Normal(mean=mean * jnp.ones(2), std=1.0)]
            problem = rel.Problem(lambda x: 2 - x[0] + 0 * x[1] ** power, inputs)
            return rel.monte_carlo(jax.random.key(0), problem, n=N, gradient=gradient).pf

        with compilations() as names:
            assert jax.grad(pf)(0.0) == pytest.approx(stats.norm.pdf(2), rel=0.1)
        return {name[4:-1] for name in names}

    slope(11, "score"), slope(11, "pathwise")
    assert slope(12, "score") <= {"_evaluate"}
    with_g = {"_evaluate", "gradients_at", "linearised_at", "_total", "_verified"}
    assert slope(13, "pathwise") <= with_g
