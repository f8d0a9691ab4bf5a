import dataclasses
import functools
import json
import shutil
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrel as rel
from jaxrel.model.black_box.box import at_design
from jaxrel.model.limit_state import lower
from jaxrel.model.store.database import Database
from jaxrel.model.store.variables import Variables

MARGINS = 5.0 - np.arange(8)


def margin(x):
    return x["R"] - x["S"]


def never_run(*_):
    raise AssertionError("a stored run was repeated")


def diverges_at_3(x):
    return 1 // int(x["S"] - 3) * 0 + margin(x)


def execute(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(statement).fetchall()


@pytest.fixture
def format_1(store):
    """Runs of k R − S under the tags v1 (k = 1, 2) and v2 (k = 1); S = 3, 6 and 7 went wrong."""
    return shutil.copy(Path(__file__).with_name("format-1.sqlite"), store)


@pytest.mark.parametrize("vectorized", [False, True])
def test_only_new_points_are_run(evaluate, store, vectorized):
    box = rel.BlackBox(margin, vectorized, store=store, tag="v1")
    evaluate(box, active=np.arange(8) < 3)
    values, tally = evaluate(box)
    np.testing.assert_array_equal(values, MARGINS)
    assert (tally.calls, tally.reused) == (8, 3)
    assert [path.name for path in store.parent.iterdir()] == [store.name]


def test_each_run_is_committed_before_the_next_begins(evaluate, store):
    box = rel.BlackBox(lambda x: execute(store, "SELECT count(*) FROM runs")[0][0], store=store)
    np.testing.assert_array_equal(evaluate(box)[0], np.arange(8))


def test_the_run_that_stopped_an_analysis_is_saved_and_tried_again(evaluate, store):
    with pytest.raises(rel.ModelError):
        evaluate(rel.BlackBox(diverges_at_3, store=store))
    runs = rel.load_runs(store)
    np.testing.assert_array_equal(runs.y, [5, 4, 3, np.nan])
    assert runs.error[:3] == (None,) * 3 and runs.error[3].startswith("ZeroDivisionError")
    assert evaluate(rel.BlackBox(margin, store=store))[1].reused == 1  # Two are the evidence.
    np.testing.assert_array_equal(rel.load_runs(store).y, MARGINS)


@pytest.mark.parametrize(("on_nan", "reused"), [("error", 7), ("safe", 8)])
def test_a_stored_failure_is_reused_only_if_on_nan_classes_it(evaluate, store, on_nan, reused):
    licence = store.with_name("licence")
    box = rel.BlackBox(
        lambda x: (margin if licence.exists() else diverges_at_3)(x), store=store, tag="v1"
    )
    evaluate(box, on_nan="safe")
    licence.touch()
    assert evaluate(box, on_nan=on_nan)[1].reused == reused


def test_tag_and_params_are_part_of_a_runs_identity(evaluate, store):
    def reused(tag, params):
        box = rel.BlackBox(lambda x, p: margin(x), store=store, tag=tag)
        return evaluate(box, params=params)[1].reused

    assert reused("a", {"k": 1.0, "mesh": "fine"}) == 0
    assert reused("b", {"k": 1.0, "mesh": "fine"}) == 0
    assert reused("a", {"k": np.nextafter(1, 2), "mesh": "fine"}) == 0
    assert reused("a", {"k": 1.0, "mesh": "coarse"}) == 0
    assert reused("a", {"mesh": "fine", "k": jnp.array(1.0)}) == 8


@dataclasses.dataclass(frozen=True)
class Beam:
    k: float

    def margin(self, x):
        return self.k * margin(x)


@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda x: k * margin(x),
        lambda k: lambda x, d=jnp.array([k]): float(d[0]) * margin(x),  # noqa: B008
        lambda k: functools.partial(lambda x, d: d["k"] * margin(x), d={"k": k}),
        lambda k: Beam(k).margin,
    ],
    ids=["closure", "default", "partial", "method"],
)
def test_a_design_that_fn_holds_is_part_of_the_identity(evaluate, store, make):
    for k, reused in [(1.0, 0), (2.0, 0), (1.0, 8)]:
        values, tally = evaluate(rel.BlackBox(make(k), store=store, tag="v1"))
        np.testing.assert_array_equal(values, k * MARGINS)
        assert tally.reused == reused


