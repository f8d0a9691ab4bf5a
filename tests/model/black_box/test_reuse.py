"""Stored runs are reused on the word of a tag, or once repeated runs have agreed with them."""

import csv
import ctypes
import functools
import logging
import os
import subprocess
import sys
import threading
import types

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import jaxrel as rel
from jaxrel.model.store.identity import definition_of

MARGINS = 5.0 - np.arange(8)
SCALE = 1.0


def margin(x):
    return x["R"] - x["S"]


def through_a_dict(k, config={}):  # noqa: B006
    def fn(x):
        config["k"] = k
        return config["k"] * margin(x)

    return fn


def through_a_global(k):
    globals()["SCALE"] = k
    return lambda x: sum(SCALE * margin(x) for _ in "1")


def through_a_class(factor):
    class Beam:
        _k = factor

        @property
        def k(self):
            return self._k

        def __call__(self, x):
            return self.k * margin(x)

    return Beam()


def through_jit(k):
    array = np.array([k])
    scale = jax.jit(lambda value: array[0] * value)
    return lambda x: scale(margin(x))


def holding(value, read):
    return lambda x: read(value) * margin(x)


ROUTES = {
    "dict that fn writes": through_a_dict,
    "global": through_a_global,
    "class": through_a_class,
    "jit": through_jit,
    "list": lambda k: holding([k], sum),
    "text": lambda k: holding(str(k), float),
    "integer": lambda k: holding(int(k), float),
    "boolean": lambda k: holding(k > 1, lambda big: 1 + big),
    "set": lambda k: holding({str(k), "0"}, lambda names: sum(map(float, names))),
    "frame": lambda k: holding(pd.DataFrame({"k": [k]}), lambda frame: frame["k"][0]),
    "large array": lambda k: holding(np.full(5000, k), np.mean),
    "object": lambda k: holding(types.SimpleNamespace(_k=k), lambda beam: beam._k),
    "cache": lambda k: holding(functools.cache(lambda: k), lambda read: read()),
    "named partial": lambda k: holding(
        functools.update_wrapper(functools.partial(int, str(int(k))), int), lambda read: read()
    ),
    "ufunc": lambda k: holding(np.frompyfunc(lambda _: k, 1, 1), lambda read: read(0)),
    "pointer": lambda k: holding(ctypes.pointer(ctypes.c_double(k)), lambda to: to[0]),
    "code": lambda k: eval(f"lambda x: {k} * (x['R'] - x['S'])", {}),
}


UNSEEN = ("ufunc", "pointer")


@pytest.mark.filterwarnings("ignore:fn now gives")
@pytest.mark.parametrize(
    ("route", "tag"),
    [(route, tag) for route in ROUTES for tag in ("", "v1") if not (tag and route in UNSEEN)],
)
def test_each_design_gets_its_own_runs(evaluate, inputs, store, route, tag):
    for k, most_runs in [(1.0, 8), (2.0, 8), (1.0, 0 if tag else 2)]:
        box = rel.BlackBox(ROUTES[route](k), store=store, tag=tag)
        values, tally = evaluate(box)
        np.testing.assert_array_equal(values, k * MARGINS)
        assert tally.calls == 8 and tally.calls - tally.reused <= most_runs
        x, y = rel.load_runs(rel.Problem(box, inputs)).design
        assert sorted(y) == sorted(k * MARGINS)
        np.testing.assert_array_equal(y, k * margin(x))
    with pytest.raises(ValueError, match="different tags or designs"):
        _ = rel.load_runs(store).design


def test_a_design_that_was_never_analysed_has_no_runs(evaluate, inputs, store):
    evaluate(rel.BlackBox(holding("1", float), store=store))
    with pytest.raises(ValueError, match="no runs for this fn"):
        rel.load_runs(rel.Problem(rel.BlackBox(holding("2", float), store=store), inputs))


def test_a_function_among_the_params_is_seen(evaluate, store, monkeypatch):
    box = rel.BlackBox(lambda x, p: p(x), store=store, tag="v1")
    evaluate(box, params=margin)
    monkeypatch.setattr(margin, "__code__", (lambda x: 2 * (x["R"] - x["S"])).__code__)
    np.testing.assert_array_equal(evaluate(box, params=margin)[0], 2 * MARGINS)


def test_under_a_tag_a_counter_and_a_log_cost_no_run(evaluate, store, tmp_path):
    seconds, log, counts, lock = 0.0, [], {"runs": 0}, threading.Lock()

    def counted(x):
        nonlocal seconds
        with lock:
            seconds += 0.5
            counts["runs"] += 1
        log.append(x)
        logging.getLogger("solver").debug("ran")
        print(x, file=file)
        table.writerow(x.values())
        return margin(x)

    box = rel.BlackBox(counted, store=store, tag="v1")
    with open(tmp_path / "log", "w") as file:
        table = csv.writer(file)
        evaluate(box, active=np.arange(8) < 6)
        assert [evaluate(box)[1].reused for _ in range(2)] == [6, 8] and len(log) == 8
        counted({"R": 0.0, "S": 0.0})
        assert evaluate(box)[1].reused == 8


