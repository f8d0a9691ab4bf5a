import math
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.model.limit_state import lower
from jaxrel.result import Tally

MARGINS = 5.0 - np.arange(8)


def margin(x):
    return x["R"] - x["S"]


def diverges_at_3(x):
    if np.any(x["S"] == 3):
        raise ArithmeticError("no equilibrium")
    return margin(x)


@pytest.mark.parametrize("vectorized", [False, True])
def test_only_active_points_are_run_and_counted(evaluate, vectorized):
    seen = []
    box = rel.BlackBox(lambda x: (seen.extend(np.atleast_1d(x["S"])), margin(x))[1], vectorized)
    active = np.arange(8) % 3 == 0
    values, tally = evaluate(box, active)
    assert seen == [0, 3, 6] and tally.calls == 3
    np.testing.assert_array_equal(values, np.where(active, MARGINS, np.inf))


def test_fn_receives_numpy_values_in_the_users_order():
    received = []
    inputs = {"z": rel.Normal(mean=np.array([1.0, 2.0]), std=1.0), "a": 4.0}
    params = {"mesh": "fine", "elements": 12, "h": 0.5, "w": jnp.ones(2), "i": jnp.arange(2)}
    box = rel.BlackBox(lambda x, p: (received.append((x, p)), 1)[1])
    lower(rel.Problem(box, inputs, params)).evaluate(jnp.zeros((1, 2)), Tally.empty(2))
    ((x, p),) = received
    assert list(x) == ["z", "a"] and isinstance(x["a"], float) and x["z"].tolist() == [1, 2]
    assert (p["mesh"], p["elements"], p["h"]) == ("fine", 12, 0.5)
    assert [type(p[k]) for k in ("elements", "w", "i")] == [int, np.ndarray, np.ndarray]


def test_another_box_or_other_params_compile_nothing(evaluate):
    evaluate(rel.BlackBox(lambda x, p: p["k"] + margin(x)), params={"k": 1.0, "mesh": "a"})
    compiled = evaluate.compilations()
    box = rel.BlackBox(lambda x, p: p["k"] * margin(x))
    values, _ = evaluate(box, params={"k": 2.0, "mesh": "b"})
    np.testing.assert_array_equal(values, 2 * MARGINS)
    assert evaluate.compilations() == compiled


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_exception_is_the_cause_of_a_model_error_naming_the_point(evaluate, vectorized):
    with pytest.raises(rel.ModelError, match=r"ArithmeticError.* at S = 3, R = 5\.") as caught:
        evaluate(rel.BlackBox(diverges_at_3, vectorized))
    assert isinstance(caught.value.__cause__, ArithmeticError)


def test_no_run_starts_after_a_nan(evaluate):
    seen = []
    box = rel.BlackBox(lambda x: (seen.append(x["S"]), math.nan if x["S"] == 2 else 1.0)[1])
    with pytest.raises(rel.ModelError, match="returned NaN at S = 2"):
        evaluate(box)
    assert seen == [0, 1, 2]


