"""Learning functions, and how they choose the next runs among candidates."""

import abc
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel import options
from jaxrel.active.classification import InstrumentalDensity
from jaxrel.active.integration import Integrals
from jaxrel.runtime.loops import while_loop
from jaxrel.runtime.namespace import (
    is_on_host,
    off_host,
    on_host_unless_traced,
    outside,
    put,
    special,
    xp,
)
from jaxrel.sampling.draws import uniform
from jaxrel.sampling.kmeans import cluster_centres
from jaxrel.sampling.population import systematic, take
from jaxrel.surrogates.base import SURE, Prediction
from jaxrel.surrogates.design import Design
from jaxrel.surrogates.kernels import squared_distances

MOST_BATCH = 256
# A sample of this size stands for the margin wherever the work grows with its points.
_MOST_COMPARED = 512
# A batch is spread over at least this many times as many candidates.
_CHOICE = 4


class Candidates(NamedTuple):
    """Points of standard normal space, with the log of the probability that each stands for."""

    u: Any
    prediction: Prediction
    log_weights: Any

    @classmethod
    def of(cls, found: Integrals) -> "Candidates":
        """The sample of the instrumental density, which lies on and about the margin."""
        points, log_weights = found.margin
        log_m = outside(InstrumentalDensity.__call__, found.density, points.prediction)
        rows = xp.where(log_weights > -xp.inf, xp.arange(len(log_m)), log_weights.argmax())
        u, prediction = take(points, rows)
        return cls(u, prediction, log_weights - log_m[rows] - xp.log(found.replicates))

    @property
    def weights(self) -> Any:
        """Their weights, of which the largest is 1."""
        return xp.nan_to_num(xp.exp(self.log_weights - self.log_weights.max()), nan=1.0)


class Request(NamedTuple):
    """What a learning function is asked for."""

    count: Any
    rows: int
    """It gives this many, of which the first ``count`` are run."""
    known: Design
    context: Callable[[], dict[str, Any]] = dict
    """What a function of the user's may name beside ``mean`` and ``std``."""


class LearningFunction(abc.ABC):
    """What ``learning=`` takes. A plain function of ``mean`` and ``std`` will do.

    It may also name the parameters ``x``, the candidates as g receives them; ``weights``, the
    probability that each stands for; and ``model``, the fitted surrogate.
    """

    @abc.abstractmethod
    def __call__(self, mean: Any, std: Any) -> Any:
        """A score for each candidate, from the prediction of g there. The highest is run next."""

    @on_host_unless_traced
    def _choose(self, key: jax.Array, pool: Candidates, request: Request) -> tuple[Any, Any]:
        """The best candidate, then others of the best eighth that spread; and how many they are."""
        function = getattr(self, "function", self)
        named = {"x", "weights", "model"} & _parameters(function)
        context = request.context() if named else {}
        moments = pool.prediction.mean, pool.prediction.deviation
        scores = off_host(lambda: function(*moments, **{name: context[name] for name in named}))
        scores = xp.asarray(scores, float)
        if scores.shape != pool.log_weights.shape or (is_on_host() and np.isnan(scores).any()):
            raise ValueError("learning must return one score, not NaN, for each mean and std")
        best = _best_fresh(pool, -scores, request, len(scores) // 8)
        # The best counts for far more than any other, which are all alike.
        worth = xp.where(xp.arange(len(best.u)) == 0, 1e30, 1.0)
        return _spread(best, worth, best, request)


@dataclasses.dataclass(frozen=True)
class _Given(LearningFunction):
    function: Callable[..., Any]

    def __call__(self, mean: Any, std: Any) -> Any:
        return self.function(mean, std)


@dataclasses.dataclass(frozen=True)
class _OnTheMargin(LearningFunction):
    """A score that is a weight: the runs go where it, times the margin around them, is greatest."""

    tie: float = np.inf
    """Candidates whose |μ|/σ is within this of the best one's count as equally good."""
    most_tied: int = 128
    """Each costs a distance to every point of the margin."""

    @on_host_unless_traced
    def _choose(self, key: jax.Array, pool: Candidates, request: Request) -> tuple[Any, Any]:
        def scores(prediction: Prediction) -> Any:
            std = xp.maximum(prediction.deviation, xp.finfo(prediction.z.dtype).tiny)
            return self(xp.minimum(xp.abs(prediction.z), 8.0) * std, std)

        # Far from the margin every score is the same, and the nearest points are still the best.
        size = xp.abs(pool.prediction.z)
        rank = xp.where(size < 8.0, -scores(pool.prediction), size)
        best = _best_fresh(pool, rank, request, self.most_tied)
        place, size = xp.arange(len(best.u)), xp.abs(best.prediction.z)
        is_tied = (size <= size[0] + self.tie) & (place < self.most_tied)
        is_eligible = is_tied | (place < _CHOICE * request.count)
        worth = scores(best.prediction) / scores(best.prediction).max()
        doubt = pool.weights * special.ndtr(-xp.minimum(xp.abs(pool.prediction.z), 8.0))
        margin = take(pool, systematic(doubt, _MOST_COMPARED))
        return _spread(best, xp.where(is_eligible, xp.fmax(worth, 1e-6), 0.0), margin, request)


@dataclasses.dataclass(frozen=True)
class UFunction(_OnTheMargin):
    """``"u"``: the least U = |μ|/σ, scored as the probability of a wrong sign, Φ(−U).

    Among the best candidates, the one with the most margin around it is taken.
    """

    tie: float = 0.3
    """Within this of U = 0, the sign is all but a coin's toss."""

    @on_host_unless_traced
    def __call__(self, mean: Any, std: Any) -> Any:
        return special.ndtr(-xp.abs(mean) / std)


@dataclasses.dataclass(frozen=True)
class ExpectedFeasibility(_OnTheMargin):
    """``"eff"``: E[max(2σ − |g|, 0)], of Bichon and others, with ties broken as for U."""

    @on_host_unless_traced
    def __call__(self, mean: Any, std: Any) -> Any:
        def ramp(t: Any) -> Any:
            return t * special.ndtr(t) + xp.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)

        size = xp.abs(mean) / std
        return std * (ramp(SURE - size) - 2 * ramp(-size) + ramp(-SURE - size))


