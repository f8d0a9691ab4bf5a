"""Steps know nothing of g, are kept on disk, and are released."""

import gc
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxrel as rel
from jaxrel.model.limit_state import lower
from jaxrel.runtime import compiling, disk_cache
from jaxrel.sampling.mixture_fit import truncated

STANDARD = [rel.Normal(mean=0.0, std=1.0)] * 2
METHODS = ["estimate", "sis", "subset", "cross_entropy", "multi_form"]
MAPS = Path("/proc/self/maps")


@pytest.mark.parametrize("method", METHODS)
def test_a_new_formula_compiles_only_functions_of_g(key, method, compilations):
    run, power = getattr(rel, method), 1 + 2 * METHODS.index(method)
    run(key, rel.Problem(lambda u: 4 - u[0] - 0.1 * u[1], STANDARD))
    with compilations() as compiled:
        run(key, rel.Problem(lambda u: 4 - 0.1 * jnp.tanh(u[1]) ** power - u[0], STANDARD))
    assert 0 < len(compiled) <= 4, compiled


def test_a_new_formula_does_not_compile_the_inputs_transform_again(key, monkeypatch):
    def operations_for_a_second_formula(marginal):
        monkeypatch.setattr(compiling, "_programs", compiling._Programs())
        rel.monte_carlo(key, rel.Problem(lambda x: x[0] - x[1], [marginal] * 2), n=100)
        before = set(compiling._programs._held)
        rel.monte_carlo(key, rel.Problem(lambda x: x[0] - x[1] ** 3, [marginal] * 2), n=100)
        return sum(
            held.size for name, held in compiling._programs._held.items() if name not in before
        )

    plain, costly = rel.Normal(mean=0.0, std=1.0), rel.Gumbel(mean=0.0, std=1.0)
    assert operations_for_a_second_formula(costly) == operations_for_a_second_formula(plain) > 0


@pytest.mark.skipif(not MAPS.exists(), reason="counts Linux's memory maps")
@pytest.mark.parametrize("transform", [lambda f: f, jax.vmap], ids=["eager", "vmap"])
def test_old_programs_are_released(key, monkeypatch, transform):
    monkeypatch.setattr(compiling, "_programs", compiling._Programs())
    monkeypatch.setattr(compiling, "MOST_OPERATIONS", 160)
    gc.freeze()  # Or each collection below would scan all that earlier tests left.
    step, counts = compiling.compiled(lambda x, power: jnp.cumsum(x**power)), []
    for power in range(2, 62):
        transform(lambda x, power=power: step(x, power))(np.ones((2, 3)))
        if power in (21, 41, 61):
            gc.collect()
            counts.append(MAPS.read_bytes().count(b"\n"))
    gc.unfreeze()
    held = len(compiling._programs._held)
    assert held < 60 and counts[2] - counts[1] < 30, (held, counts)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache, with JAX's own out of the way."""
    monkeypatch.setenv("JAXREL_CACHE", str(tmp_path / "cache"))
    shared = jax.config.jax_compilation_cache_dir
    use_jax_cache(None)
    yield tmp_path / "cache" / "programs"
    use_jax_cache(shared)


def use_jax_cache(path):
    jax.config.update("jax_compilation_cache_dir", path)
    compilation_cache.reset_cache()


@pytest.fixture
def afresh(monkeypatch, compilations):
    """Run a step as a new process would, check its value, and say whether it was compiled."""

    def run(n=4):
        monkeypatch.setattr(compiling, "_programs", compiling._Programs())
        with compilations() as compiled:
            np.testing.assert_allclose(truncated(np.zeros(n), 1), 0)
        return bool(compiled)

    return run


def test_a_program_is_filed_for_its_user_alone_and_found_again(folder, afresh):
    settings = dict(jax.config.values)
    assert [afresh(), afresh(), afresh(5)] == [True, False, True]
    assert [path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())] == [0, 0, 0]
    assert jax.config.values == settings


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:-99] + bytes([b[-99] ^ 1]) + b[-98:]],
)
def test_a_damaged_program_is_compiled_and_filed_again(folder, afresh, damage):
    afresh()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [afresh(), afresh()] == [True, False]


