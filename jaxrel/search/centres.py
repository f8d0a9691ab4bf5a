"""Where to sample about design points, and how widely.

Where the limit state bends toward the origin, a unit normal about the design point misses the
flanks that hold most of the probability, and its weights have no finite variance. The search has
already measured the sharpest such bend, so a share of wider draws can be added at no cost.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.gradients.autodiff import unit
from jaxrel.inputs.normal_tails import log_cdf
from jaxrel.search.design_points import DesignPoints
from jaxrel.search.geometry import generic_directions

_EVEN_SHARE = 0.05
"""Spread evenly over the design points, in case their first-order probabilities mislead."""
_EXCESS = np.array([0.0, 2.0, 6.0])
"""How far each width moves the squared distance from the axis, in its standard deviations."""


class Centres(NamedTuple):
    """The design points, or the origin if the search saw no limit state."""

    alpha: jax.Array
    beta: jax.Array
    shares: jax.Array
    width_shares: jax.Array
    """How each point's draws are divided among the three `widths`."""
    unguided: jax.Array

    @classmethod
    def of(cls, points: DesignPoints) -> "Centres":
        """Up to 60% of the draws are wide, as the least 1 + βκ falls from 0.8 to 0.5."""
        unguided = ~points.found[0]
        used = jnp.where(unguided, jnp.arange(len(points.used)) == 0, points.used)
        beta = jnp.where(used & ~unguided, points.beta, 0.0)
        shares = jax.nn.softmax(log_cdf(-jnp.abs(beta)), where=used)
        shares = (1 - _EVEN_SHARE) * shares + _EVEN_SHARE * used / used.sum()
        alpha = jnp.where(unguided, unit(generic_directions(1, points.u.shape[1])), points.alpha)
        wide = jnp.clip(2 * (0.8 - jnp.where(beta > 0, points.stiffness, 1.0)), 0, 0.6)
        return cls(alpha, beta, shares, jnp.stack([1 - wide, 0.7 * wide, 0.3 * wide], -1), unguided)

    @property
    def widths(self) -> jax.Array:
        """The standard deviations across α: 1, and two wider ones."""
        across = max(self.alpha.shape[1] - 1, 1)
        return jnp.asarray(np.sqrt(1 + _EXCESS * math.sqrt(2 / across)), float)
