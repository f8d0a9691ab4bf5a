"""Weighted K-means."""

from typing import Any

import numpy as np

from jaxrel.runtime.loops import while_loop
from jaxrel.runtime.namespace import on_host, put, xp
from jaxrel.sampling.population import systematic

# Centres only spread a batch of runs, for which they need neither converge nor heed every point.
_SWEEPS, _MOST_POINTS = 10, 1024


@on_host
def seed_centres(picks: Any, points: Any, weights: Any) -> Any:
    """Points that lie apart, one for each of the uniform draws ``picks``.

    Arthur and Vassilvitskii, "k-means++: the advantages of careful seeding".
    """

    def seed(state: tuple) -> tuple:
        i, centres, nearest = state
        cumulative = xp.cumsum(weights * xp.where(i == 0, 1.0, nearest))
        centre = points[xp.argmax(cumulative >= picks[i] * cumulative[-1])]
        return i + 1, put(centres, i, centre), xp.minimum(nearest, ((points - centre) ** 2).sum(1))

    unseeded = 0, xp.zeros((len(picks), points.shape[1])), xp.full(len(points), xp.inf, float)
    return while_loop(lambda state: state[0] < len(picks), seed, unseeded)[1]


def cluster_centres(rng: np.random.Generator, points: Any, weights: Any, count: int) -> np.ndarray:
    """The centres of that many clusters, on the host."""
    weights = weights / weights.sum()
    if len(points) > _MOST_POINTS:
        points, weights = points[systematic(weights, _MOST_POINTS)], np.ones(_MOST_POINTS)
    centres = seed_centres(rng.random(count), points, weights)
    for _ in range(_SWEEPS):
        clusters = np.argmin(np.sum(centres**2, axis=1) - 2 * points @ centres.T, axis=1)
        members = (clusters == np.arange(count)[:, None]) * weights
        mass = members.sum(axis=1, keepdims=True)
        np.divide(members @ points, mass, out=centres, where=mass > 0)
    return centres