def test_a_bound_float_keeps_runs_apart_though_they_agree(evaluate, store):
    def make(limit):
        return rel.BlackBox(lambda x: margin(x) - limit * (x["S"] == 1), store=store)

    evaluate(make(0.0))
    assert evaluate(make(9.0))[0][1] == -5


def test_a_marked_design_is_part_of_the_identity(evaluate, inputs, store):
    problem = rel.Problem(rel.BlackBox(margin, store=store, tag="v1"), inputs)
    boxes = [at_design(problem, {"h": jnp.array(h)}).g for h in (1.0, 2.0, 1.0)]
    assert [evaluate(box)[1].reused for box in boxes] == [0, 0, 8]


@pytest.mark.parametrize(("k", "reused"), [(2.0, 5), (3.0, 0)])
def test_format_1_is_reused_on_evidence(evaluate, format_1, k, reused):
    def solver(x, params):
        return {3: np.nan, 6: np.nan, 7: -np.inf}.get(x["S"], k * x["R"] - x["S"])

    box = rel.BlackBox(solver, store=format_1, tag="v1")
    values, tally = evaluate(box, params={"k": 2.0}, on_nan="safe")
    np.testing.assert_array_equal(
        values, 5 * k - np.array([0, 1, 2, -np.inf, 4, 5, -np.inf, np.inf])
    )
    assert (tally.reused, tally.nans) == (reused, 2)


def test_runs_without_a_fingerprint_are_found_by_their_floats(format_1, inputs):
    execute(format_1, "UPDATE cases SET design = params, params = 'null'")
    for k in (1.0, 2.0):
        box = rel.BlackBox(functools.partial(never_run, k=k), store=format_1, tag="v1")
        assert rel.load_runs(rel.Problem(box, inputs)).design[1][0] == 5 * k


def test_runs_without_a_fingerprint_are_not_found_once_a_recorded_number_differs(format_1, inputs):
    execute(format_1, """UPDATE cases SET settings = '{"bars":1.0}'""")

    def load(bars):
        box = rel.BlackBox(lambda x, p: bars * p["k"] * x["R"] - x["S"], store=format_1, tag="v1")
        return rel.load_runs(rel.Problem(box, inputs, {"k": 2.0}))

    assert len(load(1)) == 8
    with pytest.raises(ValueError, match="no runs for this fn"):
        load(2)


@pytest.mark.parametrize("was_logged", [False, True])
def test_a_copy_of_the_one_file_holds_every_finished_run(evaluate, store, tmp_path, was_logged):
    def solver(x):
        return len(rel.load_runs(shutil.copy(store, tmp_path / f"copy-{x['S']}")))

    if was_logged:
        evaluate(rel.BlackBox(margin, store=store), active=np.zeros(8, bool))
        assert execute(store, "PRAGMA journal_mode = WAL") == [("wal",)]
    np.testing.assert_array_equal(evaluate(rel.BlackBox(solver, store=store))[0], np.arange(8))


def test_once_a_run_is_costly_every_later_one_is_flushed(evaluate, store, monkeypatch):
    flushed, transaction = [], Database.transaction
    monkeypatch.setattr("jaxrel.model.black_box.batch.COSTLY_SECONDS", 0.5)
    monkeypatch.setattr("jaxrel.model.store.database.COSTLY_SECONDS", 0.5)

    def slow_at_3(x):
        time.sleep(0.5 * (x["S"] == 3))
        return margin(x)

    evaluate(rel.BlackBox(margin, store=store), active=np.zeros(8, bool))
    monkeypatch.setattr(
        Database, "transaction", lambda self, flush: flushed.append(flush) or transaction(self)
    )
    evaluate(rel.BlackBox(slow_at_3, store=store, tag="slow"))
    evaluate(rel.BlackBox(margin, store=store, tag="quick"))
    assert flushed == [False] * 3 + [True] * 13


