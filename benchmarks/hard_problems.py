"""`estimate` and `meta_is` with default options on the catalog: cost, coverage and time."""

import collections
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxrel as rel
from benchmarks import harness

_HEADER = ["Problem", "Converged", "Held", "Bias, %", "Worst factor", "Cost", "Seconds", "Mostly"]


def as_black_box(problem: rel.Problem, gradient: bool) -> rel.Problem:
    """The same problem, with nothing of its formula to be seen."""
    solver = jax.jit(jax.value_and_grad(problem.g) if gradient else problem.g)
    box = rel.BlackBox(lambda x: jax.device_get(solver(x)), gradient=gradient)
    return rel.Problem(box, problem.inputs)


def sweep(method: str, name: str, keys: int, black_box: bool, **options: Any) -> dict[str, Any]:
    """The figures of one problem. Its keys are its own, so that all runs are independent."""
    entry, first = rel.catalog.get(name), keys * rel.catalog.names().index(name)
    gradient = options.get("use_gradients", False)
    problem = as_black_box(entry.problem, gradient) if black_box else entry.problem
    rows, endings = [], collections.Counter[str]()
    for seed in range(first, first + keys):
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=rel.ConvergenceWarning):
            result = getattr(rel, method)(jax.random.key(seed), problem, **options)
        low, high = result.interval()
        # An adjoint's gradient comes with its run; one by autodiff costs about three.
        cost = result.n_calls + 3 * result.n_gradient_calls * (method == "estimate")
        figures = result.converged, low <= entry.reference <= high, result.pf / entry.reference
        rows.append((*figures, cost, time.perf_counter() - start))
        endings[getattr(result, "choice", result.status.name)] += 1
    converged, held, ratio, cost, seconds = np.array(rows, float).T
    held, ratio = held[converged > 0], ratio[converged > 0]
    return {
        "converged": len(held),
        "held": int(held.sum()),
        "bias": 100 * (ratio.mean() - 1) if len(ratio) else np.nan,
        "worst": np.exp(np.abs(np.log(ratio)).max()) if len(ratio) else np.nan,
        "cost": cost.mean(),
        "seconds": np.median(seconds[1:] if keys > 1 else seconds),
        "ending": endings.most_common(1)[0][0],
    }


def report(method: str, names: list[str], keys: int, black_box: bool, **options: Any) -> None:
    """Print a row for each problem, and the totals with the geometric mean of the cost."""

    def rows() -> Iterator[list]:
        found = []
        for name in names:
            found.append(sweep(method, name, keys, black_box, **options))
            yield [name, *found[-1].values()]
        converged, held = (sum(row[part] for row in found) for part in ("converged", "held"))
        cost = harness.geometric_mean(row["cost"] for row in found)
        yield ["all", converged, held, "", "", cost, "", ""]

    print(f"{method}, {keys} keys, {options}\n")
    harness.print_table(_HEADER, rows())


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--method", choices=("estimate", "meta_is"), default="estimate")
    parser.add_argument("--problems", nargs="+", choices=rel.catalog.names())
    parser.add_argument("--classic", action="store_true", help="the 20 that are not hard")
    parser.add_argument("--keys", type=int, default=100)
    parser.add_argument("--target-cov", type=float, default=0.05)
    parser.add_argument("--black-box", action="store_true")
    parser.add_argument("--use-gradients", action="store_true")
    chosen = parser.parse_args()
    harness.print_environment()
    if chosen.quick:
        chosen.problems, chosen.keys = ["weakest-of-50"], 2
    names = chosen.problems or rel.catalog.names(hard=not chosen.classic)
    options: dict[str, Any] = {"target_cov": chosen.target_cov}
    if chosen.method == "estimate":
        options["minimise"] = "calls"
    else:
        names = [name for name in names if rel.catalog.get(name).problem.inputs.dim <= 100]
        options |= {"use_gradients": True} if chosen.use_gradients else {}
    report(chosen.method, names, chosen.keys, chosen.black_box, **options)


if __name__ == "__main__":
    main()
