import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxrel as rel

UNIT = rel.Normal(mean=0.0, std=1.0)


def test_a_sea_state_has_the_transform_and_density_of_its_two_factors():
    def log_period(h):
        return 0.1 + 1.489 * h**0.1901, 0.04 + 0.1748 * jnp.exp(-0.2243 * h)

    def period(x):
        mu, sigma = log_period(x["H"])
        return rel.LogNormal.from_log(mu=mu, sigma=sigma)

    height = stats.weibull_min(1.471, 0.8888, 2.776)
    inputs = rel.Inputs({"H": height, "T": rel.Conditional(period)})
    u = np.array([[4.35, 0.0], [-1.0, 2.0], [9.0, -9.0]])
    h = height.isf(special.ndtr(-u[:, 0]))
    mu, sigma = map(np.asarray, log_period(h))
    x = inputs.from_normal(u)
    np.testing.assert_allclose(x["T"], np.exp(mu + sigma * u[:, 1]), rtol=1e-10)
    np.testing.assert_allclose(inputs.to_normal(x), u, atol=1e-9)
    density = height.logpdf(h) + stats.lognorm(sigma, scale=np.exp(mu)).logpdf(x["T"])
    np.testing.assert_allclose(inputs.log_prob(x), density, rtol=1e-9)
    assert "LogNormal given H" in repr(inputs) and not inputs.independent


def test_a_list_chains_conditionals_through_constants_vectors_and_correlation():
    pair = rel.Conditional(lambda x: rel.Normal(mean=x[1:3], std=x[0]))
    total = rel.Conditional(lambda x: rel.Normal(mean=x[-1] + x[3], std=1.0))
    inputs = rel.Inputs([2.0, UNIT, UNIT, pair, total, UNIT], correlation={(1, 2): 0.6})
    expected = [2.0, 1.0, 1.4, 3.0, 3.4, 7.4, 1.0]
    np.testing.assert_allclose(inputs.from_normal(np.ones(6)), expected)


def test_pf_has_derivatives_in_coefficients_whether_or_not_they_move_a_bound(key):
    def log_pf(slope, half):
        b = rel.Conditional(lambda x: rel.Uniform(low=x["a"] - half, high=x["a"] + half))
        c = rel.Conditional(lambda x: rel.Normal(mean=slope * x["a"], std=1.0))
        inputs = {"a": rel.Uniform(low=-1.0, high=1.0), "b": b, "c": c}

        def g(x):
            return jnp.maximum(1.8 - x["a"] - x["b"], -x["c"])

        return rel.monte_carlo(key, rel.Problem(g, inputs), n=100_000).log_pf

    def exact(slope, half):
        a = np.linspace(-1, 1, 200_001)
        return np.log(
            np.mean(np.clip((2 * a + half - 1.8) / (2 * half), 0, 1) * special.ndtr(slope * a))
        )

    value, slopes = jax.value_and_grad(log_pf, (0, 1))(0.0, 0.6)
    assert value == pytest.approx(exact(0.0, 0.6), abs=0.07)
    assert slopes[0] == pytest.approx((exact(1e-3, 0.6) - exact(-1e-3, 0.6)) / 2e-3, rel=0.06)
    assert slopes[1] == pytest.approx((exact(0.0, 0.601) - exact(0.0, 0.599)) / 2e-3, rel=0.15)


def normal_at(name):
    return rel.Conditional(lambda x: rel.Normal(mean=x[name], std=1.0))


@pytest.mark.parametrize(
    ("variables", "options", "words"),
    [
        ({"b": normal_at("a"), "a": UNIT}, {}, "input 'b'.*only earlier inputs, and not 'a'"),
        ({"a": UNIT, "b": normal_at("z")}, {}, r"not 'z': those are \['a'\]"),
        ([UNIT, normal_at(1)], {}, "not 1: the list has 1 values"),
        ({"a": UNIT, "b": rel.Conditional(lambda x: x["a"])}, {}, "returns must be a marginal"),
        ({"a": UNIT, "b": rel.Conditional(lambda x: x["a"] > 0 and UNIT)}, {}, "jnp.where"),
        ({"a": UNIT, "b": normal_at("a")}, {"correlation": {("a", "b"): 0.5}}, "conditionals"),
    ],
)
def test_mistakes_are_named(variables, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        rel.Inputs(variables, **options)
