"""Five kinds of design problem with a closed form for each β, drawn at random.

A draw sets the numbers, the targets, a start anywhere within the bounds, and the units of each
variable, each margin and the cost. Problems of one kind share a formula, and so compile once.
Sizes are multiples of a feasible design's, which is where SciPy starts its reference optimum.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxrel as rel
from benchmarks.designs.case import Case, least_cost

Random = np.random.Generator
Maker = Callable[[jax.Array], rel.Problem]


def _units(rng: Random, count: int) -> np.ndarray:
    return 10 ** rng.uniform(-4, 6, count)


def _case(
    rng: Random,
    price: Callable[[np.ndarray], float],
    makers: list[Maker],
    true_betas: Callable[[np.ndarray], np.ndarray],
    targets: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
) -> Case:
    """In drawn units. One maker with several targets holds each of its components to one."""
    size = len(bounds[0])
    units, currency = _units(rng, size), _units(rng, 1)[0]
    least = least_cost(price, lambda sizes: true_betas(sizes) - targets, np.ones(size), bounds)
    each = len(makers) < len(targets)
    constraints = [
        rel.Constraint(lambda design, make=make: make(design / units), beta=target, each=each)
        for make, target in zip(makers, [targets] if each else targets, strict=True)
    ]
    return Case(
        lambda design: currency * price(design / units),
        constraints,
        units * np.exp(rng.uniform(*np.log(bounds))),
        (units * bounds[0], units * bounds[1]),
        lambda design: true_betas(design / units),
        targets,
        currency * least,
    )


def _power_price(rng: Random, size: int) -> Callable[[np.ndarray], float]:
    weights, powers = 10 ** rng.uniform(0, 1, size), rng.uniform(1, 2, size)
    return lambda sizes: (weights * sizes**powers).sum()


def _lognormals(deviations: np.ndarray) -> list[rel.LogNormal]:
    return [rel.LogNormal.from_log(mu=np.zeros(len(deviations)), sigma=deviations)]


def members(rng: Random) -> Case:
    """Six lognormal margins in four sizes. Two are idle, with β of 15 to 80 near the optimum."""
    deviations = rng.uniform([0.04, 0.08], [0.12, 0.25])
    spread, targets = np.hypot(*deviations), rng.uniform(2.5, 4.5, 6)
    powers = rng.uniform(0, 1, (6, 4)) * (rng.uniform(size=(6, 4)) < 0.5) + 1.5 * np.eye(6, 4)
    powers[4:, :2] += 0.5
    at_one = np.append(targets[:4] + rng.uniform(0, 2, 4), rng.uniform(15, 80, 2))
    units = _units(rng, 6)

    def make(sizes: jax.Array) -> rel.Problem:
        capacities = jnp.exp(spread * at_one + powers @ jnp.log(sizes))
        return rel.Problem(lambda x: units * (capacities * x[0] - x[1]), _lognormals(deviations))

    def true_betas(sizes: np.ndarray) -> np.ndarray:
        return at_one + powers @ np.log(sizes) / spread

    bounds = rng.uniform(0.1, 0.6, 4), rng.uniform(2, 8, 4)
    return _case(rng, _power_price(rng, 4), [make], true_betas, targets, bounds)


def tolerances(rng: Random) -> Case:
    """Five ratios of three dimensions whose tolerances are 0.1% to 2%, so that β spans hundreds."""
    deviations, targets = 10 ** rng.uniform(-3, -1.7, 3), rng.uniform(2.5, 4.5, 5)
    above, below = rng.uniform(0, 0.3, (5, 3)), rng.uniform(0.1, 0.6, (5, 3)) + np.eye(5, 3)
    spreads = np.linalg.norm((below - above) * deviations, axis=1)
    at_one = np.append(targets[:3] + rng.uniform(0, 5, 3), rng.uniform(20, 50, 2))
    demands, units = (below - above).sum(axis=1) - at_one * spreads, _units(rng, 5)

    def make(sizes: jax.Array) -> rel.Problem:
        inputs = [rel.Normal(mean=sizes, std=deviations)]
        return rel.Problem(lambda x: units * (1 - (above @ x + demands) / (below @ x)), inputs)

    def true_betas(sizes: np.ndarray) -> np.ndarray:
        return ((below - above) @ sizes - demands) / spreads

    bounds = rng.uniform(0.5, 0.9, 3), rng.uniform(1.2, 2, 3)
    return _case(rng, _power_price(rng, 3), [make], true_betas, targets, bounds)


def sums(rng: Random) -> Case:
    """A sum of gamma loads, whose pf FORM puts too low, and of strengths, which it puts high."""
    shapes, targets = rng.uniform([4, 10], [20, 40]), rng.uniform(2.5, 4.2, 2)
    load, strength = (stats.gamma(4 * shape) for shape in shapes)
    capacity, demand = load.isf(stats.norm.sf(4.5)), strength.ppf(stats.norm.sf(4.5))
    powers, units = rng.uniform(0.2, 0.6, (2, 2)) + np.eye(2), _units(rng, 2)

    def gammas(shape: float) -> list[rel.Gamma]:
        return [rel.Gamma.from_shape_scale(shape=np.full(4, shape), scale=1.0)]

    def loaded(sizes: jax.Array) -> rel.Problem:
        resistance = capacity * jnp.prod(sizes ** powers[0])
        return rel.Problem(lambda x: units[0] * (resistance - x.sum()), gammas(shapes[0]))

    def bundled(sizes: jax.Array) -> rel.Problem:
        area = jnp.prod(sizes ** powers[1])
        return rel.Problem(lambda x: units[1] * (area * x.sum() - demand), gammas(shapes[1]))

    def true_betas(sizes: np.ndarray) -> np.ndarray:
        first, second = np.prod(sizes**powers, axis=1)
        log_pf = [load.logsf(capacity * first), strength.logcdf(demand / second)]
        return -special.ndtri_exp(np.clip(log_pf, -700, -1e-300))

    bounds = rng.uniform(0.3, 0.6, 2), rng.uniform(1.5, 3, 2)
    return _case(rng, _power_price(rng, 2), [loaded, bundled], true_betas, targets, bounds)


def series(rng: Random) -> Case:
    """One target for three independent modes: a declared system, or a minimum in the formula."""
    deviations, targets = rng.uniform(0.08, 0.3, 3), rng.uniform(2.5, 4.2, 1)
    powers = rng.uniform(0, 0.3, (3, 3)) + np.diag(rng.uniform(1, 3, 3))
    at_one, units, declared = targets + rng.uniform(0.5, 2, 3), _units(rng, 3), rng.uniform() < 0.5

    def make(sizes: jax.Array) -> rel.Problem:
        capacities = jnp.exp(deviations * at_one + powers @ jnp.log(sizes))
        inputs = _lognormals(deviations)
        if declared:
            return rel.Problem(lambda x: units * (capacities - x), inputs, system="series")
        return rel.Problem(lambda x: jnp.min(units * (capacities - x)), inputs)

    def true_betas(sizes: np.ndarray) -> np.ndarray:
        log_safe = special.log_ndtr(at_one + powers @ np.log(sizes) / deviations).sum()
        return special.ndtri_exp(np.minimum([log_safe], -1e-300))

    bounds = rng.uniform(0.3, 0.6, 3), rng.uniform(1.5, 4, 3)
    return _case(rng, _power_price(rng, 3), [make], true_betas, targets, bounds)


def dying_solver(rng: Random) -> Case:
    """A black box of three sizes, whose run dies once the load is well over the capacity."""
    deviations, targets = rng.uniform([0.04, 0.1], [0.1, 0.3]), rng.uniform(2.5, 4.2, 1)
    spread, powers = np.hypot(*deviations), rng.uniform(0.5, 2, 3)
    at_one, unit, limit = targets[0] + rng.uniform(0, 2), _units(rng, 1)[0], rng.uniform(1.1, 2)

    def run(x: np.ndarray, sizes: np.ndarray) -> float:
        capacity = x[0] * np.exp(spread * at_one) * np.prod(np.asarray(sizes) ** powers)
        if x[1] > limit * capacity:
            raise RuntimeError("no equilibrium")
        return unit * (capacity - x[1])

    box = rel.BlackBox(run)

    def make(sizes: jax.Array) -> rel.Problem:
        return rel.Problem(box, _lognormals(deviations), params=sizes, on_nan="fail")

    def true_betas(sizes: np.ndarray) -> np.ndarray:
        return np.array([at_one + powers @ np.log(sizes) / spread])

    bounds = rng.uniform(0.15, 0.4, 3), rng.uniform(1.5, 2.5, 3)
    return _case(rng, _power_price(rng, 3), [make], true_betas, targets, bounds)


KINDS = {kind.__name__: kind for kind in (members, tolerances, sums, series, dying_solver)}


def draw(kind: str, seed: int) -> Case:
    """The problem of that kind and seed."""
    return KINDS[kind](np.random.default_rng([seed, list(KINDS).index(kind)]))
