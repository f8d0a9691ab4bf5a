"""jaxrel beside OpenTURNS in one run, and how its time and memory scale."""

import functools
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxrel as rel
from benchmarks import approximation, closed_forms, harness, kriging, speed_scaling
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
# jaxrel's fastest method is line sampling with curvature, but for these.
_FASTEST = {
    "monte_carlo": ("cubic",),
    "sis": ("rp25", "rp63"),
    "importance_sampling": ("rp31", "rp53"),
    "line_sampling": ("four-branch-6", "four-branch-7", "parabola", "rp28", "rp110", "rp111"),
}

Row = dict[str, Any]


def _row(work: str, ours: harness.Timing, openturns: float, **details: Any) -> Row:
    seconds = {"jaxrel_first": ours.first, "jaxrel": ours.compiled, "openturns": openturns}
    return {"work": work, **seconds, **details}


def sampling_rate(quick: bool) -> Iterator[Row]:
    """Seconds for the same number of Monte Carlo samples."""
    sizes = [("four-branch-6", 20_000_000), ("rackwitz-100", 1_000_000)]
    for name, n in sizes[: 1 if quick else 2]:
        n //= 100 if quick else 1
        problem, key, part = closed_forms.problem(name), jax.random.key(0), n // 20
        ours = harness.timed(lambda p=problem, k=key, n=n: rel.monte_carlo(k, p, n=n).pf, 5)
        runs = (lambda a=(name, part, block): theirs.monte_carlo(*a) for block in _OPENTURNS_BLOCKS)
        best = min(harness.timed(run, 2).compiled for run in runs)
        yield _row(f"{n:,} samples, {name}", ours, best * n / part, rate=n / ours.compiled)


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


def _to_target(method: str, problem: rel.Problem, seed: int) -> tuple[jax.Array, jax.Array]:
    options: dict[str, Any] = {"target_cov": TARGET}
    if method in ("curved lines", "importance_sampling"):
        options["form"] = rel.form(problem)
    if method == "curved lines":
        method, options["curvature"] = "line_sampling", True
    result = getattr(rel, method)(jax.random.key(seed), problem, **options)
    return result.pf, result.converged


def time_to_target(quick: bool) -> Iterator[Row]:
    """Seconds to a 1% error. A design-point search, where there is one, is included."""
    for name in ["cubic"] if quick else rel.catalog.names():
        problem, reference = closed_forms.problem(name), rel.catalog.get(name).reference
        method = next((m for m, names in _FASTEST.items() if name in names), "curved lines")
        run = jax.jit(functools.partial(_to_target, method, problem))
        first, *runs = (harness.timed(functools.partial(run, seed), 0) for seed in range(11))
        pf, converged = np.array([each.value for each in runs], float).T
        mean = np.mean([each.first for each in runs]) if converged.all() else math.nan
        seconds, rival = _openturns_time_to_target(name, reference, problem.inputs.dim)
        work = f"{name}: {method} and {rival}"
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
        if part == "target":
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