@pytest.mark.parametrize("trouble", ["off", "a file", "shared", "full"])
def test_a_cache_that_cannot_be_used_costs_only_time(folder, afresh, monkeypatch, trouble):
    def no_space(*_):
        raise OSError(28, "No space left on device")

    if trouble == "off":
        monkeypatch.setenv("JAXREL_CACHE", "off")
    elif trouble == "a file":
        folder.parent.touch()
    elif trouble == "shared":
        folder.mkdir(parents=True)
        folder.chmod(0o777)
    else:
        monkeypatch.setattr(Path, "write_bytes", no_space)
    assert [afresh(), afresh()] == [True, True]
    assert not folder.is_dir() or not list(folder.iterdir())


def test_the_longest_unused_programs_go_when_the_cache_is_full(folder, afresh, monkeypatch):
    afresh(4), afresh(5)
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    afresh(4)
    sizes = [path.stat().st_size for path in folder.iterdir()]
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 1.25 * sum(sizes))
    monkeypatch.setattr(disk_cache, "_PRUNE_AFTER", 0)
    afresh(6)
    assert [afresh(4), afresh(6), afresh(5)] == [False, False, True]


def test_a_program_from_jaxs_own_cache_is_not_filed_without_its_code(folder, afresh, tmp_path):
    use_jax_cache(str(tmp_path / "jax"))
    afresh()
    shutil.rmtree(folder)
    assert afresh() and not list(folder.iterdir())


def test_the_result_of_a_program_from_the_disk_has_the_type_of_any_other(folder, afresh):
    assert [afresh(), afresh()] == [True, False]
    assert jax.typeof(truncated(np.zeros(4), 1)) == jax.typeof(jnp.zeros(4))


def test_nothing_of_the_users_is_filed(folder):
    class Shifted(rel.parts.ConditionalSampling):
        pass

    limit_state = lower(rel.Problem(lambda u: u[0], STANDARD))
    for theirs in (Shifted(), limit_state, test_nothing_of_the_users_is_filed):
        assert disk_cache.name_for(jax.tree.flatten(theirs)) is None
    assert disk_cache.name_for(jax.tree.flatten(rel.parts.ConditionalSampling()))


PROGRAM = """
import jax, jaxrel as rel
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **facts: "backend_compile" in event and compiled.append(facts["fun_name"])
)
inputs = [rel.LogNormal(mean=1.0, cov=0.1)] * 2
result = rel.sis(jax.random.key(0), rel.Problem(lambda x: 2.5 - x.sum(), inputs), n=500)
print(float(result.pf), len(compiled))
"""


def test_a_new_process_compiles_only_g_and_gets_the_same_answer(folder):
    command = [sys.executable, "-c", PROGRAM]
    first, second = (subprocess.check_output(command).split() for _ in range(2))
    assert first[0] == second[0]
    assert int(second[1]) <= 5 < 20 < int(first[1])


@pytest.mark.parametrize("black_box", [False, True])
def test_a_rehearsal_runs_nothing_and_changes_nothing(key, folder, monkeypatch, black_box):
    runs, threads, compile_and_file = [], set(), disk_cache.compile_and_file

    def watched(*arguments):
        threads.add(threading.current_thread())
        return compile_and_file(*arguments)

    box = rel.BlackBox(lambda u: runs.append(len(u)) or 1 - u[:, 0], vectorized=True)
    problem = rel.Problem(box if black_box else lambda u: 1 - u[0], STANDARD)
    monkeypatch.setenv("NPROC", "2")
    monkeypatch.setattr(disk_cache, "compile_and_file", watched)
    monkeypatch.setattr(compiling, "_programs", compiling._Programs())
    first = rel.monte_carlo(key, problem, n=100)
    assert len(threads) > 1 and sum(thread.is_alive() for thread in threads) == 1
    assert sum(runs) == 100 * black_box and first.n_calls == 100
    assert first.pf == rel.monte_carlo(key, problem, n=100).pf
