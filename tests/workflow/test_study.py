import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.surrogates.learner import Learner

INPUTS = [rel.Normal(mean=0.0, std=1.0)] * 2


def bent(x):
    return 3 - x[..., 1] - 0.3 * np.sin(2 * x[..., 0])


@pytest.fixture
def store(tmp_path):
    return tmp_path / "runs.sqlite"


def finish(opened):
    """Every step opens the study anew, and tells its points backward and in two parts."""
    while not opened().done:
        x = opened().ask()
        np.testing.assert_array_equal(opened().ask(), x)
        for part in np.array_split(x[::-1], 2):
            opened().tell(part, bent(part))
    return opened().result


@pytest.mark.parametrize(
    ("method", "options"), [("meta_is", {}), ("ak_mcs", {"batch": 3, "kernel": "matern52"})]
)
def test_it_equals_a_black_box_and_repeats_few_fits(key, store, monkeypatch, method, options):
    fits, fit = [], Learner.fit
    monkeypatch.setattr(Learner, "fit", lambda *a: (fits.append(0), fit(*a))[1])
    direct = getattr(rel, method)(key, rel.Problem(rel.BlackBox(bent, True), INPUTS), **options)
    needed = len(fits)
    result = finish(lambda: rel.Study(key, INPUTS, method, store=store, **options))
    assert (result.pf, result.n_calls) == (direct.pf, direct.n_calls)
    assert len(rel.load_runs(store)) == direct.n_calls
    assert len(fits) - needed <= 2 * needed + 4


def test_a_second_value_is_refused_whole_and_a_failure_can_be_mended(key, store):
    study = rel.Study(key, INPUTS, store=store)
    x = study.ask()
    for _ in range(2):
        study.tell(x[:2], [1.0, np.nan])
    with pytest.raises(ValueError, match=r"point 1 of x was told as 1\.0"):
        study.tell(x[[2, 0]], [5.0, 7.0])
    with pytest.raises(ValueError, match="never asked"):
        study.tell(x[:1] + 0.1, [1.0])
    np.testing.assert_array_equal(study.ask(), x[2:])
    study.tell(x[2:], bent(x[2:]))
    with pytest.raises(rel.ModelError):
        study.ask()
    study.tell(x[1:2], bent(x[1:2]))
    assert len(study.ask()) > 0 and "0 failed" in str(study)


def test_the_stored_study_of_format_2_goes_on_under_another_key(store):
    shutil.copy(Path(__file__).with_name("format-2.sqlite"), store)
    before = rel.load_runs(store, tag="")
    np.testing.assert_array_equal(rel.load_runs(store, tag="adjoint").gradients[0], [0.0, -1.0])
    result = finish(lambda: rel.Study(jax.random.key(5), INPUTS, store=store))
    assert len(before) == 18 and result.converged
    for point in before.x:
        assert np.abs(result.surrogate.x - point).sum(axis=1).min() < 1e-6


def test_a_store_of_format_1_keeps_its_runs_when_a_study_joins(key, store):
    shutil.copy(Path(__file__).parents[1] / "model" / "black_box" / "format-1.sqlite", store)
    before = rel.load_runs(store).to_dataframe()
    rel.Study(key, dict(zip("RS", INPUTS, strict=True)), "form", store=store, tag="new").ask()
    assert rel.load_runs(store).to_dataframe().equals(before)


def run_through(study, g):
    runs = 0
    while not study.done:
        x = study.ask()
        study.tell(x, g(x))
        runs += len(g(x))
    return study.result, runs


