"""`sensitivity` with default options, on drawn problems whose derivatives are known exactly.

Each kind of problem has a formula for pf. Its derivatives in every named parameter are taken from
that by JAX, and owe nothing to jaxrel's estimators.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

import jaxrel as rel
from benchmarks import harness

Values = dict[str, dict[str, Any]]

TUNING_SEED, REPORTING_SEED = 0, 1
METHODS = ("estimate", "sis", "subset", "monte_carlo")

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(96)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


class Drawn(NamedTuple):
    """A problem, and its pf as a function of the parameters that `sensitivity` names."""

    problem: rel.Problem
    exact_pf: Callable[[Values], jax.Array]


class Outcome(NamedTuple):
    """Of one derivative."""

    exact: float
    gradient: float
    stderr: float
    said_noise: bool

    @property
    def held(self) -> bool:
        return abs(self.gradient - self.exact) <= 1.96 * self.stderr

    @property
    def silently_wrong(self) -> bool:
        return self.gradient * self.exact <= 0 and not self.said_noise


def log_uniform(rng: np.random.Generator, low: float, high: float, size: Any = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def tolerances(rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Means in any units, and deviations from 0.1% to 30% of them."""
    mean = log_uniform(rng, 1e-4, 1e6, n)
    return mean, mean * log_uniform(rng, 1e-3, 0.3, n)


def normals(mean: np.ndarray, std: np.ndarray, names: str) -> dict[str, Any]:
    return {name: rel.Normal(mean=m, std=s) for name, m, s in zip(names, mean, std, strict=True)}


def tail(margin: Any, *deviations: Any) -> jax.Array:
    """The chance that independent normal terms exceed a margin."""
    return ndtr(-margin / jnp.sqrt(sum(jnp.sum(deviation**2) for deviation in deviations)))


def weighted_sum(rng: np.random.Generator, beta: float) -> Drawn:
    """Six normal terms of like means, so that a tight one has little say in the spread."""
    mean, std = tolerances(rng, 6)
    weights = rng.choice([-1.0, 1.0], 6) * log_uniform(rng, 0.5, 2, 6) / mean
    params = {"a": weights, "limit": weights @ mean + beta * np.linalg.norm(weights * std)}

    def exact_pf(v: Values) -> jax.Array:
        a, x = v["params"]["a"], v["x"]
        return tail(v["params"]["limit"] - a @ x["mean"], a * x["std"])

    inputs = {"x": rel.Normal(mean=mean, std=std)}
    return Drawn(rel.Problem(lambda x, p: p["limit"] - p["a"] @ x["x"], inputs, params), exact_pf)


def stress(rng: np.random.Generator, beta: float) -> Drawn:
    """A lognormal strength against the stress k F L / (b h²)."""
    mean, std = tolerances(rng, 5)
    powers = np.array([1.0, -1.0, -1.0, 1.0, 2.0])

    def in_logs(mean: Any, std: Any) -> tuple[jax.Array, jax.Array]:
        variances = jnp.log1p((std / mean) ** 2)
        return powers @ (jnp.log(mean) - variances / 2), powers * jnp.sqrt(variances)

    def g(x: Any, p: Any) -> jax.Array:
        strength, force, span, width, height = x["x"]
        return strength - p["k"] * force * span / (width * height**2)

    def exact_pf(v: Values) -> jax.Array:
        centre, deviations = in_logs(v["x"]["mean"], v["x"]["std"])
        return tail(centre - jnp.log(v["params"]["k"]), deviations)

    centre, deviations = in_logs(mean, std)
    params = {"k": float(np.exp(centre - beta * np.linalg.norm(deviations)))}
    return Drawn(rel.Problem(g, {"x": rel.LogNormal(mean=mean, std=std)}, params), exact_pf)


