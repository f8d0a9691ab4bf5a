"""What the benchmarks share: their options, timing, statistics and tables."""

import argparse
import os
import platform
import resource
import time
from collections.abc import Callable, Iterable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np


def parser(description: str | None) -> argparse.ArgumentParser:
    """A command line with ``--quick``. It also turns float64 on."""
    jax.config.update("jax_enable_x64", True)
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--quick", action="store_true", help="a check that takes seconds")
    return options


def environment() -> dict[str, str]:
    """The versions and the hardware."""
    found = {"python": platform.python_version()}
    for package in ("jax", "openturns"):
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return found | {
        "processor": f"{_processor()}, {os.cpu_count()} cores",
        "device": jax.numpy.zeros(()).device.device_kind,
        "precision": str(jax.numpy.result_type(float)),
    }


def print_environment() -> None:
    """Print ``environment`` on one line."""
    print("; ".join(f"{name} {value}" for name, value in environment().items()), end="\n\n")


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is made."""
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        print("| " + " | ".join(map(_cell, row)) + " |", flush=True)
    print()


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    if value is None or np.isnan(value):
        return "–"
    return f"{float(value):,.0f}" if 100 <= abs(value) < 1e7 else f"{float(value):.3g}"


class Timing(NamedTuple):
    """Seconds for the first call, which compiles, and for the fastest later one."""

    first: float
    compiled: float
    value: Any


def timed(call: Callable[[], Any], repeats: int = 3) -> Timing:
    """Time ``call`` once, and then ``repeats`` more times."""
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        value = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
    return Timing(seconds[0], min(seconds[1:] or seconds), value)


def peak_bytes() -> int:
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, ru_maxrss starts from the peak of the parent process.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def rms_error(estimates: Any, reference: float) -> float:
    """The root-mean-square relative error."""
    return float(np.sqrt(np.mean((np.asarray(estimates) / reference - 1) ** 2)))


def geometric_mean(values: Iterable[float]) -> float:
    """The geometric mean."""
    return float(np.exp(np.mean(np.log(list(values)))))
