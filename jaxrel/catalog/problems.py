"""The catalog's classic problems.

References come from closed forms or quadrature; those of the trusses and rp8, from at least 4e7
samples. The "rp" problems are from the TNO black-box reliability challenge (Rózsás and Slobbe).
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from jaxrel.catalog.truss import truss
from jaxrel.inputs import LogNormal, Normal, Uniform
from jaxrel.model.problem import Problem


def standard(g: Callable[[jax.Array], jax.Array], dim: int = 2) -> Problem:
    """A problem in standard normal variables."""
    return Problem(g, [Normal(mean=0.0, std=1.0)] * dim)


def _capacity_demand() -> Problem:
    inputs = {"R": Normal(mean=7.0, std=1.0), "S": Normal(mean=1.0, std=1.0)}
    return Problem(lambda x: x["R"] - x["S"], inputs)


def _four_branch(k: float) -> Problem:
    def g(u: jax.Array) -> jax.Array:
        across, along = u[0] - u[1], (u[0] + u[1]) / math.sqrt(2)
        curved, straight = 3 + 0.1 * across**2, k / math.sqrt(2)
        return jnp.minimum(curved - jnp.abs(along), straight - jnp.abs(across))

    return standard(g)


def _parabola() -> Problem:
    return standard(lambda u: 5 - u[1] - 0.5 * (u[0] - 0.1) ** 2)


def _cubic() -> Problem:
    inputs = [Uniform(low=-5.0, high=5.0)] * 2
    return Problem(lambda x: 20 - (x[0] - x[1]) ** 2 - 8 * (x[0] + x[1] - 4) ** 3, inputs)


def _rackwitz(n: int) -> Problem:
    return Problem(lambda x: n + 0.6 * math.sqrt(n) - x.sum(), [LogNormal(mean=1.0, std=0.2)] * n)


def _roof_truss() -> Problem:
    def g(x: dict[str, jax.Array]) -> jax.Array:
        compliance = 3.81 / (x["Ac"] * x["Ec"]) + 1.13 / (x["As"] * x["Es"])
        return 0.03 - x["q"] * x["l"] ** 2 / 2 * compliance

    inputs = {
        "q": Normal(mean=2e4, cov=0.07),
        "l": Normal(mean=12.0, cov=0.01),
        "As": Normal(mean=9.82e-4, cov=0.06),
        "Ac": Normal(mean=0.04, cov=0.12),
        "Es": Normal(mean=1e11, cov=0.06),
        "Ec": Normal(mean=2e10, cov=0.06),
    }
    return Problem(g, inputs)


def _rp8() -> Problem:
    loads = [LogNormal(mean=50.0, std=10.0), LogNormal(mean=40.0, std=8.0)]
    inputs = [LogNormal(mean=120.0, std=12.0)] * 4 + loads
    return Problem(lambda x: x[0] + 2 * x[1] + 2 * x[2] + x[3] - 5 * x[4] - 5 * x[5], inputs)


def _rp25() -> Problem:
    return standard(lambda u: jnp.maximum(u[0] ** 2 - 8 * u[1] + 16, -16 * u[0] + u[1] + 32))


def _rp28() -> Problem:
    inputs = [Normal(mean=78064.0, std=11710.0), Normal(mean=0.0104, std=0.00156)]
    return Problem(lambda x: x[0] * x[1] - 146.14, inputs)


def _rp31() -> Problem:
    return standard(lambda u: 2 - u[1] + 256 * u[0] ** 4)


def _rp53() -> Problem:
    inputs = [Normal(mean=1.5, std=1.0), Normal(mean=2.5, std=1.0)]
    return Problem(lambda x: jnp.sin(2.5 * x[0]) + 2 - (x[0] ** 2 + 4) * (x[1] - 1) / 20, inputs)


def _rp63() -> Problem:
    return standard(lambda u: 0.1 * jnp.sum(u[1:] ** 2) - 4.5 - u[0], dim=100)


def _rp110() -> Problem:
    def g(u: jax.Array) -> jax.Array:
        first = jnp.where(u[0] <= 3.5, 0.85 - 0.1 * u[0], 4 - u[0])
        second = jnp.where(u[1] <= 2, 2.3 - u[1], 0.5 - 0.1 * u[1])
        return jnp.minimum(first, second)

    return standard(g)


def _rp111() -> Problem:
    return standard(lambda u: 12.5 - jnp.abs(u[0] * u[1]))


PROBLEMS: dict[str, tuple[Callable[[], Problem], float, str]] = {
    "capacity-demand": (_capacity_demand, 1.10452e-5, "a normal capacity less a normal demand"),
    "four-branch-6": (partial(_four_branch, 6.0), 4.45733e-3, "four failure regions, all at β = 3"),
    "four-branch-7": (partial(_four_branch, 7.0), 2.22280e-3, "four failure regions of two sizes"),
    "parabola": (_parabola, 3.01631e-3, "two design points"),
    "cubic": (_cubic, 0.15399, "a cubic in two uniform variables"),
    "rackwitz-2": (partial(_rackwitz, 2), 4.92264e-3, "a sum of 2 lognormals"),
    "rackwitz-50": (partial(_rackwitz, 50), 1.90893e-3, "a sum of 50 lognormals"),
    "rackwitz-100": (partial(_rackwitz, 100), 1.73488e-3, "a sum of 100 lognormals"),
    "roof-truss": (_roof_truss, 9.362e-3, "deflection of a steel and concrete roof truss"),
    "truss-10": (partial(truss, 0.10), 4.305e-2, "finite-element truss, deflection over 10 cm"),
    "truss-12": (partial(truss, 0.12), 1.517e-3, "finite-element truss, deflection over 12 cm"),
    "truss-14": (partial(truss, 0.14), 3.332e-5, "finite-element truss, deflection over 14 cm"),
    "rp8": (_rp8, 7.90e-4, "a plastic frame mechanism in six lognormals"),
    "rp25": (_rp25, 4.1486e-5, "a corner at the design point"),
    "rp28": (_rp28, 1.4533e-7, "a product of two normals, with a long flat ridge"),
    "rp31": (_rp31, 3.2267e-3, "a narrow quartic failure region"),
    "rp53": (_rp53, 3.1321e-2, "a wavy limit state"),
    "rp63": (_rp63, 3.7694e-4, "100 variables, and the origin fails"),
    "rp110": (_rp110, 3.1958e-5, "the slope leads away from the main failure region"),
    "rp111": (_rp111, 8.0351e-7, "four design points, and no slope at the origin"),
}
