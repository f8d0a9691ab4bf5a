"""Four design problems from the literature, each with normal inputs and β ≥ 3 on every margin.

Their true indices and optima are computed here, by line sampling in NumPy and SciPy's SLSQP.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxrel as rel
from benchmarks.designs.case import Case, least_cost

_TARGET, _LINES = 3.0, 4096
Array = np.ndarray | jax.Array


class Published(NamedTuple):
    cost: Callable[[Array], float]
    margins: Callable[[Array], list[Array]]
    """Of points whose first axis is the variables: those of the design, then any others."""
    deviations: list[float]
    low: list[float]
    high: list[float]
    near: list[float]
    """A design near the optimum."""
    other_means: tuple[float, ...] = ()
    on_nan: str = "error"


def _reducer_weight(d: Array) -> float:
    width, module, teeth, length_1, length_2, shaft_1, shaft_2 = d
    gears = 0.7854 * width * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    bores = 1.508 * width * (shaft_1**2 + shaft_2**2)
    shafts = 0.7854 * (length_1 * shaft_1**2 + length_2 * shaft_2**2)
    return gears - bores + 7.477 * (shaft_1**3 + shaft_2**3) + shafts


def _reducer_margins(x: Array) -> list[Array]:
    width, module, teeth, length_1, length_2, shaft_1, shaft_2 = x
    pitch = module * teeth
    return [
        1 - 27 / (width * module * pitch),
        1 - 397.5 / (width * pitch**2),
        1 - 1.93 * length_1**3 / (pitch * shaft_1**4),
        1 - 1.93 * length_2**3 / (pitch * shaft_2**4),
        1100 - ((745 * length_1 / pitch) ** 2 + 16.9e6) ** 0.5 / (0.1 * shaft_1**3),
        850 - ((745 * length_2 / pitch) ** 2 + 157.5e6) ** 0.5 / (0.1 * shaft_2**3),
        40 - pitch,
        width / module - 5,
        12 - width / module,
        1 - (1.5 * shaft_1 + 1.9) / length_1,
        1 - (1.1 * shaft_2 + 1.9) / length_2,
    ]


def _vehicle_weight(d: Array) -> float:
    return 1.98 + (np.array([4.9, 6.67, 6.98, 4.01, 1.78, 0.0, 2.73]) * d).sum()


def _impact_margins(x: Array) -> list[Array]:
    """Seven thicknesses, two yield stresses, and the barrier's height and position."""
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11 = x
    abdomen = 1.16 - 0.3717 * x2 * x4 - 0.00931 * x2 * x10 - 0.484 * x3 * x9 + 0.01343 * x6 * x10
    upper_viscous = 0.261 - 0.0159 * x1 * x2 - 0.188 * x1 * x8 - 0.019 * x2 * x7 + 0.0144 * x3 * x5
    upper_viscous += 0.0008757 * x5 * x10 + 0.08045 * x6 * x9 + 0.00139 * x8 * x11
    upper_viscous += 0.00001575 * x10 * x11
    middle_viscous = 0.214 + 0.00817 * x5 - 0.131 * x1 * x8 - 0.0704 * x1 * x9 + 0.03099 * x2 * x6
    middle_viscous += -0.018 * x2 * x7 + 0.0208 * x3 * x8 + 0.121 * x3 * x9 - 0.00364 * x5 * x6
    middle_viscous += 0.0007715 * x5 * x10 - 0.0005354 * x6 * x10 + 0.00121 * x8 * x11
    middle_viscous += 0.00184 * x9 * x10 - 0.018 * x2**2
    lower_viscous = 0.74 - 0.61 * x2 - 0.163 * x3 * x8 + 0.001232 * x3 * x10 - 0.166 * x7 * x9
    lower_viscous += 0.227 * x2**2
    upper_rib = 28.98 + 3.818 * x3 - 4.2 * x1 * x2 + 0.0207 * x5 * x10 + 6.63 * x6 * x9
    upper_rib += -7.77 * x7 * x8 + 0.32 * x9 * x10
    middle_rib = 33.86 + 2.95 * x3 + 0.1792 * x10 - 5.057 * x1 * x2 - 11 * x2 * x8
    middle_rib += -0.0215 * x5 * x10 - 9.98 * x7 * x8 + 22 * x8 * x9
    lower_rib = 46.36 - 9.9 * x2 - 12.9 * x1 * x8 + 0.1107 * x3 * x10
    pubic = 4.72 - 0.5 * x4 - 0.19 * x2 * x3 - 0.0122 * x4 * x10 + 0.009325 * x6 * x10
    pubic += 0.000191 * x11**2
    pillar = 10.58 - 0.674 * x1 * x2 - 1.95 * x2 * x8 + 0.02054 * x3 * x10 - 0.0198 * x4 * x10
    pillar += 0.028 * x6 * x10
    door = 16.45 - 0.489 * x3 * x7 - 0.843 * x5 * x6 + 0.0432 * x9 * x10 - 0.0556 * x9 * x11
    door += -0.000786 * x11**2
    viscous = [0.32 - response for response in (upper_viscous, middle_viscous, lower_viscous)]
    ribs = [32 - response for response in (upper_rib, middle_rib, lower_rib)]
    return [1 - abdomen, *viscous, *ribs, 4 - pubic, 9.9 - pillar, 15.7 - door]


_LOAD, _SPAN, _YOUNG, _SHEAR = 26_688.0, 355.6, 206_850.0, 82_740.0


def _weld_cost(d: Array) -> float:
    return 6.74135e-5 * d[0] ** 2 * d[1] + 2.93585e-6 * d[2] * d[3] * (_SPAN + d[1])


