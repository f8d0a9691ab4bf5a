"""Learning functions, and how they choose the next runs among candidates."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from jaxrel import options
from jaxrel.active.experiment import generator
from jaxrel.active.integration import Integrals
from jaxrel.sampling.kmeans import cluster_centres
from jaxrel.sampling.population import take
from jaxrel.surrogates.base import BAND, SURE, Prediction

# A sample of this size stands for the margin wherever the work grows with its points.
_MOST_COMPARED = 1024


class Candidates(NamedTuple):
    """Points on the host, with the logarithm of the probability that each stands for."""

    u: np.ndarray
    prediction: Prediction
    log_weights: np.ndarray

    @classmethod
    def of(cls, found: Integrals) -> "Candidates":
        """The sample of the instrumental density, which lies on and about the margin."""
        points, log_weights = found.margin
        log_m = found.density(points.prediction)
        points, log_weights, log_m = jax.tree.map(np.asarray, (points, log_weights, log_m))
        rows = np.where(log_weights > -np.inf, np.arange(len(log_m)), log_weights.argmax())
        u, prediction = take(points, rows)
        return cls(u, prediction, log_weights - log_m[rows] - np.log(int(found.replicates)))

    def fresh(self, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the distinct points that have not been run, and their weights."""
        first, rows, copies = np.unique(self.u[:, 0], return_index=True, return_inverse=True)
        weights = np.bincount(copies, np.exp(self.log_weights - self.log_weights.max()))
        new = ~np.isin(first, known[:, 0])
        return rows[new], weights[new]