@dataclasses.dataclass(frozen=True)
class WeightedMargin(LearningFunction):
    """``"margin"``: runs that spread over a sample of π(1 − π) φ, where wrong signs are likeliest.

    Unlike U, it also clears a slight doubt of a region that is very probable.
    """

    @on_host_unless_traced
    def __call__(self, mean: Any, std: Any) -> Any:
        return special.ndtr(-mean / std) * special.ndtr(mean / std)

    @on_host_unless_traced
    def _choose(self, key: jax.Array, pool: Candidates, request: Request) -> tuple[Any, Any]:
        z = xp.abs(pool.prediction.z)
        # Where every score would be 0, the nearest points are still the best.
        doubt = pool.weights * self(xp.minimum(z - xp.maximum(z.min() - 4, 0), 30.0), 1.0)
        margin = take(pool, systematic(doubt, _MOST_COMPARED))
        best = _best_fresh(margin, xp.abs(margin.prediction.z), request, _MOST_COMPARED // 2)
        return _spread(best, xp.ones(len(best.u)), margin, request)


@dataclasses.dataclass(frozen=True)
class ClusterCentres(LearningFunction):
    """``"centres"``: the K-means centres of a sample of π φ (Dubourg, Deheeger and Sudret, 4.1)."""

    @on_host_unless_traced
    def __call__(self, mean: Any, std: Any) -> Any:
        return special.ndtr(-mean / std)

    @on_host_unless_traced
    def _choose(self, key: jax.Array, pool: Candidates, request: Request) -> tuple[Any, Any]:
        weights = pool.weights * special.ndtr(-pool.prediction.z)
        # While π φ has no mass, the runs go where it is likeliest to have some.
        is_likeliest = pool.prediction.z <= xp.quantile(pool.prediction.z, 1 / 8)
        has_mass = weights.sum() ** 2 > _CHOICE * request.count * xp.sum(weights**2)
        weights = xp.where(has_mass, weights, is_likeliest)
        picks = outside(uniform, key, (MOST_BATCH,))[: request.rows]
        return cluster_centres(picks, pool.u, weights, request.count), request.count


_FUNCTIONS = {
    "u": UFunction(),
    "eff": ExpectedFeasibility(),
    "centres": ClusterCentres(),
    "margin": WeightedMargin(),
}


def in_rounds(count: Any, workers: int) -> Any:
    """``count`` rounded up so that no worker idles."""
    return xp.ceil(xp.minimum(count, 1e9) / workers).astype(int) * workers


def read_learning(learning: Any) -> LearningFunction:
    """The part that a function or a name, which the literature writes in capitals, stands for."""
    name = learning.lower() if isinstance(learning, str) else learning
    part = options.part("learning", name, _FUNCTIONS)
    return part if isinstance(part, LearningFunction) else _Given(part)


def _parameters(function: Any) -> set[str]:
    """Those after ``mean`` and ``std``."""
    try:
        return set(list(inspect.signature(function).parameters)[2:])
    except ValueError:  # A built-in function need not say.
        return set()


def _best_fresh(pool: Candidates, rank: Any, request: Request, least: int) -> Candidates:
    """The distinct candidates of lowest rank that have not been run; any others weigh nothing."""
    first = pool.u[:, 0]
    order = xp.lexsort((first, rank))
    is_repeat = xp.append(False, first[order][1:] == first[order][:-1])
    is_stale = is_repeat | xp.isin(first[order], request.known.u[:, 0])
    kept = xp.argsort(is_stale, stable=True)[: max(least, _CHOICE * request.rows)]
    best = take(pool, order[kept])
    return best._replace(log_weights=xp.where(is_stale[kept], -xp.inf, 0.0))


def _spread(best: Candidates, worth: Any, margin: Candidates, request: Request) -> tuple[Any, Any]:
    """One point after another, each with the most margin that no run is nearer to.

    U is 0 all along the predicted limit state, so its least value among candidates picks a point
    of that surface by chance, and EFF is greatest where the inputs seldom go.
    """
    to_runs = xp.where(request.known.used, squared_distances(best.u, request.known.u), 1e6)
    reach = to_runs.min(axis=1, keepdims=True) + 1e-30
    settled = xp.exp(-squared_distances(best.u, margin.u) / reach)
    worth = xp.where(best.log_weights > -xp.inf, worth, 0.0)
    count = xp.minimum(request.count, xp.count_nonzero(worth))

    def add(state: tuple) -> tuple:
        done, chosen, worth, unsettled = state
        row = xp.argmax(worth * (settled @ unsettled + 1e-9))
        return (
            done + 1,
            put(chosen, done, row),
            put(worth, row, 0.0),
            unsettled * (1 - settled[row]),
        )

    start = 0, xp.zeros(request.rows, int), worth, xp.ones(len(margin.u))
    return best.u[while_loop(lambda state: state[0] < count, add, start)[1]], count