def test_a_harmless_edit_costs_a_few_runs_within_the_budget(key, inputs, store):
    runs = []

    def analyse(fn):
        problem = rel.Problem(rel.BlackBox(fn, store=store, tag="v1"), inputs)
        return rel.monte_carlo(key, problem, n=1000, max_calls=1000)

    first = analyse(lambda x: 1 + margin(x))
    edited, again = (analyse(lambda x: (runs.append(x), 1 + margin(x))[1]) for _ in range(2))
    assert first.pf == edited.pf == again.pf
    assert edited.n_calls == len(runs) == 1000 - edited.n_reused <= 6 and again.n_calls == 0
    assert len(rel.load_runs(store).design[1]) == 1000


ALIKE = {
    "clipped": lambda x, k: min(2 + k * x["R"], 0.3),
    "zero when safe": lambda x, k: min(2 + k * x["R"], 0.0),
    "pass or fail": lambda x, k: np.sign(2 + k * x["R"]),
    "failure as a flag": lambda x, k: -1.0 if 2 + k * x["R"] < 0 else 9 + x["S"],
    "failure as NaN": lambda x, k: np.nan if 2 + k * x["R"] < 0 else 9 + x["S"],
    "one mode of two": lambda x, k: min(1 + x["S"], 2 + k * x["R"]),
}


@pytest.mark.parametrize("shape", ALIKE)
def test_designs_that_agree_at_most_points_are_told_apart(key, inputs, store, shape):
    def pf(k, store):
        box = rel.BlackBox(lambda x: ALIKE[shape](x, float(k)), store=store)
        return rel.monte_carlo(key, rel.Problem(box, inputs, on_nan="fail"), n=1000).pf

    for k in ("1.0", "1.3", "0.9"):
        assert pf(k, store) == pf(k, None)


@pytest.mark.parametrize("weak", range(6))
def test_a_mode_that_governs_only_near_failure_is_seen_among_many_inputs(key, store, weak):
    inputs = [rel.Normal(mean=0.0, std=1.0)] * 8

    def pf(limit, store):
        def fn(x):
            return np.minimum(2.5 - x[:, 7], 50 * (limit[0] - (-1) ** weak * x[:, weak]))

        box = rel.BlackBox(fn, vectorized=True, store=store)
        return rel.monte_carlo(key, rel.Problem(box, inputs), n=1000).pf

    assert pf([6.0], store) < pf([2.3], store) == pf([2.3], None)


def test_a_noisy_solver_resumes_under_a_tag_and_never_lends_its_runs(evaluate, store):
    def make(k, tag):
        rng = np.random.default_rng()
        return rel.BlackBox(
            lambda x: float(k) * margin(x) + 1e-3 * rng.random(), store=store, tag=tag
        )

    assert [evaluate(make(k, "v1"))[1].reused for k in ("1", "1", "1.001")] == [0, 8, 0]
    evaluate(make("1", ""))
    with pytest.warns(UserWarning, match="noisy needs a tag="):
        assert evaluate(make("1", ""))[1].reused == 0


@pytest.fixture
def deck(tmp_path):
    """A solver's file, which jaxrel cannot see."""
    return tmp_path / "deck.inp"