def test_format_1_loads(format_1, inputs):
    runs = rel.load_runs(format_1, tag="v1", params={"k": 2})
    x, y = runs.design
    assert list(x) == ["S", "R"] and x["S"].tolist() == list(range(8))
    np.testing.assert_array_equal(y, [10, 9, 8, np.nan, 6, 5, np.nan, -np.inf])
    assert (runs.error[3], runs.error[6]) == ("ArithmeticError: no equilibrium", "returned NaN")
    problem = rel.Problem(rel.BlackBox(never_run, store=format_1, tag="v1"), inputs, {"k": 2.0})
    np.testing.assert_array_equal(rel.load_runs(problem).y, y)
    frame = rel.load_runs(format_1).to_dataframe()
    assert list(frame) == ["S", "R", "g", "error", "duration", "tag", "params"]
    assert frame.groupby("tag").size().to_dict() == {"v1": 16, "v2": 8}


def test_mixed_or_missing_cases_cannot_seed_an_analysis(format_1):
    with pytest.raises(ValueError, match="3 different tags or designs"):
        _ = rel.load_runs(format_1).design
    with pytest.raises(ValueError, match="its tags are 'v1', 'v2'"):
        rel.load_runs(format_1, tag="v3")


def test_a_system_keeps_every_component(evaluate, store):
    def solver(x):
        return [margin(x), x["S"]]

    evaluate(rel.BlackBox(solver, store=store, tag="v1"), system="series")
    box = rel.BlackBox(solver, store=store, tag="v1", components=2)
    values, tally = evaluate(box, system="parallel")
    assert tally.reused == 8
    np.testing.assert_array_equal(values, np.maximum(MARGINS, np.arange(8)))
    assert rel.load_runs(store).to_dataframe()["g[1]"].tolist() == list(range(8))


def spoil(kind, path):
    if kind == "newer":
        execute(path, "PRAGMA user_version = 3")
    elif kind == "other variables":
        execute(path, "UPDATE variables SET name = 'Q' WHERE name = 'S'")
    elif kind == "other database":
        path.unlink()
        execute(path, "CREATE TABLE runs (id)")
    elif kind == "truncated":
        path.write_bytes(path.read_bytes()[:6000])
    else:
        path.write_bytes({"text": b"S,R,g\n" * 50, "one byte": b"\n"}[kind])


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("newer", "format 3.*upgrade"),
        ("other variables", "inputs Q, R, but this problem has the inputs S, R"),
        ("other database", "not a jaxrel store"),
        ("text", "not a jaxrel store"),
        ("one byte", "not a jaxrel store"),
        ("truncated", "damaged"),
    ],
)
def test_a_wrong_file_is_refused_and_left_untouched(format_1, inputs, kind, words):
    spoil(kind, format_1)
    before = format_1.read_bytes()
    problem = rel.Problem(rel.BlackBox(never_run, store=format_1), inputs)
    for use in (lower, rel.load_runs):
        with pytest.raises(ValueError, match=words):
            use(problem)
    assert format_1.read_bytes() == before
    assert list(format_1.parent.iterdir()) == [format_1]


def test_a_missing_file_or_directory_is_named(store, inputs):
    with pytest.raises(FileNotFoundError, match="no store at"):
        rel.load_runs(store)
    with pytest.raises(FileNotFoundError, match="directory"):
        lower(rel.Problem(rel.BlackBox(margin, store=store / "runs.sqlite"), inputs))
    assert not store.exists()


def test_two_analyses_create_and_share_one_store(evaluate, store):
    evaluate(rel.BlackBox(margin))
    in_step = threading.Barrier(2, timeout=30)

    def analyse(_):
        in_step.wait()
        return evaluate(rel.BlackBox(lambda x: (in_step.wait(), margin(x))[1], store=store))[0]

    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(list(pool.map(analyse, range(2))), [MARGINS] * 2)
    np.testing.assert_array_equal(rel.load_runs(store).y, MARGINS)


@given(st.lists(st.floats(allow_nan=False), min_size=5, max_size=5))
def test_a_point_survives_as_text_whatever_the_order_of_its_names(row):
    variables = Variables((("é'b", (2, 2)), ("a", ())), named=True)
    text = variables.to_text(np.array(row))
    assert variables.from_plain(json.loads(text)).tolist() == row
    assert Variables(variables.shapes[::-1], True).to_text(np.roll(row, 1)) == text
