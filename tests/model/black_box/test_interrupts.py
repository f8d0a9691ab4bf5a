import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.model.limit_state import lower
from jaxrel.result import Tally

pytestmark = pytest.mark.usefixtures("ctrl_c")


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)  # Unlike os.kill, it has arrived when it returns.


@jax.jit
def _long_loop(limit_state, key):
    """Big enough for XLA to call the host from its own threads, while the main one waits."""

    def step(state):
        i, tally = state
        u = jax.random.normal(jax.random.fold_in(key, i), (50_000, 2))
        return i + 1, limit_state.evaluate(u, tally, jnp.arange(len(u)) < 4)[1]

    def running(state):
        return (state[0] < 50) & ~state[1].halted

    return jax.lax.while_loop(running, step, (0, Tally.empty(2)))[1]


def analyse(box, inputs, key):
    limit_state = lower(rel.Problem(box, inputs, on_nan="fail"))
    limit_state.raise_if_halted(_long_loop(limit_state, key))


def test_ctrl_c_stops_a_compiled_loop_and_the_next_analysis_resumes(inputs, store, key):
    started = []

    def solver(x):
        started.append(x)
        if len(started) == 10:
            press_ctrl_c()
        return 1.0

    box = rel.BlackBox(solver, store=store)
    with pytest.raises(KeyboardInterrupt):
        analyse(box, inputs, key)
    assert len(started) == 10 and len(rel.load_runs(store)) in (9, 10)
    analyse(box, inputs, key)
    assert len(rel.load_runs(store)) == 200 and len(started) <= 203  # Two are compared.


def test_ctrl_c_does_not_wait_for_runs_in_flight_but_saves_them(evaluate, store):
    in_flight, released = threading.Barrier(4, press_ctrl_c, timeout=30), threading.Event()

    def solver(x):
        in_flight.wait()
        assert released.wait(30)
        if x["S"] == 0:
            raise OSError("the solver got the signal too")
        return 1.0

    before = set(threading.enumerate())
    with ThreadPoolExecutor(4) as pool:
        with pytest.raises(KeyboardInterrupt):
            evaluate(rel.BlackBox(solver, executor=pool, store=store), on_nan="fail")
        assert len(rel.load_runs(store)) == 0
        released.set()
    for thread in set(threading.enumerate()) - before:
        if not thread.daemon:
            thread.join(30)
    assert sorted(rel.load_runs(store).x["S"]) == [1, 2, 3]


def test_ctrl_c_is_not_swallowed_under_the_callers_jit(inputs):
    problem = rel.Problem(rel.BlackBox(lambda x: press_ctrl_c() or 1.0), inputs, on_nan="safe")
    with pytest.raises(KeyboardInterrupt):
        jax.jit(lambda u: lower(problem).evaluate(u, Tally.empty(2)))(np.zeros((8, 2)))
        time.sleep(30)
