import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.model.limit_state import lower
from jaxrel.model.recognition import recognise
from jaxrel.model.systems import combine

THREE = [rel.Normal(mean=0.0, std=1.0)] * 3
U = np.vstack([np.zeros(3), 2 * np.random.default_rng(0).normal(size=(200, 3))])
peak = jax.jit(lambda x: jnp.max(jnp.abs(x)))

FORMULAS = {
    "minimum": (lambda x: jnp.minimum(3 - x[0], 30 * (2 - x[1])), "series", 2),
    "maximum": (lambda x: jnp.maximum(3 - x[0], 2 - x[1]), "parallel", 2),
    "one jit twice": (lambda x: jnp.minimum(3 - peak(x), 4 - peak(2 * x + 1)), "series", 12),
    "negative factor": (lambda x: 3 + -2.0 * x.max(), "series", 3),
    "factor of either sign": (lambda x: 1 - x[0] * x[1:].max(), "series", 2),
    "divisor of either sign": (lambda x: 1 - peak(x) / x[0], "series", 6),
    "reciprocal": (lambda x: 2 / x.max() - 1, "series", 3),
    "logarithm and root": (lambda x: 1 - jnp.log(jnp.sqrt(x.max())), "series", 3),
    "powers": (lambda x: 9 - (x.max() ** 2) ** 1.5, "series", 3),
    "odd power": (lambda x: jnp.tanh(2 - x.max()) ** 3, "series", 3),
    "interaction": (lambda x: 1 - jnp.abs(x[0]) / 3 - jnp.abs(x[1]) / 4, "series", 4),
    "stacked": (lambda x: jnp.array([3 - jnp.abs(x[0]), 2 - x[1]]).min(), "series", 4),
    "by axis": (lambda x: (jnp.arange(3.0) - jnp.outer(x, x + 1).max(0)).min(), "series", 9),
    "clipped norm": (lambda x: jnp.maximum(3 - jnp.linalg.norm(x, np.inf), -1), "series", 7),
    "masked": (lambda x: 3 - 2 * jnp.where(x > 0, x, -jnp.inf).max(), "series", 3),
}


@jax.jit
def both(plain, system):
    slopes = [jax.vmap(jax.grad(G))(U) for G in (plain, system)]
    return jax.vmap(plain)(U), jax.vmap(system.components)(U), slopes


@pytest.mark.parametrize("name", FORMULAS)
def test_the_components_combine_to_g_with_its_slope(name):
    g, kind, n = FORMULAS[name]
    plain = lower(rel.Problem(g, THREE))
    system = recognise(plain)
    assert system.recognised == f"{kind} system of {n} components"
    values, components, (slopes, own_slopes) = jax.device_get(both(plain, system))
    np.testing.assert_allclose(combine(kind, components, np), values, rtol=1e-12)
    smooth = np.isfinite(values) & U.any(axis=1)
    np.testing.assert_allclose(own_slopes[smooth], slopes[smooth], rtol=1e-9, atol=1e-12)
    assert (np.ptp(components[smooth], axis=1) > 0).mean() > 0.3


@pytest.mark.parametrize(
    "problem",
    [
        rel.Problem(lambda x: 3 - jnp.sin(x.max()), THREE),
        rel.Problem(lambda x: 3 - jnp.abs(x).sum(), THREE),
        rel.Problem(lambda x: 3 - jnp.maximum(x[0], 0.0), THREE),
        rel.Problem(lambda x: 3 - x.max().astype(int), THREE),
        rel.Problem(lambda x: 3 - jnp.tile(x, 4000).max(), THREE),
        rel.Problem(lambda x: 3 - jnp.abs(x[0] + 1j * x[1]), THREE),
        rel.Problem(lambda x: 1.0, THREE),
        rel.Problem(lambda x: 3 - jnp.abs(x), THREE, system="parallel"),
        rel.Problem(lambda x: 3 - x.max(), THREE, recognise=False),
        rel.Problem(rel.BlackBox(lambda x: 3 - x.max()), THREE),
    ],
)
def test_anything_else_is_left_alone(problem):
    plain = lower(problem)
    assert recognise(plain) is plain
    assert plain.recognised is None


def test_a_traced_factor_may_have_either_sign():
    def components(factor):
        system = recognise(lower(rel.Problem(lambda x: 1 - factor * x.max(), THREE)))
        return system.components(jnp.array([1.0, 2.0, 3.0]))

    factors = jnp.array([2.0, -2.0, 0.0])
    values, slopes = jax.jit(jax.vmap(lambda f: jax.jvp(components, (f,), (1.0,))))(factors)
    assert values.tolist() == [[-1, -3, -5], [7, 7, 7], [1, 1, 1]]
    assert slopes.tolist() == [[-1, -2, -3], [-3, -3, -3], [-3, -3, -3]]
