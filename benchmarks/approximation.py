"""FORM, SORM and their updates on the example of Fujita and Rackwitz, and on the catalog."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrel as rel
from benchmarks import harness

DIMENSIONS = (2, 5, 10, 20)
UPPER, LOWER = 1.0, -1.0

# Tables 1 and 2 of "Updating first- and second-order reliability estimates by importance
# sampling": for each tail and pf, the rows FORM, SORM and the COV in percent of A, B and C.
PAPER = {
    (UPPER, 1e-2): [
        (2.541, 2.889, 3.239, 3.709),
        (2.242, 2.101, 1.899, 1.485),
        (27.23, 30.16, 27.25, 31.41),
        (12.25, 16.82, 14.25, 13.24),
        (6.08, 7.77, 10.86, 14.12),
    ],
    (UPPER, 1e-4): [
        (3.918, 4.255, 4.601, 5.069),
        (3.654, 3.546, 3.400, 3.126),
        (35.47, 45.69, 29.93, 39.03),
        (16.99, 23.68, 19.24, 17.86),
        (6.61, 8.74, 12.58, 16.56),
    ],
    (UPPER, 1e-6): [
        (4.942, 5.270, 5.612, 6.078),
        (4.698, 4.605, 4.480, 4.254),
        (41.36, 33.16, 33.48, 43.60),
        (19.11, 27.12, 22.09, 20.51),
        (6.88, 9.32, 13.67, 18.29),
    ],
    (LOWER, 1e-2): [
        (2.070, 1.684, 1.319, 0.841),
        (2.330, 2.299, 2.223, 2.047),
        (23.16, 32.76, 43.55, 49.40),
        (8.17, 13.45, 14.70, 15.25),
        (0.43, 3.11, 4.19, 5.72),
    ],
    (LOWER, 1e-4): [
        (3.469, 3.068, 2.692, 2.209),
        (3.731, 3.723, 3.680, 3.567),
        (27.37, 44.31, 52.94, 69.34),
        (12.05, 22.61, 21.44, 26.47),
        (1.54, 5.08, 4.28, 5.85),
    ],
    (LOWER, 1e-6): [
        (4.514, 4.103, 3.718, 3.228),
        (4.768, 4.764, 4.744, 4.662),
        (30.23, 65.37, 56.13, 69.40),
        (14.75, 31.20, 26.37, 38.35),
        (2.09, 7.04, 4.58, 6.07),
    ],
}
# Table 3, at n = 5 and pf = 0.01: the samples, the calls and the COV in percent.
PAPER_EFFORT = {
    (UPPER, "A"): (2100, 2160, 7.68),
    (UPPER, "B"): (200, 1260, 7.65),
    (UPPER, "C"): (50, 370, 7.77),
    (LOWER, "A"): (7000, 7060, 3.06),
    (LOWER, "B"): (1000, 6060, 3.02),
    (LOWER, "C"): (50, 370, 3.11),
}
UPDATES: dict[str, Callable[..., Any]] = {
    "A": rel.importance_sampling,
    "B": rel.line_sampling,
    "C": lambda *problem, **options: rel.line_sampling(*problem, curvature=True, **options),
}
_TAILS = {UPPER: "upper", LOWER: "lower"}


def exponential_sum(dim: int, tail: float, pf: float, padded: bool = False) -> rel.Problem:
    """A sum of ``dim`` unit exponentials that passes its limit with probability ``pf``.

    With ``padded`` it has 20 inputs and ignores the rest, so that every case shares a compilation.
    """
    size = max(DIMENSIONS) if padded else dim
    gamma = stats.gamma(dim)
    limit = gamma.isf(pf) if tail == UPPER else gamma.ppf(pf)
    params = jnp.asarray(tail * limit), jnp.asarray(tail * (np.arange(size) < dim))
    return rel.Problem(_margin, [rel.Exponential(mean=1.0)] * size, params=params)


def _margin(x: jax.Array, params: tuple[jax.Array, jax.Array]) -> jax.Array:
    return params[0] - params[1] @ x


def index_rows() -> Iterator[list[Any]]:
    for (tail, pf), (first, second, *_) in PAPER.items():
        results = [rel.sorm(exponential_sum(dim, tail, pf, padded=True)) for dim in DIMENSIONS]
        found = np.array([(result.form_beta, result.beta) for result in results]).T
        listed = [", ".join(f"{beta:.3f}" for beta in row) for row in found]
        yield [_TAILS[tail], f"{pf:g}", *listed, f"{abs(found - [first, second]).max():.4f}"]


@functools.partial(jax.jit, static_argnames=("name", "n", "keys"))
def _over_keys(problem: rel.Problem, first: Any, name: str, n: int, keys: int) -> Any:
    def figures(key: jax.Array) -> tuple[jax.Array, ...]:
        result = UPDATES[name](key, problem, n=n, form=first)
        return result.pf, result.n_calls, *result.interval()

    return jax.lax.map(figures, jax.random.split(jax.random.key(0), keys))


def repeated(name: str, problem: rel.Problem, pf: float, n: int, keys: int) -> dict[str, Any]:
    """One update of a FORM result, over many keys."""
    first = rel.form(problem)
    estimates, calls, low, high = map(np.asarray, _over_keys(problem, first, name, n, keys))
    ratios = estimates / pf
    return {
        "mean": f"{ratios.mean():.3f} ± {ratios.std() / keys**0.5:.3f}",
        "spread": 100 * ratios.std(),
        "held": f"{np.mean((low <= pf) & (pf <= high)):.0%}",
        "calls": calls.mean() + int(first.n_calls),
    }


def update_rows(names: str, keys: int) -> Iterator[list[Any]]:
    for (tail, pf), (_, _, *spreads) in PAPER.items():
        for i, dim in enumerate(DIMENSIONS):
            row: list[Any] = [_TAILS[tail], f"{pf:g}", dim]
            for name, printed in zip(names, spreads, strict=False):
                found = repeated(name, exponential_sum(dim, tail, pf), pf, 50, keys)
                row += [found["mean"], f"{found['spread']:.0f} ({printed[i]:.0f})", found["held"]]
            yield row


def effort_rows(keys: int) -> Iterator[list[Any]]:
    for (tail, name), (n, calls, spread) in PAPER_EFFORT.items():
        at_50 = repeated(name, exponential_sum(5, tail, 0.01), 0.01, 50, keys)
        scaled = at_50["spread"] * (50 / n) ** 0.5
        yield [_TAILS[tail], name, at_50["calls"], n, scaled, spread, calls]


def catalog_rows() -> Iterator[list[Any]]:
    for name in rel.catalog.names(hard=False):
        entry = rel.catalog.get(name)
        result = rel.form(entry.problem)
        found = [result.status.name.lower(), f"{result.beta:.4f}", int(result.n_calls)]
        yield [name, *found, float(result.pf) / entry.reference]


def compare(quick: bool) -> list[dict[str, Any]]:
    """Seconds for FORM on the roof truss at many deflection limits, here and in OpenTURNS."""
    limits = np.linspace(0.027, 0.04, 10 if quick else 1000)
    truss = rel.catalog.get("roof-truss").problem

    def index(limit: jax.Array) -> jax.Array:
        return rel.form(rel.Problem(lambda x: truss.g(x) - 0.03 + limit, truss.inputs)).beta

    batched = jax.jit(jax.vmap(index))
    ours = harness.timed(lambda: batched(jnp.asarray(limits)), repeats=5)
    theirs = harness.timed(lambda: _openturns_indices(limits), repeats=1)
    # OpenTURNS stops on an absolute error in g, which here is worth about 0.01 in β.
    np.testing.assert_allclose(ours.value, theirs.value, atol=0.02)
    work = f"{len(limits):,} FORM analyses of roof-truss"
    times = {"jaxrel_first": ours.first, "jaxrel": ours.compiled, "openturns": theirs.compiled}
    return [{"work": work, **times}]


def _openturns_indices(limits: np.ndarray) -> np.ndarray:
    import openturns as ot

    from benchmarks import openturns_problems

    inputs = openturns_problems.distribution("roof-truss")
    margin = ot.CompositeRandomVector(
        openturns_problems.function("roof-truss"), ot.RandomVector(inputs)
    )
    indices = []
    for limit in limits:
        solver = ot.AbdoRackwitz()
        solver.setStartingPoint(inputs.getMean())
        analysis = ot.FORM(solver, ot.ThresholdEvent(margin, ot.Less(), 0.03 - limit))
        analysis.run()
        indices.append(analysis.getResult().getHasoferReliabilityIndex())
    return np.array(indices)


def main() -> None:
    parts = ["indices", "updates", "effort", "catalog"]
    parser = harness.parser(__doc__)
    parser.add_argument("--keys", type=int, default=1000)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    quick, keys = arguments.quick, 5 if arguments.quick else arguments.keys
    chosen = parts[:2] if quick else arguments.parts
    names = "A" if quick else "ABC"
    warnings.simplefilter("ignore", rel.ConvergenceWarning)
    harness.print_environment()
    if "indices" in chosen:
        header = ["tail", "pf", "FORM", "SORM", "largest difference from the paper"]
        harness.print_table(header, index_rows())
    if "updates" in chosen:
        columns = [f"{name}: {what}" for name in names for what in ("mean", "spread", "held")]
        harness.print_table(["tail", "pf", "n", *columns], update_rows(names, keys))
    if "effort" in chosen:
        header = ["tail", "method", "calls at N = 50", "paper's N", "spread % at that N"]
        harness.print_table([*header, "paper's spread %", "paper's calls"], effort_rows(keys))
    if "catalog" in chosen:
        harness.print_table(["problem", "status", "β", "calls", "pf / true"], catalog_rows())


if __name__ == "__main__":
    main()
