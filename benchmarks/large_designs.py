"""Design optimisation with many variables, many constraints, or a cost that holds pf.

Each row is a process of its own with nothing on disk, so its time and memory are those of a very
first call. ``--against`` names a checkout of another revision, to time it on 200 sections.
``--keys`` repeats the cases that draw random numbers, and ``--black-box`` hides the bar's formula.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrel as rel
from benchmarks import harness

BAR_BETA, TRUSS_BETA = 3.5, 3.0


def stepped_bar(n: int, boxed: bool = False) -> tuple[Any, float]:
    """The problem of n areas, and the least mean area at which its β is ``BAR_BETA``."""
    lengths = np.linspace(1, 3, n) / n
    inputs = {"F": rel.LogNormal(mean=1.0, std=0.2), "E": rel.LogNormal(mean=1.0, std=0.1)}
    of_load, of_modulus = np.log1p(0.2**2), np.log1p(0.1**2)
    ratio = np.exp((of_modulus - of_load) / 2 + BAR_BETA * np.sqrt(of_load + of_modulus))

    box = rel.BlackBox(lambda x, areas: 1 - x["F"] / x["E"] * np.sum(lengths / areas))

    def bar(areas: Any) -> rel.Problem:
        if boxed:
            return rel.Problem(box, inputs, areas)
        return rel.Problem(lambda x: 1 - x["F"] / x["E"] * jnp.sum(lengths / areas), inputs)

    return bar, ratio * np.sqrt(lengths).sum() ** 2 / n


def braced_truss(members: int) -> tuple[Any, np.ndarray]:
    """A cantilever of square bays with both diagonals, as a problem of its areas; and the lengths.

    Each bay of five members is statically indeterminate. g is each member's strength less its
    stress, under a gravity load along the span and a load at the tip.
    """
    bays = members // 5
    nodes = np.array([[i, j] for i in range(bays + 1) for j in (0, 1)], float)
    bay = np.array([[0, 2], [1, 3], [2, 3], [0, 3], [1, 2]])
    ends = np.vstack([bay + 2 * i for i in range(bays)])
    spans = nodes[ends[:, 1]] - nodes[ends[:, 0]]
    lengths, rows = np.linalg.norm(spans, axis=1), np.arange(members)
    stretch = np.zeros((members, len(nodes), 2))
    stretch[rows, ends[:, 1]], stretch[rows, ends[:, 0]] = spans, -spans
    strain = stretch[:, 2:].reshape(members, -1) / lengths[:, None] ** 2
    loads = np.zeros((3, 4 * bays))
    loads[0, 1::4], loads[1, -3], loads[2, -2] = -2 / bays, -1.0, 1.0
    inputs = {
        "gravity": rel.Normal(mean=1.0, std=0.1),
        "tip": rel.Gumbel(mean=1.0, std=0.2),
        "pull": rel.Normal(mean=1.0, std=0.2),
        "strength": rel.LogNormal(mean=1.0, std=0.08),
    }

    def truss(areas: Any) -> rel.Problem:
        stiffness = strain.T @ ((areas * lengths)[:, None] * strain)
        influence = strain @ jnp.linalg.solve(stiffness, loads.T)

        def g(x: dict[str, Any]) -> Any:
            return x["strength"] - abs(influence @ jnp.stack([x["gravity"], x["tip"], x["pull"]]))

        return rel.Problem(g, inputs)

    return truss, lengths


def sampled_betas(problem: rel.Problem, n: int = 2_000_000) -> np.ndarray:
    """Each component's β by plain Monte Carlo, with none of jaxrel's methods."""
    failed = jax.jit(lambda u: (jax.vmap(problem.g)(problem.inputs.from_normal(u)) <= 0).sum(0))
    rng, block = np.random.default_rng(0), 50_000
    counts = sum(failed(rng.normal(size=(block, problem.inputs.dim))) for _ in range(n // block))
    return stats.norm.isf(np.asarray(counts) / n)


def design_bar(seed: int, size: int, method: str, boxed: bool = False) -> tuple[Any, float]:
    """The result, and its cost's relative error."""
    bar, least = stepped_bar(size, boxed)
    held, first = rel.Constraint(bar, beta=BAR_BETA), np.full(size, 8.0)
    result = rel.rbdo(jax.random.key(seed), jnp.mean, [held], first, (0.5, 20.0), method)
    return result, float(result.cost) / least - 1


def measure(kind: str, size: int, method: str) -> dict[str, Any]:
    """One optimisation, in this process."""
    key, start = jax.random.key(0), time.perf_counter()
    if kind == "bar":
        result, error = design_bar(0, size, method)
        verdict = f"cost {error:+.3%}"
    else:
        truss, lengths = braced_truss(size)
        held, first = rel.Constraint(truss, beta=TRUSS_BETA, each=True), np.full(size, size / 2)
        result = rel.rbdo(key, lambda a: a @ lengths, [held], first, (0.5, None), method)
    figures = {"seconds": time.perf_counter() - start, "GB": harness.peak_bytes() / 1e9}
    if kind == "truss":
        verdict = f"least sampled β {sampled_betas(truss(result.design)).min():.2f}"
    counts = {"steps": len(result.history.cost) - 1, "calls": int(result.n_calls)}
    return {"status": result.status.name.lower(), "outcome": verdict} | counts | figures


def over_keys(size: int, method: str, keys: int, boxed: bool) -> list[Any]:
    """A row for the bar: how many converged, their worst cost, and the median and most calls."""
    with warnings.catch_warnings(action="ignore", category=rel.ConvergenceWarning):
        runs = [design_bar(seed, size, method, boxed) for seed in range(keys)]
    errors = [error for result, error in runs if result.converged]
    calls = [int(result.n_calls) for result, _ in runs]
    worst = f"{max(errors, key=abs):+.3%}" if errors else "–"
    return [size, method, f"{len(errors)} of {keys}", worst, np.median(calls), max(calls)]


def in_new_process(case: tuple[str, int, str], library: str = ".") -> list[Any]:
    """A row of the table."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAXREL_CACHE": cache, "PYTHONPATH": library + os.pathsep + "."}
        command = [sys.executable, "-P", __file__, "--case", *map(str, case)]
        done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return [f"{case[0]}, {case[1]:,}", case[2], *json.loads(done.stdout).values()]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--against", metavar="CHECKOUT")
    parser.add_argument("--case", nargs=3, metavar=("KIND", "SIZE", "METHOD"))
    parser.add_argument("--keys", type=int)
    parser.add_argument("--black-box", type=int, nargs="+", metavar="SECTIONS")
    arguments = parser.parse_args()
    if arguments.case:
        kind, size, method = arguments.case
        print(json.dumps(measure(kind, int(size), method)))
        return
    harness.print_environment()
    if (boxed := arguments.black_box or []) or arguments.keys:
        bars = [(n, "meta_is") for n in boxed] or [(10_000, m) for m in ("form", "sis", "meta_is")]
        header = ["sections", "method", "converged", "worst cost error", "calls", "most calls"]
        rows = (over_keys(*bar, arguments.keys or 1, bool(boxed)) for bar in bars)
        harness.print_table(header, rows)
        return
    header = ["problem", "method", "status", "outcome", "steps", "calls", "seconds", "GB"]
    cases = [("bar", n, m) for m in ("form", "sis", "meta_is") for n in (200, 1000, 10_000)]
    cases += [("truss", n, "form") for n in (20, 200)]
    harness.print_table(header, map(in_new_process, cases[:1] if arguments.quick else cases))
    if arguments.against:
        harness.print_table(header, [in_new_process(cases[0], arguments.against)])


if __name__ == "__main__":
    main()
