import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.active import correction_sample, first_design

PARABOLA = rel.catalog.get("parabola")


@pytest.mark.parametrize("name", ["four-branch-7", "rp111"])
def test_every_failure_region_is_found_in_few_runs(name, key, holds):
    entry = rel.catalog.get(name)
    result = rel.meta_is(key, entry.problem)
    holds(result, entry.reference)
    assert result.cov <= 0.05
    assert result.n_calls < 250
    assert result.pf_epsilon == pytest.approx(entry.reference, rel=0.15)
    assert result.history.calls[-1] + result.n_correction == result.n_calls


def test_a_probability_of_1e_12(key, linear, holds):
    holds(rel.meta_is(key, linear(stats.norm.isf(1e-12))), 1e-12)


def test_a_numpyro_sampler_keeps_each_region_s_share(key, holds, grid):
    fitted = rel.kriging.fit(grid, PARABOLA.problem.g(grid.T))
    options = {"sampler": "slice", "correction": "published", "surrogate": fitted, "n": 256}
    result = rel.meta_is(key, PARABOLA.problem, **options)
    holds(result, PARABOLA.reference)
    a = np.linspace(-9, 9, 3601)
    mass = stats.norm.pdf(a) * stats.norm.sf(5 - 0.5 * (a - 0.1) ** 2)
    left = mass[a < 0].sum() / mass.sum()
    found = np.sum(result.failures.weights * (result.failures.u[:, 0] < 0))
    assert found == pytest.approx(left, abs=4.5 * (left * (1 - left) / 256) ** 0.5)


def test_the_published_method_stops_on_leave_one_out(key, holds):
    result = rel.meta_is(key, PARABOLA.problem, correction="published")
    holds(result, PARABOLA.reference)
    assert len(result.surrogate.y) >= 30
    assert 0.1 <= result.history.alpha_loo[-1] <= 10
    assert np.all(result.failures.weights >= 0)


def test_the_first_column_of_the_published_table(key, holds):
    entry = rel.catalog.get("rackwitz-2")
    result = rel.meta_is(key, entry.problem, correction="published", target_cov=0.02)
    holds(result, entry.reference)
    assert result.n_correction == 100 and result.correction == pytest.approx(1, abs=0.01)
    assert result.cov <= 0.02 / 2**0.5 and set(np.diff(result.history.calls)) == {2}


def test_a_wrong_surrogate_is_unbiased_and_widens_the_interval(linear, grid):
    """It is sure of a limit state in the wrong place, where pf is a seventh of the truth."""
    truth, keys = stats.norm.sf(2.5), jax.random.split(jax.random.key(0), 3)
    right, wrong = (rel.kriging.fit(grid, beta - grid @ [0.6, 0.8]) for beta in (2.5, 3.1))
    results = [rel.meta_is(k, linear(2.5), surrogate=wrong, n=1500, target_cov=0.5) for k in keys]
    pf, covs = np.array([(r.pf, r.cov) for r in results]).T
    assert abs(pf.mean() - truth) < 4 * np.linalg.norm(pf * covs) / len(pf) < 0.35 * truth
    assert sum(r.interval()[0] <= truth <= r.interval()[1] for r in results) >= 2
    assert covs.min() > 4 * rel.meta_is(keys[0], linear(2.5), surrogate=right, n=1500).cov
    assert {int(r.n_calls) for r in results} == {1500}


def test_a_fitted_surrogate_is_traced_as_it_is(key, linear, grid):
    fitted = rel.kriging.fit(grid, 2.5 - grid @ [0.6, 0.8])
    analysis = jax.jit(lambda beta: rel.meta_is(key, linear(beta), surrogate=fitted, n=60))
    assert analysis.eval_shape(2.5).history is None


def test_runs_that_show_one_region_do_not_hide_the_others(key, holds):
    entry = rel.catalog.get("four-branch-7")
    x = 2.1 + 0.3 * np.random.default_rng(0).standard_normal((12, 2))
    y = np.array([entry.problem.g(point) for point in x])
    holds(rel.meta_is(key, entry.problem, design=(x, y)), entry.reference)
    holds(rel.meta_is(key, entry.problem, surrogate=rel.kriging.fit(x, y)), entry.reference)


def test_earlier_runs_are_reused_but_not_those_of_another_model(key, linear, holds):
    first = rel.meta_is(key, linear(1.5))
    runs = (first.surrogate.x, first.surrogate.y)
    again = rel.meta_is(jax.random.key(1), linear(1.5), design=runs)
    assert again.n_calls <= first.n_calls - 12
    with pytest.warns(UserWarning, match="surrogate= are not reused"):
        holds(rel.meta_is(key, linear(1.0), surrogate=first.surrogate), stats.norm.sf(1.0))


