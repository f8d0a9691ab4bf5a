"""Monotone changes of a model's output that make it easier to fit."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

# Where to try the pole of a logarithm: this far past the last value, over its way from the median.
_GAPS = np.geomspace(0.03, 10.0, 25)
# The scale over the gap: small, so that asinh is a logarithm at the values, but finite at its pole.
_SHARPNESS = 0.02
# sinh overflows beyond this, and the sign is all that matters so far out.
_LARGEST = 60.0


class Warp(NamedTuple):
    """y ↦ asinh((y − centre) / scale), shifted and scaled to keep 0 and the slope there.

    Centred at 0 it tames values far from the limit state. Centred beyond all values it is a
    logarithm, which turns a limit less a product of inputs into a sum.
    """

    centre: Any
    scale: Any

    def __call__(self, y: Any, xp: Any = jnp) -> Any:
        scale, offset, slope = self._at_zero(xp)
        return xp.where(self.scale > 0, (xp.arcsinh((y - self.centre) / scale) - offset) / slope, y)

    def invert(self, warped: Any, xp: Any = jnp) -> Any:
        scale, offset, slope = self._at_zero(xp)
        bent = self.centre + scale * xp.sinh(xp.clip(warped * slope + offset, -_LARGEST, _LARGEST))
        return xp.where(self.scale > 0, bent, warped)

    @property
    def name(self) -> str:
        return "g" if self.scale == 0 else "a logarithm of g" if self.centre else "asinh of g"

    def _at_zero(self, xp: Any) -> tuple[Any, Any, Any]:
        scale = xp.where(self.scale > 0, self.scale, 1.0)
        return scale, xp.arcsinh(-self.centre / scale), 1 / xp.hypot(self.centre, scale)

    def of(self, y: np.ndarray, slopes: Any) -> Any:
        """The warped value of each row; or its warped slope, where ``slopes`` is not NaN."""
        return np.where(np.isnan(slopes), self(y, np), self._slope(y) * slopes)

    def log_units(self, y: np.ndarray, slopes: np.ndarray) -> Any:
        """What turns −2 log density of the standardised warped rows into that of the plain ones."""
        spread = _spread(self(y[np.isnan(slopes)], np))
        return 2 * (len(y) * np.log(spread) - np.log(self._slope(y)).sum(axis=-1))

    def _slope(self, y: np.ndarray) -> Any:
        scale, _, slope = self._at_zero(np)
        return np.where(self.scale > 0, 1 / (slope * np.hypot(y - self.centre, scale)), 1.0)

    def suits(self, y: np.ndarray) -> bool:
        """Whether no value has passed the pole of a logarithm."""
        return self.centre == 0 or not y.min() < self.centre < y.max()


IDENTITY = Warp(0.0, 0.0)
"""A scale of 0 stands for no warp."""


def candidates(y: np.ndarray, typical: float | None) -> list[Warp]:
    """The identity, then others. ``typical`` is the size of a value that is not near a level 0."""
    low, high = y.min(), y.max()
    warps = [IDENTITY]
    if typical is not None:
        # A pole between the values and 0 would rule out ever reaching the limit state.
        low, high = min(low, 0.0), max(high, 0.0)
        warps.append(Warp(0.0, typical))
    middle = np.median(y)
    for end in (low, high):
        gaps = _GAPS * (end - middle)
        warps += [Warp(end + gap, _SHARPNESS * abs(gap)) for gap in gaps if gap]
    return warps


def likeliest(warps: list[Warp], y: np.ndarray, slopes: np.ndarray, precision: np.ndarray) -> Warp:
    """The warp under which the rows are likeliest, if their residuals have this precision."""
    together, values = Warp(*np.array(warps).T[..., None]), np.isnan(slopes)
    warped = together.of(y, slopes)
    level, spread = warped[:, values].mean(axis=1, keepdims=True), _spread(warped[:, values])
    warped = (warped - level * values) / spread[:, None]
    misfit = np.abs(np.sum(warped @ precision * warped, axis=1))
    deviances = len(y) * np.log(misfit + 1e-20) + together.log_units(y, slopes)
    return warps[np.nan_to_num(deviances, nan=np.inf).argmin()]


def _spread(values: np.ndarray) -> np.ndarray:
    spread = values.std(axis=-1)
    return np.where(spread > 0, spread, 1.0)
