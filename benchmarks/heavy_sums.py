"""`estimate(minimise="calls")` on drawn sums of heavy-tailed lognormal loads.

Any one load can exceed the limit alone, and much of pf lies between those modes, where two or
three are large. The true pf comes from convolving the loads' distributions on a grid.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy import optimize, signal, stats

import jaxrel as rel
from benchmarks import harness

TUNING_SEED, REPORTING_SEED = 0, 1

# The grid then errs by under 0.1%.
_CELLS = 2**13
_LOG_DEVIATIONS = ((0.7, 1.0), (1.0, 1.3), (1.3, 2.0))


def exact_pf(sigmas: np.ndarray, limit: float) -> float:
    """P(Σ exp(σ u) > limit). Tails are added, and never taken from 1, so they keep their digits."""
    width = limit / _CELLS
    edges = (np.arange(_CELLS + 1) + 0.5) * width
    tail = np.zeros(_CELLS + 1)
    for sigma in sigmas:
        own = stats.norm.sf(np.log(edges) / sigma)
        masses = -np.diff(own, prepend=1.0)
        tail = own + signal.fftconvolve(masses, tail)[: len(edges)]
    return float(tail[-2:].mean())


def drawn(rng: np.random.Generator, loads: int, sigmas: tuple[float, float]) -> tuple[Any, float]:
    """A problem, whose loads are alike or differ by up to 5% in σ, and its pf."""
    spread = rng.choice([0.0, 0.05]) * rng.uniform(-1, 1, loads)
    sigma, aim = rng.uniform(*sigmas) * (1 + spread), rng.uniform(-6, -3.5)

    def excess(log_limit: float) -> float:
        return np.log10(max(exact_pf(sigma, np.exp(log_limit)), 1e-12)) - aim

    limit = np.exp(optimize.brentq(excess, np.log(loads), np.log(loads) + 5 * sigma[0], xtol=0.02))
    inputs = [rel.LogNormal(mean=np.exp(sigma**2 / 2), cov=np.sqrt(np.expm1(sigma**2)))]
    return rel.Problem(lambda x: limit - x.sum(), inputs), exact_pf(sigma, limit)


def rows(loads: int, seed: int, each: int) -> Iterator[list[Any]]:
    for number, sigmas in enumerate(_LOG_DEVIATIONS):
        rng, found = np.random.default_rng([seed, loads, number]), []
        for _ in range(each):
            problem, pf = drawn(rng, loads, sigmas)
            with warnings.catch_warnings(action="ignore", category=rel.ConvergenceWarning):
                key = jax.random.key(rng.integers(2**31))
                result = rel.estimate(key, problem, minimise="calls")
            low, high = result.interval()
            by_levels = result.choice in ("sis", "subset")
            held = low <= pf <= high
            found.append((result.converged, held, by_levels, result.pf / pf, result.n_calls))
        converged, held, by_levels, ratio, calls = np.array(found, float).T
        counts = [int(flags.sum()) for flags in (converged, held, by_levels)]
        bias = 100 * (ratio.mean() - 1)
        yield ["{} to {}".format(*sigmas), each, *counts, bias, np.median(calls)]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--seed", type=int, default=REPORTING_SEED, help=f"{TUNING_SEED} to tune")
    parser.add_argument("--loads", type=int, default=25)
    parser.add_argument("--each", type=int, default=50, help="the problems in a range of σ")
    chosen = parser.parse_args()
    if chosen.quick:
        chosen.loads, chosen.each = 5, 1
    harness.print_environment()
    header = ["σ", "Problems", "Converged", "Held", "By the levels", "Bias, %", "Median calls"]
    harness.print_table(header, rows(chosen.loads, chosen.seed, chosen.each))


if __name__ == "__main__":
    main()
