"""Copulas on standard normal marginals, so that x holds the normal scores."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import scipy.stats

import jaxrel as rel

NORMAL = rel.Normal(mean=0.0, std=1.0)
N = 5000
COPULAS = {
    "Gaussian": lambda tau: rel.GaussianCopula(tau=tau),
    "Student": lambda tau: rel.StudentCopula(tau=tau, dof=3.0),
    "Clayton": lambda tau: rel.ClaytonCopula(tau=tau),
    "Gumbel": lambda tau: rel.GumbelCopula(tau=tau),
    "Frank": lambda tau: rel.FrankCopula(tau=tau),
}
# ψ and its inverse.
GENERATORS = {
    "Clayton": (lambda t, a: (1 + t) ** (-1 / a), lambda p, a: p**-a - 1),
    "Gumbel": (lambda t, a: mp.exp(-(t ** (1 / a))), lambda p, a: (-mp.log(p)) ** a),
    "Frank": (
        lambda t, a: -mp.log1p(mp.expm1(-a) * mp.exp(-t)) / a,
        lambda p, a: -mp.log(mp.expm1(-a * p) / mp.expm1(-a)),
    ),
}
EXTREMES = np.array(
    [[0.3, -1, 2, 0.5], [7, 7, -7, 2], [-7, 6, 1, -3], [-20, -9, 20, 0], [20, -20, 12, -9]]
)
SAMPLE = np.random.default_rng(0).normal(size=(N, 4))


def joined(copula, size=4):
    return rel.Inputs([NORMAL] * size, copula=copula)


@jax.jit
def _everything(inputs, u):
    x = inputs.from_normal(u)
    return x, inputs.to_normal(x), inputs.log_prob(x)


def evaluate(inputs, u):
    """In blocks of one length, so that each copula compiles once."""
    blocks = [
        _everything(inputs, np.resize(b, (500, 4))) for b in np.split(u, range(500, len(u), 500))
    ]
    return [np.concatenate(parts)[: len(u)] for parts in zip(*blocks, strict=True)]


@functools.cache
def copula_of(name, tau):
    return COPULAS[name](tau)


@pytest.mark.parametrize("tau", [0.1, 0.9])
@pytest.mark.parametrize("name", COPULAS)
def test_samples_have_their_marginals_and_kendalls_tau(name, tau):
    x, back, _ = evaluate(joined(copula_of(name, tau)), SAMPLE)
    assert copula_of(name, tau).tau == pytest.approx(tau)
    # This bounds the standard error of Kendall's τ under any copula.
    error = np.sqrt(2 * (1 - tau**2) / N)
    for i, j in [(0, 1), (0, 3), (2, 3)]:
        assert abs(scipy.stats.kendalltau(x[:, i], x[:, j]).statistic - tau) < 2 * error
    assert scipy.stats.kstest(x[:, 3], "norm").pvalue > 1e-3
    np.testing.assert_allclose(back, SAMPLE, atol=1e-8)


@pytest.mark.parametrize("name", COPULAS)
def test_samples_have_their_tail_dependence(name):
    copula, depth = copula_of(name, 0.5), 12.0
    for side, exact in zip((-1, 1), copula.tail_dependence, strict=True):
        u = SAMPLE.copy()
        log_tails = scipy.stats.norm.logsf(depth) + scipy.stats.norm.logcdf(u[:, 0])
        u[:, 0] = -side * scipy.special.ndtri_exp(log_tails)
        share = np.mean(side * evaluate(joined(copula), u)[0][:, 2] > depth)
        assert abs(share - exact) < 4 * np.sqrt(max(exact * (1 - exact), 1 / N) / N)


@pytest.mark.parametrize("name", GENERATORS)
def test_archimedean_transform_and_density_against_mpmath(name):
    copula, (psi, inverse) = copula_of(name, 0.5), GENERATORS[name]
    x, back, log_prob = evaluate(joined(copula), EXTREMES)
    np.testing.assert_allclose(back, EXTREMES, atol=1e-9)
    with mp.workdps(600):
        theta = mp.mpf(float(copula.given["theta"]))

        def slope(t, order):
            return abs(mp.diff(lambda s: psi(s, theta), t, order, h=t * mp.mpf(10) ** -110))

        for u, scores, density in zip(EXTREMES, x, log_prob, strict=True):
            t = [inverse(mp.ncdf(v), theta) for v in scores]
            for k in (1, 2, 3):
                below = slope(sum(t[: k + 1]), k) / slope(sum(t[:k]), k)
                assert float(min(below, 1 - below) / mp.ncdf(-abs(u[k]))) == pytest.approx(1)
            exact = slope(sum(t), 4) / mp.fprod(slope(one, 1) for one in t)
            assert density == pytest.approx(float(mp.log(exact * mp.fprod(map(mp.npdf, scores)))))


def test_elliptical_densities_against_scipy():
    r = np.sin(np.pi / 4)
    matrix, u = r + (1 - r) * np.eye(4), EXTREMES[:3]
    x, _, log_prob = evaluate(joined(copula_of("Gaussian", 0.5)), u)
    np.testing.assert_allclose(log_prob, scipy.stats.multivariate_normal(cov=matrix).logpdf(x))
    x, _, log_prob = evaluate(joined(copula_of("Student", 0.5)), u)
    y = np.sign(x) * scipy.stats.t.isf(scipy.stats.norm.sf(abs(x)), 3)
    margins = (scipy.stats.norm.logpdf(x) - scipy.stats.t.logpdf(y, 3)).sum(-1)
    exact = scipy.stats.multivariate_t(shape=matrix, df=3).logpdf(y) + margins
    np.testing.assert_allclose(log_prob, exact)


def test_gumbel_at_one_is_independence():
    np.testing.assert_allclose(
        evaluate(joined(copula_of("Gumbel", 0.0)), SAMPLE)[0], SAMPLE, atol=1e-9
    )


def test_frank_takes_a_negative_tau_for_a_pair():
    x = joined(rel.FrankCopula(tau=-0.5), 2).from_normal(SAMPLE[:, :2])
    assert abs(scipy.stats.kendalltau(*x.T).statistic + 0.5) < 2 * np.sqrt(1.5 / N)


@pytest.mark.parametrize("name", ["Student", "Clayton", "Gumbel", "Frank"])
def test_float32_values_and_derivatives(name):
    inputs, u = joined(copula_of(name, 0.5)), EXTREMES[:3]
    direction = jax.tree.map(lambda v: 0.2 * v, inputs)
    moved = (jax.tree.map(lambda v, d, h=h: v + h * d, inputs, direction) for h in (-1e-6, 1e-6))
    before, after = (evaluate(one, u)[0] for one in moved)
    with jax.enable_x64(False):
        along = jax.jit(lambda *pair: jax.jvp(lambda i: i.from_normal(u), *pair))
        x, change = along((inputs,), (direction,))
    assert x.dtype == jnp.float32
    np.testing.assert_allclose(x, (before + after) / 2, atol=1e-4)
    np.testing.assert_allclose(change, (after - before) / 2e-6, atol=2e-3)


def test_several_models_on_separate_variables():
    matrix = [[1.0, 0.6], [0.6, 1.0]]
    copulas = [
        rel.GaussianCopula(correlation=matrix, variables=["e", "a"]),
        rel.GaussianCopula(correlation=-0.8, variables="v"),
    ]
    variables = dict.fromkeys("abcde", NORMAL) | {"v": rel.Normal(mean=np.zeros(2), std=1.0)}
    inputs = rel.Inputs(variables, correlation={("d", "b"): 0.3}, copula=copulas)
    factor, expected = np.asarray(inputs.basic_from_normal(np.eye(7))), np.eye(7)
    expected[0, 4], expected[1, 3], expected[5, 6] = 0.6, 0.3, -0.8
    np.testing.assert_allclose(np.triu(factor.T @ factor), expected, atol=1e-12)
    assert list(inputs.parameters())[-3:] == ["correlation", "copula[0]", "copula[1]"]
    assert not inputs.independent


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: rel.ClaytonCopula(theta=0.0), ValueError, "theta must be positive"),
        (lambda: rel.ClaytonCopula(tau=-0.2), ValueError, "cannot have tau"),
        (lambda: rel.GumbelCopula(theta=0.9), ValueError, "at least 1"),
        (lambda: rel.GumbelCopula(theta=2.0, tau=0.5), TypeError, "exactly one"),
        (lambda: rel.FrankCopula(theta=[1.0, 2.0]), ValueError, "one number"),
        (lambda: rel.FrankCopula(tau=0.0), ValueError, "not 0"),
        (lambda: joined(rel.FrankCopula(theta=-2.0)), ValueError, "positive for more than two"),
        (lambda: joined(rel.GumbelCopula(theta=2.0), 101), ValueError, "at most 100"),
        (lambda: rel.GaussianCopula(correlation=1.1), ValueError, "between -1 and 1"),
        (lambda: rel.StudentCopula(tau=0.5, dof=0.5), ValueError, "dof must"),
        (lambda: joined(rel.GaussianCopula(correlation=-0.6)), ValueError, "positive definite"),
        (lambda: joined(rel.GaussianCopula(correlation=np.eye(2))), ValueError, "4×4"),
        (lambda: joined(rel.ClaytonCopula(theta=1, variables=[0])), ValueError, "at least two"),
        (lambda: joined(rel.ClaytonCopula(theta=1, variables=[0, 7])), ValueError, "names 7"),
        (lambda: joined([rel.ClaytonCopula(theta=1)] * 2), ValueError, "named twice"),
        (lambda: joined("clayton"), TypeError, "copula must be"),
        (
            lambda: joined(rel.ClaytonCopula(theta=1)).with_parameters({"copula": {"theta": -1}}),
            ValueError,
            "theta must be positive",
        ),
    ],
)
def test_bad_copulas_are_named(build, error, words):
    with pytest.raises(error, match=words):
        build()


def test_a_bad_traced_parameter_gives_nan():
    middle = jax.jit(lambda theta: joined(rel.ClaytonCopula(theta=theta)).from_normal(jnp.zeros(4)))
    assert jnp.isnan(middle(-1.0)).all()
