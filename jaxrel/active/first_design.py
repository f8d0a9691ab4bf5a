"""The runs that come before any surrogate."""

import math
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from jaxrel.runtime.loops import while_loop
from jaxrel.runtime.namespace import on_host_unless_traced, xp

# The reliability index of the rarest events that are commonly asked about.
_RAREST = 5.0
_REPULSION_STEPS = 40


def wide_size(dim: int) -> int:
    """Enough runs for a linear trend, and in few dimensions to look in every direction."""
    return 14 + 3 * dim // 2 if dim > 1 else 9


@on_host_unless_traced
def wide_design(draws: Any) -> Any:
    """The origin, then points in directions that repel each other, most of them far out.

    A sample of the inputs would seldom fail, and a surrogate cannot find a region that no run
    hints at. The radius is that of a typical point moved ``_RAREST`` along one direction. There is
    a point for each row of the normal ``draws``.
    """
    size, dim = draws.shape
    if dim == 1:
        steps = np.arange(size)
        return (_RAREST * (-1.0) ** steps * ((steps + 1) // 2) / max(size // 2, 1))[:, None]
    inner = size - (size - 1) // 3
    shells = [(_RAREST, draws[1:inner]), (_RAREST / 2, draws[inner:])]
    points = [math.sqrt(dim - 2 + beta**2) * _repelled(rows) for beta, rows in shells]
    return xp.concatenate([xp.zeros((1, dim)), *points])


def _repelled(directions: Any) -> Any:
    def unit(rows: Any) -> Any:
        return rows / xp.linalg.norm(rows, axis=1, keepdims=True)

    def step(state: tuple) -> tuple:
        done, rows = state
        squared = xp.maximum(2 - 2 * rows @ rows.T, 1e-9)
        force = xp.where(xp.eye(len(rows), dtype=bool), 0.0, squared**-2)
        pushed = rows + 0.4 * (rows - force @ rows / force.sum(axis=1, keepdims=True))
        return done + 1, unit(pushed)

    steps = _REPULSION_STEPS * (len(directions) > 1)
    return while_loop(lambda state: state[0] < steps, step, (0, unit(directions)))[1]


def uncovered(wide: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The points of a wide design that no known run, about as far out, can stand in for."""
    radii = np.linalg.norm(wide, axis=1)
    apart = cdist(wide, wide) + np.diag(np.full(len(wide), np.inf))
    peers = np.isclose(radii[:, None], radii) | (wide.shape[1] == 1)
    spacing = np.where(peers, apart, np.inf).min(axis=1)
    far_enough = np.linalg.norm(known, axis=1) >= 0.7 * radii[:, None]
    distances = np.where(far_enough, cdist(wide, known), np.inf)
    missing = []
    for i in range(len(wide)):
        nearest = distances[i].argmin()
        if distances[i, nearest] < spacing[i]:
            distances[:, nearest] = np.inf
        else:
            missing.append(i)
    return wide[missing]
