"""The average of the families that fit, which carries the doubt between them.

The weights are Akaike's (Buckland, Burnham and Augustin, "Model selection: an integral part of
inference"). The data show the centre of a law, so families that fit equally well may differ by
many orders of magnitude in a tail, and the best of them is often too thin there.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from jaxrel.inputs.fitting.likelihood import Maximum, quantiles

SCORES = np.linspace(-8.0, 8.0, 200)
"""Each family's quantiles are known at these."""

# A family so far behind the best in AICc is 150 times less likely.
_NO_SUPPORT = 10.0
# Laws agree if no normal score differs by more, out to that of a probability of 3e-7.
_AGREEMENT, _REACH = 0.1, 5.0


class Member(NamedTuple):
    """A fitted family, with its weight and its quantiles at `SCORES`."""

    best: Maximum
    weight: float
    quantiles: np.ndarray

    def quantile(self, u: float) -> float:
        """At that normal score."""
        is_finite = np.isfinite(self.quantiles)
        return float(PchipInterpolator(SCORES[is_finite], self.quantiles[is_finite])(u))

    def to_normal(self, x: np.ndarray) -> np.ndarray:
        """Infinite past the last of `SCORES`."""
        return np.interp(x, self.quantiles, SCORES, left=-np.inf, right=np.inf)


def weigh(fits: Sequence[Maximum]) -> list[Member]:
    """The families by their AICc, the best first. Those with no support have the weight 0."""
    ranked = sorted(fits, key=lambda best: best.aicc)
    behind = np.array([best.aicc - ranked[0].aicc for best in ranked])
    weights = np.where(behind <= _NO_SUPPORT, np.exp(-behind / 2), 0.0)
    return [
        Member(best, float(weight), quantiles(best, SCORES))
        for best, weight in zip(ranked, weights / weights.sum(), strict=True)
    ]


def average_score(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The normal scores of a mixture from those of its components, which are the rows."""
    below, above = (logsumexp(log_ndtr(own), 0, weights[:, None]) for own in (scores, -scores))
    return np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))


def to_normal(members: Sequence[Member], x: np.ndarray) -> np.ndarray:
    """The normal scores of x under their average."""
    scores = np.array([member.to_normal(x) for member in members])
    return average_score(scores, np.array([member.weight for member in members]))


def quantile(members: Sequence[Member], u: float) -> float:
    """That of their average, at a normal score."""
    x = _pooled_quantiles(members)
    return float(np.interp(u, to_normal(members, x), x))


def _pooled_quantiles(members: Sequence[Member]) -> np.ndarray:
    x = np.unique([member.quantiles for member in members if member.weight])
    return x[np.isfinite(x)]


def simplify(members: Sequence[Member]) -> list[Member]:
    """As few families as give the same average: one hands its weight to a better one like it."""
    x = _pooled_quantiles(members)
    target = to_normal(members, x)
    x, target = x[np.abs(target) <= _REACH], target[np.abs(target) <= _REACH]
    scores = np.array([member.to_normal(x) for member in members])
    weights = np.array([member.weight for member in members])

    def error(trial: np.ndarray) -> float:
        return np.abs(average_score(scores[trial > 0], trial[trial > 0]) - target).max()

    while pairs := [*itertools.combinations(np.flatnonzero(weights).tolist(), 2)]:
        fewer = min((_handed_over(weights, *pair) for pair in pairs), key=error)
        if not error(fewer) <= _AGREEMENT:
            break
        weights = fewer
    kept = zip(members, weights.tolist(), strict=True)
    return [member._replace(weight=weight) for member, weight in kept if weight]


def _handed_over(weights: np.ndarray, taker: int, giver: int) -> np.ndarray:
    changed = weights.copy()
    changed[taker] += changed[giver]
    changed[giver] = 0.0
    return changed
