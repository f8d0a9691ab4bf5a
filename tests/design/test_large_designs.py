import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrel as rel
from benchmarks.large_designs import BAR_BETA, braced_truss, sampled_betas, stepped_bar
from jaxrel.design.augmented_space import AugmentedSpace
from jaxrel.design.budget import Budget
from jaxrel.design.by_sis import SisAnalysis
from jaxrel.design.space import Space

SECTIONS, BOUNDS = 2000, (0.5, 20.0)
bar, LEAST = stepped_bar(SECTIONS)
START, SPREAD = np.full(SECTIONS, 8.0), np.sqrt(np.log1p(0.2**2) + np.log1p(0.1**2))

LOADS, TARGETS = np.array([1.0, 2.0, 3.0]), np.array([3.0, 2.5, 3.5])
TIE_INPUTS = {"S": rel.Normal(mean=1.0, std=0.2), "R": rel.Normal(mean=1.0, std=0.1)}


def ties(x, areas):
    return areas * x["R"] - LOADS * x["S"]


def each_tie(g, **target):
    return rel.Constraint(lambda a: rel.Problem(g, TIE_INPUTS, params=a), each=True, **target)


@pytest.mark.parametrize("method", ["form", "sis", "meta_is"])
def test_the_stepped_bar_reaches_its_closed_form(key, method):
    result = rel.rbdo(key, jnp.mean, [rel.Constraint(bar, beta=BAR_BETA)], START, BOUNDS, method)
    assert result.converged
    # Three standard errors of the method's β, as a share of the cost.
    assert result.cost == pytest.approx(LEAST, rel=0.006 if method == "meta_is" else 0.002)
    assert method != "meta_is" or result.n_calls < SECTIONS
    assert len(repr(result)) < 1000


def test_the_least_expected_cost(key):
    def expected(area):
        return area + 1e4 * stats.norm.sf(BAR_BETA + np.log(area / LEAST) / SPREAD)

    cost = rel.Objective(lambda areas, pf: areas.mean() + 1e4 * pf, bar)
    result = rel.rbdo(key, cost, [], START, BOUNDS)
    assert result.converged
    least = optimize.minimize_scalar(expected, bounds=(1, 20)).fun
    assert result.cost == pytest.approx(least, rel=1e-3)
    assert np.isnan(result.target[0])


@pytest.mark.parametrize("method", ["form", "sis"])
def test_the_least_pf_under_a_budget_from_a_start_whose_pf_is_far_larger(key, method):
    budget, risk = [lambda areas: LEAST - areas.mean()], rel.Objective(lambda _, pf: pf, bar)
    result = rel.rbdo(key, risk, budget, np.full(SECTIONS, 3.0), BOUNDS, method)
    assert result.converged
    assert result.beta[0] == pytest.approx(BAR_BETA, abs=0.01)
    assert result.design.mean() <= LEAST * (1 + 1e-6)


@pytest.mark.parametrize(
    ("g", "method"), [(ties, "form"), (ties, "sis"), (rel.BlackBox(ties, components=3), "meta_is")]
)
def test_each_component_meets_its_own_target(key, g, method, tmp_path):
    held = each_tie(g, beta=TARGETS)
    result = rel.rbdo(key, jnp.sum, [held], 2 * LOADS, BOUNDS, method, check=method == "form")
    areas = np.asarray(result.design)
    true_beta = (areas - LOADS) / np.hypot(0.1 * areas, 0.2 * LOADS)
    np.testing.assert_allclose(true_beta, TARGETS, atol=1e-4 if method == "form" else 0.03)
    rel.save(result, tmp_path / "design.jaxrel")
    assert repr(rel.load(tmp_path / "design.jaxrel")) == repr(result)


def test_each_member_of_an_indeterminate_truss_is_confirmed_by_monte_carlo(key):
    truss, lengths = braced_truss(20)
    held = rel.Constraint(truss, beta=3.0, each=True)
    result = rel.rbdo(key, lambda a: a @ lengths, held, np.full(20, 10.0), (0.5, None), check=False)
    sampled, near = sampled_betas(truss(result.design), 500_000), result.beta < 3.2
    assert result.converged
    assert near.sum() >= 10
    # Four standard errors, and FORM's own error of 0.05.
    np.testing.assert_allclose(sampled[near], result.beta[near], atol=0.1)


def test_a_curved_equality_stalls_the_asymptotes_and_by_default_sqp_takes_over(key):
    prices, on_sphere = np.linspace(1, 2, 20), lambda d: jnp.array([d @ d - 20, 20 - d @ d])
    with pytest.warns(rel.ConvergenceWarning, match="no room to move"):
        rel.rbdo(key, lambda d: -prices @ d, on_sphere, np.ones(20), optimiser="mma")
    result = rel.rbdo(key, lambda d: -prices @ d, on_sphere, np.ones(20))
    np.testing.assert_allclose(result.design, prices * (20 / (prices @ prices)) ** 0.5, atol=1e-3)


def test_an_optimiser_of_ones_own_is_used_and_its_steps_are_checked(key):
    class Astray(rel.parts.Optimiser):
        def propose(self, here, low, high, memory):
            return rel.parts.Step(here.x * np.nan, here.cost, here.margins, 0 * here.margins)

    with pytest.raises(ValueError, match=r"step .* is not finite"):
        rel.rbdo(key, jnp.sum, each_tie(ties, beta=3.0), 3 * LOADS, optimiser=Astray())


def test_a_black_box_of_too_many_design_variables_is_refused_before_any_run(key):
    runs = []
    box = rel.BlackBox(lambda x, areas: runs.append(x) or areas.sum() - x["S"])
    held = rel.Constraint(lambda areas: rel.Problem(box, TIE_INPUTS, params=areas), beta=3.0)
    with pytest.raises(ValueError, match=r"at most \d+ design variables that reach g, not 2,000"):
        rel.rbdo(key, jnp.mean, held, START, BOUNDS, "meta_is")
    assert runs == []


@pytest.mark.parametrize(
    ("held", "options", "words"),
    [
        (each_tie(ties, beta=[3.0, 3.0]), {}, "2 targets, but g returns 3"),
        (each_tie(rel.BlackBox(ties), beta=3.0), {}, "set components="),
        (each_tie(ties, beta=3.0), {"optimiser": "adam"}, "optimiser"),
    ],
)
def test_bad_input(key, held, options, words):
    with pytest.raises(ValueError, match=words):
        rel.rbdo(key, jnp.sum, held, 3 * LOADS, **options)


def test_each_run_of_a_lone_worker_tries_a_design_of_its_own(key):
    designs = []
    box = rel.BlackBox(lambda x, areas: designs.append(tuple(areas)) or areas.sum() - x["S"])
    inputs = {"S": rel.Normal(mean=1.0, std=0.2)}
    held = rel.Constraint(lambda areas: rel.Problem(box, inputs, areas), beta=3.0)
    space = AugmentedSpace(
        SisAnalysis(key, held, Space(np.ones(3), None), 0.05, Budget(None, check=False)),
        np.ones(3, bool),
    )
    designs.clear()
    runs = space.run(space.offer(rel.Inputs(inputs), np.linspace(-2, 2, 5)[:, None]))
    assert len(set(designs)) == 5
    np.testing.assert_allclose(runs.basic[:, 1:], designs)
    np.testing.assert_allclose(runs.value, np.sum(designs, axis=1) - runs.basic[:, 0])
