"""Weighted K-means."""

from typing import Any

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


@on_host
def cluster_centres(picks: Any, points: Any, weights: Any, count: Any) -> Any:
    """A row for each of the uniform draws ``picks``; the first ``count`` are clusters' centres."""
    weights = weights / weights.sum()
    if len(points) > _MOST_POINTS:
        points, weights = points[systematic(weights, _MOST_POINTS)], xp.ones(_MOST_POINTS)
    clusters = xp.arange(len(picks))

    def sweep(state: tuple) -> tuple:
        done, centres = state
        distances = xp.sum(centres**2, axis=1) - 2 * points @ centres.T
        nearest = xp.argmin(xp.where(clusters < count, distances, xp.inf), axis=1)
        members = (nearest == clusters[:, None]) * weights
        mass = members.sum(axis=1, keepdims=True)
        return done + 1, xp.where(mass > 0, members @ points / mass, centres)

    seeds = seed_centres(picks, points, weights)
    return while_loop(lambda state: state[0] < _SWEEPS, sweep, (0, seeds))[1]
