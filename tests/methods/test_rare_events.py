"""The methods with levels, on the kinds of limit state that mislead them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel

tail = stats.norm.sf


def catalogued(name):
    entry = rel.catalog.get(name)
    return entry.problem.g, entry.reference


KINDS = {
    "1e-15": (lambda u: stats.norm.isf(1e-15) - (u[0] + u[1]) / 2**0.5, 1e-15),
    "four regions": catalogued("rp111"),
    "flat near the origin": (lambda u: 1 - jnp.exp(5 * (u[0] - 4)), tail(4)),
    "plateaus": (lambda u: jnp.floor(3.5 - u[0]) + 0.5, tail(3.5)),
    "mostly infinite": (lambda u: jnp.where(u[1] < 1.5, jnp.inf, 3 - u[0]), tail(1.5) * tail(3)),
    "infinite failure": (lambda u: jnp.where(u[0] > 4, -jnp.inf, 4 - u[0]), tail(4)),
    "1e-200 times": (lambda u: 1e-200 * (4 - u[0]), tail(4)),
    "misleading slope": catalogued("rp110"),
    "no slope": (lambda u: jnp.where(u[0] > 4.5, -1.0, 1.0), tail(4.5)),
    "undefined far away": (lambda u: 3 - u[0] + 0 * jnp.sqrt(6.5 + u[1]), tail(3)),
}
BRANCHES = [g for g, _ in KINDS.values()]


def standard(dim):
    return rel.Inputs([rel.Normal(mean=0.0, std=1.0)] * dim)


def _run(method, which):
    problem = rel.Problem(lambda u: jax.lax.switch(which, BRANCHES, u), standard(2))
    return getattr(rel, method)(jax.random.key(0), problem)


_jitted = jax.jit(_run, static_argnums=0)


@functools.cache
def run(method, kind):
    """Every kind goes through one compilation of g, or under jit of the whole of `estimate`."""
    return (_jitted if method == "estimate" else _run)(method, jnp.asarray(list(KINDS).index(kind)))


def assert_right(result, reference):
    assert result.converged and result.cov <= 0.05
    assert abs(result.pf / reference - 1) < 4 * result.cov


@pytest.mark.filterwarnings("ignore:subset. the search for the failure region stalled")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["sis", "estimate", "subset"])
def test_awkward_kinds(method, kind):
    result = run(method, kind)
    if (method, kind) == ("subset", "no slope"):
        assert not result.converged and result.interval()[1] > KINDS[kind][1]
    else:
        assert_right(result, KINDS[kind][1])


@pytest.mark.parametrize("method", ["sis", "subset"])
def test_the_history_falls_level_by_level_to_the_estimate(method):
    result = run(method, "1e-15")
    threshold, probability, acceptance, calls = np.array(result.history)[
        :, : int(result.history.n_levels)
    ]
    assert np.all(np.diff(threshold) < 0) and threshold[-1] == 0
    assert np.all((acceptance[:-1] > 0.2) & (acceptance[:-1] < 0.9))
    assert calls[-1] == result.n_calls and probability[-1] == pytest.approx(result.pf, abs=0)
    beta, widths = stats.norm.isf(1e-15), threshold[:3]
    exact = tail(beta - widths) if method == "subset" else tail(beta / np.hypot(1, widths))
    np.testing.assert_allclose(probability[:3], exact, rtol=0.4)


def test_estimate_says_what_it_chose_and_counts_its_pilot(key):
    rare = run("estimate", "four regions")
    assert rare.choice == "directional_sampling" and "too few failures" in str(rare)
    inputs = {"R": rel.Normal(mean=2.0, std=1.0), "S": rel.Normal(mean=1.0, std=1.0)}
    common = rel.estimate(key, rel.Problem(lambda x: x["R"] - x["S"], inputs))
    assert common.to_dict()["choice"] == "monte_carlo" and common.n_calls < 10_000


def test_cross_entropy_in_a_hundred_dimensions(key):
    entry = rel.catalog.get("rp63")
    result = rel.cross_entropy(key, entry.problem)
    assert_right(result, entry.reference)
    assert result.n_calls < 100_000


def test_estimate_takes_subset_in_many_dimensions_if_there_is_no_slope(key):
    problem = rel.Problem(lambda u: jax.lax.stop_gradient(3.5 - u.sum() / 201**0.5), standard(201))
    result = rel.estimate(key, problem, target_cov=0.2, max_calls=50_000)
    assert result.choice == "subset" and abs(np.log(result.pf / tail(3.5))) < 4 * result.cov


@pytest.mark.parametrize(("bend", "lags"), [(0.01, False), (3.0, True)])
def test_beyond_mixtures_sis_uses_its_levels_unless_they_lag(key, bend, lags):
    problem = rel.Problem(lambda u: 1 - jnp.exp(bend * (u[0] - 3.5)), standard(201))
    result = rel.sis(key, problem, n=2500, target_cov=0.1)
    assert result.used_subset == lags
    assert abs(np.log(result.pf / tail(3.5))) < 4 * result.cov <= 0.4


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (rel.sis, {"n": 5}, "n must be a whole number of at least 10"),
        (rel.sis, {"n": 10**9}, "n must be at most"),
        (rel.sis, {"n": 1000, "max_calls": 1500}, "max_calls must be at least 2,000"),
        (rel.sis, {"move": "gibbs"}, "move must be one of"),
        (rel.cross_entropy, {"weight_cov": 0.0}, "weight_cov must lie"),
        (rel.subset, {"level_probability": 0.9}, "level_probability must lie"),
    ],
)
def test_bad_options_are_named(key, method, options, message):
    with pytest.raises(ValueError, match=message):
        method(key, rel.catalog.get("parabola").problem, **options)
