"""How often a method's interval holds on drawn problems, with default options, and at what cost.

A run that raises, or that ends with any status but CONVERGED, is a miss.
"""

import json
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxrel as rel
from benchmarks import harness
from benchmarks.drawn import KINDS, REPORTING_SEEDS, TUNING_SEEDS, draw

_FAR_OFF = 0.3
_HEADER = (
    "kind",
    "problems",
    "converged",
    "and held",
    "converged, 30% off",
    "pf = 0",
    "median calls",
)


def analyse(method: str, kind: str, seed: int, black_box: bool) -> dict[str, Any]:
    """One row of the log."""
    case, start = draw(kind, seed), time.process_time()
    try:
        with warnings.catch_warnings(action="ignore"):
            result = getattr(rel, method)(jax.random.key(seed), case.problem(black_box))
    except (rel.ModelError, ValueError) as error:
        found = {"status": f"{type(error).__name__}: {error}", "held": False}
    else:
        low, high = result.interval()
        found = {
            "status": result.status.name,
            "held": bool(result.converged and low <= case.pf <= high),
            "ratio": float(result.pf) / case.pf,
            "calls": int(result.n_calls),
        }
    return found | {"dim": len(case.laws), "seconds": round(time.process_time() - start, 1)}


def summary(label: str, rows: list[dict[str, Any]]) -> list[Any]:
    """A row of the table."""
    converged = [row for row in rows if row["status"] == "CONVERGED"]
    far_off = sum(abs(row["ratio"] - 1) > _FAR_OFF for row in converged)
    zeros = sum(row.get("ratio") == 0 for row in rows)
    calls = np.median([row.get("calls", np.inf) for row in rows])
    return [
        label,
        len(rows),
        len(converged),
        sum(row["held"] for row in rows),
        far_off,
        zeros,
        calls,
    ]


def main() -> None:
    options = harness.parser(__doc__)
    options.add_argument("method", nargs="?", default="meta_is")
    options.add_argument("--formula", action="store_true", help="show g to JAX: no BlackBox")
    options.add_argument("--kinds", nargs="+", choices=KINDS, default=[*KINDS])
    options.add_argument("--seeds", type=int, default=20, help="problems of each kind")
    options.add_argument("--report", action="store_true", help="the seeds that are not for tuning")
    options.add_argument("--log", type=Path, help="keeps each row, so that a sweep can be resumed")
    given = options.parse_args()
    kinds, count = (["beam"], 1) if given.quick else (given.kinds, given.seeds)
    seeds = (REPORTING_SEEDS if given.report else TUNING_SEEDS)[:count]
    log = json.loads(given.log.read_text()) if given.log and given.log.exists() else {}

    rows: dict[str, list[dict[str, Any]]] = {kind: [] for kind in kinds}
    for seed in seeds:
        for kind in kinds:
            name = f"{given.method} {'formula' if given.formula else 'box'} {kind} {seed}"
            if name not in log:
                log[name] = analyse(given.method, kind, seed, not given.formula)
            if given.log:
                given.log.write_text(json.dumps(log, indent=1))
            rows[kind].append(log[name])
    rows["all"] = [row for own in rows.values() for row in own]
    harness.print_environment()
    harness.print_table(_HEADER, (summary(*group) for group in rows.items()))


if __name__ == "__main__":
    main()
