"""Three design problems by each method, against their known optima.

The true index of each result comes from importance sampling to a cov of 0.3%.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxrel as rel
from benchmarks import harness


class Case(NamedTuple):
    cost: Callable[[Any], Any]
    constraints: list[Any]
    start: Any
    bounds: Any
    exact_cost: float


def youn_choi() -> Case:
    def g(x: jax.Array, which: jax.Array) -> jax.Array:
        first = x[0] ** 2 * x[1] / 20
        second = (x[0] + x[1] - 5) ** 2 / 30 + (x[0] - x[1] - 12) ** 2 / 120
        return jnp.stack([first, second, 80 / (x[0] ** 2 + 8 * x[1] + 5)])[which] - 1

    def constraint(which: int) -> rel.Constraint:
        return rel.Constraint(
            lambda d: rel.Problem(g, [rel.Normal(mean=d, std=0.3)], params=jnp.asarray(which)),
            beta=3.0,
        )

    limits = [constraint(which) for which in range(3)]
    return Case(jnp.sum, limits, jnp.array([4.0, 5.0]), (0.0, 10.0), 6.7289)


def column_buckling() -> Case:
    inputs = {
        "k": rel.LogNormal(mean=0.6, std=0.06),
        "E": rel.LogNormal(mean=1e4, std=500.0),
        "L": rel.LogNormal(mean=3000.0, std=30.0),
    }

    def g(x: dict[str, jax.Array], d: dict[str, jax.Array]) -> jax.Array:
        return x["k"] * np.pi**2 * x["E"] * d["b"] * d["h"] ** 3 / (12 * x["L"] ** 2) - 1.4622e6

    limits = [
        rel.Constraint(lambda d: rel.Problem(g, inputs, params=d), pf=0.05),
        lambda d: d["b"] - d["h"],
    ]
    start, cost = {"b": 325.0, "h": 300.0}, 238.4525**2
    return Case(lambda d: d["b"] * d["h"], limits, start, (150.0, 350.0), cost)


def short_column() -> Case:
    variables = {
        "P": rel.Normal(mean=500.0, std=100.0),
        "M": rel.Normal(mean=2000.0, std=400.0),
        "Y": rel.LogNormal(mean=5.0, std=0.5),
    }
    inputs = rel.Inputs(variables, correlation={("P", "M"): 0.5})

    def g(x: dict[str, jax.Array], d: dict[str, jax.Array]) -> jax.Array:
        squash = d["b"] * d["h"] * x["Y"]
        return 1 - 4 * x["M"] / (squash * d["h"]) - (x["P"] / squash) ** 2

    limits = [rel.Constraint(lambda d: rel.Problem(g, inputs, params=d), beta=2.5)]
    start, bounds = {"b": 5.0, "h": 15.0}, {"b": (5.0, 15.0), "h": (15.0, 25.0)}
    return Case(lambda d: d["b"] * d["h"], limits, start, bounds, 25 * 8.648)


CASES = {
    "Youn and Choi": youn_choi,
    "column buckling": column_buckling,
    "short column": short_column,
}


def least_margin(case: Case, result: Any) -> float:
    """The least of true β less its target, over the constraints that are near theirs."""
    probabilistic = [c for c in case.constraints if isinstance(c, rel.Constraint)]
    key = jax.random.key(2**31 - 1)
    return min(
        float(rel.importance_sampling(key, c.problem(result.design), target_cov=0.003).beta)
        - c.beta
        for c, beta in zip(probabilistic, result.beta, strict=True)
        if beta < c.beta + 2
    )


def rows(names: list[str], methods: list[str], keys: int) -> Iterator[list[Any]]:
    for name in names:
        case = CASES[name]()
        for method in methods:
            results = [
                rel.rbdo(jax.random.key(seed), *case[:4], method=method) for seed in range(keys)
            ]
            calls = [int(r.calls_by_constraint.max()) for r in results]
            yield [
                name,
                method,
                f"{sum(bool(r.converged) for r in results)} of {len(results)}",
                f"{max(abs(r.cost / case.exact_cost - 1) for r in results):.3%}",
                f"{min(least_margin(case, r) for r in results):+.3f}",
                np.mean([len(r.history.cost) - 1 for r in results]),
                round(np.mean(calls)),
                round(np.std(calls) / len(calls) ** 0.5),
                max(calls),
            ]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--keys", type=int, default=20)
    parser.add_argument("--methods", nargs="+", default=["form", "sis", "meta_is"])
    arguments = parser.parse_args()
    harness.print_environment()
    header = ["problem", "method", "converged", "worst cost error", "least true β − target"]
    table = rows(list(CASES), arguments.methods, arguments.keys)
    if arguments.quick:
        table = rows(["column buckling"], ["form"], 1)
    harness.print_table([*header, "steps", "mean calls", "its stderr", "most calls"], table)


if __name__ == "__main__":
    main()
