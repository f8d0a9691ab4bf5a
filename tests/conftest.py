import contextlib
import gc
import os
import signal
import time
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from jaxrel.runtime import disk_cache

jax.config.update("jax_enable_x64", True)

# The tests compile much and run little. The notebooks and benchmarks run optimised programs.
QUICK_COMPILATION = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
]
if jax.__version_info__ < (0, 11):
    QUICK_COMPILATION += ["--xla_cpu_use_fusion_emitters=false"]
os.environ.setdefault("XLA_FLAGS", " ".join(QUICK_COMPILATION))
# These few run thousands of times, and several times faster if optimised.
MUCH_RUN = {"prediction", "_predict", "_count", "maximise", "fit_mixture"}
# Tracing makes millions of lasting objects, which the collector would keep scanning.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
# The threads of BLAS and of XLA would only fight the other workers'.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("NPROC", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    # Compiling is most of the suite's time, so its processes share what they compile.
    if hasattr(config, "cache"):
        os.environ.setdefault("JAXREL_CACHE", str(config.cache.mkdir("jaxrel")))
    if jax.config.jax_compilation_cache_dir is None and hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


@pytest.fixture(autouse=True, scope="session")
def optimise_what_runs_much():
    compile_and_file = disk_cache.compile_and_file

    def with_more_effort(lowered, options, *rest):
        name = lowered.compiler_ir().operation.attributes["sym_name"].value
        if name.removeprefix("jit_") in MUCH_RUN:
            options = options | {"xla_backend_optimization_level": 1}
        return compile_and_file(lowered, options, *rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(disk_cache, "compile_and_file", with_more_effort)
        yield


@pytest.fixture(autouse=True)
def room_to_compile():
    """Each compiled program holds hundreds of memory maps, and Linux allows a process 65,530."""
    start, maps = time.monotonic(), Path("/proc/self/maps")
    yield
    may_have_compiled = time.monotonic() - start > 0.5
    if may_have_compiled and maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def compilations():
    """A context that gives the list of the functions compiled inside it."""

    @contextlib.contextmanager
    def listen():
        names = []

        def note(event, _seconds, **details):
            if event.endswith("backend_compile_duration"):
                names.append(details.get("fun_name"))

        jax.monitoring.register_event_duration_secs_listener(note)
        try:
            yield names
        finally:
            jax.monitoring.unregister_event_duration_listener(note)

    return listen


@pytest.fixture
def ctrl_c():
    """Let Ctrl-C through; a shell starts its background jobs with the signal ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)
