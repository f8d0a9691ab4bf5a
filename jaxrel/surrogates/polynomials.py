"""Polynomials that are orthonormal for the inputs, and a bounded set of their products."""

import functools
import itertools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.inputs import Inputs

HIGHEST_DEGREE = 8
_MOST_FACTORS = 3
# Blatman and Sudret's q: under 1, it admits a high degree in one variable before one in several.
_Q_NORM = 0.75
_NODES = np.linspace(-12.0, 12.0, 481)


class Chaos(eqx.Module):
    """Products of at most three orthonormal polynomials, each in its own variable."""

    shifts: Any
    scales: Any
    """Row k gives the recurrence ψₖ₊₁ = ((x − shiftₖ) ψₖ − scaleₖ₋₁ ψₖ₋₁) / scaleₖ."""
    factors: Any
    """For each term, the places degree · dim + variable of its factors; 0 stands for 1."""
    _name = "polynomial chaos"

    def _basis(self, x: jax.Array, standard: jax.Array) -> jax.Array:
        return self(x)

    def __call__(self, x: Any) -> Any:
        xp: Any = np if all(isinstance(a, np.ndarray) for a in (x, self.shifts)) else jnp
        table = [xp.ones_like(x), (x - self.shifts[0]) / self.scales[0]]
        for k in range(1, HIGHEST_DEGREE):
            raised = (x - self.shifts[k]) * table[k] - self.scales[k - 1] * table[k - 1]
            table.append(raised / self.scales[k])
        # With the points on the last axis, each factor is a contiguous row.
        rows = xp.concatenate([column.T for column in table])
        terms: Any = math.prod(rows[self.factors[:, i]] for i in range(_MOST_FACTORS))
        return terms.T

    def with_terms(self, factors: np.ndarray) -> "Chaos":
        """The same polynomials in other products."""
        return Chaos(self.shifts, self.scales, factors)

    def degrees(self) -> np.ndarray:
        """The degree of each term in each variable."""
        dim = self.shifts.shape[1]
        degree, variable = np.divmod(np.asarray(self.factors), dim)
        table = np.zeros((len(degree), dim), int)
        np.add.at(table, (np.arange(len(degree))[:, None], variable), degree)
        return table


def orthonormal(inputs: Inputs, physical: Any) -> Chaos:
    """The polynomials of each variable that is ``physical``, and Hermite's in u for the others.

    Stieltjes' procedure on a fine rule in u gives them for any marginal: Legendre's for a uniform,
    Laguerre's for a gamma, and so on.
    """
    nodes: Any = np.clip(_NODES[:, None], -inputs.trusted_range, inputs.trusted_range)
    if np.any(physical):
        nodes = np.where(physical, inputs.basic_from_normal(nodes), nodes)
    weights = np.exp(-(_NODES[:, None] ** 2) / 2) * np.isfinite(nodes)
    nodes = np.where(weights > 0, nodes, 0.0)
    # Carrying √weight in the polynomials keeps those of heavy tails from overflowing.
    before, current = 0.0, np.sqrt(weights / weights.sum(axis=0))
    shifts, scales = [], [0.0]
    for _ in range(HIGHEST_DEGREE):
        shifts.append(np.sum(nodes * current**2, axis=0))
        raised = (nodes - shifts[-1]) * current - scales[-1] * before
        scales.append(np.linalg.norm(raised, axis=0))
        before, current = current, raised / scales[-1]
    real = jax.dtypes.canonicalize_dtype(float)
    return Chaos(np.array(shifts, real), np.array(scales[1:], real), candidates(inputs.dim, 1, 1))


@functools.lru_cache(maxsize=64)
def candidates(dim: int, degree: int, limit: int) -> np.ndarray:
    """The ``factors`` of at most ``limit`` terms, the constant first.

    Terms enter by their hyperbolic norm (Σ αᵢ^q)^(1/q) ≤ degree, which favours few interactions
    (Blatman and Sudret, "Adaptive sparse polynomial chaos expansion based on least angle
    regression"). A pattern of degrees enters for all variables or for none.
    """

    def norm(pattern: tuple[int, ...]) -> float:
        return sum(power**_Q_NORM for power in pattern) ** (1 / _Q_NORM)

    patterns = itertools.chain.from_iterable(
        itertools.combinations_with_replacement(range(1, degree + 1), order)
        for order in range(1, min(_MOST_FACTORS, dim) + 1)
    )
    terms = [[0] * _MOST_FACTORS]
    for pattern in sorted((p for p in patterns if norm(p) <= degree + 1e-9), key=norm):
        orders = sorted(set(itertools.permutations(pattern)))
        if len(terms) + len(orders) * math.comb(dim, len(pattern)) > limit:
            continue
        for variables in itertools.combinations(range(dim), len(pattern)):
            for powers in orders:
                places = [p * dim + v for p, v in zip(powers, variables, strict=True)]
                terms.append(places + [0] * (_MOST_FACTORS - len(places)))
    return np.array(terms)
