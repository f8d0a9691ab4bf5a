"""AK-MCS and quantiles: calls and error; time beside OpenTURNS; time and memory by candidates."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxrel as rel
from benchmarks import harness
from benchmarks.surrogate_runs import CANDIDATES, in_new_process, openturns_learning, repeat

PCK = {"surrogate": "pck"}
PROBABILITIES: list[tuple[str, dict[str, Any]]] = [
    ("four-branch-6", {}),
    ("four-branch-6", PCK),
    ("four-branch-6", PCK | {"batch": 6}),
    ("truss-10", PCK),
    ("truss-12", PCK),
    ("truss-14", PCK),
]
FOUR_BRANCH_QUANTILES = {0.01: 0.30279, 0.001: -0.52956, 0.0001: -1.29661}
BOREHOLE_QUANTILES = {0.99: 198.5, 0.999: 234.9, 0.9999: 260.0}
FOUR_BRANCH = "rel.catalog.get('four-branch-6').problem"


def borehole() -> rel.Problem:
    """The flow of water through a borehole (Schöbi, Sudret and Marelli, table 3)."""

    def flow(x: dict[str, jax.Array]) -> jax.Array:
        log_ratio = jnp.log(x["r"] / x["rw"])
        friction = 2 * x["L"] * x["Tu"] / (log_ratio * x["rw"] ** 2 * x["Kw"])
        resistance = log_ratio * (1 + friction + x["Tu"] / x["Tl"])
        return 2 * jnp.pi * x["Tu"] * (x["Hu"] - x["Hl"]) / resistance

    ranges = {
        "rw": (0.05, 0.15),
        "Tu": (63_070, 115_600),
        "Hu": (990, 1110),
        "Tl": (63.1, 116),
        "Hl": (700, 820),
        "L": (1120, 1680),
        "Kw": (9855, 12_045),
    }
    uniforms = {name: rel.Uniform(low=low, high=high) for name, (low, high) in ranges.items()}
    radius = rel.LogNormal(mean=np.exp(7.71 + 1.0056**2 / 2), cov=np.expm1(1.0056**2) ** 0.5)
    return rel.Problem(flow, uniforms | {"r": radius})


def _label(name: str, options: dict[str, Any]) -> str:
    return ", ".join([name, *(f"{option}={value!r}" for option, value in options.items())])


def probabilities(tasks: list[tuple[str, dict[str, Any]]], keys: int) -> None:
    def rows() -> Iterator[tuple]:
        for name, options in tasks:
            entry = rel.catalog.get(name)
            analysis = functools.partial(rel.ak_mcs, problem=entry.problem, **options)
            runs = repeat(analysis, entry.reference, keys)
            errors = 100 * (runs.values / entry.reference - 1)
            figures = runs.calls.mean(), np.sqrt(np.mean(errors**2)), np.abs(errors).max()
            yield _label(name, options), *figures, f"{runs.holds.sum():.0f} of {keys}"

    harness.print_table(["Task", "Mean calls", "RMS error, %", "Worst, %", "Holds"], rows())


def quantiles(keys: int) -> None:
    four_branch = rel.catalog.get("four-branch-6").problem
    tasks = [
        ("four-branch-6", four_branch, {}, FOUR_BRANCH_QUANTILES),
        ("borehole", borehole(), PCK, BOREHOLE_QUANTILES),
    ]

    def rows() -> Iterator[tuple]:
        for name, problem, options, references in tasks:
            for alpha, truth in references.items():
                analysis = functools.partial(rel.quantile, problem=problem, alpha=alpha, **options)
                runs = repeat(analysis, truth, keys)
                error = np.sqrt(np.mean((runs.values - truth) ** 2))
                figures = runs.calls.mean(), error, 100 * error / abs(truth)
                yield (
                    _label(name, options),
                    str(alpha),
                    *figures,
                    f"{runs.holds.sum():.0f} of {keys}",
                )

    harness.print_table(["Model", "α", "Mean calls", "RMS error", "Relative, %", "Holds"], rows())


def beside_openturns(seeds: int) -> None:
    theirs = np.array([openturns_learning(seed) for seed in range(seeds)])
    harness.print_table(["OpenTURNS, s", "Calls", "pf"], theirs)
    seconds = np.median(theirs[:, 0])
    calls = {
        "ak_mcs": f"rel.ak_mcs(key, {FOUR_BRANCH}, n={CANDIDATES}, stop='u')",
        "meta_is": f"rel.meta_is(key, {FOUR_BRANCH}, target_cov=0.02)",
    }
    timings = ((name, *in_new_process(call)[:2]) for name, call in calls.items())
    rows = ((name, a, b, seconds / a, seconds / b) for name, a, b in timings)
    header = ["Method", "First run, s", "Second run, s", "First, times faster", "Second"]
    harness.print_table(header, rows)


def by_candidates() -> None:
    sizes = (10**5, 10**6, 10**7)
    rows = (
        (f"{n:.0e}", *in_new_process(f"rel.ak_mcs(key, {FOUR_BRANCH}, n={n})")[1:]) for n in sizes
    )
    harness.print_table(["Candidates", "Second run, s", "Peak memory, GB"], rows)


def long_analysis() -> None:
    """A design that is made to grow to 1,500 runs, in steps of ten."""
    problem, endless = rel.catalog.get("rastrigin").problem, lambda _: False
    grow = functools.partial(rel.ak_mcs, problem=problem, max_calls=1500, batch=10, stop=endless)
    timing = harness.timed(lambda: repeat(grow, 0.0, 1), 0)
    harness.print_table(["Runs", "Seconds"], [(timing.value.calls[0], timing.first)])


def main() -> None:
    parser = harness.parser(__doc__)
    parts = ["probabilities", "quantiles", "openturns", "candidates", "long"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--keys", type=int, default=30)
    parser.add_argument("--openturns-seeds", type=int, default=3)
    chosen = parser.parse_args()
    harness.print_environment()
    if chosen.quick:
        probabilities(PROBABILITIES[:1], 2)
        return
    if "probabilities" in chosen.only:
        probabilities(PROBABILITIES, chosen.keys)
    if "quantiles" in chosen.only:
        quantiles(chosen.keys)
    if "openturns" in chosen.only:
        beside_openturns(chosen.openturns_seeds)
    if "candidates" in chosen.only:
        by_candidates()
    if "long" in chosen.only:
        long_analysis()


if __name__ == "__main__":
    main()
