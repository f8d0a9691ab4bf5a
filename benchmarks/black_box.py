"""Black boxes: the gain from workers, the cost of the store, and recovery from SIGKILL."""

import contextlib
import itertools
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np

import jaxrel as rel
from benchmarks import harness
from jaxrel.model.limit_state import LimitState, lower
from jaxrel.result import Tally

PROBLEM = "roof-truss"
TARGET_COV = 0.02

KILLED_MODEL = f"""
import os, time
import jaxrel as rel

entry = rel.catalog.get("{PROBLEM}").problem

def solver(x):
    with open("started", "a") as log:
        log.write(".")
    if os.path.getsize("started") >= float(os.environ["KILL_AT"]):
        open("waiting", "w").close()
        time.sleep(60)
    time.sleep(0.02)
    return float(entry.g(x))

problem = rel.Problem(rel.BlackBox(solver, tag="1"), entry.inputs)
"""


def worker_rows(seconds: float, counts: tuple[int, ...]) -> Iterator[list]:
    """Meta-IS on a model that sleeps, each time with nothing compiled beforehand."""
    problem, compiling = rel.catalog.get(PROBLEM).problem, []

    def record(event: str, duration: float, **_: object) -> None:
        if event.endswith(("jaxpr_to_mlir_module_duration", "backend_compile_duration")):
            compiling.append(duration)

    def solver(x: dict) -> float:
        time.sleep(seconds)
        return float(problem.g(x))

    jax.monitoring.register_event_duration_secs_listener(record)
    for workers in counts:
        if len(counts) > 1:
            jax.clear_caches()
        compiling.clear()
        with ThreadPoolExecutor(workers) as pool:
            boxed = rel.Problem(rel.BlackBox(solver, executor=pool), problem.inputs)
            start = time.perf_counter()
            result = rel.meta_is(jax.random.key(0), boxed, target_cov=TARGET_COV)
            elapsed = time.perf_counter() - start
        yield [workers, int(result.n_calls), result.pf, elapsed, elapsed - sum(compiling)]


def store_rows(directory: Path, filled: int, runs: int) -> Iterator[list]:
    """Milliseconds a run for a model of ten inputs that costs nothing."""
    inputs = {f"x{i}": rel.Normal(mean=0.0, std=1.0) for i in range(10)}
    evaluate, path = jax.jit(LimitState.evaluate), directory / "runs.sqlite"

    def milliseconds(box: rel.BlackBox, batch: int, seed: int, runs: int = runs) -> float:
        limit_state, tally = lower(rel.Problem(box, inputs)), Tally.empty(10)
        batches = np.random.default_rng(seed).normal(size=(runs // batch, batch, 10))
        jax.block_until_ready(evaluate(limit_state, batches[0], tally, np.zeros(batch, bool)))
        start = time.perf_counter()
        for u in batches:
            jax.block_until_ready(evaluate(limit_state, u, tally, np.ones(batch, bool)))
        limit_state.model.release()
        return 1e3 * (time.perf_counter() - start) / runs

    def first(x: dict) -> float:
        return x["x0"]

    seeds = itertools.count()
    for size in (0, filled):
        if size:
            milliseconds(
                rel.BlackBox(first, vectorized=True, store=path, tag="1"), size, next(seeds), size
            )
        for batch in (1, 8, 200):
            seed, stored = next(seeds), rel.BlackBox(first, store=path, tag="1")
            bare = milliseconds(rel.BlackBox(first), batch, seed)
            saving, reusing = (milliseconds(stored, batch, seed) for _ in range(2))
            yield [size, batch, bare, saving - bare, reusing]


def kill_rows(directory: Path, shares: tuple[float, ...], method: str) -> Iterator[list]:
    """Kill the command and its two workers at each share of the runs, and start it again."""
    (directory / "model.py").write_text(KILLED_MODEL)
    started, waiting = directory / "started", directory / "waiting"

    def run(store: str, kill_at: float) -> dict | None:
        options = ["--method", method, "--workers", "2", "--store", store, "--json"]
        waiting.unlink(missing_ok=True)
        with subprocess.Popen(
            [sys.executable, "-m", "jaxrel", "run", "model.py", *options],
            cwd=directory,
            env=os.environ | {"KILL_AT": str(kill_at)},
            start_new_session=True,
            stdout=subprocess.PIPE,
        ) as process:
            while not waiting.exists():
                with contextlib.suppress(subprocess.TimeoutExpired):
                    return json.loads(process.communicate(timeout=0.01)[0])
            os.killpg(process.pid, signal.SIGKILL)
        return None

    unbroken = run("unbroken.sqlite", np.inf)
    assert unbroken is not None
    needed = unbroken["n_calls"]
    yield ["unbroken", needed, needed, repr(unbroken["pf"])]
    started.unlink()
    for share in shares:
        assert run("killed.sqlite", max(1, round(share * needed))) is None
        yield [
            "killed",
            started.stat().st_size,
            len(rel.load_runs(directory / "killed.sqlite")),
            "",
        ]
    resumed = run("killed.sqlite", np.inf)
    assert resumed is not None
    total = started.stat().st_size
    yield ["resumed", total, len(rel.load_runs(directory / "killed.sqlite")), repr(resumed["pf"])]
    assert resumed["pf"] == unbroken["pf"] and total <= needed + 2 * len(shares)


def main() -> None:
    """Print the tables."""
    parts = ("workers", "store", "kill")
    parser = harness.parser(__doc__)
    parser.add_argument("--only", choices=parts)
    arguments = parser.parse_args()
    quick, chosen = arguments.quick, [arguments.only] if arguments.only else parts
    harness.print_environment()
    if "workers" in chosen:
        header = ["workers", "runs", "pf", "seconds", "seconds less compilation"]
        harness.print_table(header, worker_rows(0.01, (8,)) if quick else worker_rows(1.0, (1, 8)))
    with tempfile.TemporaryDirectory() as name:
        if "store" in chosen:
            header = ["runs in the store", "batch", "no store", "added by saving", "reusing"]
            sizes = (1000, 200) if quick else (100_000, 400)
            harness.print_table(header, store_rows(Path(name), *sizes))
        if "kill" in chosen:
            plan = ((0.5,), "form") if quick else ((0.05, 0.25, 0.45, 0.7, 0.95), "meta_is")
            header = ["start", "runs begun so far", "runs stored", "pf"]
            harness.print_table(header, kill_rows(Path(name), *plan))


if __name__ == "__main__":
    main()
