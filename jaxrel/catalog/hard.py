"""Problems that are hard by their size, their distance, their kinks or a masked mode.

References come from closed forms, quadrature, or a sampler made for the problem, to about 0.3%.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import toeplitz

from jaxrel.catalog.problems import standard
from jaxrel.inputs import LogNormal
from jaxrel.model.problem import Problem


def _two_dof(capacity: float) -> Problem:
    """After Der Kiureghian and De Stefano, "Efficient algorithm for second-order reliability
    analysis": the peak force in the spring of a light oscillator that rides on a heavy one."""

    def g(x: dict[str, jax.Array]) -> jax.Array:
        zp, zs = x["zeta_p"], x["zeta_s"]
        wp, ws = jnp.sqrt(x["kp"] / x["mp"]), jnp.sqrt(x["ks"] / x["ms"])
        wa, za = (wp + ws) / 2, (zp + zs) / 2
        tuning = (wp - ws) / wa
        coupling = za * zs / (zp * zs * (4 * za**2 + tuning**2) + za**2 * x["ms"] / x["mp"])
        damping = (zp * wp**3 + zs * ws**3) * wp / (4 * za * wa**4)
        mean_square = math.pi * x["S"] / (4 * zs * ws**3) * coupling * damping
        return x["F"] - 3 * x["ks"] * jnp.sqrt(mean_square)

    moments = {
        "mp": (1.5, 0.1),
        "ms": (0.01, 0.1),
        "kp": (1.0, 0.2),
        "ks": (0.01, 0.2),
        "zeta_p": (0.05, 0.4),
        "zeta_s": (0.02, 0.5),
        "F": (capacity, 0.1),
        "S": (100.0, 0.1),
    }
    return Problem(g, {name: LogNormal(mean=m, cov=c) for name, (m, c) in moments.items()})


def _meatball() -> Problem:
    def g(u: jax.Array) -> jax.Array:
        left = 4 * (u[0] + 2) ** 2 / 9 + u[1] ** 2 / 25
        right = (u[0] - 2.5) ** 2 / 4 + (u[1] - 0.5) ** 2 / 25
        return 30 / (left**2 + 1) + 20 / (right**2 + 1) - 5

    return standard(g)


def _rastrigin() -> Problem:
    return standard(lambda u: 10 - jnp.sum(u**2 - 5 * jnp.cos(2 * math.pi * u)))


def _bent(n: int) -> Problem:
    return standard(lambda u: 4 + 1.25 * (u[0] - u[1]) ** 2 - u.sum() / math.sqrt(n), n)


def _first_passage(n: int) -> Problem:
    step, omega, zeta = 0.05, 2 * math.pi, 0.02
    damped, t = omega * math.sqrt(1 - zeta**2), step * np.arange(1, n + 1)
    impulse = np.exp(-zeta * omega * t) * np.sin(damped * t) / damped
    response = math.sqrt(2 * math.pi * step) * np.tril(toeplitz(impulse))
    return standard(lambda u: 2.3 - jnp.max(jnp.abs(response @ u)), n)


def _weakest() -> Problem:
    return standard(lambda u: 4.5 - u.max(), 50)


def _heavy_sum() -> Problem:
    return Problem(lambda x: 90 - x.sum(), [LogNormal(mean=1.0, std=1.5)] * 10)


def _hidden_mode() -> Problem:
    def g(u: jax.Array) -> jax.Array:
        a, b = u[:10].sum() / math.sqrt(10), u[10:].sum() / math.sqrt(10)
        return jnp.minimum(4.5 - a, 30 * (3.8 - b))

    return standard(g, 20)


def _daniels() -> Problem:
    intact = np.arange(20.0, 0.0, -1.0)
    inputs = [LogNormal(mean=1.0, std=0.25)] * 20
    return Problem(lambda x: jnp.max(intact * jnp.sort(x)) - 10.5, inputs)


def _sphere() -> Problem:
    return standard(lambda u: 40 - jnp.sum(u**2), 10)


def _plane() -> Problem:
    return standard(lambda u: 200 - u.sum(), 1000)


HARD: dict[str, tuple[Callable[[], Problem], float, str]] = {
    "two-dof-15": (partial(_two_dof, 15.0), 4.7888e-3, "two oscillators near resonance"),
    "two-dof-27.5": (partial(_two_dof, 27.5), 3.7984e-7, "the same, far from failure"),
    "meatball": (_meatball, 1.1283e-5, "the slope leads to a minor failure region"),
    "rastrigin": (_rastrigin, 7.2998e-2, "many small failure regions"),
    "bent-100": (partial(_bent, 100), 6.6206e-6, "100 variables, curved in one direction"),
    "bent-1000": (partial(_bent, 1000), 6.6206e-6, "1,000 variables, curved in one direction"),
    "first-passage-300": (partial(_first_passage, 300), 1.0407e-3, "an oscillator in white noise"),
    "weakest-of-50": (_weakest, 1.6987e-4, "a chain of 50 like links"),
    "heavy-sum-10": (_heavy_sum, 2.3195e-5, "a sum of 10 heavy-tailed lognormals"),
    "hidden-mode-20": (_hidden_mode, 7.5745e-5, "a steep mode that a gentle one masks"),
    "daniels-20": (_daniels, 1.5578e-4, "a bundle of 20 brittle wires"),
    "sphere-10": (_sphere, 1.6945e-5, "failure in every direction"),
    "plane-1000": (_plane, 1.2698e-10, "a far plane in 1,000 variables"),
}
