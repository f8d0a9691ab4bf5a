"""What every estimator promises, and every awkward input on each of them.

Compiling dominates the cost, so the limit states are gathered into two problems that choose among
them by a parameter. It is a JAX array, since a plain integer would become part of the formula.
"""

import dataclasses
import functools
import inspect
import json
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel

SIMULATIONS = ["monte_carlo", "subset", "sis", "cross_entropy", "estimate"]
APPROXIMATIONS = ["form", "sorm", "multi_form"]
UPDATES = ["importance_sampling", "line_sampling"]
SEARCHING = ["subspace_sampling", "union_sampling", "directional_sampling"]
ACTIVE = ["meta_is", "ak_mcs"]
SAMPLING = SIMULATIONS + UPDATES + SEARCHING + ACTIVE
EVERY = SAMPLING + APPROXIMATIONS
KEY = jax.random.key(0)

PLANAR = {
    "plane": lambda u: 2.5 - 0.6 * u[0] - 0.8 * u[1],
    "never": lambda u: 5000 - u[0],
    "always": lambda u: u[0] - 5000,
    "constant": lambda u: 1 + 0 * u[0],
    "origin fails": lambda u: u[0] - 1,
    "origin on the limit": lambda u: u[0],
    "no slope": lambda u: 9 - u[0] ** 2,
    "plateaus": lambda u: jnp.floor(3.5 - u[0]) + 0.5,
    "nan": lambda u: jnp.sqrt(2 + u[0]) - 0.1,
}
NAMED = {
    "correlated": lambda x: x["R"] - x["S"],
    "constants": lambda x: x["one"] * x["a"] - x["b"] + x["zero"],
    "nan": lambda x: jnp.sqrt(2 + (x["a"] - 0.156) / 0.003666) - 0.1,
}


def chooser(table):
    return lambda x, p: p["scale"] * jax.lax.switch(p["case"], list(table.values()), x)


def planar(case, scale=1.0, size=1.0):
    def g(x, p):
        return chooser(PLANAR)(x / size, p)

    params = {"case": jnp.asarray(list(PLANAR).index(case)), "scale": scale}
    return rel.Problem(g, [rel.Normal(mean=0.0, std=size)] * 2, params=params)


@functools.cache
def named_inputs():
    variables = {
        "R": rel.LogNormal(mean=10.0, cov=0.3),
        "S": rel.LogNormal(mean=4.0, cov=0.4),
        "one": 1,
        "a": rel.Normal(mean=0.156, std=0.003666),
        "zero": 0.0,
        "b": rel.Normal(mean=0.063, std=0.0276486),
    }
    return rel.Inputs(variables, correlation={("R", "S"): 0.6})


def named(case):
    params = {"case": jnp.asarray(list(NAMED).index(case)), "scale": 1.0}
    return rel.Problem(chooser(NAMED), named_inputs(), params=params, on_nan="fail")


def run(method, problem, key=KEY, **options):
    """The result, which must have warned exactly if it did not converge."""
    if method == "ak_mcs":
        options = {"target_cov": 0.05, "batch": 3} | options
    arguments = (problem,) if method in ("form", "sorm") else (key, problem)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = getattr(rel, method)(*arguments, **options)
    warned = any(issubclass(w.category, rel.ConvergenceWarning) for w in seen)
    assert warned != bool(result.converged), result.message
    return result


def briefly(method, problem):
    """A run that may be hopeless, with a budget that leaves its compiled sizes as they are."""
    budgets = dict.fromkeys(SAMPLING, 200_000) | dict.fromkeys(ACTIVE, 45)
    result = run(method, problem, **({"max_calls": budgets[method]} if method in budgets else {}))
    assert result.n_calls <= budgets.get(method, math.inf)
    return result


@functools.cache
def on_the_plane(method):
    return run(method, planar("plane"))


def assert_right(result, truth):
    assert result.converged, result.message
    if np.isnan(result.cov):
        assert result.pf == pytest.approx(truth, rel=1e-3)
    else:
        low, high = result.interval(0.9999)
        assert low <= truth * (1 + 1e-5) and truth * (1 - 1e-5) <= high
        assert result.cov <= 0.05


