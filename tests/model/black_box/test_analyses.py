"""Whole analyses of a black box. The contract suite checks the counts of every estimator."""

import math
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxrel as rel

PF = norm.cdf(-6 / math.sqrt(2))


def capacity_demand(box, mean=7.0, **options):
    inputs = {"R": rel.Normal(mean=mean, std=1.0), "S": rel.Normal(mean=1.0, std=1.0)}
    return rel.Problem(box, inputs, **options)


def margin(x):
    return x["R"] - x["S"]


def assert_near(result, pf):
    assert abs(result.pf / pf - 1) < 4 * result.cov


def test_meta_is_resumes_to_the_answer_of_an_unbroken_run(key, store):
    runs, crash = [], 30

    def solver(x):
        runs.append(x)
        if len(runs) == crash:
            raise OSError("the licence server is down")
        return margin(x)

    problem = capacity_demand(rel.BlackBox(solver, store=store, tag="v1"))
    with pytest.raises(rel.ModelError) as caught:
        rel.meta_is(key, problem)
    assert isinstance(caught.value.__cause__, OSError)
    resumed = rel.meta_is(key, problem)
    unbroken = rel.meta_is(key, capacity_demand(rel.BlackBox(margin)))
    assert resumed.pf == unbroken.pf and resumed.n_reused == crash - 1
    assert len(runs) == unbroken.n_calls + 1 == crash + resumed.n_calls
    assert [path.name for path in store.parent.iterdir()] == [store.name]


def test_stored_runs_start_a_new_analysis(key, store):
    problem = capacity_demand(rel.BlackBox(margin, store=store), mean=3.0)
    first = rel.meta_is(key, problem)
    again = rel.meta_is(jax.random.key(1), problem, design=rel.load_runs(problem).design)
    assert len(again.surrogate.y) >= first.n_calls > again.n_calls
    assert_near(again, norm.cdf(-math.sqrt(2)))


def test_the_batch_follows_the_workers_unless_it_is_given(key):
    with ThreadPoolExecutor(7) as pool:
        box = rel.BlackBox(lambda x: margin(x) + np.sin(x["S"]), executor=pool)
        problem = capacity_demand(box, mean=2.0)
        for batch, size in [(None, 7), (3, 3)]:
            steps = np.diff(rel.meta_is(key, problem, batch=batch, look_elsewhere=0).history.calls)
            assert steps[0] == size


@pytest.mark.parametrize(("on_nan", "side"), [("fail", -1), ("safe", 1)])
def test_runs_that_raise_do_not_poison_the_surrogate(key, on_nan, side):
    raised = []

    def solver(x):
        if (margin(x) < -0.5) if side < 0 else (margin(x) > 8):
            raised.append(x)
            raise ArithmeticError("no equilibrium")
        return margin(x)

    result = rel.meta_is(key, capacity_demand(rel.BlackBox(solver), on_nan=on_nan))
    assert_near(result, PF)
    assert result.n_nan == len(raised) > 0 and result.n_calls < 150
    mean, _ = result.surrogate.predict({"R": np.array([5.0]), "S": np.array([4.0])})
    assert mean[0] == pytest.approx(1.0, abs=0.2)


def test_the_score_gradient_makes_no_run(key):
    runs = []
    box = rel.BlackBox(lambda x: (runs.append(x), margin(x))[1])

    def analyse(mean):
        result = rel.meta_is(key, capacity_demand(box, mean))
        return result.pf, result

    gradient, result = jax.grad(analyse, has_aux=True)(7.0)
    assert gradient == pytest.approx(-3.481e-5, rel=5 * float(result.cov))
    assert len(runs) == result.n_calls


def test_a_parameter_of_a_black_box_has_no_silent_zero_derivative(key):
    box = rel.BlackBox(lambda x, shift: margin(x) + shift)
    with pytest.raises(ValueError, match=r"(?i)black.?box"):
        jax.grad(lambda shift: rel.meta_is(key, capacity_demand(box, params=shift)).pf)(0.0)


def test_rbdo_never_answers_one_design_with_anothers_stored_runs(key, store):
    def make_problem(design):
        drawing = [float(design)]  # A list hides the design from the search of fn's closure.
        return capacity_demand(rel.BlackBox(lambda x: margin(x) + drawing[0], store=store))

    first, again = (
        rel.rbdo(key, lambda d: d, [rel.Constraint(make_problem, beta=5.0)], 0.0, check=False)
        for _ in range(2)
    )
    assert first.design == pytest.approx(5 * math.sqrt(2) - 6, abs=1e-3)
    assert first.n_calls == len(rel.load_runs(store))
    assert again.design == first.design and again.n_calls in (2, 3)


@pytest.mark.parametrize("method", ["monte_carlo", "subset", "form", "line_sampling"])
def test_a_finished_member_of_a_batch_costs_no_run(key, method):
    runs = []

    def solver(x, bend):
        runs.append(len(x["R"]))
        return margin(x) - bend * (1 + np.sin(x["S"]))

    def analyse(mean, bend):
        problem = capacity_demand(rel.BlackBox(solver, vectorized=True), mean, params=bend)
        if method == "form":
            return rel.form(problem).n_calls
        return getattr(rel, method)(key, problem, target_cov=0.05).n_calls

    counts = jax.vmap(analyse)(np.array([1.5, 6.0]), np.array([0.0, 0.8])).tolist()
    assert counts[0] != counts[1] and sum(counts) == sum(runs)
