"""Carry a population to a posterior, and into its failure region.

Straub, Papaioannou and Betz, "Bayesian analysis of rare events". The density is φ times one factor
for each function: a power of a likelihood, or Φ(−value/σ) for an event. The levels only find the
regions; no estimate rests on them.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, logsumexp, softmax

from jaxrel.model.limit_state import Points
from jaxrel.questions.account import Account
from jaxrel.questions.proposal import Frame
from jaxrel.sampling.moves import ConditionalSampling, MixtureMove
from jaxrel.sampling.population import Population

# The effective share of a level's points that the next one keeps.
_OVERLAP = 0.4
# Twenty sensors, each ten thousand times sharper than the prior, take about 70.
_MOST_LEVELS = 200
# Up to here, proposals from a mixture are accepted often enough to carry points between modes.
_MIXTURE_DIMENSION = 32
# Past this, φ underflows along a line.
_REACH = 38.0
_CHAIN = ConditionalSampling().chain_length


class Factor(NamedTuple):
    """A function of standard normal points: a log likelihood, or one that is ≤ 0 in an event."""

    values: Callable[..., np.ndarray]
    is_event: bool
    sharpness: float = 0.0
    """The power of a likelihood, or 1/σ."""

    @property
    def whole(self) -> "Factor":
        """The likelihood itself, or the event's indicator."""
        return self._replace(sharpness=math.inf if self.is_event else 1.0)

    def log(self, values: np.ndarray) -> np.ndarray:
        """The logarithm of the factor where the function has these values."""
        if self.sharpness == 0:
            return np.zeros(len(values))
        if self.sharpness == math.inf:
            return np.where(values <= 0, 0.0, -np.inf)
        return log_ndtr(-self.sharpness * values) if self.is_event else self.sharpness * values


@dataclasses.dataclass(frozen=True)
class Level:
    """Equally weighted points of φ times the factors, with a column of values for each factor."""

    u: np.ndarray
    frame: Frame
    values: np.ndarray
    group: Any
    factors: tuple[Factor, ...] = ()
    spread: Any = 0.6

    @classmethod
    def prior(cls, u: np.ndarray) -> "Level":
        return cls(u, Frame.standard(u.shape[1]), u[:, :0], np.arange(len(u), dtype=np.int32))

    def given(self, account: Account, factor: Factor, span: Any = None) -> "Level | None":
        """The level with one more whole factor, or None if no point of it was found.

        With ``span``, the directions that the factor can narrow, the frame follows the points.
        """
        values = np.column_stack([self.values, factor.values(self.u)])
        level = dataclasses.replace(self, values=values, factors=(*self.factors, factor))
        for _ in range(_MOST_LEVELS):
            factor, own = level.factors[-1], level.values[:, -1]
            sharper = _sharpened(factor, own)
            if sharper is None or np.linalg.norm(level.u.mean(axis=0)) > _REACH:
                return None
            steps = sharper.log(own) - factor.log(own)
            frame = level.frame if span is None else _whitening(level.u, softmax(steps), span)
            level = dataclasses.replace(level, frame=frame, factors=(*self.factors, sharper))
            level = level._moved(account, steps)
            if sharper == factor.whole:
                return level
        return None

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """log of the density over φ, not normalised."""
        return sum(map(Factor.log, self.factors, values.T), np.zeros(len(values)))

    def observe(self, v: Any, active: Any = None) -> tuple[Points, "Level"]:
        """The G of a move, which works in the frame and is given its log target as the value."""
        u = self.frame.outward(v)
        return self._points(u, np.column_stack([f.values(u) for f in self.factors])), self

    def _points(self, u: np.ndarray, values: np.ndarray) -> Points:
        v = self.frame.inward(u)
        return Points(v, self.log_density(values) + self.frame.log_ratio(u, v), values)  # type: ignore[arg-type]

    def _moved(self, account: Account, log_weights: Any) -> "Level":
        population = Population.of(self._points(self.u, self.values))
        population = population._replace(group=self.group, spread=self.spread)
        first = MixtureMove() if self.u.shape[1] <= _MIXTURE_DIMENSION else ConditionalSampling()
        for move in (first, ConditionalSampling()):
            population, _ = move.advance(account.key(), self, population, log_weights, _itself)
            log_weights = np.zeros(len(self.u))
        v, _, values = population.points
        moved: Any = {"u": self.frame.outward(v), "values": np.asarray(values, np.float64)}
        return dataclasses.replace(self, **moved, group=population.group, spread=population.spread)


def _itself(value: Any) -> Any:
    return value


def _sharpened(factor: Factor, values: np.ndarray) -> Factor | None:
    """The next factor, by the overlap of its weights; None where the values show no way on."""
    now, sizes = factor.log(values), np.abs(values[np.isfinite(values) & (values != 0)])

    def excess(other: Factor) -> float:
        steps = other.log(values) - now
        if np.isneginf(steps).all():
            return -_OVERLAP
        return math.exp(2 * logsumexp(steps) - logsumexp(2 * steps)) / len(steps) - _OVERLAP

    def after(log_step: float) -> Factor:
        return factor._replace(sharpness=factor.sharpness + math.exp(log_step))

    if excess(factor.whole) >= 0:
        return factor.whole
    if len(sizes):
        # Outside these bounds the factor is all but unchanged, or all but whole.
        low = -math.log(sizes.max()) - 12
        high = 12 - math.log(sizes.min()) if factor.is_event else math.log(1 - factor.sharpness)
        if low < high and excess(after(low)) > 0 > excess(after(high)):
            return after(brentq(lambda step: excess(after(step)), low, high, xtol=1e-2))
        if low < high and excess(after(low)) > -_OVERLAP and not factor.sharpness:
            return after(low)  # It only drops the points that have no finite value.
    return factor.whole if excess(factor.whole) > -_OVERLAP else None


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