def test_a_system_gives_each_component_s_share(key, branches, holds):
    result = rel.meta_is(key, branches, target_cov=0.02)
    holds(result, 4.45733e-3)
    straight = stats.norm.sf(3) / 4.45733e-3
    np.testing.assert_allclose(result.component_shares[2:], straight, atol=0.04)
    assert result.surrogate.y.shape[1] == 4


def test_failure_that_is_exactly_zero_and_a_huge_range(key, planar, holds):
    holds(rel.meta_is(key, planar(lambda u: jnp.maximum(3 - u[0], 0))), stats.norm.sf(3))
    holds(rel.meta_is(key, planar(lambda u: jnp.exp(9.0) - jnp.exp(3 * u[0]))), stats.norm.sf(3))


@pytest.mark.parametrize("max_calls", [6, 25])
def test_a_budget_is_never_passed_and_is_reported(max_calls, key):
    with pytest.warns(rel.ConvergenceWarning):
        result = rel.meta_is(key, PARABOLA.problem, target_cov=0.003, max_calls=max_calls)
    assert result.n_calls == max_calls
    assert not result.converged


@pytest.mark.parametrize("dim", [1, 2, 3, 10, 100])
def test_the_first_design_is_wide_and_is_not_repeated(dim):
    rng, size = np.random.default_rng(0), first_design.wide_size(dim)
    first, second = map(first_design.wide_design, rng.standard_normal((2, size, dim)))
    directions = rng.standard_normal((200, dim))
    reach = (first @ directions.T).max(axis=0) / np.linalg.norm(directions, axis=1)
    assert reach.min() > (4.5 if dim < 3 else 1.5)
    assert len(first_design.uncovered(second, first)) <= size // 3
    assert len(first_design.uncovered(second, 0.2 * first)) >= size - 3


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"sampler": "gibbs"}, ValueError, "sampler must be one of"),
        ({"correction": None}, ValueError, "correction must be one of"),
        ({"surrogate": print}, TypeError, "surrogate must be"),
        ({"batch": 0}, ValueError, "batch"),
        ({"n": 50, "max_calls": 40}, ValueError, "max_calls"),
        ({"design": np.zeros((5, 2))}, TypeError, "design must be a pair"),
        ({"design": (np.zeros((5, 3)), np.zeros(5))}, ValueError, "design: the last axis"),
        ({"design": (np.zeros((5, 2)), np.zeros(4))}, ValueError, "design: x has 5 runs"),
    ],
)
def test_bad_options(options, error, words, key):
    with pytest.raises(error, match=words):
        rel.meta_is(key, PARABOLA.problem, **options)


def test_too_many_variables_are_refused(key):
    problem = rel.Problem(jnp.sum, [rel.Normal(mean=np.ones(1001), std=1.0)])
    with pytest.raises(ValueError, match="at most 1,000 variables"):
        rel.meta_is(key, problem)


@pytest.mark.filterwarnings("ignore::jaxrel.PrecisionWarning", "error::RuntimeWarning")
def test_float32_after_float64(key, linear, holds):
    rel.meta_is(key, linear(2.5))
    with jax.enable_x64(False):
        inputs = [rel.Normal(mean=0.0, std=1.0)] * 2
        result = rel.meta_is(key, rel.Problem(lambda u: 2.5 - u[0], inputs))
        assert result.pf.dtype == "float32"
        holds(result, stats.norm.sf(2.5))


def test_a_surrogate_that_every_run_contradicts_gives_no_confident_answer(linear, grid):
    doomed = rel.kriging.fit(grid, -5 + 0.01 * np.sin(grid).sum(axis=1))
    for seed in range(4):
        with pytest.warns(rel.ConvergenceWarning):
            result = rel.meta_is(jax.random.key(seed), linear(4.0), surrogate=doomed, n=30)
        assert result.interval()[1] > stats.norm.sf(4.0)


def test_a_refinement_that_stops_too_soon_costs_runs_and_not_the_answer(key, monkeypatch, holds):
    monkeypatch.setattr(correction_sample, "expected_runs", lambda run_cov, target: 0 * run_cov)
    entry = rel.catalog.get("rp31")
    result = rel.meta_is(key, entry.problem, target_cov=0.02)
    holds(result, entry.reference)
    assert result.n_calls < 250 and len(result.history.calls) > 2


# With some of these keys the correction's runs miss where the surrogate's doubt adds up.
@pytest.mark.parametrize("seed", [0, 29, 32])
def test_a_refinement_that_gives_up_does_not_spend_the_budget(seed):
    key = jax.random.key(seed)
    problem = rel.Problem(lambda u: 2 + jnp.sin(u).sum() / 2, [rel.Normal(mean=0.0, std=1.0)] * 2)
    with pytest.warns(rel.ConvergenceWarning):
        result = rel.meta_is(key, problem)
    assert result.status == rel.Status.NO_FAILURE and result.n_calls < 200