@pytest.mark.parametrize("method", EVERY, scope="class")
class TestEveryEstimator:
    def test_the_result(self, method):
        result = on_the_plane(method)
        assert_right(result, stats.norm.sf(2.5))
        assert result.beta == pytest.approx(stats.norm.isf(result.pf))
        assert np.isnan(result.cov) == (method in APPROXIMATIONS)
        assert result.status is rel.Status.CONVERGED
        assert result.n_calls > 0
        exported = json.loads(json.dumps(result.to_dict(), allow_nan=False))
        assert exported["pf"] == result.pf
        assert all(word in str(result) for word in ("pf", "beta", "calls", "converged"))
        assert jax.tree.map(lambda leaf: leaf, result).pf == result.pf
        with pytest.raises(dataclasses.FrozenInstanceError):
            result.cov = 0.0
        if method in SAMPLING:
            weights, along = result.failures.weights, result.failures.x @ np.array([0.6, 0.8])
            assert weights.sum() == pytest.approx(1)
            assert weights @ along == pytest.approx(stats.truncnorm.mean(2.5, np.inf), abs=0.1)

    def test_it_is_pure_and_other_units_change_and_compile_nothing(self, method, compilations):
        assert run(method, planar("plane"), jax.random.PRNGKey(0)).pf == on_the_plane(method).pf
        key, others = (
            jax.random.key(1),
            [planar("plane", 1e12, 1e-19), planar("plane", 1e-12, 1e11)],
        )
        with compilations() as compiled:
            results = [run(method, other, key) for other in others]
        assert compiled == []
        for result in results:
            assert_right(result, stats.norm.sf(2.5))

    @pytest.mark.parametrize("case", ["never", "constant"])
    def test_no_failure_is_never_a_confident_zero(self, method, case):
        result = briefly(method, planar(case))
        assert not result.converged
        if method in SAMPLING:
            low, high = result.interval()
            assert low == 0 < high < 0.2

    def test_certain_failure(self, method):
        result = run(method, planar("always"))
        assert result.pf == pytest.approx(1) or (
            method not in SIMULATIONS + ACTIVE and not result.converged
        )

    @pytest.mark.parametrize(("case", "beta"), [("origin fails", -1), ("origin on the limit", 0)])
    def test_a_failing_origin(self, method, case, beta):
        assert_right(run(method, planar(case)), stats.norm.sf(beta))

    def test_no_slope_at_the_start(self, method):
        regions = 1 if method in ("form", "sorm") else 2
        assert_right(run(method, planar("no slope")), regions * stats.norm.sf(3))

    def test_plateaus_give_the_truth_or_say_so(self, method):
        result = briefly(method, planar("plateaus"))
        if result.converged:
            assert_right(result, stats.norm.sf(3.5))

    def test_a_nan_stops_it_and_names_the_point(self, method):
        try:
            result = run(method, planar("nan"))
        except rel.ModelError as error:
            assert "x = [-" in str(error) and "on_nan" in str(error)
        else:
            # A search may step back from a NaN, and then has the exact design point.
            assert method in APPROXIMATIONS
            assert_right(result, 0.023295)

    def test_a_nan_that_means_failure(self, method):
        result = run(method, named("nan"))
        assert_right(result, 0.023295)
        # A search may reach the design point without meeting a NaN.
        assert result.n_nan > 0 or method in APPROXIMATIONS

    def test_a_correlated_lognormal_pair(self, method):
        r, s, both = np.log1p([0.3**2, 0.4**2, 0.6 * 0.3 * 0.4])
        beta = (math.log(10 / 4) - r / 2 + s / 2) / math.sqrt(r + s - 2 * both)
        assert_right(run(method, named("correlated")), stats.norm.sf(beta))

    def test_constants_and_unused_variables(self, method):
        result = run(method, named("constants"))
        assert_right(result, 4.27328e-4)
        if method in APPROXIMATIONS:
            idle = [result.importance_factors[name] for name in ("R", "S", "one", "zero")]
            np.testing.assert_allclose(idle, 0, atol=1e-9)

    def test_bad_arguments_are_named(self, method):
        accepted = inspect.signature(getattr(rel, method)).parameters
        bad = {"target_cov": -1, "max_calls": 0.5, "n": 0, "gradient": "x", "progress": "yes"}
        for name in set(bad) & set(accepted):
            with pytest.raises((TypeError, ValueError), match=name):
                run(method, planar("plane"), **{name: bad[name]})
        with pytest.raises(TypeError, match="problem"):
            run(method, PLANAR["plane"])
        with pytest.raises(TypeError, match="BlackBox"):
            run(method, rel.Problem(lambda x: np.sin(x[0]), [rel.Normal(mean=0, std=1)]))
        if "key" in accepted:
            with pytest.raises(TypeError, match="key"):
                run(method, planar("plane"), key=0)

    def test_the_shared_options_are_keywords_and_a_budget_holds(self, method):
        accepted = inspect.signature(getattr(rel, method)).parameters
        shared = ["max_calls", "progress"] + ["target_cov", "gradient"] * (method in SAMPLING)
        for name in shared:
            assert accepted[name].kind is inspect.Parameter.KEYWORD_ONLY
        if method in APPROXIMATIONS:
            result = run(method, planar("no slope"), max_calls=3)
            assert result.n_calls <= 3 and not result.converged
            return
        budget, target = (20, 0.01) if method in ACTIVE else (200_000, 1e-5)
        if method in ("cross_entropy", "estimate", "line_sampling"):
            # A fine target would compile again the last stage, which they share with others.
            target = 0.05
        result = run(method, planar("no slope"), target_cov=target, max_calls=budget)
        assert result.n_calls <= budget
        assert not result.converged or result.cov <= target
