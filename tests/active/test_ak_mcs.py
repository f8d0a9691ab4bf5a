import numpy as np
import pytest
from scipy import stats

import jaxrel as rel

PARABOLA, FOUR_BRANCH = rel.catalog.get("parabola"), rel.catalog.get("four-branch-6")


def whole(entry):
    return rel.Problem(entry.problem.g, entry.problem.inputs, recognise=False)


@pytest.mark.parametrize(
    "options", [{"learning": "EFF"}, {"batch": 6, "surrogate": "pck"}], ids=str
)
def test_the_bounds_close_on_all_four_branches(options, key, holds):
    result = rel.ak_mcs(key, whole(FOUR_BRANCH), tolerance=0.05, target_cov=0.05, **options)
    holds(result, FOUR_BRANCH.reference)
    steps = result.history
    assert result.n_calls == steps.calls[-1] <= 150
    assert set(np.diff(steps.calls[:9])) == {options.get("batch", 1)}
    assert np.all((steps.lower <= steps.estimate) & (steps.estimate <= steps.upper))
    assert (steps.upper - steps.lower)[-2] <= 0.05 * steps.estimate[-2]
    assert steps.estimate[-1] == pytest.approx(result.pf)
    assert "trusts the surrogate" in result.message


def test_fixed_candidates_are_all_sure_at_the_end_and_are_counted(key, holds):
    n = 100_000
    result = rel.ak_mcs(key, PARABOLA.problem, n=n, stop="u")
    holds(result, PARABOLA.reference)
    assert result.lower == result.upper == pytest.approx(result.pf)
    assert result.pf * n == pytest.approx(round(float(result.pf) * n))
    assert result.cov == pytest.approx(np.sqrt((1 - result.pf) / (n * result.pf)))


def test_splitting_reaches_what_fixed_candidates_cannot(key, linear, holds):
    holds(rel.ak_mcs(key, linear(6.0)), stats.norm.sf(6.0))
    with pytest.warns(rel.ConvergenceWarning, match="no failure"):
        result = rel.ak_mcs(key, linear(6.0), n=10_000)
    assert result.interval()[1] == pytest.approx(3e-4, rel=0.01)


def test_meta_is_corrects_it_without_repeating_its_runs(key, holds):
    learnt = rel.ak_mcs(key, PARABOLA.problem, target_cov=0.01, batch=2)
    assert learnt.cov <= 0.01
    corrected = rel.meta_is(key, PARABOLA.problem, surrogate=learnt.surrogate)
    holds(corrected, PARABOLA.reference)
    assert corrected.n_calls < 45
    mean, variance = learnt.surrogate.predict(learnt.failures.x[:9])
    truth = PARABOLA.problem.g(learnt.failures.x[:9].T)
    assert np.all(np.abs(mean - truth) < 5 * np.sqrt(variance))


def test_a_spent_budget_returns_what_is_known(key):
    with pytest.warns(rel.ConvergenceWarning, match="budget"):
        result = rel.ak_mcs(key, whole(FOUR_BRANCH), max_calls=25)
    assert result.n_calls == 25
    assert result.lower < FOUR_BRANCH.reference < result.upper


def test_bad_options(key):
    for options in ({"learning": "x"}, {"stop": "x"}, {"n": 5}, {"stop": "u", "tolerance": 0.1}):
        with pytest.raises(ValueError, match=list(options)[-1]):
            rel.ak_mcs(key, PARABOLA.problem, **options)


def test_a_region_that_the_slope_leads_away_from(key, holds):
    entry = rel.catalog.get("rp110")
    learnt = rel.ak_mcs(key, entry.problem, batch=2, target_cov=0.05)
    holds(learnt, entry.reference)
    assert learnt.history.estimate[-3:].min() > entry.reference / 4
