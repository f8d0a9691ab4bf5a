"""Wider sampling where the failure region bends toward the origin.

There a unit normal about the design point misses the flanks that hold most of the probability, and
its weights have no finite variance. The search has already measured the sharpest such bend, so a
share of wider draws can be added at no cost, and left out where the limit state is flat or convex.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

DEPTHS = np.array([1.0, 0.7, 0.4])
"""Where the core and the two flanks are centred along α, as fractions of β."""

_EXCESS = np.array([0.0, 2.0, 6.0])
"""How far each moves the squared distance from the axis, in its standard deviations."""


def shares(stiffness: jax.Array) -> jax.Array:
    """The shares of the core and the flanks on a new last axis, from the least 1 + βκ."""
    wide = jnp.clip(2 * (0.8 - stiffness), 0, 0.6)
    return jnp.stack([1 - wide, 0.7 * wide, 0.3 * wide], axis=-1)


def spreads(dim: int) -> jax.Array:
    """The deviation across α of the core and of each flank."""
    return jnp.asarray(np.sqrt(1 + _EXCESS * math.sqrt(2 / max(dim - 1, 1))), float)


def log_ratios(squared: jax.Array, dim: int) -> jax.Array:
    """log(ψ / φ) across α at these squared distances from the axis, for the core and each flank.

    They go on a new first axis: on a CPU, a sum over a short last axis takes twice as long.
    """
    deviations = spreads(dim).reshape(-1, *(1,) * squared.ndim)
    return squared * (1 - deviations**-2) / 2 - (dim - 1) * jnp.log(deviations)
