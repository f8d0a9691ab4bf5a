"""Discrete variables, mixtures and extremes, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxrel as rel

UNIT = rel.Normal(mean=0.0, std=1.0)
U = np.array([-30.0, -8.0, -2.5, -0.7, 0.1, 1.3, 4.0, 8.0, 30.0])
LISTED = stats.rv_discrete(values=([-2, 1, 7], [0.25, 0.75 - 1e-12, 1e-12]))


@pytest.mark.parametrize(
    ("given", "truth"),
    [
        (rel.Poisson(mean=3.5), stats.poisson(3.5)),
        (dist.Poisson(40_000.0), stats.poisson(40_000)),
        (stats.binom(160, 0.75), stats.binom(160, 0.75)),
        (rel.Bernoulli(p=1e-6), stats.bernoulli(1e-6)),
        (
            rel.Discrete(values=[7, 1, -2, 1], probabilities=[1e-12, 0.5 - 1e-12, 0.25, 0.25]),
            LISTED,
        ),
        (stats.nbinom(3, 0.4, loc=-2), stats.nbinom(3, 0.4, loc=-2)),
    ],
)
def test_each_value_takes_the_scores_of_its_probability(given, truth):
    inputs = rel.Inputs([given])
    x = np.asarray(inputs.from_normal(U[:, None]))[:, 0]
    tail, low = special.ndtr(-abs(U)), U < 0
    values = np.arange(-2, 60_000)
    below = np.cumsum(np.append(0, truth.pmf(values)))
    above = np.cumsum(np.append(truth.pmf(values), 0)[::-1])[::-1]
    k = np.searchsorted(values, x)
    assert np.all(np.where(low, below[k], above[k + 1]) < tail)
    assert np.all(tail <= np.where(low, below[k + 1], above[k]))
    np.testing.assert_allclose(inputs.log_prob(x[:, None]), truth.logpmf(x), rtol=1e-8, atol=1e-9)
    np.testing.assert_array_equal(inputs.from_normal(inputs.to_normal(x[:, None]))[:, 0], x)


def test_a_quantile_on_the_edge_of_a_step_is_the_lower_value():
    dice = rel.Discrete(values=[-2, -1, 1, 2])
    np.testing.assert_array_equal(dice.quantile([0, 0.25, 0.5, 0.75, 1]), [-2, -2, -1, 1, 2])
    np.testing.assert_allclose(dice.cdf([-3.0, -1.0, 0.0, 2.0]), [0, 0.5, 0.5, 1])


@pytest.mark.parametrize("weights", [[0.5, 0.5], [0.5, 0.1, 0.4]])
def test_a_mixture_holds_its_atom_its_tails_and_their_slopes(weights):
    load = rel.Mixture([0.0] + [rel.Normal(mean=5.0, std=1.0)] * (len(weights) - 1), weights)
    x, slope = map(np.asarray, jax.jvp(load.from_normal, (U,), (np.ones_like(U),)))
    atom = (U < 0) & (U > -5)
    expected = np.where(atom, 0, 5 - np.sign(U) * special.ndtri(2 * special.ndtr(-abs(U))))
    np.testing.assert_allclose(x, expected, rtol=1e-10)
    density = np.where(atom, 0.5, 0.5 * stats.norm.pdf(x, 5))
    np.testing.assert_allclose(load.log_prob(x), np.log(density), rtol=1e-10)
    np.testing.assert_allclose(slope, ~atom * stats.norm.pdf(U) / density, rtol=1e-8)
    np.testing.assert_allclose([load.mean, load.std], [2.5, np.sqrt(6.75)])


def test_extremes_and_peaks_are_their_closed_forms():
    weibull = rel.Weibull.from_shape_scale
    pairs = [
        (rel.Maximum(stats.gumbel_r(), n=10), stats.gumbel_r(np.log(10))),
        (rel.Minimum(weibull(shape=2.0, scale=1.0), n=0.25), stats.weibull_min(2, scale=2)),
        (rel.GeneralizedPareto(loc=0.0, scale=2.0, shape=0.2), stats.genpareto(0.2, 0, 2)),
    ]
    inputs = rel.Inputs([marginal for marginal, _ in pairs])
    tail, u = special.ndtr(-abs(U)), np.tile(U[:, None], 3)
    x = np.column_stack([np.where(U < 0, t.ppf(tail), t.isf(tail)) for _, t in pairs])
    np.testing.assert_allclose(inputs.from_normal(u), x, rtol=1e-9)
    np.testing.assert_allclose(inputs.to_normal(x), u, rtol=1e-9)
    density = sum(truth.logpdf(column) for (_, truth), column in zip(pairs, x.T, strict=True))
    np.testing.assert_allclose(inputs.log_prob(x), density, rtol=1e-9)


def test_pf_has_derivatives_in_probabilities_atoms_and_g(key):
    def log_pf(theta):
        p, weight, atom, capacity = theta
        inputs = rel.Inputs(
            {
                "B": rel.Bernoulli(p=p),
                "u": UNIT,
                "S": rel.Mixture([atom, UNIT], weights=[weight, 1 - weight]),
            },
            copula=rel.GaussianCopula(correlation={("B", "u"): 0.6}),
        )
        problem = rel.Problem(lambda x: capacity - 2 * x["B"] - x["S"] - x["u"], inputs)
        return rel.monte_carlo(key, problem, n=50_000).log_pf

    def exact(theta):
        p, weight, atom, capacity = theta
        v = np.linspace(-8, 8, 16_001)
        on = special.ndtr((special.ndtri(p) + 0.6 * v) / 0.8)
        pf = 0.0
        for b, chance in ((0, 1 - on), (1, on)):
            excess = 2 * b + v - capacity
            fails = weight * np.clip((excess + atom) / 1e-3 + 0.5, 0, 1)
            fails += (1 - weight) * special.ndtr(excess)
            pf += 1e-3 * np.sum(stats.norm.pdf(v) * chance * fails)
        return np.log(pf)

    theta = (0.2, 0.6, 1.0, 3.5)
    value, slopes = jax.value_and_grad(log_pf)(theta)
    assert value == pytest.approx(exact(theta), abs=0.04)
    expected = [(exact(theta + h) - exact(theta - h)) / 2e-3 for h in 1e-3 * np.eye(4)]
    np.testing.assert_allclose(slopes, expected, rtol=0.12)


def test_what_a_step_would_fool_says_so(key):
    def problem(p=0.01):
        inputs = {"impact": rel.Bernoulli(p=p), "u": UNIT}
        return rel.Problem(lambda x: 4 - 3 * x["impact"] - x["u"], inputs)

    with pytest.warns(rel.ConvergenceWarning, match="use estimate.*steps in impact"):
        result = rel.form(problem())
    assert result.status == rel.Status.STEP_IN_INPUTS and jnp.isnan(result.beta)
    with pytest.raises(ValueError, match=r"probabilities of.*impact"):
        jax.grad(lambda p: rel.monte_carlo(key, problem(p), n=50_000, gradient="pathwise").pf)(0.01)
    with pytest.raises(ValueError, match=r"steps of.*impact.*sis"):
        rel.rbdo(key, lambda p: -p, [rel.Constraint(problem, beta=3.0)], 0.01, method="form")


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: rel.Discrete(values=[1, 2], probabilities=[0.5, 0.4]), "sum to 1"),
        (lambda: rel.Mixture([0.0, UNIT], weights=[1.0]), "list of 2 numbers"),
        (lambda: rel.Mixture([0.0, UNIT], weights=[1.5, -0.5]), "weights must be at least 0"),
        (lambda: rel.Binomial(n=2.5, p=0.5), "n must be a whole number"),
        (lambda: rel.Maximum(UNIT, n=0), "n must be positive"),
        (lambda: rel.Truncated(rel.Poisson(mean=1.0), low=1), "atoms"),
        (lambda: rel.Inputs([rel.Poisson(mean=1.0), UNIT], {(0, 1): 0.5}), "copula="),
        (lambda: rel.Inputs([stats.zipf(3)]), "more than"),
    ],
)
def test_mistakes_are_named(build, words):
    with pytest.raises((TypeError, ValueError), match=words):
        build()
