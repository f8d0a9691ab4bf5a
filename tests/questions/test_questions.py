"""The questions after pf, each against a closed form or a quadrature."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxrel as rel
from jaxrel.questions.account import Account
from jaxrel.questions.probabilities import Draws, probabilities
from jaxrel.questions.proposal import Part
from jaxrel.runtime.tally import Tally

NORMAL = rel.Normal(mean=0.0, std=1.0)


def margin(mean=10.0, g=lambda x: x["R"] - x["S"]):
    return rel.Problem(g, {"R": rel.Normal(mean=mean, std=1.5), "S": rel.Normal(mean=4.0, std=1.0)})


def measured(x):
    return norm.logpdf(9.0, x["R"], 0.5)


def assert_holds(result, truth):
    low, high = result.interval(0.9999)
    assert result.converged and np.all((low <= np.array(truth)) & (np.array(truth) <= high))
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["status"] == "converged"


@pytest.fixture
def ax():
    return pytest.importorskip("matplotlib.figure").Figure().add_subplot()


def test_a_measurement(key, ax):
    def analyse(mean):
        result = rel.update(key, margin(mean), measured)
        return result.beta, result

    slope, result = jax.grad(analyse, has_aux=True)(10.0)
    assert_holds(result, 2.03388e-6)
    assert result.evidence == pytest.approx(0.206577, rel=4 * float(result.evidence_cov))
    assert result.posterior.mean["R"] == pytest.approx(9.1, abs=0.05)
    assert result.posterior.std["R"] == pytest.approx(0.474342, abs=0.04)
    assert slope == pytest.approx(0.1 / np.hypot(0.474342, 1), rel=0.2)
    assert rel.plot.posterior(result, margin(), ax=ax).get_xlabel() == "R"


def test_data_a_hundred_times_sharper_than_the_prior(key):
    variance = 1 / (1 / 1.5**2 + 1 / 0.015**2)
    mean = variance * (10 / 1.5**2 + 9 / 0.015**2)
    result = rel.update(key, margin(), lambda x: norm.logpdf(9.0, x["R"], 0.015))
    assert_holds(result, stats.norm.sf((mean - 4) / (variance + 1) ** 0.5))
    evidence = stats.norm.pdf(9.0, 10.0, np.hypot(1.5, 0.015))
    assert result.evidence == pytest.approx(evidence, rel=4 * float(result.evidence_cov))


def test_a_posterior_with_two_modes_of_which_one_fails(key):
    r = np.linspace(4, 16, 4001)
    density = stats.norm.pdf(r, 10, 1.5) * stats.norm.pdf(4.0, (r - 10) ** 2, 0.3)
    result = rel.update(key, margin(), lambda x: norm.logpdf(4.0, (x["R"] - 10) ** 2, 0.3))
    assert_holds(result, np.average(stats.norm.sf(r - 4), weights=density))
    below = result.posterior.weights @ (result.posterior.x["R"] < 10)
    assert below == pytest.approx(0.5, abs=2 * np.linalg.norm(result.posterior.weights))


@pytest.mark.parametrize("seed", range(3))
def test_a_steep_mode_that_the_levels_are_led_away_from(seed):
    problem = margin(g=lambda x: jnp.minimum(x["R"] - x["S"], 1000 * (x["S"] + 0.4)))
    result = rel.update(jax.random.key(seed), problem, measured)
    assert_holds(result, 2.03388e-6 + stats.norm.sf(4.4))


def test_a_poor_proposal_is_fitted_again_to_all_its_events(key):
    levels, account = np.array([3.0, 2.0, -1.0]), Account(key, None)

    def weigh(u, log_weights):
        account.count(Tally.empty(2).add(len(u)))
        return Draws(u, log_weights, levels - u[:, :1], u[:, :0])

    shown, account.progress = [], True
    account.report = lambda pf, cov: shown.append(pf)
    prior = Part.normals(1.0, np.zeros((1, 2)), np.ones(1))
    sample = probabilities(account, weigh, [prior], 0.05, (1000, 3, 0), [])
    errors = (sample.log_pf - stats.norm.logsf(levels)) / sample.cov
    assert sample.precise.all() and np.all(abs(errors) < 4)
    np.testing.assert_allclose(shown[-1], np.exp(sample.log_pf))
    # The prior alone would take 296,000 draws.
    assert account.calls < 30_000


def test_a_proof_load_and_data_in_conflict(key):
    assert_holds(rel.update(key, margin(), observed=lambda x: 7 - x["R"]), 2.03875e-5)
    with pytest.warns(rel.ConvergenceWarning, match="contradict"):
        assert rel.update(key, margin(30.0), measured).status == rel.Status.DATA_CONFLICT
    with pytest.raises(TypeError, match="needs data"):
        rel.update(key, margin())


def test_sobol_indices(key, ax):
    problem = rel.Problem(lambda u: 3 - 0.8 * u[0] - 0.6 * u[1], [NORMAL] * 2)
    result = rel.sis(key, problem, target_cov=0.02)
    assert rel.sobol(result, problem, total=False).n_calls == 0
    indices = rel.sobol(result, problem)
    np.testing.assert_allclose(indices.first_order, [0.12554, 0.02501], atol=0.02)
    np.testing.assert_allclose(indices.total, [0.97499, 0.87446], atol=0.02)
    assert len(rel.plot.sobol(indices, ax=ax).patches) == 2


def test_a_service_life_and_its_derivative(key, ax):
    years = np.array([10.0, 20.0, 30.0, 40.0])

    def analyse(mean):
        inputs = margin(mean).inputs
        problem = rel.Problem(lambda x: x["R"] - x["S"] - 0.1 * years, inputs, system="series")
        curve = rel.lifetime(key, problem, years)
        return curve.beta[-1], curve

    slope, curve = jax.grad(analyse, has_aux=True)(14.0)
    assert_holds(curve, stats.norm.sf((10 - 0.1 * years) / np.hypot(1.5, 1)))
    assert slope == pytest.approx(1 / np.hypot(1.5, 1), rel=0.1)
    assert curve.service_life(4.0) == pytest.approx(100 - 40 * np.hypot(1.5, 1), abs=1)
    np.testing.assert_array_equal(rel.plot.curve(curve, ax=ax).lines[0].get_ydata(), curve.pf)


def test_fragility(key):
    inputs = {"C": rel.LogNormal(mean=2.0, std=0.5), "D": rel.LogNormal(mean=1.0, std=0.3)}
    curve = rel.fragility(
        key, lambda a: rel.Problem(lambda x: x["C"] - a * x["D"], inputs), [2.0, 0.4, 1.0]
    )
    assert_holds(curve, [0.486699, 1.14831e-5, 3.27060e-2])


@pytest.mark.filterwarnings("ignore::jaxrel.ConvergenceWarning")
@pytest.mark.parametrize("most", [300, 30_000, 80_000])
def test_max_calls_bounds_the_data_too(key, most):
    runs = []

    def solver(x):
        runs.extend(x["R"])
        return x["R"]

    problem = margin(g=rel.BlackBox(lambda x: solver(x) - x["S"], True))
    survived = rel.BlackBox(lambda x: 7 - solver(x), True)
    try:
        result = rel.update(key, problem, observed=survived, max_calls=most, target_cov=0.02)
    except ValueError as error:
        assert most < 80_000 and "max_data_calls" in str(error)
        assert most > 300 or not runs
    else:
        assert result.n_calls + result.n_data_calls == len(runs)
    assert len(runs) <= most


def test_the_data_can_have_a_budget_of_their_own(key):
    result = rel.update(key, margin(), measured, max_calls=60_000, max_data_calls=10**6)
    assert_holds(result, 2.03388e-6)
    assert result.n_calls <= 60_000 < result.n_calls + result.n_data_calls


def test_a_black_box_is_updated_and_differentiated_from_few_stored_runs(key, tmp_path):
    def analyse(mean):
        box = rel.BlackBox(lambda x: x["R"] - x["S"], store=tmp_path / "runs.sqlite")
        result = rel.update(key, margin(mean, box), measured)
        return result.beta, result

    slope, result = jax.grad(analyse, has_aux=True)(10.0)
    assert_holds(result, 2.03388e-6)
    assert slope == pytest.approx(0.1 / np.hypot(0.474342, 1), rel=0.2)
    assert 0 < result.n_calls == len(rel.load_runs(tmp_path / "runs.sqlite")) < 100


@pytest.mark.parametrize("axis", ["time", "level", "intensity"])
def test_a_black_boxs_curve_and_its_derivative(key, axis):
    points, runs = np.arange(4.0), []

    def solver(x, load):
        runs.append(x)
        return x["R"] - x["S"] - load

    def analyse(mean):
        inputs, box = margin(mean).inputs, rel.BlackBox(solver)
        if axis == "time":
            ageing = rel.Problem(rel.BlackBox(solver, components=4), inputs, points, "series")
            curve = rel.lifetime(key, ageing, points)
        elif axis == "level":
            curve = rel.exceedance(key, rel.Problem(box, inputs, 0.0), points)
        else:
            curve = rel.fragility(key, lambda load: rel.Problem(box, inputs, load), points)
        return curve.beta.mean(), curve

    slope, curve = jax.grad(analyse, has_aux=True)(10.0)
    assert_holds(curve, stats.norm.sf((6 - points) / np.hypot(1.5, 1)))
    assert slope == pytest.approx(1 / np.hypot(1.5, 1), rel=0.05)
    assert curve.n_calls == len(runs) < 200


@pytest.fixture
def stored(tmp_path):
    """R − S as a black box, and the number of runs in its store."""
    path = tmp_path / "runs.sqlite"
    box = rel.BlackBox(lambda x: x["R"] - x["S"], store=path, tag="v1")
    return box, lambda: len(rel.load_runs(path))


def test_sobol_indices_of_a_black_box(key, stored):
    box, runs = stored
    inputs = {"R": rel.Normal(mean=3.0, std=0.8), "S": rel.Normal(mean=0.0, std=0.6)}
    problem = rel.Problem(box, inputs)
    learnt = rel.meta_is(key, problem)
    indices = rel.sobol(learnt, problem)
    assert indices.n_calls == 0 and runs() == learnt.n_calls and "surrogate" in indices.source
    sampled = rel.importance_sampling(key, problem)
    redrawn = rel.sobol(sampled, problem, max_calls=512)
    assert runs() == learnt.n_calls + sampled.n_calls + redrawn.n_calls and redrawn.n_calls == 512
    for found in (indices, redrawn):
        for name, first, total in [("R", 0.12554, 0.97499), ("S", 0.02501, 0.87446)]:
            assert abs(found.first_order[name] - first) < 4 * found.first_order_error[name] < 0.15
            assert abs(found.total[name] - total) < 4 * found.total_error[name] < 0.15


def test_a_black_boxs_return_period_is_found_again_from_its_store(stored):
    box, runs = stored
    found, again = (rel.inverse_form(margin(g=box), 3.0) for _ in range(2))
    assert found.value == again.value == pytest.approx(0.591673, abs=2e-3)
    assert (found.n_calls, again.n_calls) == (runs(), 0) and runs() < 100
    factors = rel.partial_factors(found, margin(g=box), {"S": 5.0})
    assert factors["S"] == pytest.approx(5.664101 / 5, rel=1e-3) and factors.n_calls == 0


def test_bounds_on_a_black_box(key, stored):
    box, runs = stored
    found = rel.pf_bounds(key, lambda mean: margin(mean, box), 9.0, 11.0, n_starts=0)
    assert_holds(found.lower, stats.norm.sf(7 / np.hypot(1.5, 1)))
    assert_holds(found.upper, stats.norm.sf(5 / np.hypot(1.5, 1)))
    assert found.n_calls == runs() < 150


@pytest.mark.parametrize(
    ("ask", "complaint"),
    [
        (lambda key: rel.update(key, margin(), measured, max_calls=100), "max_calls=100 ran out"),
        (lambda key: rel.update(key, margin(), lambda x: jnp.ones(2) * x["R"]), "one number"),
        (lambda key: rel.lifetime(key, margin(), [2, 1]), "times must increase"),
        (lambda key: rel.lifetime(key, margin(), [1, 2]), "system='series'"),
        (lambda key: rel.exceedance(key, margin(), [0, np.nan]), "levels"),
        (lambda key: rel.fragility(key, margin, []), "intensities"),
        (lambda key: rel.sobol(3.0, margin()), "result must be an estimate"),
        (lambda key: rel.inverse_form(margin(), 99.0), "beta must lie"),
        (lambda key: rel.contour(margin().inputs, 0.99), "under 0.5"),
        (lambda key: rel.pf_bounds(key, margin, 11.0, 9.0), "in order"),
        (lambda key: rel.partial_factors(rel.form(margin()), margin(), {"Q": 1}), "not among"),
    ],
)
def test_a_bad_question_is_refused_by_its_cause(key, ask, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        ask(key)


def test_a_return_period_and_the_factors_that_give_it(ax):
    found = rel.inverse_form(margin(), 3.0)
    assert found.value == pytest.approx(0.591673, abs=1e-6)
    factors = rel.partial_factors(found, margin(), {"R": {"quantile": 0.05}, "S": 5.0})
    exact = {"R": 6.255774 / stats.norm.ppf(0.05, 10, 1.5), "S": 5.664101 / 5}
    assert factors.factors == pytest.approx(exact, rel=1e-5)
    bars = rel.plot.factors(factors, ax=ax).patches
    assert sorted(bar.get_width() for bar in bars) == pytest.approx(sorted(exact.values()), 1e-5)
    shares = rel.plot.importance(found, margin(), ax=ax).patches[2:]
    assert sorted(bar.get_width() for bar in shares) == pytest.approx([1 / 3.25, 2.25 / 3.25])

    def period(x):
        mu, sigma = 0.1 + 1.489 * x["H"] ** 0.1901, 0.04 + 0.1748 * jnp.exp(-0.2243 * x["H"])
        return rel.LogNormal.from_log(mu=mu, sigma=sigma)

    height = rel.Weibull.from_shape_scale(shape=1.471, scale=2.776, shift=0.8888)
    points = rel.contour({"H": height, "T": rel.Conditional(period)}, 6.84463e-6)
    assert (points["H"][0], points["T"][0]) == pytest.approx((15.83013, 13.69724), rel=1e-5)
    drawn = rel.plot.contour(points, ax=ax).lines[-1].get_xdata()
    np.testing.assert_array_equal(drawn[:-1], points["H"])


def test_bounds_find_an_extreme_inside_the_box(key, ax):
    found = rel.pf_bounds(key, lambda t: margin(10 + (t - 0.3) ** 2), -1.0, 1.0, n_starts=2)
    assert_holds(found.lower, stats.norm.sf(7.69 / np.hypot(1.5, 1)))
    assert_holds(found.upper, stats.norm.sf(6 / np.hypot(1.5, 1)))
    drawn = [line.get_xdata()[0] for line in rel.plot.bounds(found, ax=ax).lines]
    assert drawn == [found.lower.pf, found.upper.pf]


def test_a_design_for_a_pf_after_inspection(key):
    def after_inspection(key, problem, _):
        return rel.update(key, problem, measured, target_cov=0.1)

    def strengthened(extra):
        return margin(g=lambda x: x["R"] + extra - x["S"])

    safe = rel.Constraint(strengthened, beta=5.0, analysis=after_inspection)
    result = rel.rbdo(key, lambda extra: extra, [safe], 0.2, (0.0, 2.0))
    assert result.design == pytest.approx(5 * np.hypot(0.474342, 1) - 5.1, abs=0.09)
