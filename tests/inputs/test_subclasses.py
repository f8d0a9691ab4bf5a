"""A user's own marginal, which defines only its transform, or only its CDF and quantiles."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from scipy import stats

import jaxrel as rel


class LogNormal(rel.Marginal):
    median: float
    sigma: float

    def from_normal(self, u):
        return self.median * jnp.exp(self.sigma * u)


class Pareto(rel.Marginal):
    scale: float
    shape: float
    smooth_fields = ("shape",)

    def cdf(self, x):
        return 1 - (self.scale / x) ** self.shape

    def quantile(self, p):
        return self.scale * (1 - p) ** (-1 / self.shape)


class Formula(rel.Marginal):
    function: object = eqx.field(static=True)

    def from_normal(self, u):
        return self.function(u)


class Table(rel.Marginal):
    values: np.ndarray

    def from_normal(self, u):
        return u + jnp.interp(u, jnp.array([-1.0, 0.0, 2.0]), self.values)


NAIVE_EXPONENTIAL = Formula(lambda u: -jnp.log(1 - ndtr(u)))
CASES = {
    "transform": (LogNormal(2, 0.5), stats.lognorm(0.5, scale=2), 30.0),
    "probabilities": (Pareto(2.0, 5.0), stats.pareto(5.0, scale=2), 6.0),
}


@pytest.mark.parametrize("name", CASES)
def test_every_method_against_scipy(name):
    marginal, exact, reach = CASES[name]
    u = np.array([-4.0, -1.0, 0.0, 0.3, 2.0, reach])
    x = np.where(u < 0, exact.ppf(stats.norm.cdf(u)), exact.isf(stats.norm.sf(u)))
    np.testing.assert_allclose(marginal.from_normal(u), x, rtol=1e-7)
    np.testing.assert_allclose(marginal.to_normal(x), u, atol=1e-7)
    np.testing.assert_allclose(marginal.log_prob(x), exact.logpdf(x), rtol=1e-9)
    np.testing.assert_allclose(marginal.cdf(x), exact.cdf(x), rtol=1e-9)
    assert marginal.quantile(0.9) == pytest.approx(exact.ppf(0.9))
    assert (marginal.mean, marginal.std) == pytest.approx((exact.mean(), exact.std()), rel=1e-6)
    outside = np.array([-1.0, 0.0, -np.inf, np.inf, np.nan, np.nan])
    np.testing.assert_array_equal(
        marginal.to_normal(outside), [-np.inf] * 3 + [np.inf] + [np.nan] * 2
    )
    np.testing.assert_array_equal(marginal.log_prob(outside), [-np.inf] * 4 + [np.nan] * 2)


def test_derivatives_in_the_fields_under_jit_and_vmap():
    def figures(sigma):
        marginal = LogNormal(1.0, sigma)
        return marginal.mean, marginal.log_prob(np.e), Pareto(1.0, 5 / sigma).mean

    s = np.array([0.5, 1.0])
    exact = s * np.exp(s**2 / 2), 1 / s**3 - 1 / s, 5 / (5 - s) ** 2
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.jacrev(figures)))(s), exact, atol=1e-6)


def test_heavy_tails_have_their_moments_or_none():
    marginal = Pareto(1.0, np.array([3.0, 2.2, 2.0, 0.9]))
    np.testing.assert_allclose(marginal.mean, [1.5, 2.2 / 1.2, 2, np.inf], rtol=1e-5)
    np.testing.assert_allclose(marginal.std, [0.75**0.5, np.nan, np.inf, np.inf], rtol=1e-4)


@pytest.mark.parametrize(("x64", "limits"), [(True, (37, 7, 7.5)), (False, (12.5, 3.5, 4))])
def test_the_trusted_range_is_what_the_definition_holds(x64, limits):
    with jax.enable_x64(x64):
        table = Table(np.array([0.0, 5.0, 5.5]))
        inputs = rel.Inputs([LogNormal(2.0, 0.5), table, Pareto(2.0, 5.0), NAIVE_EXPONENTIAL])
        found = inputs.trusted_range
        u = np.array([-1, 1]) * found[3]
        x = np.asarray(NAIVE_EXPONENTIAL.from_normal(u), float)
    assert (found[:2] == limits[0]).all() and (limits[1] <= found[2:]).all()
    assert (found[2:] <= limits[2]).all()
    tails = stats.expon.cdf(x[0]), stats.expon.sf(x[1])
    np.testing.assert_allclose(tails, stats.norm.sf(found[3]), rtol=2e-3)


def test_a_run_past_the_definition_says_so():
    with pytest.warns(rel.ConvergenceWarning, match="trusted"):
        result = rel.form(rel.Problem(lambda x: 400.0 - x[0], [Pareto(1.0, 5.0)]))
    assert result.status == rel.Status.BEYOND_TRUSTED_RANGE


def test_correlation_and_truncation():
    variables = [LogNormal(2.0, 0.5), NAIVE_EXPONENTIAL, Pareto(1.0, 8.0)]
    twins = [rel.LogNormal.from_log(mu=np.log(2), sigma=0.5), rel.Exponential(mean=1.0)]
    pairs = {(0, 1): 0.6, (1, 2): -0.3}
    own = rel.Inputs(variables, correlation=pairs)
    exact = rel.Inputs([*twins, stats.pareto(8.0)], correlation=pairs)
    np.testing.assert_allclose(own.dependence[0].factor, exact.dependence[0].factor, atol=1e-6)
    assert rel.Truncated(Pareto(1.0, 8.0), low=2.0).quantile(0.5) == pytest.approx(2 * 2 ** (1 / 8))


def test_sensitivity_by_the_fields(key):
    # pf = (scale / 3)^shape: one field moves the support, and the score sees the other.
    problem = rel.Problem(lambda x: 3.0 - x["S"], {"S": Pareto(1, 4)})
    flags = problem.inputs.needs_pathwise().stacks[0]
    assert (flags.scale, flags.shape) == (True, False)
    found = rel.sensitivity(rel.monte_carlo(key, problem, n=100_000), problem)
    for name, exact in {"scale": 4 / 81, "shape": -np.log(3) / 81}.items():
        assert (
            abs(found.gradient["S"][name] - exact) < 4 * found.stderr["S"][name] < 0.2 * abs(exact)
        )


def test_form_under_jit_and_grad():
    def beta(sigma):
        return rel.form(rel.Problem(lambda x: np.e - x[0], [LogNormal(1.0, sigma)])).beta

    assert jax.jit(jax.value_and_grad(beta))(0.25) == pytest.approx((4, -16), rel=1e-5)


def test_array_fields_make_a_vector_and_a_marginal_can_be_a_field():
    class Doubled(rel.Marginal):
        base: rel.Marginal

        def from_normal(self, u):
            return 2 * self.base.from_normal(u)

    inputs = rel.Inputs({"v": Doubled(rel.Normal(mean=np.array([1.0, 2.0]), std=1.0))})
    assert inputs.labels == ("v[0]", "v[1]") and "2 to 4" in str(inputs)
    changed = inputs.with_parameters({"v": {"base.std": 3.0}})
    np.testing.assert_allclose(changed.from_normal([1.0, -1.0])["v"], [8, -2])


def test_a_number_that_is_closed_over_never_goes_stale():
    settings = {"scale": 1.0}
    scaled = lambda u: settings["scale"] * u  # noqa: E731
    assert rel.Inputs([Formula(scaled)]).from_normal([1.0])[0] == 1
    settings["scale"] += 1e-12
    assert rel.Inputs([Formula(scaled)]).from_normal([1.0])[0] == settings["scale"]
    with pytest.raises(TypeError, match="closes over a traced value"):
        jax.grad(lambda scale: Formula(lambda u: scale * u).std)(1.0)


class OnlyCdf(rel.Marginal):
    def cdf(self, x):
        return ndtr(x)


class Mismatched(OnlyCdf):
    def quantile(self, p):
        return jnp.log(p / (1 - p))


class Misspelt(LogNormal):
    smooth_fields = ("sigam",)


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (rel.Marginal, TypeError, "must define from_normal, or both cdf and quantile"),
        (OnlyCdf, TypeError, "OnlyCdf must define from_normal, or both"),
        (Mismatched, ValueError, "quantile must .* agree with its inverse"),
        (lambda: Misspelt(1.0, 1.0), TypeError, "sigam"),
        (lambda: LogNormal("high", 1.0), TypeError, "median must hold numbers"),
        (
            lambda: LogNormal(1.0, -1.0),
            ValueError,
            r"'R': LogNormal\(median=1, sigma=-1\).*increas",
        ),
        (lambda: Formula(jnp.floor), ValueError, "have a derivative"),
        (lambda: Formula(np.exp), TypeError, "write Formula in jax.numpy"),
        (lambda: Formula(lambda u: u if u > 0 else 2 * u), TypeError, "jnp.where in place of if"),
    ],
)
def test_a_definition_that_falls_short_is_named(build, error, words):
    with pytest.raises(error, match=words):
        rel.Inputs({"R": build()})
