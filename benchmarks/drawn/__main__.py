"""How often a method's interval holds on drawn problems, with default options, and at what cost.

A run that raises, or that ends with any status but CONVERGED, is a miss.
"""

import json
from pathlib import Path
from typing import Any

import jaxrel as rel
from benchmarks import harness
from benchmarks.drawn import KINDS, REPORTING_SEEDS, TUNING_SEEDS
from benchmarks.drawn.safeguards import WITHOUT
from benchmarks.drawn.sweep import HEADER, analyse, summary


def main() -> None:
    options = harness.parser(__doc__)
    options.add_argument("method", nargs="?", default="meta_is")
    options.add_argument("--formula", action="store_true", help="show g to JAX: no BlackBox")
    options.add_argument("--kinds", nargs="+", choices=KINDS, default=[*KINDS])
    options.add_argument("--seeds", type=int, default=20, help="problems of each kind")
    options.add_argument("--report", action="store_true", help="the seeds that are not for tuning")
    options.add_argument("--log", type=Path, help="keeps each row, so that a sweep can be resumed")
    options.add_argument("--without", choices=WITHOUT, help="a safeguard of meta_is to take out")
    options.add_argument("--max-calls", type=int)
    given = options.parse_args()
    method = WITHOUT[given.without] if given.without else getattr(rel, given.method)
    budget = {"max_calls": given.max_calls} if given.max_calls else {}
    label = f"{given.method} {given.without} {given.max_calls} {given.formula}"
    kinds, count = (["beam"], 1) if given.quick else (given.kinds, given.seeds)
    seeds = (REPORTING_SEEDS if given.report else TUNING_SEEDS)[:count]
    log = json.loads(given.log.read_text()) if given.log and given.log.exists() else {}

    rows: dict[str, list[dict[str, Any]]] = {kind: [] for kind in kinds}
    for seed in seeds:
        for kind in kinds:
            name = f"{label} {kind} {seed}"
            if name not in log:
                log[name] = analyse(method, kind, seed, not given.formula, **budget)
            if given.log:
                given.log.write_text(json.dumps(log, indent=1))
            rows[kind].append(log[name])
    rows["all"] = [row for own in rows.values() for row in own]
    harness.print_environment()
    harness.print_table(HEADER, (summary(*group) for group in rows.items()))


if __name__ == "__main__":
    main()