def test_a_vectorised_error_that_does_not_recur_still_stops(evaluate):
    with pytest.raises(rel.ModelError, match="on 8 points") as caught:
        evaluate(rel.BlackBox(lambda x: margin(x) * (1 // (len(x["S"]) - 8)), vectorized=True))
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(("on_nan", "value"), [("fail", -np.inf), ("safe", np.inf)])
def test_on_nan_classes_and_counts_a_run_that_raises(evaluate, on_nan, value, vectorized):
    values, tally = evaluate(rel.BlackBox(diverges_at_3, vectorized), on_nan=on_nan)
    np.testing.assert_array_equal(values, np.where(MARGINS == 2, value, MARGINS))
    assert (tally.calls, tally.nans) == (8, 1)


@pytest.mark.parametrize(
    ("returned", "error", "words"),
    [
        (None, TypeError, "real number"),
        (True, TypeError, "boolean"),
        ("1.5", TypeError, "not str"),
        ([None], TypeError, "real number"),
        ([1.0, 2.0], ValueError, "system="),
    ],
)
def test_a_wrong_kind_of_value_is_never_classed_as_failure(evaluate, returned, error, words):
    with pytest.raises(error, match=words):
        evaluate(rel.BlackBox(lambda x: returned), on_nan="fail")


def test_a_vectorised_function_must_return_a_value_a_point(evaluate):
    with pytest.raises(ValueError, match="given 8 points"):
        evaluate(rel.BlackBox(lambda x: margin(x).sum(), vectorized=True))


@pytest.mark.parametrize("components", [None, 2])
@pytest.mark.parametrize(
    ("system", "combine"),
    [("series", np.minimum), ("parallel", np.maximum), ([[0, 1]], np.maximum)],
)
def test_systems(evaluate, system, combine, components):
    box = rel.BlackBox(lambda x: [margin(x), x["S"] - 1], components=components)
    values, tally = evaluate(box, system=system)
    np.testing.assert_array_equal(values, combine(MARGINS, np.arange(8) - 1))
    assert tally.calls == 8


def test_a_wrong_number_of_components_is_refused(evaluate):
    with pytest.raises(ValueError, match="components is 2, but fn returned 3"):
        evaluate(rel.BlackBox(lambda x: [1, 2, 3], components=2), system="series")


@pytest.mark.parametrize("workers", [None, 2])
def test_fn_may_use_jax(evaluate, workers):
    with ThreadPoolExecutor(2) as pool:
        box = rel.BlackBox(lambda x: jnp.subtract(x["R"], x["S"]), executor=workers and pool)
        np.testing.assert_array_equal(evaluate(box)[0], MARGINS)


@pytest.mark.parametrize("workers", [None, 2])
def test_float64_may_be_turned_on_for_a_block(key, workers):
    seen = []

    def solver(x, p):
        seen.append((x["S"][0], p, jnp.zeros(()).dtype))
        return 1e-60 * (x["S"] - p)

    def analyse():
        inputs = {"S": rel.Normal(mean=0.1, std=1.0)}
        problem = rel.Problem(rel.BlackBox(solver, True, workers and pool), inputs, params=0.1)
        return rel.monte_carlo(key, problem, n=50_000)

    jax.config.update("jax_enable_x64", False)
    try:
        with ThreadPoolExecutor(2) as pool, jax.enable_x64():
            results = jax.block_until_ready([analyse(), jax.jit(analyse)()])
    finally:
        jax.config.update("jax_enable_x64", True)
    assert all(abs(result.pf / 0.5 - 1) < 4 * result.cov for result in results)
    assert all(s != float(np.float32(s)) and (p, real) == (0.1, float) for s, p, real in seen)


@pytest.mark.parametrize("workers", [None, 2])
def test_a_run_past_the_timeout_counts_as_one_that_raised(evaluate, store, workers):
    mended = threading.Event()

    def hangs_at_3(x):
        assert x["S"] != 3 or mended.wait(60)
        return margin(x)

    with ThreadPoolExecutor(2) as pool:
        box = rel.BlackBox(hangs_at_3, False, workers and pool, store, timeout=0.5)
        with pytest.raises(rel.ModelError, match=r"TimeoutError.*0\.5 s.* at S = 3"):
            evaluate(box)
        assert evaluate(box, on_nan="fail")[0][3] == -np.inf
        mended.set()
        box = rel.BlackBox(hangs_at_3, False, workers and pool, store, timeout=30)
        np.testing.assert_array_equal(evaluate(box, on_nan="fail")[0], MARGINS)


def test_a_box_made_inside_jit_outlives_the_trace(inputs, points, evaluate):
    @jax.jit
    @jax.vmap
    def values(scale):
        problem = rel.Problem(rel.BlackBox(lambda x, p: p * margin(x)), inputs, params=scale)
        return lower(problem).evaluate(jnp.asarray(points), Tally.empty(2))[0].value

    values(np.ones(2))
    for _ in range(40):
        lower(rel.Problem(rel.BlackBox(margin), inputs))
    np.testing.assert_array_equal(values(np.array([2.0, 3.0])), np.outer([2, 3], MARGINS))


def test_closing_over_a_traced_value_is_an_error(evaluate):
    def seen_in_closure(a):
        return evaluate(rel.BlackBox(lambda x: 1.0 if x["S"] < a else -1.0))[0].sum()

    def hidden(a):
        class Holder:
            value = a

        box = rel.BlackBox(lambda x: float(Holder.value))
        return evaluate(box, on_nan="fail")[0].sum()

    for function in (seen_in_closure, hidden):
        with pytest.raises(TypeError, match="traced by jit, vmap or grad"):
            jax.grad(function)(2.0)


@pytest.mark.parametrize(
    ("arguments", "error", "name"),
    [
        ({"fn": 3}, TypeError, "fn"),
        ({"vectorized": "yes"}, TypeError, "vectorized"),
        ({"executor": 8}, TypeError, "executor"),
        ({"executor": ThreadPoolExecutor}, TypeError, "executor"),
        ({"store": 1}, TypeError, "store"),
        ({"store": ":memory:"}, ValueError, "store"),
        ({"tag": 2}, TypeError, "tag"),
        ({"workers": 4}, ValueError, "workers"),
        ({"timeout": 0}, ValueError, "timeout"),
        ({"timeout": "1 h"}, TypeError, "timeout"),
        ({"network_store": "nfs"}, TypeError, "network_store"),
        ({"components": 0}, ValueError, "components"),
    ],
)
def test_bad_arguments_are_named(arguments, error, name):
    with pytest.raises(error, match=name):
        rel.BlackBox(**{"fn": margin} | arguments)
