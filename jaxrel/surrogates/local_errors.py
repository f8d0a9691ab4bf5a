"""A variance that follows the leave-one-out errors from place to place.

A stationary process has one variance. If g has a jump or a crease, that is too small there and far
too large everywhere else, so that the surrogate doubts points which no run would ever fail.
"""

from typing import Any, NamedTuple

from jaxrel.runtime.namespace import xp
from jaxrel.surrogates.kernels import squared_distances
from jaxrel.surrogates.process import Process, Runs

# A variance needs about this many errors.
_NEIGHBOURS = 5
# The runs nearby may all have been lucky.
_LEAST_FACTOR = 0.02


class LocalErrors(NamedTuple):
    """Each run's squared leave-one-out error in deviations, and the square of its reach."""

    squares: Any
    radii: Any
    """Infinite in the rows that only pad the arrays."""

    @classmethod
    def of(cls, process: Process, runs: Runs) -> "LocalErrors":
        mean, variance = process.left_out
        squares = xp.where(runs.used & (variance > 0), (runs.y - mean) ** 2 / variance, 0.0)
        points = process.sites.points
        apart = xp.where(runs.used, squared_distances(points, points), xp.inf)
        radii = xp.sort(apart, axis=1)[:, xp.minimum(_NEIGHBOURS, runs.used.sum() - 1)]
        # The squares of normal errors have a mean square of 3. Only the excess is a local effect.
        usual = squares.sum() / runs.used.sum()
        kurtosis = xp.nan_to_num(xp.sum(squares**2) / runs.used.sum() / usual**2)
        share = xp.clip((4 / kurtosis) ** 2, _LEAST_FACTOR, 1.0)
        return cls(share + (1 - share) * squares, xp.where(runs.used, radii + 1e-12, xp.inf))

    def factor(self, squared_distances: Any) -> Any:
        """Their mean about each point, weighted by inverse distance (Shepard's interpolation)."""
        weights = (self.radii.min() / (squared_distances + self.radii)) ** 3
        return (weights @ self.squares + 1e-30) / (weights.sum(axis=1) + 1e-30)
