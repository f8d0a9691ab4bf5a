"""Carry a population to a posterior, and into its failure region.

Straub, Papaioannou and Betz, "Bayesian analysis of rare events". The levels of `sis` bring in one
factor after another: a likelihood, or an event. They only find the regions; no estimate rests on
them.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import softmax

from jaxrel.model.limit_state import Points
from jaxrel.questions.account import Account
from jaxrel.questions.proposal import Frame
from jaxrel.runtime.compiling import compiled
from jaxrel.sampling.draws import split
from jaxrel.sampling.history import History
from jaxrel.sampling.importance import guess
from jaxrel.sampling.moves import ConditionalSampling, MixtureMove
from jaxrel.sampling.population import Population
from jaxrel.sampling.tempering import Level, sharpen

# The effective share of a level's points that the next one keeps. The frame is fitted to them, so
# it is more than in `sis`.
_OVERLAP = 0.4
# Twenty sensors, each ten thousand times sharper than the prior, take about 70 levels, which is
# more than one history holds.
_HISTORIES = 3
# Up to here, proposals from a mixture are accepted often enough to carry points between modes.
_MIXTURE_DIMENSION = 32
_CHAIN = ConditionalSampling().chain_length


class Factor(NamedTuple):
    """A function of standard normal points: −log likelihood, or one that is ≤ 0 in an event."""

    values: Callable[..., np.ndarray]
    is_event: bool

    def log(self, values: np.ndarray) -> np.ndarray:
        """The logarithm of the whole factor where the function has these values."""
        return np.where(values <= 0, 0.0, -np.inf) if self.is_event else -values


class Given(NamedTuple):
    """Equally weighted points of φ times the factors."""

    u: np.ndarray
    frame: Frame
    log_density: np.ndarray
    """Over φ, and not normalised."""
    group: Any
    factors: tuple[Factor, ...] = ()
    beta: Any = 0.0
    """Roughly that of the last factor, given those before it."""

    @classmethod
    def nothing(cls, u: Any) -> "Given":
        """From independent points of the prior."""
        rows = np.arange(len(u), dtype=np.int32)
        return cls(u, Frame.standard(u.shape[1]), np.zeros(len(u)), rows)

    def also(self, key: jax.Array, factor: Factor, span: Any = None) -> "Given | None":
        """The points with one more factor, or None if the levels did not reach it.

        With ``span``, the directions that the factor can narrow, the frame follows the points.
        """
        G, unlimited = _InFrame(self.frame, self.factors, factor), Account(key, None)

        def renew(
            key: jax.Array, account: Any, before: Population, logs: Any, target: Any
        ) -> tuple:
            if span is not None:
                u, weights = (np.asarray(part, np.float64) for part in (before.points.u, logs))
                G.frame = _whitening(u, softmax(weights), span)
            return G.moved(key, before, logs, target), np.zeros(len(logs)), account

        points: Any = (self.u, factor.values(self.u), self.log_density)
        population = Population.of(Points(*points))._replace(group=self.group)
        level = Level.first(population, _OVERLAP, not factor.is_event)
        for _ in range(_HISTORIES):
            level, _ = sharpen(unlimited.key(), unlimited, level, _OVERLAP, renew)
            level, logs, arrived = _taken_up(level)
        if not arrived:
            return None
        last = renew(unlimited.key(), None, level.population, logs, _Whole(level.target))[0]
        u, values, log_density = last.points
        factors = (*self.factors, factor)
        return Given(
            u, G.frame, log_density + factor.log(values), last.group, factors, guess(level)[2]
        )


class _InFrame:
    """The G of a move, which works in the frame's coordinates."""

    def __init__(self, frame: Frame, whole: tuple[Factor, ...], growing: Factor) -> None:
        self.frame, self._whole, self._growing = frame, whole, growing

    def moved(self, key: jax.Array, population: Population, logs: Any, target: Any) -> Population:
        """The next level. Its points' ``components`` are the log density of the whole factors."""
        population = population._replace(points=self._inward(*population.points))
        local, dim = ConditionalSampling(), len(self.frame.mean)
        moves = MixtureMove() if dim <= _MIXTURE_DIMENSION else local, local
        for move, own in zip(moves, split(key), strict=True):
            population, _ = move.advance(own, self, population, logs, _Beside(target))
            logs = np.zeros(len(logs))
        v, values, log_density = (np.asarray(part, np.float64) for part in population.points)
        points: Any = (self.frame.outward(v), values[:, 0], log_density)
        return population._replace(points=Points(*points))

    def observe(self, v: Any, active: Any = None) -> tuple[Points, "_InFrame"]:
        u = self.frame.outward(v)
        log_density = sum((own.log(own.values(u)) for own in self._whole), np.zeros(len(u)))
        return self._inward(u, self._growing.values(u), log_density), self

    def _inward(self, *points: Any) -> Points:
        u, values, log_density = (np.asarray(part, np.float64) for part in points)
        v = self.frame.inward(u)
        both: Any = np.column_stack([values, log_density + self.frame.log_ratio(u, v)])
        return Points(v, both, log_density)  # type: ignore[arg-type]


class _Beside(NamedTuple):
    """A level's factor of the first column of values, times what the second holds."""

    target: Any

    def __call__(self, values: jax.Array) -> jax.Array:
        return self.target(values[:, 0]) + values[:, 1]


class _Whole(NamedTuple):
    target: Any

    def __call__(self, values: jax.Array) -> jax.Array:
        return self.target.whole(values)


@compiled
def _taken_up(level: Level) -> tuple[Level, jax.Array, jax.Array]:
    """The level with room for more; its weights for the whole factor, and whether they serve."""
    arrived = level.overlap(level.log_failed) >= _OVERLAP
    renewed = level._replace(history=History.empty()).judged(_OVERLAP)
    return renewed, level.reweight(level.log_failed)[0], arrived


def _whitening(u: np.ndarray, weights: np.ndarray, span: np.ndarray) -> Frame:
    """The points' mean and covariance within the span, where they stand out from noise."""
    inside = u @ span.T
    mean = weights @ inside
    variances, axes = np.linalg.eigh((inside - mean).T * weights @ (inside - mean))
    # Marchenko and Pastur's bounds, if each chain is worth one point.
    noise = math.sqrt(len(span) * _CHAIN / len(u))
    kept = np.abs(np.sqrt(np.abs(variances)) - 1) > noise
    return Frame(mean @ span, axes.T[kept] @ span, np.sqrt(variances[kept].clip(1e-14)))


def population_size(rank: int) -> int:
    """Enough chains for the covariance of that many directions."""
    return int(np.clip(200 * rank, 2000, 20_000))


def informed_span(gradients: Sequence[np.ndarray | None], dim: int) -> np.ndarray:
    """Orthonormal rows that span the data's gradients; every direction, if those do not tell."""
    rows = []
    for own in gradients:
        if own is None:
            return np.eye(dim)
        lengths = np.linalg.norm(own, axis=1, keepdims=True)
        usable = np.isfinite(lengths[:, 0]) & (lengths[:, 0] > 0)
        if usable.mean() < 0.5:
            return np.eye(dim)
        rows.append(own[usable] / lengths[usable])
    _, sizes, axes = np.linalg.svd(np.concatenate(rows), full_matrices=False)
    return axes[sizes > 1e-5 * sizes[0]]
