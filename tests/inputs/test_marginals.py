"""Moment fits, derivatives in the parameters, edges of the support and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrel as rel

MEANS, STDS = np.array([3.0, 2e11, 0.5]), np.array([0.9, 1e9, 0.6])
BY_MOMENTS = {
    "Normal": rel.Normal,
    "LogNormal": lambda **moments: rel.LogNormal(**moments, shift=-1.0),
    "Gumbel": rel.Gumbel,
    "GumbelMin": rel.GumbelMin,
    "Logistic": rel.Logistic,
    "Student": lambda **moments: rel.Student(**moments, dof=5.0),
    "GEV": lambda **moments: rel.GEV(**moments, shape=np.array([0.2, 0.0, -0.3])),
    "Weibull": rel.Weibull,
    "Frechet": lambda **moments: rel.Frechet(**moments, shift=-1.0),
    "Gamma": rel.Gamma,
    "Exponential": rel.Exponential,
    "Rayleigh": rel.Rayleigh,
    "Beta": lambda **moments: rel.Beta(**moments, high=np.array([9.0, 3e11, 4.0])),
    "Uniform": rel.Uniform.from_moments,
    "Triangular": rel.Triangular.from_moments,
}
NODES = np.linspace(-30.0, 30.0, 2401)[:, None]
WEIGHTS = np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum()
STANDARD = rel.Normal(mean=0.0, std=1.0)


@jax.jit
def _values_and_gradient(marginal):
    x, pull_back = jax.vjp(lambda m: m.from_normal(NODES), marginal)
    return x, pull_back(jnp.ones_like(x))[0]


def values_and_changes(marginal):
    """x at the nodes, and its derivative by reverse mode and by differences along one direction."""
    rng = np.random.default_rng(0)
    direction = jax.tree.map(lambda v: (v + 0.1) * rng.uniform(0.2, 1, np.shape(v)), marginal)

    def moved(step):
        # With parameters of its own at each node, one pass gives every node's gradient.
        own = jax.tree.map(
            lambda v, d: v + step * d + np.zeros((len(NODES), 3)), marginal, direction
        )
        return jax.tree.map(np.asarray, _values_and_gradient(own))

    x, gradient = moved(0.0)
    change = sum(jax.tree.leaves(jax.tree.map(np.multiply, gradient, direction)))
    return x, change, (moved(1e-7)[0] - moved(-1e-7)[0]) / 2e-7


@pytest.mark.parametrize("name", BY_MOMENTS)
def test_a_moment_fit_has_its_moments_and_their_derivative(name):
    x, change, difference = values_and_changes(BY_MOMENTS[name](mean=MEANS, std=STDS))
    mean = (WEIGHTS * x).sum(0)
    np.testing.assert_allclose(mean, MEANS, rtol=1e-7)
    np.testing.assert_allclose(np.sqrt((WEIGHTS * (x - mean) ** 2).sum(0)), STDS, rtol=1e-6)
    np.testing.assert_allclose(change / STDS, difference / STDS, rtol=1e-5, atol=1e-5)


def test_truncation_is_differentiable_in_bounds_and_parent():
    parent = rel.Normal(mean=np.array([1.0, 0.5, 0.5]), std=np.array([2.0, 1.0, 1.0]))
    low, high = np.array([0.3, 10.0, -50.0]), np.array([3.0, 39.0, 0.2])
    _, change, difference = values_and_changes(rel.Truncated(parent, low=low, high=high))
    np.testing.assert_allclose(change, difference, rtol=1e-4, atol=1e-5)


def test_truncation_far_in_a_tail():
    assert np.exp(rel.Truncated(STANDARD, low=10, high=39).log_prob(10.1)) == pytest.approx(
        3.69635285
    )
    far = rel.Truncated(STANDARD, low=8, high=9)
    assert far.cdf(8.1) == pytest.approx(0.55837540)
    assert (far.mean, far.std) == pytest.approx((8.12118899, 0.11894765))
    np.testing.assert_array_equal(far.quantile(np.array([0.0, 1.0])), [8, 9])


@pytest.mark.parametrize(
    ("marginal", "mean", "std"),
    [
        (rel.Weibull.from_shape_scale(shape=0.5, scale=3.0, shift=1.0), 7.0, 3 * 20**0.5),
        (rel.Frechet.from_shape_scale(shape=2.0, scale=1.0), np.pi**0.5, np.inf),
        (rel.GEV.from_loc_scale(loc=0.0, scale=1.0, shape=-1.0), 0.0, 1.0),
        (rel.Gamma.from_shape_scale(shape=4.0, scale=3.0), 12.0, 6.0),
        (rel.Beta.from_shapes(a=2.0, b=2.0, low=1.0, high=3.0), 2.0, 0.2**0.5),
        (rel.Student.from_loc_scale(loc=1.0, scale=2.0, dof=4.0), 1.0, 8**0.5),
        (rel.Triangular(low=0.0, mode=0.0, high=3.0), 1.0, 0.5**0.5),
        (rel.Rayleigh.from_scale(scale=1.0), (np.pi / 2) ** 0.5, (2 - np.pi / 2) ** 0.5),
        (rel.Exponential(mean=2.0), 2.0, 2.0),
        (rel.LogNormal.from_log(mu=0.0, sigma=1.0), np.e**0.5, (np.e**2 - np.e) ** 0.5),
        (rel.Normal(mean=-20, cov=0.1), -20.0, 2.0),
    ],
)
def test_moments_of_native_parameters(marginal, mean, std):
    assert (marginal.mean, marginal.std) == pytest.approx((mean, std))


@given(st.floats(1e-3, 5.0), st.floats(-19.0, 11.0), st.floats(-8.0, 30.0))
def test_weibull_round_trip_at_any_scale(cov, exponent, u):
    marginal = rel.Weibull(mean=10.0**exponent, cov=cov)
    assert marginal.to_normal(marginal.from_normal(u)) == pytest.approx(u, abs=1e-9)


@pytest.mark.parametrize("marginal", [rel.Uniform(low=0, high=2), rel.LogNormal(mean=1, std=1)])
def test_outside_the_support(marginal):
    x = np.array([-1.0, np.inf, np.nan])
    np.testing.assert_array_equal(marginal.to_normal(x), [-np.inf, np.inf, np.nan])
    np.testing.assert_array_equal(marginal.log_prob(x), [-np.inf, -np.inf, np.nan])


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: rel.Normal(mean=1.0, std=-1.0), ValueError, r"Normal.*std must be positive"),
        (lambda: rel.Normal(mean=[1, 2], std=[1, 0]), ValueError, r"std\[1\]"),
        (lambda: rel.Normal(mean=np.nan, std=1.0), ValueError, "mean must be finite"),
        (lambda: rel.Normal(mean=0.0, cov=0.1), ValueError, "mean of 0"),
        (lambda: rel.Normal(mean=1.0, std=1.0, cov=0.1), TypeError, "exactly one"),
        (lambda: rel.Normal(mean="1", std=1.0), TypeError, "mean must be a real number"),
        (lambda: rel.Normal(mean=[1, 2], std=[1, 2, 3]), ValueError, "broadcast"),
        (lambda: rel.Uniform(low=2.0, high=2.0), ValueError, "low must be less than high"),
        (lambda: rel.LogNormal(mean=-1.0, std=1.0), ValueError, "LogNormal.*mean must be positive"),
        (lambda: rel.Gamma(mean=1.0, std=1.0, shift=2.0), ValueError, "exceed shift"),
        (lambda: rel.Beta(mean=0.5, std=0.6), ValueError, "std must be below"),
        (lambda: rel.Student(mean=0.0, std=1.0, dof=2), ValueError, "dof must exceed 2"),
        (lambda: rel.GEV(mean=0.0, std=1.0, shape=0.5), ValueError, "below 0.5"),
        (lambda: rel.Triangular(low=0, mode=3, high=2), ValueError, "mode must lie between"),
        (lambda: rel.Truncated(STANDARD, low=2, high=1), ValueError, "low must be less"),
        (lambda: rel.Truncated(STANDARD), TypeError, "low=, high= or both"),
        (lambda: rel.Truncated(3.0, low=0), TypeError, "must be a marginal"),
        (lambda: rel.Truncated(rel.Uniform(low=0, high=1), low=2), ValueError, "hold some"),
        (lambda: STANDARD.quantile(1.5), ValueError, "between 0 and 1"),
    ],
)
def test_bad_parameters_are_named(build, error, words):
    with pytest.raises(error, match=words):
        build()


def test_bad_traced_parameters_give_nan_and_no_zero_derivative():
    def value(std):
        return rel.Normal(mean=1.0, std=std).from_normal(0.0)

    assert jnp.isnan(jnp.array(jax.jit(jax.value_and_grad(value))(-1.0))).all()
    with pytest.raises(ValueError, match="std must be positive"):
        jax.grad(value)(-1.0)
