"""Bias and coverage of the score and of the pathwise estimator, each alone, over many keys."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

import jaxrel as rel
from benchmarks import harness


class Case(NamedTuple):
    """Known values by label: gradients, or elasticities."""

    problem: rel.Problem
    known: dict[str, float]
    column: str = "gradient"


def four_branch(k: float) -> rel.Problem:
    def g(u: jax.Array, params: dict[str, jax.Array]) -> jax.Array:
        across, along = u[0] - u[1], (u[0] + u[1]) / np.sqrt(2)
        return jnp.minimum(3 + 0.1 * across**2 - abs(along), params["k"] / np.sqrt(2) - abs(across))

    return rel.Problem(g, [rel.Normal(mean=0.0, std=1.0)] * 2, params={"k": k})


@functools.cache
def roof_truss_elasticities() -> dict[str, float]:
    """By quadrature: g is linear in the normal load q, so pf is the mean of a smooth function."""
    names = ("q", "l", "As", "Ac", "Es", "Ec")
    means = np.array([2e4, 12.0, 9.82e-4, 0.04, 1e11, 2e10])
    moments = np.array([means, means * [0.07, 0.01, 0.06, 0.12, 0.06, 0.06]])
    nodes, weights = np.polynomial.hermite_e.hermegauss(14)
    grid, mass = np.ix_(*[nodes] * 5), math.prod(np.ix_(*[weights] * 5))

    def log_pf(mean: np.ndarray, std: np.ndarray) -> float:
        span, steel, concrete, es, ec = (mean[i] + std[i] * u for i, u in enumerate(grid, 1))
        greatest_load = 0.06 / span**2 / (3.81 / (concrete * ec) + 1.13 / (steel * es))
        return np.log(np.sum(mass * ndtr((mean[0] - greatest_load) / std[0])))

    labels = [f"{name}.{moment}" for moment in ("mean", "std") for name in names]
    steps = 1e-5 * np.eye(12).reshape(12, 2, 6) * moments
    return {
        label: (log_pf(*(moments + step)) - log_pf(*(moments - step))) / 2e-5
        for label, step in zip(labels, steps, strict=True)
    }


def cases() -> dict[str, Case]:
    margin = {"R.mean": -3.481e-5, "S.mean": 3.481e-5, "R.std": 1.044e-4, "S.std": 1.044e-4}
    branches = {"0.mean": 0.0, "1.mean": 0.0, "0.std": 1.16576e-2, "1.std": 1.16576e-2}
    truss = rel.catalog.get("roof-truss").problem
    bound = rel.Problem(lambda x: x["X"] - 0.01, {"X": rel.Uniform(low=0.0, high=2.0)})
    return {
        "capacity-demand": Case(rel.catalog.get("capacity-demand").problem, margin),
        "four-branch-7": Case(four_branch(7.0), branches),
        "four-branch-6": Case(four_branch(6.0), {"params.k": -4.43184e-3}),
        "roof-truss": Case(truss, roof_truss_elasticities(), "elasticity"),
        "uniform bound": Case(bound, {"X.high": -2.5e-3}),
    }


METHODS: dict[str, Callable[..., Any]] = {
    "monte_carlo": rel.monte_carlo,
    "subset": rel.subset,
    "sis": rel.sis,
    "meta_is": rel.meta_is,
}


def summary(case: Case, found: list[Any]) -> list[Any]:
    """The largest bias, that in standard errors, and how often 95% intervals held."""
    kind = case.column, "stderr" if case.column == "gradient" else "elasticity_stderr"
    tables = [{row["parameter"]: row for row in one.rows()} for one in found]
    values, errors = (
        np.array([[table[label][column] for label in case.known] for table in tables])
        for column in kind
    )
    known = np.array(list(case.known.values()))
    # A derivative that is 0 is compared with the largest of its problem.
    scale = np.where(known == 0, abs(known).max(), abs(known))
    bias, noise = values.mean(axis=0) - known, values.std(axis=0, ddof=1) / len(values) ** 0.5
    worst = np.argmax(abs(bias) / scale)
    held = abs(values - known) <= 1.96 * errors
    return [
        f"{bias[worst] / scale[worst]:+.1%} ± {noise[worst] / scale[worst]:.1%}",
        list(case.known)[worst],
        f"{np.median(errors / scale):.1%}",
        f"{held.mean():.0%}",
        f"{held.mean(axis=0).min():.0%}",
    ]


def accuracy_rows(names: list[str], methods: list[str], keys: int) -> Iterator[list[Any]]:
    for name in names:
        case = cases()[name]
        for method in methods:
            found: dict[str, list[Any]] = {"score": [], "pathwise": []}
            if name in ("four-branch-6", "uniform bound"):
                del found["score"]
            for seed in range(keys):
                result = METHODS[method](jax.random.key(seed), case.problem)
                for estimator, so_far in found.items():
                    so_far.append(rel.sensitivity(result, case.problem, estimator))
            for estimator, so_far in found.items():
                yield [name, method, estimator, keys, *summary(case, so_far)]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--keys", type=int, default=200)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--problems", nargs="+", choices=cases(), default=list(cases()))
    arguments = parser.parse_args()
    harness.print_environment()
    chosen = (arguments.problems, arguments.methods, arguments.keys)
    rows = accuracy_rows(*((["uniform bound"], ["monte_carlo"], 3) if arguments.quick else chosen))
    header = ["problem", "method", "estimator", "keys", "largest bias", "in", "median stderr"]
    harness.print_table([*header, "held", "held, worst parameter"], rows)


if __name__ == "__main__":
    main()