def correlated(rng: np.random.Generator, beta: float) -> Drawn:
    """Two loads with a correlation of up to 0.999, against a resistance."""
    (mean, std), rho = tolerances(rng, 3), 1 - log_uniform(rng, 1e-3, 1.5)
    scales = np.array([1.0, 1.0, -1.0]) / mean

    def spread(std: Any, rho: Any) -> jax.Array:
        terms = scales * std
        return jnp.sqrt(terms @ terms + 2 * rho * terms[0] * terms[1])

    def g(x: Any, p: Any) -> jax.Array:
        return p["limit"] - scales @ jnp.stack([x[name] for name in "PQR"])

    def exact_pf(v: Values) -> jax.Array:
        mean, std = (jnp.stack([v[name][moment] for name in "PQR"]) for moment in ("mean", "std"))
        return tail(v["params"]["limit"] - scales @ mean, spread(std, v["correlation"]["P, Q"]))

    inputs = rel.Inputs(normals(mean, std, "PQR"), correlation={("P", "Q"): rho})
    params = {"limit": float(scales @ mean + beta * spread(std, rho))}
    return Drawn(rel.Problem(g, inputs, params), exact_pf)


def minor_modes(rng: np.random.Generator, beta: float) -> Drawn:
    """The weakest of three members of four terms each, two of them up to 2.5 further out."""
    mean, std = (part.reshape(3, 4) for part in tolerances(rng, 12))
    scales = 1 / mean
    indices = beta + np.array([0.0, rng.uniform(0.3, 1.2), rng.uniform(1.2, 2.5)])

    def g(x: Any, p: Any) -> jax.Array:
        return jnp.min(p["limits"] - jnp.sum(scales * x["x"].reshape(3, 4), axis=1))

    def exact_pf(v: Values) -> jax.Array:
        mean, std = (scales * v["x"][moment].reshape(3, 4) for moment in ("mean", "std"))
        each = jax.vmap(tail)(v["params"]["limits"] - mean.sum(axis=1), std)
        return -jnp.expm1(jnp.log1p(-each).sum())

    params = {"limits": 4 + indices * np.linalg.norm(scales * std, axis=1)}
    inputs = {"x": rel.Normal(mean=mean.ravel(), std=std.ravel())}
    return Drawn(rel.Problem(g, inputs, params), exact_pf)


def curved(rng: np.random.Generator, beta: float) -> Drawn:
    """A parabola in two variables, which `estimate` takes by rays."""
    mean, std = tolerances(rng, 2)
    curvature = rng.choice([-1.0, 1.0]) * rng.uniform(0.02, 0.12)

    def threshold(b: Any, p: Any) -> jax.Array:
        return p["limit"] + p["curvature"] * (b - mean[1] - std[1] / 2) ** 2

    def exact_pf(v: Values) -> jax.Array:
        b = v["B"]["mean"] + v["B"]["std"] * _NODES
        return _WEIGHTS @ ndtr((v["A"]["mean"] - threshold(b, v["params"])) / v["A"]["std"])

    params = {"limit": mean[0] + beta * std[0], "curvature": curvature * std[0] / std[1] ** 2}
    inputs = normals(mean, std, "AB")
    return Drawn(rel.Problem(lambda x, p: threshold(x["B"], p) - x["A"], inputs, params), exact_pf)


def switch(rng: np.random.Generator, beta: float) -> Drawn:
    """The capacity drops by a step once a third variable passes a threshold."""
    mean, std = tolerances(rng, 3)
    scales, spread = 1 / mean[:2], np.linalg.norm(std[:2] / mean[:2])

    def g(x: Any, p: Any) -> jax.Array:
        capacity = p["limit"] - jnp.where(x["T"] > p["threshold"], p["drop"], 0.0)
        return capacity - scales[0] * x["A"] - scales[1] * x["B"]

    def exact_pf(v: Values) -> jax.Array:
        mean, std = (scales * jnp.stack([v["A"][part], v["B"][part]]) for part in ("mean", "std"))
        p, margin = v["params"], v["params"]["limit"] - mean.sum()
        passed = tail(p["threshold"] - v["T"]["mean"], v["T"]["std"])
        return passed * tail(margin - p["drop"], std) + (1 - passed) * tail(margin, std)

    params = {
        "limit": 2 + (beta + 0.2) * spread,
        "drop": rng.uniform(0.5, 1.5) * spread,
        "threshold": mean[2] + rng.uniform(0.5, 2.5) * std[2],
    }
    return Drawn(rel.Problem(g, normals(mean, std, "ABT"), params), exact_pf)


