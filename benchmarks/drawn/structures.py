"""Structural formulas in physical variables, each sized to a reliability index.

Given one or two of its variables, each formula leaves an event of known probability in the rest.
"""

import numpy as np
from scipy import stats

from benchmarks.drawn.case import Case, gumbel, lognormal, mean, nodes, sized_for


def beam(rng: np.random.Generator, beta: float) -> Case:
    """The plastic moment of a simply supported beam, under dead and live load, in N and mm."""
    span, dead, live = rng.uniform([4e3, 5.0, 3.0], [12e3, 25.0, 20.0])
    steel, bias = rng.uniform(0.05, 0.09), rng.uniform(0.03, 0.1)
    laws = {
        "fy": lognormal(380.0, steel),
        "bias": lognormal(1.0, bias),
        "dead": stats.norm(dead, 0.1 * dead),
        "live": gumbel(live, rng.uniform(0.15, 0.4)),
    }
    strength, deads = nodes(lognormal(380.0, np.hypot(steel, bias))), nodes(laws["dead"])

    def pf(modulus):
        return mean(laws["live"].sf(8 * modulus * strength[:, None] / span**2 - deads))

    modulus = sized_for(beta, pf, 1e4, 1e8)

    def g(x, xp):
        return x["bias"] * x["fy"] * modulus - (x["dead"] + x["live"]) * span**2 / 8

    return Case(laws, g, pf(modulus))


def column(rng: np.random.Generator, beta: float) -> Case:
    """The lesser of a column's squash load and its Euler load, in N and mm."""
    slenderness, fixity = rng.uniform(60.0, 90.0), rng.uniform(0.04, 0.12)
    laws = {
        "fy": lognormal(380.0, 0.07),
        "E": lognormal(2.1e5, 0.04),
        "K": lognormal(1.0, fixity),
        "P": gumbel(rng.uniform(2e5, 2e6), rng.uniform(0.1, 0.25)),
    }
    euler = lognormal(np.pi**2 * 2.1e5 / slenderness**2, np.hypot(0.04, 2 * fixity))
    loads = nodes(laws["P"])

    def pf(area):
        yields, buckles = laws["fy"].cdf(loads / area), euler.cdf(loads / area)
        return mean(yields + buckles - yields * buckles)

    area = sized_for(beta, pf, 1e2, 1e6)

    def g(x, xp):
        critical = np.pi**2 * x["E"] / (x["K"] * slenderness) ** 2
        return area * xp.minimum(x["fy"], critical) - x["P"]

    return Case(laws, g, pf(area))


def crack(rng: np.random.Generator, beta: float) -> Case:
    """The cycles in which a crack grows through a plate by Paris' law, in N and mm."""
    thickness, material, stress = rng.uniform([15.0, 0.3, 0.08], [40.0, 0.55, 0.2])
    laws = {
        "depth": lognormal(0.15, rng.uniform(0.3, 0.55)),
        "C": lognormal(2e-13, material),
        "stress": lognormal(50.0, stress),
        "Y": lognormal(1.12, 0.08),
    }
    rate = lognormal(2e-13 * (1.12 * 50.0) ** 3, np.linalg.norm([material, 3 * stress, 3 * 0.08]))

    def growth(depth):
        return 2 * (depth**-0.5 - thickness**-0.5) / np.pi**1.5

    def pf(cycles):
        return mean(rate.sf(growth(nodes(laws["depth"])) / cycles))

    cycles = sized_for(beta, pf, 1e3, 1e9)

    def g(x, xp):
        return growth(x["depth"]) / (x["C"] * (x["Y"] * x["stress"]) ** 3) - cycles

    return Case(laws, g, pf(cycles))


def pipe(rng: np.random.Generator, beta: float) -> Case:
    """A corroded pipe's burst pressure, which falls at once in brittle steel, in N and mm."""
    bulging, brittle_share = rng.uniform(1.3, 3.0), rng.uniform(0.3, 0.6)
    transition = 60.0 - 8.0 * (beta + rng.uniform(0.1, 0.6))
    laws = {
        "flow": lognormal(480.0, 0.05),
        "wall": lognormal(9.5, 0.03),
        "loss": stats.beta(*rng.uniform([6.0, 15.0], [12.0, 25.0])),
        "toughness": stats.norm(60.0, 8.0),
        "pressure": gumbel(rng.uniform(4.0, 10.0), 0.06),
    }
    brittle = laws["toughness"].cdf(transition)

    def remaining(loss):
        return (1 - loss) / (1 - loss / bulging)

    intact = lognormal(2 * 480.0 * 9.5, np.hypot(0.05, 0.03))
    demands = nodes(laws["pressure"])[:, None] / remaining(nodes(laws["loss"]))

    def pf(diameter):
        ductile, reduced = (mean(intact.cdf(diameter * demands / k)) for k in (1, brittle_share))
        return (1 - brittle) * ductile + brittle * reduced

    diameter = sized_for(beta, pf, 50.0, 5e3)

    def g(x, xp):
        share = xp.where(x["toughness"] < transition, brittle_share, 1.0)
        burst = 2 * share * x["flow"] * x["wall"] / diameter * remaining(x["loss"])
        return burst / x["pressure"] - 1

    return Case(laws, g, pf(diameter))


def slope(rng: np.random.Generator, beta: float) -> Case:
    """The factor of safety of an infinite slope with a water table, in kN and m."""
    angle, weight, water = np.radians(rng.uniform(30.0, 38.0)), 19.0, 9.81
    laws = {
        "cohesion": lognormal(rng.uniform(8.0, 20.0), rng.uniform(0.2, 0.35)),
        "friction": stats.beta(6.0, 6.0, np.radians(20.0), np.radians(18.0)),
        "saturation": stats.uniform(0.0, 1.0),
    }

    def frictional(friction, saturation, xp):
        return (1 - saturation * water / weight) * xp.tan(friction) / np.tan(angle)

    lacking = 1 - frictional(nodes(laws["friction"])[:, None], nodes(laws["saturation"]), np)
    shear = weight * np.sin(angle) * np.cos(angle)

    def pf(depth):
        return mean(laws["cohesion"].cdf(lacking * shear * depth))

    depth = sized_for(beta, pf, 0.05, 50.0)

    def g(x, xp):
        return x["cohesion"] / (shear * depth) + frictional(x["friction"], x["saturation"], xp) - 1

    return Case(laws, g, pf(depth))


def chain(rng: np.random.Generator, beta: float) -> Case:
    """The weakest of 3 to 12 brittle links under one load, in N and mm."""
    links, modulus = int(rng.integers(3, 13)), rng.uniform(8.0, 25.0)
    strength = stats.weibull_min(modulus, scale=400.0)
    names = [f"strength{i}" for i in range(links)]
    laws = dict.fromkeys(names, strength) | {"load": gumbel(1e5, rng.uniform(0.08, 0.2))}

    def pf(area):
        return mean(-np.expm1(links * strength.logsf(nodes(laws["load"]) / area)))

    area = sized_for(beta, pf, 1e2, 1e5)

    def g(x, xp):
        return xp.stack([x[name] for name in names]).min(0) - x["load"] / area

    return Case(laws, g, pf(area))


KINDS = {kind.__name__: kind for kind in (beam, column, crack, pipe, slope, chain)}
