"""Meta-IS: calls, error and coverage beside the papers; poor surrogates; cost."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxrel as rel
from benchmarks import harness
from benchmarks.surrogate_runs import in_new_process, repeat
from jaxrel.active.samplers import SAMPLERS
from jaxrel.inputs.normal_tails import log_cdf

IN_THE_PAPERS = [
    "capacity-demand",
    "four-branch-7",
    "roof-truss",
    "truss-12",
    "rackwitz-2",
    "rackwitz-50",
    "rackwitz-100",
]


def accuracy(names: list[str], keys: int, **options: Any) -> None:
    def rows() -> Iterator[tuple]:
        for name in names:
            entry = rel.catalog.get(name)
            analysis = functools.partial(rel.meta_is, problem=entry.problem, **options)
            runs = repeat(analysis, entry.reference, keys)
            error = 100 * harness.rms_error(runs.values, entry.reference)
            counts = (f"{flags.sum():.0f} of {keys}" for flags in (runs.holds, runs.converged))
            yield name, np.median(runs.calls), runs.calls.max(), error, *counts

    header = ["Problem", "Median calls", "Most calls", "RMS error, %", "Holds", "Converged"]
    harness.print_table(header, rows())


def published_table(keys: int) -> None:
    """Table 1 of Dubourg, Deheeger and Sudret, by their algorithm alone: the means over keys."""

    def rows() -> Iterator[tuple]:
        for dim in (2, 50, 100):
            entry = rel.catalog.get(f"rackwitz-{dim}")
            results = [
                rel.meta_is(
                    jax.random.key(s), entry.problem, correction="published", target_cov=0.02
                )
                for s in range(keys)
            ]
            figures = [
                (len(r.surrogate.y), r.pf_epsilon, r.n_correction, r.correction, r.pf, 100 * r.cov)
                for r in results
            ]
            held = sum(r.interval()[0] <= entry.reference <= r.interval()[1] for r in results)
            yield dim, *np.mean(figures, axis=0), f"{held} of {keys}"

    header = ["n", "Design", "pf_epsilon", "Correction runs", "Correction", "pf", "cov, %", "Holds"]
    harness.print_table(header, rows())


def compiled(methods: list[str], keys: int) -> None:
    """Whole analyses with default options, as one program of `jit` and `vmap`."""
    entry = rel.catalog.get("parabola")

    def rows() -> Iterator[tuple]:
        for name in methods:
            # The quantile of the true pf is 0.
            level, truth = (
                ((entry.reference,), 0.0) if name == "quantile" else ((), entry.reference)
            )

            def analysis(key: jax.Array, name: str = name, level: tuple = level) -> tuple:
                result = getattr(rel, name)(key, entry.problem, *level, max_calls=96)
                return result.converged, *result.interval()

            program, batch = jax.jit(jax.vmap(analysis)), jax.random.split(jax.random.key(0), keys)
            timing = harness.timed(functools.partial(program, batch), 1)
            converged, low, high = timing.value
            held = np.sum(converged & (low <= truth) & (truth <= high))
            yield name, timing.first, timing.compiled / keys, f"{held} of {keys}"

    harness.print_table(["Method", "First call, s", "Then, s a key", "Holds"], rows())


def poor_surrogates(keys: int) -> None:
    """Fixed surrogates of four-branch-7, each corrected with 500 runs."""
    entry, rng = rel.catalog.get("four-branch-7"), np.random.default_rng(0)
    wide, few = rng.uniform(-5, 5, (60, 2)), rng.standard_normal((8, 2))
    g = jax.vmap(entry.problem.g)
    runs_of = {
        "60 runs over [−5, 5]²": (wide, g(wide)),
        "8 runs near the mean": (few, g(few)),
        "60 runs of g + 0.7": (wide, g(wide) + 0.7),
    }

    def rows() -> Iterator[tuple]:
        for label, (x, y) in runs_of.items():
            options = {"problem": entry.problem, "surrogate": rel.kriging.fit(x, y), "n": 500}
            runs = repeat(functools.partial(rel.meta_is, **options), entry.reference, keys)
            errors = 100 * (runs.values / entry.reference - 1)
            bias = f"{errors.mean():.1f} ± {errors.std() / keys**0.5:.1f}"
            width = 100 * np.median(runs.widths) / entry.reference
            yield label, bias, width, f"{runs.holds.sum():.0f} of {keys}"

    harness.print_table(["Surrogate", "Bias, %", "Median interval width, %", "Holds"], rows())


def samplers(dims: list[int]) -> None:
    """How far 12 steps of 256 chains move across π φ, for a surrogate of a plane at β = 3."""

    def rows() -> Iterator[tuple]:
        for dim in dims:
            rng = np.random.default_rng(0)
            x = rng.standard_normal((2 * dim + 20, dim)) * 2
            fitted = rel.kriging.fit(x, 3 - x[:, 0] + 0.1 * np.sin(x[:, 1]), trend="linear")
            start = rng.standard_normal((256, dim))
            start[:, 0] = 3.1 + rng.exponential(0.3, 256)

            def log_pi(u: jax.Array, fitted: Any = fitted) -> jax.Array:
                mean, variance = fitted.predict(u)
                return log_cdf(-mean / (variance + 0.05**2) ** 0.5)

            for name, sampler in SAMPLERS.items():
                move = jax.jit(functools.partial(sampler, log_factor=log_pi))
                timing = harness.timed(functools.partial(move, jax.random.key(0), start))
                jump = np.mean((timing.value - start)[:, 1:] ** 2) / 2
                yield dim, name, timing.first, 1e3 * timing.compiled, jump, jump / timing.compiled

    header = ["Variables", "Sampler", "First call, s", "Compiled, ms", "Mixing", "Mixing a second"]
    harness.print_table(header, rows())


def memory() -> None:
    call = "rel.meta_is(key, rel.catalog.get('rackwitz-100').problem, target_cov=0.02)"
    harness.print_table(
        ["First run, s", "Second run, s", "Peak memory, GB"], [in_new_process(call)]
    )


def main() -> None:
    parser = harness.parser(__doc__)
    parts = ["papers", "published", "compiled", "poor", "samplers", "memory"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--problems", nargs="+", choices=rel.catalog.names())
    parser.add_argument("--correction", choices=["margin", "published"], default="margin")
    parser.add_argument("--target-cov", type=float)
    parser.add_argument("--keys", type=int, default=30)
    chosen = parser.parse_args()
    harness.print_environment()
    if chosen.quick:
        accuracy(IN_THE_PAPERS[:1], 2)
        return
    options = {"target_cov": chosen.target_cov, "correction": chosen.correction}
    if "papers" in chosen.only:
        options["target_cov"] = chosen.target_cov or 0.02
        accuracy(chosen.problems or IN_THE_PAPERS, chosen.keys, **options)
    if "published" in chosen.only:
        published_table(chosen.keys)
    if "compiled" in chosen.only:
        compiled(["meta_is", "ak_mcs", "quantile"], chosen.keys)
    if "poor" in chosen.only:
        poor_surrogates(2 * chosen.keys)
    if "samplers" in chosen.only:
        samplers([2, 20])
    if "memory" in chosen.only:
        memory()


if __name__ == "__main__":
    main()
