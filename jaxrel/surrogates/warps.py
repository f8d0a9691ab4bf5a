"""Monotone changes of a model's output that make it easier to fit."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

_STRAIGHT = 1e6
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

    @classmethod
    def identity(cls, y: np.ndarray) -> "Warp":
        return cls(0.0, _STRAIGHT * (np.abs(y).max() or 1.0))

    def __call__(self, y: Any, xp: Any = jnp) -> Any:
        offset, slope = self._at_zero(xp)
        return (xp.arcsinh((y - self.centre) / self.scale) - offset) / slope

    def invert(self, warped: Any) -> Any:
        offset, slope = self._at_zero(jnp)
        return self.centre + self.scale * jnp.sinh(
            jnp.clip(warped * slope + offset, -_LARGEST, _LARGEST)
        )

    def _at_zero(self, xp: Any) -> tuple[Any, Any]:
        return xp.arcsinh(-self.centre / self.scale), 1 / xp.hypot(self.centre, self.scale)

    def log_units(self, y: np.ndarray) -> Any:
        """What turns −2 log density of the standardised warped values into that of ``y``."""
        slopes = np.hypot(self.centre, self.scale) / np.hypot(y - self.centre, self.scale)
        spread = self(y, np).std()
        return 2 * (len(y) * np.log(spread or 1.0) - np.log(slopes).sum())

    def suits(self, y: np.ndarray) -> bool:
        """Whether no value has passed the pole of a logarithm."""
        return self.centre == 0 or not y.min() < self.centre < y.max()


def candidates(y: np.ndarray, typical: float | None) -> list[Warp]:
    """The identity, then others. ``typical`` is the size of a value that is not near a level 0."""
    low, high = y.min(), y.max()
    warps = [Warp.identity(y)]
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
