"""A plane Warren truss of 23 bars, solved by finite elements.

Schöbi, Sudret and Marelli, "Rare event estimation using Polynomial-Chaos Kriging", section 5.3.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.inputs import Gumbel, LogNormal
from jaxrel.model.problem import Problem

# Nodes zigzag from left to right: even ones on the lower chord, odd ones 2 m above it.
_NODES = np.array([(2.0 * i, 2.0 * (i % 2)) for i in range(13)])
_CHORDS = [(i, i + 2) for i in range(11)]
_DIAGONALS = [(i, i + 1) for i in range(12)]
# Degree of freedom 2i is node i's horizontal one. The left end is pinned, the right on a roller.
_FREE = [dof for dof in range(26) if dof not in (0, 1, 25)]
_LOADED = np.eye(26)[_FREE][:, 3::4]
_MIDSPAN = _FREE.index(13)


def _unit_stiffness(bars: list[tuple[int, int]]) -> np.ndarray:
    """The stiffness matrix of these bars for EA = 1."""
    stiffness = np.zeros((26, 26))
    for start, end in bars:
        span = _NODES[end] - _NODES[start]
        length = np.linalg.norm(span)
        stretch = np.zeros((13, 2))
        stretch[start], stretch[end] = -span / length, span / length
        stiffness += np.outer(stretch, stretch) / length
    return stiffness[np.ix_(_FREE, _FREE)]


_CHORD_STIFFNESS, _DIAGONAL_STIFFNESS = _unit_stiffness(_CHORDS), _unit_stiffness(_DIAGONALS)


def deflection(x: dict[str, jax.Array]) -> jax.Array:
    """The downward deflection at midspan, in metres."""
    stiffness = x["E1"] * x["A1"] * _CHORD_STIFFNESS + x["E2"] * x["A2"] * _DIAGONAL_STIFFNESS
    loads = _LOADED @ jnp.stack([x[f"P{i}"] for i in range(1, 7)])
    return jnp.linalg.solve(stiffness, loads)[_MIDSPAN]


def truss(limit: float) -> Problem:
    """Failure is a deflection above ``limit`` metres."""
    modulus, load = LogNormal(mean=2.1e11, cov=0.1), Gumbel(mean=5e4, std=7.5e3)
    areas = {"A1": LogNormal(mean=2e-3, cov=0.1), "A2": LogNormal(mean=1e-3, cov=0.1)}
    inputs = {"E1": modulus, "E2": modulus, **areas, **{f"P{i}": load for i in range(1, 7)}}
    return Problem(lambda x: limit - deflection(x), inputs)
