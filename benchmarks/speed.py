"""jaxrel beside OpenTURNS in one run, and how its time and memory scale."""

import functools
import json
import math
import os
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxrel as rel
from benchmarks import approximation, closed_forms, first_answer, harness, kriging, speed_scaling
from benchmarks import openturns_methods as theirs

TARGET = 0.01
_OPENTURNS_BLOCKS = (100, 1000, 10_000)
# OpenTURNS tries each of its methods at these sizes, and is given the best that proves right.
_OPENTURNS_TRIALS = {
    theirs.monte_carlo: 400_000,
    theirs.form_and_sampling: 20_000,
    theirs.cross_entropy: 10_000,
    theirs.directional: 2000,
    theirs.subset: 10_000,
}

Row = dict[str, Any]


def _row(work: str, ours: harness.Timing, openturns: float, **details: Any) -> Row:
    seconds = {"jaxrel_first": ours.first, "jaxrel": ours.compiled, "openturns": openturns}
    return {"work": work, **seconds, **details}


def sampling_rate(quick: bool) -> Iterator[Row]:
    """Seconds for the same number of Monte Carlo samples."""
    for name in ["four-branch-6"] if quick else rel.catalog.names(hard=False):
        problem, key = closed_forms.problem(name), jax.random.key(0)
        n = (200_000 if quick else 20_000_000) // {2: 1, 50: 10, 100: 20}.get(problem.inputs.dim, 4)
        ours, part = harness.timed(lambda p=problem, k=key, n=n: _count(k, p, n), 3), n // 20
        runs = (lambda a=(name, part, block): theirs.monte_carlo(*a) for block in _OPENTURNS_BLOCKS)
        best = min(harness.timed(run, 1).compiled for run in runs)
        yield _row(f"{n:,} samples, {name}", ours, best * n / part, rate=n / ours.compiled)


def _count(key: jax.Array, problem: rel.Problem, n: int) -> jax.Array:
    with warnings.catch_warnings(action="ignore", category=rel.ConvergenceWarning):
        return rel.monte_carlo(key, problem, n=n).pf


@functools.cache
def _openturns_time_to_target(name: str, reference: float, dim: int) -> tuple[float, str]:
    """The least time, scaled from a shorter run by the square of the error that it reports."""
    times = []
    for method, n in _OPENTURNS_TRIALS.items():
        size = n if dim <= 10 or method is theirs.subset else n // 4
        try:
            seconds, _, run = harness.timed(lambda a=(method, 0, name, size): theirs.seeded(*a), 0)
        except (RuntimeError, TypeError, ValueError):
            continue
        if run.cov < 0.3 and abs(run.pf / reference - 1) < 4 * run.cov:
            times.append((seconds * (run.cov / TARGET) ** 2, method.__name__))
    return min(times, default=(math.nan, "none"))


def _to_target(problem: rel.Problem, seed: int) -> tuple[jax.Array, jax.Array]:
    result = rel.estimate(jax.random.key(seed), problem, target_cov=TARGET)
    return result.pf, result.converged


_ESTIMATE = """
import sys, jax, jaxrel as rel
from benchmarks import closed_forms, harness
jax.config.update("jax_enable_x64", True)
problem, estimate = closed_forms.problem(sys.argv[1]), rel.estimate
run = lambda seed: estimate(jax.random.key(seed), problem, target_cov=float(sys.argv[2])).pf
print(*(harness.timed(lambda: run(seed), 0).first for seed in range(6)))
"""


def time_by_default(quick: bool) -> Iterator[Row]:
    """Seconds to a 1% error by ``estimate``: in a new process with an empty cache, and again."""
    for name in ["cubic"] if quick else rel.catalog.names(hard=False):
        with tempfile.TemporaryDirectory() as cache:
            printed = first_answer.in_new_process(_ESTIMATE, name, str(TARGET), cache=cache)
        first, *later = map(float, printed.split())
        entry = rel.catalog.get(name)
        seconds, rival = _openturns_time_to_target(name, entry.reference, entry.problem.inputs.dim)
        yield _row(f"{name}: {rival}", harness.Timing(first, np.median(later), None), seconds)


