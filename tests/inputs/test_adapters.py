"""NumPyro, TensorFlow Probability and SciPy distributions as inputs."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats as stats
from tensorflow_probability.substrates import jax as tfp

import jaxrel as rel
from jaxrel.inputs.adapters import as_marginal

tfd = tfp.distributions
U = np.array([-6.5, -3.0, -0.4, 1.0, 4.0, 6.5])


def quantiles(exact, u):
    return np.where(u < 0, exact.ppf(stats.norm.cdf(u)), exact.isf(stats.norm.sf(u)))


SHARED = [
    (lambda d: d.Normal(0.1, 2.0), stats.norm(0.1, 2.0)),
    (lambda d: d.LogNormal(0.1, 0.3), stats.lognorm(0.3, scale=np.exp(0.1))),
    (lambda d: d.Gumbel(1.0, 2.0), stats.gumbel_r(1.0, 2.0)),
    (lambda d: d.Logistic(1.0, 2.0), stats.logistic(1.0, 2.0)),
    (lambda d: d.Uniform(1.0, 3.0), stats.uniform(1.0, 2.0)),
    (lambda d: d.Exponential(4.0), stats.expon(scale=0.25)),
    (lambda d: d.Gamma(3.0, 4.0), stats.gamma(a=3.0, scale=0.25)),
    (lambda d: d.Chi2(3.0), stats.gamma(1.5, 0, 2)),
    (lambda d: d.Beta(3.0, 4.0), stats.beta(3.0, 4.0)),
    (lambda d: d.Weibull(scale=3.0, concentration=2.0), stats.weibull_min(2.0, scale=3.0)),
    (lambda d: d.StudentT(5.0, 1.0, 2.0), stats.t(5.0, 1.0, 2.0)),
    (lambda d: d.TruncatedNormal(1.0, 2.0, low=0.0, high=5.0), stats.truncnorm(-0.5, 2, 1, 2)),
]
TWINS = [(build(d), exact) for build, exact in SHARED for d in (dist, tfd)] + [
    (tfd.GeneralizedExtremeValue(1.0, 2.0, 0.2), stats.genextreme(-0.2, 1.0, 2.0)),
    (tfd.Triangular(1.0, 5.0, 2.0), stats.triang(0.25, 1.0, 4.0)),
]
ONLY_SCIPY = [stats.gumbel_l(1.0, 2.0), stats.rayleigh(1.0, 2.0), stats.invweibull(4.0, scale=2.0)]


@pytest.mark.parametrize(("foreign", "exact"), TWINS + [(d, d) for d in ONLY_SCIPY])
def test_a_family_that_jaxrel_has_becomes_jaxrels(foreign, exact):
    for distribution in (foreign, exact):
        marginal = as_marginal(distribution, "x")
        assert marginal._trusted_range() == np.inf
        x = exact.ppf(0.3)
        assert marginal.log_prob(x) == pytest.approx(exact.logpdf(x), rel=1e-12)


OTHERS = {
    "numpyro quantile": (lambda a: dist.Pareto(a, 5.0), lambda a: stats.pareto(5.0, scale=a)),
    "numpyro bisection": (
        lambda a: dist.MixtureSameFamily(
            dist.Categorical(np.array([0.3, 0.7])), dist.Normal(np.ones(2), a)
        ),
        lambda a: stats.norm(1.0, a),
    ),
    "tfp quantile": (lambda a: tfd.Laplace(0.1, a), lambda a: stats.laplace(0.1, a)),
    "tfp compound": (
        lambda a: tfd.TransformedDistribution(
            tfd.Exponential(np.float64(1)), tfp.bijectors.Shift(a)
        ),
        stats.expon,
    ),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_jax_distributions_are_right_and_differentiable(name):
    build, exact = OTHERS[name]

    def everything(a):
        marginal = as_marginal(build(a), "x")
        x = marginal.from_normal(U)
        return x, marginal.to_normal(x), marginal.log_prob(x), marginal.from_normal(2 * U)

    found, changes = jax.jit(lambda a: jax.jvp(everything, (a,), (1.0,)))(np.float64(2))
    x, back, log_prob, further = found
    np.testing.assert_allclose(x, quantiles(exact(2.0), U), rtol=1e-5)
    np.testing.assert_allclose(back, U, rtol=1e-5)
    np.testing.assert_allclose(log_prob, exact(2.0).logpdf(x), atol=1e-9)
    difference = (quantiles(exact(2.001), U) - quantiles(exact(1.999), U)) / 0.002
    np.testing.assert_allclose(changes[0], difference, rtol=1e-4)
    assert np.isfinite(further).all() and np.all(np.diff(further) > 0)


def test_only_parameters_of_the_support_need_the_pathwise_derivative():
    inputs = rel.Inputs([dist.Laplace(0.0, 1.0), dist.Pareto(1.0, 3.0), tfd.Pareto(3.0, 1.0)])
    stacks = inputs.needs_pathwise().stacks
    assert [[k for k, moves in s.given.items() if moves] for s in stacks] == [[], *[["scale"]] * 2]
    assert inputs.parameters()[1] == {"scale": 1.0, "alpha": 3.0}


@pytest.mark.parametrize(
    "vector",
    [
        dist.Normal(1.0, 2.0).expand([3]).to_event(1),
        tfd.Sample(tfd.Normal(1.0, 2.0), 3),
        stats.norm(np.ones(3), 2.0),
    ],
)
def test_a_batch_is_a_vector_variable(vector):
    np.testing.assert_array_equal(rel.Inputs([vector]).from_normal([0, 1, 2]), [1, 3, 5])


def test_scipy_through_the_host_has_two_derivatives_in_u():
    marginal = as_marginal(stats.halfnorm(1.0, 2.0), "x")
    np.testing.assert_allclose(marginal.from_normal(U), quantiles(stats.halfnorm(1, 2), U))
    assert (marginal.mean, marginal.cdf(3.0)) == pytest.approx((2.5957691, 0.6826895))
    newer = as_marginal(stats.make_distribution(stats.lognorm)(s=0.25) ** 2, "x")
    assert newer._needs_host()
    curvature = jax.jit(jax.vmap(jax.grad(jax.grad(newer.from_normal))))(U)
    np.testing.assert_allclose(curvature, 0.25 * np.exp(0.5 * U), rtol=1e-6)


def test_a_truncated_scipy_distribution_is_differentiable_in_its_bound():
    # The tail of a Laplace variable is exponential, so it moves with the bound.
    slope = jax.grad(lambda low: rel.Truncated(stats.laplace(), low=low).from_normal(U).mean())
    assert jax.jit(slope)(1.5) == pytest.approx(1.0)


class NaiveExponential(stats.rv_continuous):
    def _cdf(self, x):
        return 1 - np.exp(-x)

    def _ppf(self, p):
        return -np.log(1 - p)


def test_the_range_of_a_scipy_distribution_is_measured():
    inputs = rel.Inputs([NaiveExponential(a=0.0)(), stats.laplace(), dist.Laplace(0.0, 1.0)])
    assert inputs.trusted_range.tolist() == [7.0, 37.0, 7.0]


def test_trust_follows_the_scores_and_the_truncation():
    laplace = dist.Laplace(0.0, 1.0)
    inputs = rel.Inputs([laplace] * 2, copula=rel.GaussianCopula(correlation=0.7))
    assert inputs.beyond_trusted_range([[6.0, 6.0], [-3.0, 8.0]]).tolist() == [True, False]
    kept = stats.norm.isf(stats.norm.sf(7.0) / stats.laplace.sf(10.0))
    assert rel.Inputs([rel.Truncated(laplace, low=10.0)]).trusted_range == pytest.approx([kept])


def test_a_run_past_the_trusted_range_says_so(key):
    problem = rel.Problem(lambda x: 33.0 - x[0], [dist.Laplace(0.0, 1.0)])
    with pytest.warns(rel.ConvergenceWarning, match="trusted"):
        result = rel.form(problem)
    assert result.status == rel.Status.BEYOND_TRUSTED_RANGE


@pytest.mark.parametrize(
    ("value", "error", "words"),
    [
        (tfd.Poisson(2.0), TypeError, "tfp.Poisson is discrete"),
        (dist.Dirichlet(np.ones(2)), TypeError, "Dirichlet is multivariate"),
        (stats.multivariate_normal([0, 0]), TypeError, "is multivariate"),
        (dist.VonMises(0.0, 1.0), TypeError, "VonMises implements no CDF"),
        (stats.gamma, TypeError, "must be frozen"),
        (stats.laplace(0.0, -1.0), ValueError, "outside their range"),
        (tfd.Laplace(0.0, -1.0), ValueError, "tfp.Laplace"),
        (tfd.Normal(0.0, -1.0), ValueError, "must be positive"),
    ],
)
def test_what_cannot_be_an_input_is_refused_by_name(value, error, words):
    with pytest.raises(error, match=f"input 'load'.*{words}"):
        rel.Inputs({"load": value})


def test_equal_scipy_distributions_share_compiled_code_and_others_do_not():
    first, same, other = (jax.tree.structure(rel.Inputs([stats.laplace(a)])) for a in (1, 1.0, 2))
    assert first == same != other


def test_a_derivative_in_a_scipy_parameter_is_an_error():
    with pytest.raises(TypeError, match="cannot be traced or differentiated"):
        jax.grad(lambda a: rel.Inputs([stats.laplace(a)]).from_normal([0.0])[0])(1.0)


def made(family, **shapes):
    return stats.make_distribution(family)(**shapes)


NEWER = {
    "Normal": lambda: [stats.Normal(), stats.Normal(mu=[1, 2], sigma=3), 4 - 2 * stats.Normal()],
    "Uniform": lambda: [stats.Uniform(a=1.0, b=3.0), 1 - stats.Uniform(a=1.0, b=3.0) / 2],
    "Logistic": lambda: [stats.Logistic(), (stats.Logistic() + 1) * 3],
    "LogNormal": lambda: [stats.exp(stats.Normal(mu=1.0, sigma=0.3)) * 2 + 5],
    "Gamma": lambda: [2 * made(stats.gamma, a=3.0)],
    "Beta": lambda: [made(stats.beta, b=2.0, a=5.0) - 1],
    "GumbelMin": lambda: [3 - 2 * made(stats.gumbel_r)],
    "Weibull": lambda: [stats.exp(made(stats.gumbel_l) / 4 + 1)],
    "Frechet": lambda: [stats.exp(made(stats.gumbel_r) / 4 + 1)],
    "Truncated Normal": lambda: [1 - 2 * stats.truncate(stats.Normal(), 0.5, 2.0)],
    "Truncated LogNormal": lambda: [stats.exp(stats.truncate(stats.Normal(), ub=0.5))],
    "scipy.ShiftedScaledDistribution": lambda: [-made(stats.gamma, a=3.0)],
    "scipy.FoldedDistribution": lambda: [stats.abs(stats.Normal())],
}


@pytest.mark.parametrize("family", NEWER)
def test_scipys_newer_variables_become_the_families_that_they_are(family):
    p = np.array([[0.01], [0.4], [0.99]])
    for variable in NEWER[family]():
        marginal = as_marginal(variable, "x")
        assert marginal._family() == family
        np.testing.assert_allclose(
            marginal.to_normal(variable.icdf(p)) - stats.norm.ppf(p), 0, atol=1e-9
        )


def test_a_newer_scipy_variable_has_parameters_and_compiles_once(compilations):
    first, second = (rel.Inputs({"R": stats.Normal(mu=mu, sigma=2.0)}) for mu in (7.0, 9.0))
    assert second.parameters() == {"R": {"mean": 9.0, "std": 2.0}}
    first.from_normal([1.0])
    with compilations() as programs:
        assert float(second.from_normal([1.0])["R"]) == 11
    assert programs == []


def test_scipy_is_called_directly_on_plain_arrays_and_agrees_with_its_callback(compilations):
    naive = NaiveExponential(a=0.0)()
    inputs = rel.Inputs({"a": stats.fisk(3.0), "k": 2.0, "b": naive, "c": stats.laplace([1, 2])})
    assert inputs.needs_host and not rel.Inputs([stats.norm()]).needs_host
    u = np.outer([-9.0, -1.0, 0.5, 9.0], np.ones(4))
    with compilations() as programs:
        x = inputs.from_normal(u)
        back = inputs.to_normal(x)
    assert programs == []
    np.testing.assert_allclose(back[1:3], u[1:3])
    for name, traced in jax.jit(rel.Inputs.from_normal)(inputs, u).items():
        assert isinstance(x[name], jax.Array)
        np.testing.assert_allclose(x[name], traced, rtol=1e-12)


def test_scipy_beside_other_marginals_a_correlation_and_a_field():
    field = rel.RandomField(stats.laplace(), points=[0.0, 0.5, 1.0], length=1.0, terms=2)
    variables = [stats.laplace(), rel.Normal(mean=1.0, std=2.0), 3.0, field]
    inputs, u = rel.Inputs(variables, correlation={(0, 1): 0.5}), np.outer(U, [0.3, 1, 0.2, -0.4])
    x = inputs.from_normal(u)
    np.testing.assert_allclose(x, jax.jit(rel.Inputs.from_normal)(inputs, u), rtol=1e-12)
    np.testing.assert_allclose(inputs.to_normal(x), u, rtol=1e-9)
