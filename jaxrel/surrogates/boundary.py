"""The edge of a region in which runs give no value."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.namespace import xp
from jaxrel.surrogates.base import SURE, Calibration, Prediction, banded
from jaxrel.surrogates.design import Design
from jaxrel.surrogates.half_space import HalfSpace, fit_half_space

# Of the plane's distance. An edge that is more blurred than this is not flat.
_MOST_BLUR = 0.05
_USUAL_DISTANCE = 3.0


class Boundary(NamedTuple):
    """A plane if one parts the runs, and otherwise a regression of their labels, ±1.

    Labels jump, and their regression is too sure of where; so it is the second choice.
    """

    labels: Any
    plane: HalfSpace
    sign: Any
    """The label inside the region; 0 if no plane parts the runs."""

    @classmethod
    def of(cls, labels: Any, design: Design, sign: float) -> "Boundary":
        """Of the runs whose value is infinite, with that sign."""
        is_inside = design.value == sign * xp.inf
        sides = xp.where(is_inside, 1.0, -1.0) * design.used
        plane = fit_half_space(design.u, sides, _USUAL_DISTANCE)
        outside, deviation = plane.moments(design.u)
        is_flat = (plane.blur < _MOST_BLUR) & xp.all(sides * outside < SURE * deviation)
        return cls(labels, plane, xp.where(is_flat & is_inside.any(), sign, 0.0))

    @property
    def physical(self) -> Any:
        return self.labels.physical

    def prediction(self, u: Any, x: Any, threshold: Any, calibration: Calibration) -> Prediction:
        of_labels = self.labels.prediction(u, x, threshold, calibration)
        return _plane_if_flat(of_labels, self.plane, self.sign, u)

    def correlation(self, u: Any, x: Any) -> jax.Array:
        return jnp.where(self.sign == 0, self.labels.correlation(u, x), self.plane.correlation(u))


@compiled
def _plane_if_flat(other: Prediction, plane: HalfSpace, sign: Any, u: Any) -> Prediction:
    outside, deviation = plane.moments(u)
    own = banded(-sign * outside, deviation**2, 0.0, Calibration())
    # Where runs have a value, the distance to the plane must not stand in for it.
    mean, lower, upper = (jnp.where(sign * edge < 0, -sign * jnp.inf, edge) for edge in own[:3])
    own = own._replace(mean=mean, lower=lower, upper=upper)
    return jax.tree.map(lambda a, b: jnp.where(sign == 0, b, a), own, other)
