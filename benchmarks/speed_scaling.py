"""How time and memory grow with samples, dimension and CPU devices, and the cost of starting."""

import os
import subprocess
import sys
from collections.abc import Iterator

import jax

import jaxrel as rel
from benchmarks import harness

_START = """
import os
if {cores} and hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}])
import jax, jaxrel as rel
from benchmarks.harness import peak_bytes, timed
key, problem = jax.random.key(0), rel.catalog.get("four-branch-6").problem
"""
_RATE = (
    "print({n} / timed(lambda: rel.monte_carlo(key, problem, n={n}, devices={devices}).pf, 5)[1])"
)
_MEMORY = """
rel.monte_carlo(key, problem, n={n}).pf.block_until_ready()
print(peak_bytes())
"""
_IMPORT = "import time; start = time.perf_counter(); {}; print(time.perf_counter() - start)"


def _fresh(program: str, devices: int = 1) -> float:
    """The number that a program prints, in a new process on the CPU with no compilation cache."""
    settings = {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": str(devices),
        "JAX_ENABLE_X64": str(int(jax.config.read("jax_enable_x64"))),
        "JAX_ENABLE_COMPILATION_CACHE": "0",
        "JAXREL_CACHE": "off",
    }
    command = [sys.executable, "-c", program]
    return float(subprocess.check_output(command, env=os.environ | settings, text=True))


def _seconds(dim: int, n: int) -> float:
    inputs = [rel.LogNormal(mean=1.0, std=0.2)] * dim
    problem = rel.Problem(lambda x: dim + 0.6 * dim**0.5 - x.sum(), inputs)
    return harness.timed(lambda: rel.monte_carlo(jax.random.key(0), problem, n=n).pf).compiled


def _figures(quick: bool) -> Iterator[tuple[str, float]]:
    shrink = 100 if quick else 1
    n, start = 100_000_000 // shrink, _START.format(cores=0)
    one, two = (_fresh(_START.format(cores=k) + _RATE.format(n=n, devices=k), k) for k in (1, 2))
    yield "samples a second, one device on one core", one
    yield "two devices over one", two / one
    yield f"peak MB, {10 * n:,} samples", _fresh(start + _MEMORY.format(n=10 * n)) / 1e6
    n = 200_000 // shrink
    base = _seconds(100, n)
    yield "time for ten times the samples", _seconds(100, 10 * n) / base
    if quick:
        return
    yield "time for 100 dimensions over 10", _seconds(100, 5 * n) / _seconds(10, 5 * n)
    yield "time for 1,000 dimensions over 100", _seconds(1000, n) / base
    bare, package, loaded = (
        min(_fresh(_IMPORT.format(statement)) for _ in range(3))
        for statement in ("import jax", "import jaxrel", "from jaxrel import sis")
    )
    yield "import jax, s", bare
    yield "import jaxrel over import jax", package / bare
    yield "from jaxrel import sis over import jax", loaded / bare


def report(quick: bool) -> dict[str, float]:
    """Print the figures, and return them."""
    figures = dict(_figures(quick))
    harness.print_table(["Figure", "Value"], figures.items())
    return figures