def time_to_target(quick: bool) -> Iterator[Row]:
    """The same under ``jit``."""
    for name in ["cubic"] if quick else rel.catalog.names(hard=False):
        problem, reference = closed_forms.problem(name), rel.catalog.get(name).reference
        run = jax.jit(functools.partial(_to_target, problem))
        first, *runs = (harness.timed(functools.partial(run, seed), 0) for seed in range(11))
        pf, converged = np.array([each.value for each in runs], float).T
        mean = np.mean([each.first for each in runs]) if converged.all() else math.nan
        seconds, rival = _openturns_time_to_target(name, reference, problem.inputs.dim)
        work = f"{name}: {rival}"
        error = harness.rms_error(pf, reference)
        yield _row(work, harness.Timing(first.first, mean, None), seconds, error=error)


def repeated_subset(quick: bool) -> Iterator[Row]:
    """Seconds for 200 runs, with OpenTURNS' time scaled to jaxrel's error."""
    repeats = 4 if quick else 200
    for name in ("four-branch-6", "capacity-demand")[: 1 if quick else 2]:
        entry, keys = rel.catalog.get(name), jax.random.split(jax.random.key(0), repeats)
        batch = jax.jit(jax.vmap(lambda key, p=entry.problem: rel.subset(key, p, n=10_000).pf))
        ours = harness.timed(lambda batch=batch, keys=keys: batch(keys), 2)
        other = harness.timed(
            lambda name=name: [theirs.seeded(theirs.subset, s, name).pf for s in range(repeats)], 0
        )
        error, other_error = (harness.rms_error(t.value, entry.reference) for t in (ours, other))
        seconds = other.first * (other_error / error) ** 2
        work = f"{repeats} subset runs, {name}"
        yield _row(work, ours, seconds, error=error, openturns_error=other_error)


COMPARISONS = {
    "sampling": sampling_rate,
    "default": time_by_default,
    "target": time_to_target,
    "subset": repeated_subset,
    "kriging": kriging.compare,
    "form": approximation.compare,
}


def _compare(part: str, quick: bool) -> list[Row]:
    rows = []

    def lines() -> Iterator[list]:
        for row in COMPARISONS[part](quick):
            rows.append(row | {"ratio": row["openturns"] / row["jaxrel"]})
            yield [rows[-1][k] for k in ("work", "jaxrel_first", "jaxrel", "openturns", "ratio")]
        if part in ("sampling", "default", "target"):
            yield ["geometric mean", "", "", "", harness.geometric_mean(r["ratio"] for r in rows)]

    header = ["Work", "First call, s", "Compiled call, s", "OpenTURNS, s", "Ratio"]
    harness.print_table(header, lines())
    return rows


def main() -> None:
    parser, parts = harness.parser(__doc__), [*COMPARISONS, "scaling"]
    parser.add_argument("--device", choices=("cpu", "gpu", "tpu"), help="JAX's choice by default")
    parser.add_argument("--precision", choices=("float32", "float64"), default="float64")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--output", type=Path, default=Path("build/speed.json"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.precision == "float64")
    jax.config.update("jax_enable_compilation_cache", False)
    os.environ["JAXREL_CACHE"] = "off"
    if options.device is not None:
        try:
            jax.config.update("jax_default_device", jax.devices(options.device)[0])
        except RuntimeError:
            parser.error(f"JAX finds no {options.device}: install the 'cuda' or 'tpu' extra")
    harness.print_environment()
    found: dict[str, Any] = {"environment": harness.environment(), "quick": options.quick}
    options.output.parent.mkdir(parents=True, exist_ok=True)
    for part in options.parts:
        if part == "scaling":
            found[part] = speed_scaling.report(options.quick)
        else:
            found[part] = _compare(part, options.quick)
        options.output.write_text(json.dumps(found, indent=2, default=float) + "\n")


if __name__ == "__main__":
    main()
