import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import pytest

from jaxrel.runtime.progress import shows_progress, update


class Counted(NamedTuple):
    n_calls: jax.Array


@functools.partial(jax.jit, static_argnames="progress")
def _loop(stop, progress):
    def step(calls):
        update(progress, calls + 1000, pf=0.25)
        return calls + 1000

    return Counted(jax.lax.while_loop(lambda calls: calls < stop, step, 0))


@shows_progress
def count_to(stop, *, progress=False):
    return _loop(jax.lax.stop_gradient(stop), progress)


def last_line(capsys):
    jax.effects_barrier()
    shown = capsys.readouterr().err
    assert shown.endswith("\n")
    return shown.split("\r")[-1]


def test_off_is_silent_and_holds_no_callback(capsys):
    count_to(3000)
    assert capsys.readouterr().err == ""
    assert "callback" not in jax.jit(count_to).lower(3000).as_text()


def test_a_second_run_shows_its_own_line_and_compiles_nothing(capsys):
    count_to(3000, progress=True)
    compiled = _loop._cache_size()
    count_to(2000, progress=True)
    line = last_line(capsys)
    assert line.startswith("count_to: 2,000 calls") and "pf 0.25" in line
    assert _loop._cache_size() == compiled


def test_a_jitted_batch_shows_its_total(capsys):
    jax.jit(jax.vmap(lambda stop: count_to(stop, progress=True)))(jnp.full(50, 2000))
    assert "100,000 calls" in last_line(capsys)


def test_grad_passes_through(capsys):
    assert jax.jit(jax.grad(lambda a: a * count_to(a, progress=True).n_calls))(1500.0) == 2000
    assert "2,000 calls" in last_line(capsys)


def test_an_error_ends_the_line(capsys):
    @shows_progress
    def broken(*, progress):
        update(progress, 7)
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        broken(progress=True)
    assert last_line(capsys).startswith("broken: 7 calls")


def test_progress_must_be_a_boolean():
    with pytest.raises(TypeError, match="progress must be True or False"):
        count_to(1, progress="yes")
