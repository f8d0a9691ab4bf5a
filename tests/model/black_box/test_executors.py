import importlib
import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import jaxrel as rel
from jaxrel.model.limit_state import lower

MARGINS = 5.0 - np.arange(8)


@pytest.fixture
def solvers(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent)
    return importlib.import_module("solvers")


def processes(method):
    return ProcessPoolExecutor(2, mp_context=multiprocessing.get_context(method))


@pytest.mark.parametrize("vectorized", [False, True])
def test_every_thread_works_at_once(evaluate, inputs, solvers, vectorized):
    together = threading.Barrier(4, timeout=30)
    with ThreadPoolExecutor(4) as pool:
        box = rel.BlackBox(lambda x: (together.wait(), solvers.margin(x))[1], vectorized, pool)
        np.testing.assert_array_equal(evaluate(box)[0], MARGINS)
        assert lower(rel.Problem(box, inputs)).model.workers == 4


def test_runs_in_flight_at_an_error_are_saved_and_no_more_start(evaluate, solvers, store):
    def fails_first(x):
        if x["S"] == 3:
            raise ArithmeticError
        while len(rel.load_runs(store)) == 0:
            pass
        return solvers.margin(x)

    with ThreadPoolExecutor(4) as pool, pytest.raises(rel.ModelError, match="S = 3"):
        evaluate(rel.BlackBox(fails_first, executor=pool, store=store))
    runs = rel.load_runs(store)
    assert sorted(runs.x["S"]) == [0, 1, 2, 3] and np.isnan(runs.y).sum() == 1


def test_processes(evaluate, solvers, store, tmp_path):
    with processes("spawn") as pool:
        with pytest.raises(rel.ModelError, match="S = 3") as caught:
            evaluate(rel.BlackBox(solvers.diverges_at_3, executor=pool))
        cause = caught.value.__cause__
        assert isinstance(cause, solvers.Diverged) and cause.step == 12
        assert "in diverges_at_3" in cause.__notes__[0]

        with pytest.raises(rel.ModelError, match="top level of a module"):
            evaluate(rel.BlackBox(lambda x: 1.0, executor=pool), on_nan="fail")

        np.testing.assert_array_equal(
            evaluate(rel.BlackBox(solvers.margin, executor=pool))[0], MARGINS
        )

        box = rel.BlackBox(solvers.hangs_at_3, executor=pool, timeout=2)
        assert evaluate(box, params=str(tmp_path / "pid"), on_nan="fail")[0][3] == -np.inf
        assert not os.path.exists(f"/proc/{int((tmp_path / 'pid').read_text())}")

        box = rel.BlackBox(solvers.dies_at_3, executor=pool, store=store)
        with pytest.raises(rel.ModelError, match="BrokenProcessPool"):
            evaluate(box, params=str(tmp_path / "died"), on_nan="fail")
    runs = rel.load_runs(store)
    assert len(runs) >= 2 and set(runs.error) == {None}


@pytest.mark.filterwarnings("ignore:.*fork")
def test_jax_in_a_forked_worker_is_an_error_and_not_a_hang(evaluate, solvers):
    with processes("fork") as pool:
        values, _ = evaluate(rel.BlackBox(solvers.margin, executor=pool))
        np.testing.assert_array_equal(values, MARGINS)
        with pytest.raises(rel.ModelError, match="spawn"):
            evaluate(rel.BlackBox(solvers.uses_jax, executor=pool), on_nan="fail")


def local_cluster(workers, directory):
    return pytest.importorskip("distributed").LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=directory / "dask",
    )


def test_a_dask_client_with_no_worker_is_reported(evaluate, solvers, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxrel.model.black_box.executors._PATIENCE_SECONDS", 0.2)
    with local_cluster(0, tmp_path) as cluster:
        with cluster.get_client() as client, pytest.raises(rel.ModelError, match="no worker"):
            evaluate(rel.BlackBox(solvers.margin, executor=client), on_nan="fail")

        # By its address alone, a cluster may be waiting in a queue.
        said = []
        monkeypatch.setattr(
            "jaxrel.model.black_box.executors.warn",
            lambda message, _: (said.append(message), cluster.scale(1)),
        )
        with type(client)(cluster.scheduler_address) as remote:
            values, _ = evaluate(rel.BlackBox(solvers.margin, executor=remote))
    np.testing.assert_array_equal(values, MARGINS)
    assert "no worker" in said[0]


def test_a_dask_worker_killed_in_mid_run_loses_nothing(evaluate, inputs, solvers, store, tmp_path):
    cluster = local_cluster(2, tmp_path)
    with cluster, cluster.get_client() as client:
        with pytest.raises(rel.ModelError, match="S = 3") as caught:
            evaluate(rel.BlackBox(solvers.diverges_at_3, executor=client))
        assert isinstance(caught.value.__cause__, solvers.Diverged)

        box = rel.BlackBox(solvers.dies_at_3, executor=client, store=store)
        assert lower(rel.Problem(box, inputs)).model.workers == 2
        values, tally = evaluate(box, params=str(tmp_path / "died"))
    assert (tmp_path / "died").exists()
    np.testing.assert_array_equal(values, MARGINS)
    assert tally.calls == len(rel.load_runs(store)) == 8
