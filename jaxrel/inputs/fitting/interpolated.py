"""A law that is known by a table of its quantiles, and is as quick as any family."""

from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from scipy.interpolate import PchipInterpolator

from jaxrel.inputs.marginals.base import Marginal

REACH = 8.0
"""The farthest normal score that a table holds."""

# One to each 1/32 of a score, which bounds the error where one family's tail takes over.
_KNOTS = 513

Warp = tuple[str, float, float]
"""The support, a centre and a unit: x is a sinh, an exponential or a logistic function of y."""
Knots = tuple[tuple[float, ...], tuple[float, ...]]


class Interpolated(Marginal):
    """A cubic through warped quantiles. It has no parameters."""

    knots: Knots = eqx.field(static=True, repr=False)
    """The warped quantiles and their slopes, at evenly spaced scores out to ``reach``."""
    reach: float = eqx.field(static=True)
    warp: Warp = eqx.field(static=True, repr=False)

    def from_normal(self, u: ArrayLike) -> jax.Array:
        """Past the last knot, the cubic goes on as a line."""
        y, slopes = (jnp.asarray(row, float) for row in self.knots)
        width = 2 * self.reach / (len(y) - 1)
        place = (jnp.asarray(u, float) + self.reach) / width
        k = jnp.clip(jnp.floor(place).astype(int), 0, len(y) - 2)
        t = jnp.where(place < 0, 0.0, jnp.where(place > len(y) - 1, 1.0, place - k))
        rise, first, last = y[k + 1] - y[k], width * slopes[k], width * slopes[k + 1]
        cubic = y[k] + t * (
            first + t * (3 * rise - 2 * first - last + t * (first + last - 2 * rise))
        )
        return unwarp(cubic + (place - k - t) * jnp.where(t > 0, last, first), self.warp, jnp)

    def _trusted_range(self) -> Any:
        return self.reach


def unwarp(y: ArrayLike, warp: Warp, xp: ModuleType) -> Any:
    """The values x, in NumPy or in ``jax.numpy``."""
    support, centre, unit = warp
    if support == "unit":
        return 1 / (1 + xp.exp(xp.negative(y)))
    return centre + unit * (xp.sinh(y) if support == "real" else xp.exp(y))


def find_knots(u: np.ndarray, y: np.ndarray, reach: float) -> Knots:
    """From warped quantiles y at rising scores u. Where u falls short of the reach, on a line."""
    grid = np.linspace(-reach, reach, _KNOTS)
    inside = grid.clip(u[0], u[-1])
    chords = np.diff(y) / np.diff(u)
    beyond = np.where(grid < 0, chords[0], chords[-1]) * (grid - inside)
    knots = PchipInterpolator(u, y)(inside) + beyond
    # These slopes keep the cubic rising. At the ends, which go on as lines, they must not be 0.
    slopes = PchipInterpolator(grid, knots)(grid, 1)
    slopes[[0, -1]] = (np.diff(knots) / np.diff(grid))[[0, -1]]
    return tuple(knots.tolist()), tuple(slopes.tolist())