EDITS = {
    "everywhere": lambda x, k: k - x["S"],
    "in the tail": lambda x, k: np.minimum(3 - x["S"], 8 * (k - x["S"])),
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize(
    "method", [lambda _, problem: rel.form(problem), rel.meta_is], ids=["form", "meta_is"]
)
def test_an_edited_deck_is_found_out_and_an_unedited_one_costs_few_runs(
    key, inputs, store, deck, method, edit
):
    runs = []

    def analyse(capacity):
        def solver(x):
            runs.append(x)
            return EDITS[edit](x, float(deck.read_text()))

        deck.write_text(str(capacity))
        runs.clear()
        result = method(key, rel.Problem(rel.BlackBox(solver, store=store), inputs))
        assert result.n_calls == len(runs)
        return result

    first = analyse(3.0)
    with pytest.warns(UserWarning, match="kept but not reused"):
        edited = analyse(2.0)
    assert edited.pf == pytest.approx(norm.cdf(-2), rel=4 * np.nan_to_num(edited.cov, nan=1e-4))
    assert analyse(2.0).pf == pytest.approx(edited.pf) and analyse(2.0).n_calls in (2, 3)
    with pytest.warns(UserWarning, match="kept but not reused"):
        restored = analyse(3.0)
    assert restored.pf == first.pf and restored.n_reused > first.n_calls / 2


def test_a_tag_is_taken_at_its_word(evaluate, inputs, store, deck):
    box = rel.BlackBox(lambda x: float(deck.read_text()) - x["S"], store=store, tag="v1")
    deck.write_text("5")
    evaluate(box)
    deck.unlink()
    assert evaluate(box)[1].reused == len(rel.load_runs(rel.Problem(box, inputs))) == 8


def test_load_runs_compares_too(evaluate, inputs, store, deck):
    box = rel.BlackBox(lambda x: float(deck.read_text()) - x["S"], store=store)
    deck.write_text("5")
    evaluate(box)
    assert len(rel.load_runs(rel.Problem(box, inputs))) == 8
    deck.write_text("6")
    with pytest.raises(ValueError, match="no runs for this fn"):
        rel.load_runs(rel.Problem(box, inputs))


def test_failures_are_tried_again_once_one_of_them_is_mended(evaluate, store, deck):
    box = rel.BlackBox(
        lambda x: np.nan if x["S"] > 4 and not deck.exists() else margin(x), store=store
    )
    assert [evaluate(box, on_nan="safe")[1].reused for _ in range(2)] == [0, 6]
    deck.touch()
    np.testing.assert_array_equal(evaluate(box, on_nan="safe")[0], MARGINS)


def test_a_difference_that_shows_only_late_in_a_search_is_seen(inputs, store):
    runs = []

    def analyse(limit):
        def fn(x):
            runs.append(x)
            return min(3 - x["S"], 8 * (float(limit) - x["S"]))

        return rel.form(rel.Problem(rel.BlackBox(fn, store=store), inputs))

    first, second = analyse("4"), analyse("2")
    assert [first.pf, second.pf] == pytest.approx(norm.cdf([-3, -2]), rel=1e-3)
    assert first.n_calls + second.n_calls == len(runs)


@pytest.mark.filterwarnings("ignore:fn now gives")
def test_an_edit_between_two_calls_of_a_compiled_analysis_is_seen(key, inputs, store, deck):
    box = rel.BlackBox(lambda x: float(deck.read_text()) - x[:, 0], True, store=store)
    problem = rel.Problem(box, [*inputs.values()])
    analyse = jax.jit(lambda: rel.monte_carlo(key, problem, n=1000))
    for capacity, calls in [(1.0, 1000), (0.0, 1000), (0.0, 2)]:
        deck.write_text(str(capacity))
        result = analyse()
        assert abs(result.pf / norm.cdf(-capacity) - 1) < 4 * result.cov
        assert result.n_calls == calls


def test_a_setting_in_a_module_of_the_users_is_seen(tmp_path):
    config = types.ModuleType("config")
    config.__file__, config.AREA = str(tmp_path / "config.py"), 400
    solver = eval("lambda x: x / config.AREA", {"config": config})
    before = definition_of(solver, []).digests
    config.AREA = 330
    assert definition_of(solver, []).changed(before) == {"config.AREA"}


def test_a_definition_is_the_same_in_every_process():
    program = """
import dataclasses, enum, functools, logging, pathlib, re, threading, typing
import jax, numpy as np, pandas, scipy.sparse, scipy.special, scipy.stats
from scipy.optimize import brentq
import jaxrel as rel
from jaxrel.model.store.identity import definition_of
class Grade(enum.Enum):
    S355 = 1
class Node(typing.NamedTuple):
    at: float
@dataclasses.dataclass
class Beam:
    parts: list = dataclasses.field(default_factory=list)
    def solve(self, x):
        return brentq(np.sin, 3, 4), jax.numpy.sin(x), x in {"a", "b", "c"}
held = [Grade.S355, Node(1.0), Beam().solve, {"web", "flange", "weld"}, pathlib.Path("mesh"),
    pandas.DataFrame({"a": [1.0], "b": ["x"]}), scipy.sparse.eye(3).tocsr(), re.compile("a"),
    logging.getLogger("a"), threading.Event(), np.random.default_rng(0), jax.numpy.ones(2),
    scipy.stats.norm(1.0), scipy.special.ndtr, np.sin, len,
    jax.jit(jax.vmap(lambda x: x)), functools.partial(max, 1), rel.Normal(mean=0.0, std=1.0)]
print(definition_of(lambda: held, []))
"""
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", "\n" * seed + program],
            env=os.environ | {"PYTHONHASHSEED": str(seed)},
        )
        for seed in (1, 2)
    )
    assert first == second and b"'held.self.parts'" in first
