"""``rbdo`` on drawn problems and from drawn starts, against optima that are known without jaxrel.

Seeds below 1,000 served for tuning, and the reported figures start from 1,000.
"""

from collections.abc import Callable, Iterator

import jax
import numpy as np

import jaxrel as rel
from benchmarks import harness
from benchmarks.designs import drawn, published
from benchmarks.designs.case import CLOSE, Case, Outcome, solve

HEADER = [
    "problem",
    "infeasible starts",
    "converged",
    f"within {CLOSE:.1%}",
    "false status",
    "worst cost error",
    "worst pf / target",
    "median calls",
]


def row(name: str, outcomes: list[Outcome]) -> list[object]:
    """The worst figures are over every run, converged or not."""
    return [
        name,
        sum(not outcome.starts_feasible for outcome in outcomes),
        sum(outcome.status == rel.Status.CONVERGED for outcome in outcomes),
        f"{sum(outcome.is_close for outcome in outcomes)} of {len(outcomes)}",
        sum(outcome.is_false for outcome in outcomes),
        f"{max((outcome.cost_error for outcome in outcomes), key=abs):+.2%}",
        f"{max(outcome.pf_ratio for outcome in outcomes):.2f}",
        np.median([outcome.calls for outcome in outcomes]),
    ]


def rows(
    make: Callable[[str, int], Case], names: list[str], seeds: range, **options: object
) -> Iterator[list[object]]:
    every = []
    for name in names:
        outcomes = [solve(jax.random.key(seed), make(name, seed), **options) for seed in seeds]
        every += outcomes
        yield row(name, outcomes)
    yield row("all", every)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--draws", type=int, default=20, help="of each kind")
    parser.add_argument("--starts", type=int, default=10, help="for each published problem")
    parser.add_argument("--method", choices=["form", "sis", "meta_is"])
    parser.add_argument("--optimiser", choices=["sqp", "mma"])
    arguments = parser.parse_args()
    harness.print_environment()
    options = {"method": arguments.method, "optimiser": arguments.optimiser}
    tables = [
        (drawn.draw, list(drawn.KINDS), arguments.draws),
        (published.from_start, list(published.PROBLEMS), arguments.starts),
    ]
    for make, names, count in tables:
        if arguments.quick:
            names, count = names[:1], 1
        if count:
            seeds = range(arguments.first_seed, arguments.first_seed + count)
            harness.print_table(HEADER, rows(make, names, seeds, **options))


if __name__ == "__main__":
    main()
