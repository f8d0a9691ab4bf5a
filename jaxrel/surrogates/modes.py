"""Failure modes that hide in one output: where each holds, and which runs belong to it.

An output is the least of its main model and its modes. A mode has a model of its own, which holds
only in a half-space, so that neither a jump nor a crease has to be fitted. It is a mixture of
experts (Jacobs, Jordan, Nowlan and Hinton, "Adaptive mixtures of local experts").
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.namespace import special, xp
from jaxrel.surrogates.base import BAND, Calibration, Prediction
from jaxrel.surrogates.half_space import HalfSpace

# A run can belong to a mode that was not expected there.
_LEAST_ODDS = 0.01
# Of Student's distribution for a model's errors, whose tails are far heavier than it thinks.
_DOF = 3.0
# The share of runs that may fall anywhere among the values.
_OUTLIERS = 1e-3


class Mode(NamedTuple):
    """One hidden mode."""

    model: Any
    region: HalfSpace
    output: Any
    """The number of the output that it lowers; −1 if it is only a place for one."""
    size: Any = 1.0
    """Of its values at the origin, by which splitting measures them."""

    def prediction(self, u: Any, x: Any, threshold: Any, calibration: Calibration) -> Prediction:
        """Infinite where it does not hold. The ``level`` is about 1 at the origin."""
        within = self.model.prediction(u, x, threshold, calibration)
        return _restricted(within, self.region, u, calibration.factor, self.size)


@compiled
def _restricted(
    within: Prediction, region: HalfSpace, u: Any, factor: Any, size: Any
) -> Prediction:
    outside, deviation = region.moments(u)
    deviation *= factor
    nearest, farthest = outside - BAND * deviation, outside + BAND * deviation
    return Prediction(
        mean=jnp.where(outside > 0, jnp.inf, within.mean),
        lower=jnp.where(nearest > 0, jnp.inf, within.lower),
        upper=jnp.where(farthest > 0, jnp.inf, within.upper),
        z=jnp.maximum(outside / deviation, within.z),
        level=jnp.maximum(nearest, within.lower / size),
    )


class Moments(NamedTuple):
    """What a model that has not seen them says of runs."""

    mean: Any
    deviation: Any

    def log_density(self, y: Any) -> Any:
        """Its floor is that of every model, so the region decides on a run that none explains."""
        scores = (y - self.mean) / self.deviation
        own = -(_DOF + 1) / 2 * xp.log1p(scores**2 / _DOF) - xp.log(self.deviation)
        spread = xp.nanstd(xp.where(xp.isfinite(y), y, xp.nan))
        return xp.fmax(own, xp.log(_OUTLIERS / spread))


def log_odds(mode: Mode, u: Any, y: Any, main: Moments, own: Moments) -> Any:
    """That each run belongs to the mode, and not to the main model."""
    outside, deviation = mode.region.moments(u)
    is_lower = special.ndtr((main.mean - own.mean) / xp.hypot(main.deviation, own.deviation))
    chance = xp.clip(special.ndtr(-outside / deviation) * is_lower, _LEAST_ODDS, 1 - _LEAST_ODDS)
    evidence = xp.where(xp.isfinite(y), own.log_density(y) - main.log_density(y), 0.0)
    return xp.where(mode.output >= 0, special.logit(chance) + evidence, -xp.inf)


def sides(is_member: Any, y: Any, own: Moments) -> Any:
    """1 for a run in the mode's region, and −1 for one outside; 0 if the mode would not show."""
    would_show = y > own.mean - BAND * own.deviation
    return xp.where(is_member, 1.0, xp.where(would_show, -1.0, 0.0))