def shifted(mean):
    return rel.Conditional(lambda x: rel.Normal(mean=mean * (x["a"] < -2), std=1.0))


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (rel.Bernoulli(p=0.01), rel.Bernoulli(p=0.1)),
        (rel.Mixture([INPUTS[0], 0.0], [0.98, 0.02]), rel.Mixture([INPUTS[0], 7.0], [0.98, 0.02])),
        (shifted(0.0), shifted(9.0)),
    ],
    ids=["Bernoulli", "Mixture", "Conditional"],
)
def test_inputs_that_differ_only_in_a_tail_give_another_result(key, store, before, after):
    def g(x):
        return 2 - x["a"] - 5 * x["v"]

    def study(marginal):
        return rel.Study(key, {"a": INPUTS[0], "v": marginal}, "monte_carlo", store=store, n=500)

    def direct(marginal):
        problem = rel.Problem(rel.BlackBox(g, True), {"a": INPUTS[0], "v": marginal})
        return rel.monte_carlo(key, problem, n=500).pf

    found = [run_through(study(marginal), g) for marginal in (before, after, after)]
    assert [result.pf for result, _ in found[:2]] == [direct(before), direct(after)]
    assert found[0][0].pf < found[1][0].pf == found[2][0].pf and found[2][1] == 0


def test_runs_at_another_constant_do_not_teach_the_surrogate(key, store):
    def g(x):
        return x["capacity"] - 0.6 * x["a"] - 0.8 * x["b"]

    for capacity in (3.0, 2.0):
        study = rel.Study(key, {"capacity": capacity, "a": INPUTS[0], "b": INPUTS[0]}, store=store)
        result, runs = run_through(study, g)
        assert abs(result.pf / stats.norm.sf(capacity) - 1) < 4 * result.cov and runs < 60


@pytest.mark.parametrize("std", [1.0, 1e-3, 1e-6])
def test_a_narrow_variable_is_no_different(key, store, std):
    inputs = {"d": rel.Normal(mean=1000.0, std=std), "a": INPUTS[0]}

    def g(x):
        return 3 - (x["d"] - 1000) / std + 0.1 * x["a"] ** 2 + x["a"]

    result, _ = run_through(rel.Study(key, inputs, "form", store=store), g)
    assert result.pf == rel.form(rel.Problem(rel.BlackBox(g), inputs)).pf


def test_a_rounded_point_that_could_be_either_of_two_is_refused(key, store):
    study = rel.Study(key, [rel.Normal(mean=1000.0, std=1e-3)] * 2, "form", store=store)
    study.tell(study.ask(), [1.0])
    with pytest.raises(ValueError, match="either of two"):
        study.tell(study.ask()[:1] + 1e-5, [1.0])
    with pytest.raises(TypeError, match="None"):
        study.tell(study.ask()[:1], [None])


def test_a_study_that_started_again_can_change_its_method(key, store):
    x = rel.Study(key, INPUTS, store=store).ask()
    rel.Study(key, INPUTS, store=store).tell(x, bent(x))
    rel.Study(jax.random.key(1), INPUTS, store=store).ask()
    result, _ = run_through(rel.Study(key, INPUTS, "form", store=store), bent)
    assert result.pf == rel.form(rel.Problem(rel.BlackBox(bent), INPUTS)).pf


def test_a_replaced_value_changes_a_finished_result_in_every_process(key, store):
    study, other = (rel.Study(key, INPUTS, "monte_carlo", store=store, n=100) for _ in range(2))
    x = study.ask()
    study.tell(x, np.where(np.arange(100) < 20, -1.0, 1.0))
    assert study.result.pf == other.result.pf == pytest.approx(0.2)
    with pytest.raises(ValueError, match="replace=True"):
        study.tell(x[:10], np.ones(10))
    study.tell(x[:10], np.ones(10), replace=True)
    assert study.result.pf == other.result.pf == pytest.approx(0.1)


@pytest.mark.parametrize(("method", "response"), [("meta_is", "noisy"), ("ak_mcs", "mean")])
@pytest.mark.parametrize("noise", [0.01, 0.1])
def test_a_noisy_solver(key, method, response, noise):
    rng = np.random.default_rng(0)
    box = rel.BlackBox(lambda x: 2.5 - x[:, 0] + noise * rng.normal(size=len(x)), True)
    options = {"batch": 3, "kernel": "matern52"} if method == "ak_mcs" else {"target_cov": 0.1}
    result = getattr(rel, method)(key, rel.Problem(box, INPUTS), **options)
    low, high = result.interval(0.9999)
    assert low < stats.norm.sf(2.5 / np.hypot(1, noise * (response == "noisy"))) < high
    assert noise / 5 < result.noise < 3 * noise and f"{response} response" in str(result)
    assert result.n_calls < 250