def brittle(rng: np.random.Generator, beta: float) -> Drawn:
    """A minor mode that is a jump: the structure fails outright past a threshold."""
    mean, std = tolerances(rng, 5)
    scales = 1 / mean[:4]

    def g(x: Any, p: Any) -> jax.Array:
        return jnp.where(x["T"] > p["threshold"], -1.0, p["limit"] - scales @ x["x"])

    def exact_pf(v: Values) -> jax.Array:
        ductile = tail(v["params"]["limit"] - scales @ v["x"]["mean"], scales * v["x"]["std"])
        passed = tail(v["params"]["threshold"] - v["T"]["mean"], v["T"]["std"])
        return ductile + passed * (1 - ductile)

    params = {
        "limit": 4 + beta * np.linalg.norm(scales * std[:4]),
        "threshold": mean[4] + (beta + rng.uniform(0.3, 2.0)) * std[4],
    }
    inputs = {"x": rel.Normal(mean=mean[:4], std=std[:4]), **normals(mean[4:], std[4:], "T")}
    return Drawn(rel.Problem(g, inputs, params), exact_pf)


def staircase(rng: np.random.Generator, beta: float) -> Drawn:
    """One load is rounded, to anything from a hundredth of its deviation to the whole of it."""
    mean, std = tolerances(rng, 2)
    tread, scale = std[1] * log_uniform(rng, 0.01, 1), log_uniform(rng, 0.3, 2) * std[0] / std[1]
    levels = tread * (np.round(mean[1] / tread) + np.arange(-900, 901))

    def g(x: Any, p: Any) -> jax.Array:
        return p["limit"] - x["A"] - scale * tread * jnp.round(x["B"] / tread)

    def exact_pf(v: Values) -> jax.Array:
        edges = (levels + np.array([[-0.5], [0.5]]) * tread - v["B"]["mean"]) / v["B"]["std"]
        margins = v["params"]["limit"] - v["A"]["mean"] - scale * levels
        return (ndtr(-edges[0]) - ndtr(-edges[1])) @ ndtr(-margins / v["A"]["std"])

    params = {"limit": mean[0] + scale * mean[1] + beta * np.hypot(std[0], scale * std[1])}
    return Drawn(rel.Problem(g, normals(mean, std, "AB"), params), exact_pf)


def bisection(rng: np.random.Generator, beta: float) -> Drawn:
    """g solves y³ + y = k (B − its mean) by bisection, in which JAX sees no slope."""
    mean, std = tolerances(rng, 2)
    gain = rng.uniform(0.5, 2) / std[1]

    def halved(_: int, ends: tuple, b: jax.Array) -> tuple:
        middle = (ends[0] + ends[1]) / 2
        short = middle**3 + middle < b
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    def g(x: Any, p: Any) -> jax.Array:
        b = p["k"] * (x["B"] - mean[1])
        y = jax.lax.fori_loop(0, 40, lambda i, ends: halved(i, ends, b), (-8.0, 8.0))[0]
        return p["limit"] - x["A"] - std[0] * y

    def exact_pf(v: Values) -> jax.Array:
        b = v["params"]["k"] * (v["B"]["mean"] + v["B"]["std"] * _NODES - mean[1])
        y = 2 / np.sqrt(3) * jnp.sinh(jnp.arcsinh(1.5 * np.sqrt(3) * b) / 3)
        margins = v["params"]["limit"] - v["A"]["mean"] - std[0] * y
        return _WEIGHTS @ ndtr(-margins / v["A"]["std"])

    params = {"limit": mean[0] + 1.2 * beta * std[0], "k": gain}
    return Drawn(rel.Problem(g, normals(mean, std, "AB"), params), exact_pf)


def conditional(rng: np.random.Generator, beta: float) -> Drawn:
    """A load whose mean rises by a step once another variable passes a constant threshold."""
    mean, std = tolerances(rng, 2)
    rise = rng.uniform(0.5, 1.5) * std[1]

    def load(x: Any) -> Any:
        return rel.Normal(mean=mean[1] + jnp.where(x["T"] > x["at"], rise, 0.0), std=std[1])

    def exact_pf(v: Values) -> jax.Array:
        passed = tail(v["at"]["value"] - v["T"]["mean"], v["T"]["std"])
        margin = v["params"]["limit"] - mean[1]
        return passed * tail(margin - rise, std[1]) + (1 - passed) * tail(margin, std[1])

    inputs = {
        "at": mean[0] + rng.uniform(0.3, 2.0) * std[0],
        "T": rel.Normal(mean=mean[0], std=std[0]),
        "S": rel.Conditional(load),
    }
    params = {"limit": mean[1] + (beta + 0.2) * std[1]}
    return Drawn(rel.Problem(lambda x, p: p["limit"] - x["S"], inputs, params), exact_pf)