class LearningFunction(abc.ABC):
    """What ``learning=`` takes. A plain function of ``mean`` and ``std`` will do."""

    @abc.abstractmethod
    def __call__(self, mean: Any, std: Any) -> Any:
        """A score for each candidate, from the prediction of g there. The highest is run next."""

    def _choose(
        self, key: jax.Array, pool: Candidates, known: np.ndarray, count: int
    ) -> np.ndarray:
        """The best candidate; or for a batch, the best of each cluster of the best eighth."""
        scores = np.asarray(self(pool.prediction.mean, pool.prediction.deviation), float)
        if scores.shape != pool.log_weights.shape or np.isnan(scores).any():
            raise ValueError("learning must return one score, not NaN, for each mean and std")
        rows = pool.fresh(known)[0]
        best = rows[np.argsort(-scores[rows], kind="stable")][: max(len(rows) // 8, 4 * count)]
        if count == 1 or len(best) <= count:
            return pool.u[best[:count]]
        centres = cluster_centres(generator(key), pool.u[best], np.ones(len(best)), count)
        leaders = np.unique(cdist(pool.u[best], centres).argmin(axis=1), return_index=True)[1]
        return pool.u[best[_filled(leaders, count, len(best))]]


@dataclasses.dataclass(frozen=True)
class _Given(LearningFunction):
    function: Callable[[Any, Any], Any]

    def __call__(self, mean: Any, std: Any) -> Any:
        return self.function(mean, std)


@dataclasses.dataclass(frozen=True)
class _OnTheMargin(LearningFunction):
    """The choice of Schöbi, Sudret and Marelli, section 4.3, for a score that is a weight."""

    tie: float = np.inf
    """Candidates whose |μ|/σ is within this of the best one's count as equally good."""
    most_tied: int = 128
    """Each costs a distance to every point of the margin."""

    def _choose(
        self, key: jax.Array, pool: Candidates, known: np.ndarray, count: int
    ) -> np.ndarray:
        rows, weights = pool.fresh(known)
        u, prediction = take((pool.u, pool.prediction), rows)
        size, std = np.abs(prediction.z), np.maximum(prediction.deviation, np.finfo(u.dtype).tiny)
        scores = np.asarray(self(np.minimum(size, 50.0) * std, std))
        # Far from the margin every score is 0, and the nearest points are still the best.
        order = np.lexsort((size, -scores))
        margin = order[: max(np.sum(size < BAND), 4 * count)]
        if len(margin) <= count:
            return u[margin]
        if count == 1:
            tied = order[: self.most_tied]
            tied = tied[size[tied] <= size[tied[0]] + self.tie]
            gains = _nearby_mass(u[tied], u[margin], weights[margin], known) * scores[tied]
            return u[tied[[gains.argmax()]]]
        # A cluster gives the member nearest its centre: the centre itself can lie off a curved
        # margin, and in many dimensions lies where no probable point does.
        shares = (weights * scores)[margin] if size[margin[-1]] < SURE else np.ones(len(margin))
        centres = cluster_centres(generator(key), u[margin], shares, count)
        members = np.unique(cdist(centres, u[margin]).argmin(axis=1))
        return u[margin[_filled(members, count, len(margin))]]


@dataclasses.dataclass(frozen=True)
class UFunction(_OnTheMargin):
    """``"u"``: the least U = |μ|/σ, scored as the probability of a wrong sign, Φ(−U).

    Among the best candidates, the one with the most margin around it is taken.
    """

    tie: float = 0.3
    """Within this of U = 0, the sign is all but a coin's toss."""

    def __call__(self, mean: Any, std: Any) -> Any:
        return ndtr(-np.abs(mean) / std)


@dataclasses.dataclass(frozen=True)
class ExpectedFeasibility(_OnTheMargin):
    """``"eff"``: E[max(2σ − |g|, 0)], of Bichon and others, with ties broken as for U."""

    def __call__(self, mean: Any, std: Any) -> Any:
        def ramp(t: np.ndarray) -> np.ndarray:
            return t * ndtr(t) + np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)

        size = np.abs(mean) / std
        return std * (ramp(SURE - size) - 2 * ramp(-size) + ramp(-SURE - size))


@dataclasses.dataclass(frozen=True)
class ClusterCentres(LearningFunction):
    """``"centres"``: the K-means centres of a sample of π φ (Dubourg, Deheeger and Sudret, 4.1)."""

    def __call__(self, mean: Any, std: Any) -> Any:
        return ndtr(-mean / std)

    def _choose(
        self, key: jax.Array, pool: Candidates, known: np.ndarray, count: int
    ) -> np.ndarray:
        rows, weights = pool.fresh(known)
        weights = weights * ndtr(-pool.prediction.z[rows].astype(float))
        if np.count_nonzero(weights) <= count:
            # π φ has no mass yet, so the runs go where it is likeliest to have some.
            return UFunction()._choose(key, pool, known, count)
        return np.unique(cluster_centres(generator(key), pool.u[rows], weights, count), axis=0)


_FUNCTIONS = {"u": UFunction(), "eff": ExpectedFeasibility(), "centres": ClusterCentres()}


def read_learning(learning: Any) -> LearningFunction:
    """The part that a function or a name, which the literature writes in capitals, stands for."""
    name = learning.lower() if isinstance(learning, str) else learning
    part = options.part("learning", name, _FUNCTIONS)
    return part if isinstance(part, LearningFunction) else _Given(part)


def _nearby_mass(
    points: np.ndarray, margin: np.ndarray, weights: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """The margin that a run at each point would settle: what is nearer to it than earlier runs are.

    U is 0 all along the predicted limit state, so its least value among candidates picks a point
    of that surface by chance, and EFF is greatest where the inputs seldom go.
    """
    stride = 1 + len(margin) // _MOST_COMPARED
    reach = cdist(points, known, "sqeuclidean").min(axis=1, keepdims=True, initial=1e6) + 1e-30
    return np.exp(-cdist(points, margin[::stride], "sqeuclidean") / reach) @ weights[::stride]


def _filled(chosen: np.ndarray, count: int, ranked: int) -> np.ndarray:
    """``count`` ranks: those chosen, and the best others in place of empty clusters."""
    return np.concatenate([chosen, np.setdiff1d(np.arange(min(2 * count, ranked)), chosen)])[:count]
