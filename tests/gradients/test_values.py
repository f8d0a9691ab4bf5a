"""Where JAX's derivative of g contradicts g's values, the values decide."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel

KEY, UNIT = jax.random.key(0), rel.Normal(mean=0.0, std=1.0)
PHI, TAIL = stats.norm.pdf, stats.norm.sf


def by_bisection(value):
    def halved(_, ends):
        middle = (ends[0] + ends[1]) / 2
        low = middle < value
        return jnp.where(low, middle, ends[0]), jnp.where(low, ends[1], middle)

    return jax.lax.fori_loop(0, 45, halved, (-20.0, 20.0))[0]


SHAPES = {
    "bisection of an input": lambda x, k: k - x[0] - by_bisection(x[1]),
    "bisection of the parameter": lambda x, k: (k + by_bisection(k)) / 2 - x[0] - x[1],
    "fine staircase": lambda x, k: k - x[0] - jnp.round(200 * x[1]) / 200,
    "smooth minor mode": lambda x, k: jnp.minimum(2.5 - x[0], k + 1.5 - x[1]),
    "minor mode that jumps": lambda x, k: jnp.where(x[1] > k + 1, -1.0, 2.5 - x[0]),
}
EXACT = [*[-PHI(3.5, scale=2**0.5)] * 3, -PHI(5.0) * TAIL(-2.5), -PHI(4.5) * TAIL(-2.5)]


def problem(shape, unit=1.0):
    def g(x, p):
        return jax.lax.switch(p["shape"], list(SHAPES.values()), x / unit, p["k"] * unit) * unit

    params = {"shape": jnp.asarray(list(SHAPES).index(shape)), "k": 3.5 / unit}
    return rel.Problem(g, [rel.Normal(mean=0.0, std=unit)] * 2, params)


def derivative(shape, unit=1.0, method="auto"):
    own = problem(shape, unit)
    found = rel.sensitivity(rel.monte_carlo(KEY, own, n=100_000), own, method)
    return found.gradient["params"]["k"] / unit, found.stderr["params"]["k"] / unit


@pytest.mark.parametrize(("shape", "exact"), [*zip(SHAPES, EXACT, strict=True)], ids=SHAPES)
def test_the_derivative_is_that_of_the_values(shape, exact):
    gradient, stderr = derivative(shape)
    assert abs(gradient - exact) < 3 * stderr < 0.7 * abs(exact)


@pytest.mark.parametrize("shape", ["bisection of the parameter", "smooth minor mode"])
@pytest.mark.parametrize("unit", [1e-9, 1e7])
def test_units_change_nothing(shape, unit):
    np.testing.assert_allclose(derivative(shape, unit), derivative(shape), rtol=1e-6)


def test_pathwise_alone_refuses_what_the_values_contradict():
    with pytest.raises(ValueError, match="has another slope"):
        derivative("bisection of an input", method="pathwise")


def test_an_edge_beyond_which_g_has_no_value():
    def pf(edge):
        own = rel.Problem(lambda x: 1 + jnp.sqrt(x[0] - edge), [UNIT] * 2, on_nan="fail")
        return rel.monte_carlo(KEY, own, n=100_000).pf

    # The standard error is about 5%.
    assert jax.grad(pf)(-2.5) == pytest.approx(PHI(2.5), rel=0.2)


def test_a_threshold_in_a_conditional():
    def pf(threshold, g):
        load = rel.Conditional(lambda x: rel.Normal(mean=1.0 * (x["a"] > threshold), std=1.0))
        return rel.monte_carlo(KEY, rel.Problem(g, {"a": UNIT, "b": load}), n=100_000).pf

    def g(x):
        return 3 - x["b"]

    # The standard error is about 8%.
    assert jax.grad(pf)(1.0, g) == pytest.approx(-PHI(1) * (TAIL(2) - TAIL(3)), rel=0.25)
    with pytest.raises(ValueError, match="BlackBox"):
        jax.grad(pf)(1.0, rel.BlackBox(g, vectorized=True))


@pytest.mark.parametrize(
    "figure",
    [
        lambda own: rel.form(own).beta,
        lambda own: rel.quantile(KEY, own, 0.1, method="monte_carlo", n=2000).value,
    ],
    ids=["form", "quantile"],
)
def test_a_derivative_at_a_few_points_refuses_what_the_values_contradict(figure):
    def of(k):
        return figure(rel.Problem(lambda x: k + by_bisection(k) - x[0], [UNIT]))

    with pytest.raises(ValueError, match="contradicts the values"):
        jax.grad(of)(1.0)
