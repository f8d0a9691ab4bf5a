"""Choose the next runs among a survey's points."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from jaxrel import options
from jaxrel.estimators.active.classifier import SURE, as_type, log_bell
from jaxrel.estimators.active.survey import Particles, Survey
from jaxrel.sampling.kmeans import kmeans
from jaxrel.sampling.population import take
from jaxrel.surrogates.base import BAND, Belief

_CLUSTERED = 1024
_TIE, _MOST_TIED = 0.3, 128


class Candidates(NamedTuple):
    """Points on the host, with the logarithm of the probability that each stands for."""

    u: np.ndarray
    belief: Belief
    log_weights: np.ndarray

    @classmethod
    def of(cls, found: Survey) -> "Candidates":
        """The sample of the margin from a survey with no defensive part."""
        u, belief = jax.tree.map(np.asarray, found.margin.particles)
        log_weights = np.asarray(found.margin.log_weights) - np.log(int(found.replicates))
        return cls(u, belief, log_weights - log_bell(belief.z))


def read_learning(learning: Any) -> str:
    """The learning function's name, which the literature writes in capitals."""
    name = learning.lower() if isinstance(learning, str) else learning
    return options.choice("learning", name, ("u", "eff"))


def choose(
    key: jax.Array, candidates: Candidates, known: np.ndarray, count: int, learning: str
) -> Particles:
    """The best point by the learning function, or one from each of ``count`` weighted clusters.

    A cluster gives the member nearest its centre: the centre itself can lie off a curved margin,
    and in many dimensions lies where no probable point does.
    """
    first = np.unique(candidates.u[:, 0], return_index=True, return_inverse=True)
    _, distinct, copies = first
    top = candidates.log_weights.max()
    weights = np.bincount(copies, np.exp(candidates.log_weights - top))
    u, belief = take((candidates.u, candidates.belief), distinct)
    size = np.where(np.isin(u[:, 0], known[:, 0]), np.inf, np.abs(belief.z))
    merit = ndtr(-size) if learning == "u" else _expected_feasibility(size) * belief.deviation
    # Far from the margin every merit is 0, and the nearest points are still the best.
    order = np.lexsort((size, -merit))
    margin = order[: max(np.sum(size < BAND), 4 * count)]
    if count == 1:
        tied = order[:_MOST_TIED]
        if learning == "u":
            tied = tied[size[tied] <= size[tied[0]] + _TIE]
        gains = _nearby_mass(u[tied], u[margin], weights[margin], known) * merit[tied]
        return take(Particles(u, belief), tied[[gains.argmax()]])

    shares = weights[margin] * merit[margin] if size[margin[-1]] < SURE else np.ones(len(margin))
    members = _cluster_members(key, u[margin], shares, count)
    spares = np.setdiff1d(np.arange(min(2 * count, len(margin))), members)
    return take(Particles(u, belief), margin[np.concatenate([members, spares])[:count]])


def _nearby_mass(
    points: np.ndarray, margin: np.ndarray, weights: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """The margin that a run at each point would settle: what is nearer to it than earlier runs are.

    U is 0 all along the predicted limit state, so its least value among candidates picks a point
    of that surface by chance, and EFF is greatest where the inputs seldom go. This decides among
    the best by either.
    """
    stride = 1 + len(margin) // _CLUSTERED
    reach = cdist(points, known, "sqeuclidean").min(axis=1, keepdims=True, initial=1e6) + 1e-30
    return np.exp(-cdist(points, margin[::stride], "sqeuclidean") / reach) @ weights[::stride]


def cluster_centres(key: jax.Array, u: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """The centres of weighted K-means, on a fixed number of points so that it compiles once."""
    weights = weights / weights.sum()
    if len(u) > _CLUSTERED:
        picks = np.searchsorted(np.cumsum(weights), (np.arange(_CLUSTERED) + 0.5) / _CLUSTERED)
        u, weights = u[picks], np.ones(_CLUSTERED)
    extra = _CLUSTERED - len(u)
    padded = as_type(np.pad(u, ((0, extra), (0, 0)))), as_type(np.pad(weights, (0, extra)))
    most = 32 if count <= 32 else 256
    return np.asarray(kmeans(key, *padded, count, most)[0])[:count]


def _cluster_members(key: jax.Array, u: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    centres = cluster_centres(key, u, weights, count)
    return np.unique(np.argmin(np.sum(u**2, axis=1) - 2 * centres @ u.T, axis=1))


def _expected_feasibility(size: np.ndarray) -> np.ndarray:
    """E[max(2 − |z + N|, 0)]: the function of Bichon et al., over the deviation."""

    def ramp(t: np.ndarray) -> np.ndarray:
        return t * ndtr(t) + np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)

    size = np.minimum(size, 50.0)
    return ramp(SURE - size) - 2 * ramp(-size) + ramp(-SURE - size)
