"""Monotone changes of a model's output that make it easier to fit."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

_GAPS = np.geomspace(0.03, 10.0, 25)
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

    def invert(self, warped: Any) -> Any:
        scale, offset, slope = self._at_zero(jnp)
        bent = self.centre + scale * jnp.sinh(
            jnp.clip(warped * slope + offset, -_LARGEST, _LARGEST)
        )
        return jnp.where(self.scale > 0, bent, warped)

    def _at_zero(self, xp: Any) -> tuple[Any, Any, Any]:
        scale = xp.where(self.scale > 0, self.scale, 1.0)
        return scale, xp.arcsinh(-self.centre / scale), 1 / xp.hypot(self.centre, scale)

    def log_units(self, y: np.ndarray) -> Any:
        """What turns −2 log density of the standardised warped values into that of ``y``."""
        log_spread = len(y) * np.log(self(y, np).std() or 1.0)
        if self.scale == 0:
            return 2 * log_spread
        slopes = np.hypot(self.centre, self.scale) / np.hypot(y - self.centre, self.scale)
        return 2 * (log_spread - np.log(slopes).sum())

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


def likeliest(warps: list[Warp], y: np.ndarray, precision: np.ndarray) -> Warp:
    """The warp under which ``y`` is likeliest, for a model whose residuals have this precision."""

    def deviance(warp: Warp) -> float:
        warped = warp(y, np)
        warped = (warped - warped.mean()) / (warped.std() or 1.0)
        return len(y) * np.log(abs(warped @ precision @ warped) + 1e-20) + warp.log_units(y)

    return min(warps, key=deviance)
