"""Locate a half-space from the sides on which points lie, by expectation propagation.

The half-space is w·u ≥ 1: its plane lies 1/‖w‖ from the origin. Minka, "A family of algorithms for
approximate Bayesian inference", chapter 5.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxrel.runtime.loops import while_loop
from jaxrel.runtime.namespace import special, xp
from jaxrel.surrogates.process import correlation_of

_SWEEPS, _DAMPING = 40, 0.5
# A region is seldom quite a half-space: its edge has one of these blurs, and some labels are wrong.
_BLURS, _WRONG = np.geomspace(0.004, 0.5, 10), 0.003
# In log likelihood, for each step up that list. With less, a sharp edge can be taken for a blur.
_COST_OF_BLUR = 1.0
# The prior variances follow the posterior but for this share, so that a threshold in one variable
# is found in far fewer runs than one in a combination of all (automatic relevance determination).
_EVEN_SHARE = 0.1


class HalfSpace(NamedTuple):
    """The normal posterior of w."""

    mean: Any
    covariance: Any
    blur: Any
    """The deviation of the edge from a plane, over the plane's distance."""

    def moments(self, u: Any) -> tuple[Any, Any]:
        """The mean and the deviation of 1 − w·u, which is positive outside."""
        variances = ((u @ self.covariance) * u).sum(axis=1)
        return 1 - u @ self.mean, (variances.clip(min=0.0) + self.blur**2) ** 0.5

    def correlation(self, u: Any) -> Any:
        """Of 1 − w·u between the points."""
        return correlation_of(u @ self.covariance @ u.T + self.blur**2 * np.eye(len(u)))

    @property
    def distance(self) -> Any:
        """From the origin, along the mean's direction, to where the odds are even."""
        return 1 / xp.linalg.norm(self.mean)

    @property
    def angle(self) -> Any:
        """The deviation of its direction, in radians."""
        return xp.sqrt(xp.trace(self.covariance)) * self.distance

    def onto_plane(self, u: Any) -> Any:
        """The nearest points at which the odds are even."""
        return u + xp.outer(1 - u @ self.mean, self.mean) * self.distance**2


class _Sites(NamedTuple):
    """A normal factor in w·u for each label, and the prior variances of w."""

    sweeps: Any
    prior: Any
    precisions: Any
    shifts: Any
    blur: Any


def fit_half_space(u: Any, sides: Any, distance: Any) -> HalfSpace:
    """``sides`` is 1 inside, −1 outside and 0 if unknown. The prior expects that ``distance``."""
    n, dim = u.shape
    even = xp.full(dim, 1 / (dim * distance**2))

    def posterior(state: _Sites) -> HalfSpace:
        precision = xp.diag(1 / state.prior) + u.T @ (state.precisions[:, None] * u)
        covariance = xp.linalg.inv(precision)
        return HalfSpace(covariance @ (state.shifts @ u), covariance, state.blur)

    def sweep(state: _Sites) -> _Sites:
        mean, covariance, _ = posterior(state)
        variances = xp.sum(u @ covariance * u, axis=1) + 1e-12
        # The cavity of a point is the posterior of w·u there without its own label.
        cavity_variances = 1 / xp.maximum(1 / variances - state.precisions, 1e-6)
        cavity_means = cavity_variances * (u @ mean / variances - state.shifts)
        blur = xp.sqrt(state.blur * _likeliest_blur(cavity_means, cavity_variances, sides))
        precisions, shifts = _matched(cavity_means, cavity_variances, sides, blur)
        return _Sites(
            sweeps=state.sweeps + 1,
            prior=_EVEN_SHARE * even + (1 - _EVEN_SHARE) * (mean**2 + xp.diag(covariance)),
            precisions=state.precisions + _DAMPING * (precisions - state.precisions),
            shifts=state.shifts + _DAMPING * (shifts - state.shifts),
            blur=blur,
        )

    start = _Sites(0, even, xp.zeros(n), xp.zeros(n), xp.asarray(_BLURS[len(_BLURS) // 2]))
    return posterior(while_loop(lambda state: state.sweeps < _SWEEPS, sweep, start))


def _likeliest_blur(means: Any, variances: Any, sides: Any) -> Any:
    """By leave-one-out. Between blurs that the labels cannot tell apart, the less is taken."""
    z = sides * (means - 1) / xp.sqrt(variances + _BLURS[:, None] ** 2)
    scores = xp.log(_WRONG + special.ndtr(z)).sum(axis=1) - _COST_OF_BLUR * np.arange(len(_BLURS))
    return xp.asarray(_BLURS)[scores.argmax()]


def _matched(means: Any, variances: Any, sides: Any, blur: Any) -> tuple[Any, Any]:
    """The normal factors in w·u that match the first two moments of each label's likelihood."""
    deviations = xp.sqrt(variances + blur**2)
    z = sides * (means - 1) / deviations
    # A point inside is what began the search, however unlikely it was beforehand.
    wrong = xp.where(sides > 0, _WRONG**3, _WRONG)
    ratio = xp.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / (wrong + special.ndtr(z))
    gradient = sides * ratio / deviations
    curvature = xp.abs(sides) * xp.maximum(ratio * (z + ratio), 0.0) / deviations**2
    remaining = xp.maximum(1 - variances * curvature, 1e-3)
    return curvature / remaining, (gradient + means * curvature) / remaining