def _weld_margins(x: Array) -> list[Array]:
    weld, length, depth, width = x
    throat, radius = 2**0.5 * weld * length, (length**2 + (weld + depth) ** 2) ** 0.5 / 2
    polar = throat * (length**2 / 12 + (weld + depth) ** 2 / 4)
    direct, twisting = _LOAD / throat, _LOAD * (_SPAN + length / 2) * radius / polar
    shear = (direct**2 + direct * twisting * length / radius + twisting**2) ** 0.5
    buckling = 4.013 * depth * width**3 * (_YOUNG * _SHEAR) ** 0.5 / (6 * _SPAN**2)
    buckling *= 1 - depth / (4 * _SPAN) * (_YOUNG / _SHEAR) ** 0.5
    return [
        1 - shear / 93.77,
        1 - 6 * _LOAD * _SPAN / (depth**2 * width) / 206.85,
        1 - weld / width,
        1 - 4 * _LOAD * _SPAN**3 / (_YOUNG * depth**3 * width) / 6.35,
        buckling / _LOAD - 1,
    ]


def _youn_choi_margins(x: Array) -> list[Array]:
    a, b = x
    return [
        a**2 * b / 20 - 1,
        (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120 - 1,
        80 / (a**2 + 8 * b + 5) - 1,
    ]


PROBLEMS = {
    "speed reducer": Published(
        _reducer_weight,
        _reducer_margins,
        deviations=[0.005] * 7,
        low=[2.6, 0.7, 17.0, 7.3, 7.3, 2.9, 5.0],
        high=[3.6, 0.8, 28.0, 8.3, 8.3, 3.9, 5.5],
        near=[3.58, 0.7, 17.0, 7.3, 7.76, 3.366, 5.302],
    ),
    "side impact": Published(
        _vehicle_weight,
        _impact_margins,
        deviations=[0.03, 0.03, 0.03, 0.03, 0.05, 0.03, 0.03, 0.006, 0.006, 10.0, 10.0],
        low=[0.5, 0.45, 0.5, 0.5, 0.875, 0.4, 0.4],
        high=[1.5, 1.35, 1.5, 1.5, 2.625, 1.2, 1.2],
        near=[0.8, 1.35, 0.7, 1.5, 1.0, 1.2, 0.4],
        other_means=(0.345, 0.192, 0.0, 0.0),
    ),
    "welded beam": Published(
        _weld_cost,
        _weld_margins,
        deviations=[0.1693, 0.1693, 0.0107, 0.0107],
        low=[3.175, 0.0, 0.0, 0.0],
        high=[50.8, 254.0, 254.0, 50.8],
        near=[5.73, 201.0, 210.6, 6.24],
        on_nan="fail",  # The bounds allow a weld of no length.
    ),
    "Youn and Choi": Published(
        lambda d: d.sum(), _youn_choi_margins, [0.3] * 2, [0.0] * 2, [10.0] * 2, near=[3.4, 3.3]
    ),
}


def true_betas(problem: Published, design: np.ndarray) -> np.ndarray:
    """On Sobol' lines along each margin's gradient, with the parabola through three points of each.

    That is exact for a quadratic margin, and for a smooth one good near its target.
    """
    mean, deviations = np.append(design, problem.other_means), np.array(problem.deviations)

    def margins(u: np.ndarray) -> np.ndarray:
        return np.array(problem.margins((mean + deviations * u).T))

    shifts = 1e-3 * np.eye(len(mean))
    betas, points = [], _sobol_normals(len(mean))
    for i, fall in enumerate(margins(-shifts) - margins(shifts)):
        along = fall / np.linalg.norm(fall)
        across = points - np.outer(points @ along, along)
        nodes = _TARGET + np.array([-0.5, 0.0, 0.5])
        values = [margins(across + t * along)[i] for t in nodes]
        pf = _below_zero(*np.polyfit(nodes, values, 2)).mean()
        betas.append(-special.ndtri(np.clip(pf, 1e-15, 1 - 1e-15)))
    return np.array(betas)


@functools.cache
def _sobol_normals(dim: int) -> np.ndarray:
    return special.ndtri(stats.qmc.Sobol(dim, seed=0).random(_LINES))


def _below_zero(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """P(a t² + b t + c ≤ 0) for a standard normal t."""
    discriminant = b**2 - 4 * a * c
    half = -(b + np.copysign(np.sqrt(abs(discriminant)), b)) / 2
    with np.errstate(divide="ignore"):
        first, second = np.sort([half / a, c / half], axis=0)
    between = special.ndtr(-first) - special.ndtr(-second)
    outside = special.ndtr(first) + special.ndtr(-second)
    return np.where(discriminant > 0, np.where(a >= 0, between, outside), c <= 0)


@functools.cache
def optimum(name: str) -> float:
    """The least cost at which every true β meets its target."""
    problem = PROBLEMS[name]
    near, bounds = np.array(problem.near), (np.array(problem.low), np.array(problem.high))
    return least_cost(problem.cost, lambda d: true_betas(problem, d) - _TARGET, near, bounds)


def from_start(name: str, seed: int) -> Case:
    """The problem, from a start drawn anywhere within its bounds."""
    problem = PROBLEMS[name]

    def make(design: jax.Array) -> rel.Problem:
        mean = jnp.append(design, jnp.array(problem.other_means))
        inputs = [rel.Normal(mean=mean, std=np.array(problem.deviations))]
        return rel.Problem(lambda x: jnp.array(problem.margins(x)), inputs, on_nan=problem.on_nan)

    bounds = np.array(problem.low), np.array(problem.high)
    start = np.random.default_rng(seed).uniform(*bounds)
    constraints = [rel.Constraint(make, beta=_TARGET, each=True)]
    truth = functools.partial(true_betas, problem)
    return Case(problem.cost, constraints, start, bounds, truth, np.array(_TARGET), optimum(name))
