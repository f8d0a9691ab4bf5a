"""The questions after pf: how often their intervals hold, and what they cost."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import integrate, stats

import jaxrel as rel
from benchmarks import harness

NORMAL = rel.Normal(mean=0.0, std=1.0)
PLANE = rel.Problem(lambda u: 3 - 0.8 * u[0] - 0.6 * u[1], [NORMAL] * 2)
YEARS, LEVELS, INTENSITIES = np.arange(1, 51), np.linspace(-2, 2, 20), np.linspace(0.4, 2, 20)


def margin(mean: Any = 10.0, std: Any = 1.5, load: Any = 4.0) -> rel.Problem:
    inputs = {"R": rel.Normal(mean=mean, std=std), "S": rel.Normal(mean=load, std=1.0)}
    return rel.Problem(lambda x: x["R"] - x["S"], inputs)


def measured(error: float) -> tuple[Callable, float]:
    """R measured as 9, and the exact pf."""
    variance = 1 / (1 / 1.5**2 + 1 / error**2)
    mean = variance * (10 / 1.5**2 + 9 / error**2)
    truth = stats.norm.sf((mean - 4) / (variance + 1) ** 0.5)
    return lambda key: rel.update(key, margin(), lambda x: norm.logpdf(9.0, x["R"], error)), truth


def two_modes() -> tuple[Callable, float]:
    """Only the square of a variable is measured."""

    def density(t: float) -> float:
        return stats.norm.pdf(t) * stats.norm.pdf(2.0, t**2, 0.2)

    def total(f: Callable) -> float:
        return integrate.quad(f, -3, 3, points=[-1.4, 1.4])[0]

    truth = total(lambda t: density(t) * stats.norm.sf((3 - 0.8 * t) / 0.6)) / total(density)
    return lambda key: rel.update(key, PLANE, lambda u: norm.logpdf(2.0, u[0] ** 2, 0.2)), truth


def sensors() -> tuple[Callable, float]:
    """A Gaussian field of 30 terms, read at 20 of its 100 points; one between them may fail."""
    field = rel.RandomField(
        NORMAL, points=np.linspace(0, 10, 100), length=2.0, kernel="exponential", terms=30
    )
    modes, readings = np.asarray(field.modes), np.sin(np.arange(20.0))
    problem = rel.Problem(lambda x: 0.3 - x["f"][52] - 0.2 * x["S"], {"f": field, "S": NORMAL})
    covariance = np.linalg.inv(np.eye(30) + modes[::5].T @ modes[::5] / 0.01)
    mean = modes[52] @ covariance @ modes[::5].T @ readings / 0.01
    truth = stats.norm.sf(0.3, mean, (modes[52] @ covariance @ modes[52] + 0.04) ** 0.5)

    def likelihood(x: dict) -> jax.Array:
        return norm.logpdf(readings, x["f"][::5], 0.1).sum()

    return lambda key: rel.update(key, problem, likelihood), truth


def six_modes() -> tuple[Callable, float]:
    """A measured resistance that decays, under the greatest load of each of six periods."""
    decay, load = 1 - 0.03 * np.arange(6), rel.Gumbel(mean=3.0, std=0.6)
    inputs = {"R": rel.Normal(mean=10.0, std=1.0), "S": rel.Gumbel(mean=np.full(6, 3.0), std=0.6)}
    problem = rel.Problem(lambda x: x["R"] * decay - x["S"], inputs, system="series")
    u, weights = np.polynomial.hermite_e.hermegauss(80)
    survives = np.prod(load.cdf(np.outer(10.8 + 0.2**0.5 * u, decay)), axis=1)
    truth = float(weights @ (1 - survives) / weights.sum())
    return lambda key: rel.update(key, problem, lambda x: norm.logpdf(11.0, x["R"], 0.5)), truth


RESISTANCE, DECAY = rel.LogNormal(mean=10.0, std=1.0), 1 - 0.005 * YEARS
AGEING = rel.Problem(
    lambda x: x["R"] * DECAY - x["S"],
    {"R": RESISTANCE, "S": rel.Gumbel(mean=np.full(50, 3.0), std=0.6)},
    system="series",
)


def ageing() -> tuple[Callable, np.ndarray]:
    """A resistance that decays, under fifty independent yearly loads."""
    u, weights = np.polynomial.hermite_e.hermegauss(80)
    survives = rel.Gumbel(mean=3.0, std=0.6).cdf(np.outer(RESISTANCE.from_normal(u), DECAY))
    truth = weights @ (1 - np.cumprod(survives, axis=1)) / weights.sum()
    return lambda key: rel.lifetime(key, AGEING, YEARS), truth


def loaded(a: Any) -> rel.Problem:
    inputs = {"C": rel.LogNormal(mean=2.0, std=0.5), "D": rel.LogNormal(mean=1.0, std=0.3)}
    return rel.Problem(lambda x: x["C"] - a * x["D"], inputs)


def fragility() -> tuple[Callable, np.ndarray]:
    c, d = np.log1p([0.25**2, 0.3**2])
    truth = stats.norm.sf((np.log(2 / INTENSITIES) - c / 2 + d / 2) / (c + d) ** 0.5)
    return lambda key: rel.fragility(key, loaded, INTENSITIES), truth


def exceedance() -> tuple[Callable, np.ndarray]:
    return lambda key: rel.exceedance(key, PLANE, LEVELS), stats.norm.sf(3 - LEVELS)


def sobol() -> tuple[Callable, np.ndarray]:
    def analyse(key: jax.Array) -> Any:
        return rel.sobol(rel.estimate(key, PLANE, target_cov=0.02), PLANE, key=key)

    return analyse, np.array([[0.12554, 0.02501], [0.97499, 0.87446]])


def bounds() -> tuple[Callable, np.ndarray]:
    low, high = jnp.array([6.5, 0.9, 0.8]), jnp.array([7.5, 1.1, 1.2])
    truth = np.array([3.17805e-7, 1.81813e-4])
    return lambda key: rel.pf_bounds(key, lambda t: margin(*t), low, high), truth


CASES = {
    "measurement": lambda: measured(0.5),
    "sharp": lambda: measured(0.015),
    "two-modes": two_modes,
    "sensors": sensors,
    "six-modes": six_modes,
    "lifetime": ageing,
    "exceedance": exceedance,
    "fragility": fragility,
    "sobol": sobol,
    "bounds": bounds,
}


def intervals(result: Any) -> np.ndarray:
    """The low ends and the high ends."""
    if hasattr(result, "first_order"):
        return np.swapaxes([*result.interval().values()], 0, 1)
    if hasattr(result, "lower_at"):
        return np.transpose([result.lower.interval(), result.upper.interval()])
    return np.array(result.interval())


def row(name: str, keys: int) -> list:
    (analyse, truth), found = CASES[name](), []
    for seed in range(keys):
        with warnings.catch_warnings(action="ignore", category=rel.ConvergenceWarning):
            result = analyse(jax.random.key(seed))
        low, high = intervals(result)
        found.append((result.converged, np.mean((low <= truth) & (truth <= high)), result.n_calls))
    converged, held, calls = np.mean(np.array(found, float), axis=0)
    return [name, f"{converged:.0%}", f"{held:.1%}", calls]


def costs(keys: int) -> Iterator[list]:
    """The calls for a curve, beside those of `estimate` at its costliest point."""

    def until(year: int) -> rel.Problem:
        return rel.Problem(lambda x: AGEING.g(x)[:year], AGEING.inputs, system="series")

    def below(level: float) -> rel.Problem:
        return rel.Problem(lambda u: PLANE.g(u) - level, PLANE.inputs)

    def boxed(problem: rel.Problem) -> rel.Problem:
        return rel.Problem(rel.BlackBox(problem.g), problem.inputs)

    def calls(analyse: Callable, *arguments: Any) -> float:
        return np.mean([analyse(jax.random.key(seed), *arguments).n_calls for seed in range(keys)])

    curves = {
        "lifetime": (rel.lifetime, AGEING, YEARS, until),
        "exceedance": (rel.exceedance, PLANE, LEVELS, below),
        "fragility": (rel.fragility, loaded, INTENSITIES, loaded),
        "exceedance, black box": (rel.exceedance, boxed(PLANE), LEVELS, lambda v: boxed(below(v))),
    }
    curves["fragility, black box"] = (
        rel.fragility,
        lambda a: rel.Problem(rel.BlackBox(lambda x, a: x["C"] - a * x["D"]), loaded(1).inputs, a),
        INTENSITIES,
        lambda a: boxed(loaded(a)),
    )
    for name, (analyse, subject, points, alone) in curves.items():
        tried = points[np.linspace(0, len(points) - 1, 5).astype(int)].tolist()
        whole = calls(analyse, subject, points)
        single = max(calls(rel.estimate, alone(point)) for point in tried)
        yield [name, len(points), whole, single, whole / single]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--keys", type=int, default=100)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--cost", action="store_true", help="a curve beside one of its points")
    options = parser.parse_args()
    harness.print_environment()
    if options.cost:
        header = ["Curve", "Points", "Calls", "Costliest point", "Ratio"]
        harness.print_table(header, costs(options.keys))
        return
    names, keys = (["exceedance"], 2) if options.quick else (options.cases, options.keys)
    harness.print_table(["Case", "Converged", "Held", "Calls"], (row(n, keys) for n in names))


if __name__ == "__main__":
    main()