KINDS = (
    weighted_sum,
    stress,
    correlated,
    minor_modes,
    curved,
    switch,
    brittle,
    staircase,
    bisection,
    conditional,
)


def analyse(kind: Callable[..., Drawn], seed: int, number: int) -> tuple[list[Outcome], int]:
    """Every derivative of one drawn problem, and their calls. The methods take turns."""
    rng = np.random.default_rng([seed, KINDS.index(kind), number])
    method = METHODS[number % len(METHODS)]
    drawn = kind(rng, rng.uniform(2.0, 3.2 if method == "monte_carlo" else 5.0))
    with warnings.catch_warnings(action="ignore", category=rel.ConvergenceWarning):
        result = getattr(rel, method)(jax.random.key(rng.integers(2**31)), drawn.problem)
    found = rel.sensitivity(result, drawn.problem)

    values = {**drawn.problem.inputs.parameters(), "params": drawn.problem.params}
    exact, noisy = jax.grad(drawn.exact_pf)(values), found.noisy
    table, outcomes = {row["parameter"]: row for row in found.rows()}, []
    for name, own in exact.items():
        for parameter, truths in own.items():
            for index in np.ndindex(truths.shape):
                label = f"{name}.{parameter}{list(index) or ''}"
                row = table.get(label, {"gradient": np.nan, "stderr": np.nan})
                truth = float(np.asarray(truths)[index])
                outcomes.append(Outcome(truth, row["gradient"], row["stderr"], label in noisy))
    return outcomes, int(found.n_calls)


def summary(outcomes: list[Outcome], calls: list[int]) -> list[Any]:
    given = [one for one in outcomes if np.isfinite(one.gradient)]
    return [
        len(outcomes),
        len(outcomes) - len(given),
        f"{np.mean([one.held for one in given]):.1%}",
        f"{np.mean([one.said_noise for one in given]):.0%}",
        sum(one.silently_wrong for one in given),
        f"{np.median([abs(one.gradient / one.exact - 1) for one in given]):.1%}",
        np.median(calls),
    ]


def rows(kinds: list[Callable[..., Drawn]], seed: int, each: int) -> Iterator[list[Any]]:
    """A row for each kind and for each method, and one for all."""
    found = {}
    for kind in kinds:
        found[kind] = [analyse(kind, seed, number) for number in range(each)]
        yield [kind.__name__, *_pooled(found[kind])]
    for turn, method in enumerate(METHODS[:each]):
        turns = [one for own in found.values() for one in own[turn :: len(METHODS)]]
        yield [f"after {method}", *_pooled(turns)]
    yield ["all", *_pooled([one for own in found.values() for one in own])]


def _pooled(problems: list[tuple[list[Outcome], int]]) -> list[Any]:
    outcomes = [one for own, _ in problems for one in own]
    return [len(problems), *summary(outcomes, [calls for _, calls in problems])]


def main() -> None:
    names = {kind.__name__: kind for kind in KINDS}
    parser = harness.parser(__doc__)
    parser.add_argument("--seed", type=int, default=REPORTING_SEED, help=f"{TUNING_SEED} to tune")
    parser.add_argument("--kinds", nargs="+", choices=names, default=list(names))
    parser.add_argument("--each", type=int, default=20, help="the problems of a kind")
    chosen = parser.parse_args()
    if chosen.quick:
        chosen.kinds, chosen.each = ["curved"], 1
    harness.print_environment()
    header = ["Kind", "Problems", "Derivatives", "Refused", "Held", "Said noise"]
    header += ["Wrong sign, unsaid", "Median error", "Median calls"]
    harness.print_table(header, rows([names[n] for n in chosen.kinds], chosen.seed, chosen.each))


if __name__ == "__main__":
    main()
