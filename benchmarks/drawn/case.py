"""One drawn problem, and the quadrature that gives its answer."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import jaxrel as rel

# The trapezoidal rule converges geometrically on a smooth integrand under a normal density.
SCORES = np.linspace(-9.0, 9.0, 451)
_WEIGHTS = stats.norm.pdf(SCORES) * (SCORES[1] - SCORES[0])


class Case(NamedTuple):
    """A limit state over SciPy's distributions, so that its answer owes nothing to jaxrel."""

    laws: dict[str, Any]
    g: Callable[[dict[str, Any], ModuleType], Any]
    """Of the inputs, with or without a leading axis, and of NumPy or ``jax.numpy``."""
    pf: float

    def problem(self, black_box: bool) -> rel.Problem:
        """For jaxrel, with the formula shown or hidden."""
        if black_box:
            return rel.Problem(rel.BlackBox(lambda x: self.g(x, np)), self.laws)
        return rel.Problem(lambda x: self.g(x, jnp), self.laws)


def nodes(law: Any) -> np.ndarray:
    """A variable's values at the `SCORES`."""
    tails = stats.norm.sf(np.abs(SCORES))
    return np.where(SCORES < 0, law.ppf(tails), law.isf(tails))


def mean(values: np.ndarray) -> float:
    """The expectation over independent variables, each of which has its `nodes` along an axis."""
    for _ in range(values.ndim):
        values = values @ _WEIGHTS
    return float(values)


def sized_for(beta: float, pf: Callable[[float], float], low: float, high: float) -> float:
    """The size between ``low`` and ``high`` at which ``pf`` has that reliability index."""
    return optimize.brentq(lambda size: pf(size) - stats.norm.sf(beta), low, high, rtol=1e-4)


def lognormal(median: float, spread: float) -> Any:
    """From its median and the deviation of its logarithm."""
    return stats.lognorm(spread, scale=median)


def gumbel(average: float, cov: float) -> Any:
    """From its mean and its coefficient of variation."""
    scale = average * cov * np.sqrt(6) / np.pi
    return stats.gumbel_r(average - np.euler_gamma * scale, scale)
