"""Monotone changes of a model's output that make it easier to fit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.runtime.namespace import xp

# Where to try the pole of a logarithm: this far past the last value, over its way from the median.
_GAPS = np.geomspace(0.03, 10.0, 25)
# The scale over the gap: small, so that asinh is a logarithm at the values, but finite at its pole.
_SHARPNESS = 0.02
# Of a warp about 0, over a typical value. One that tames g is tried at each, and a cubic.
_SCALES = np.geomspace(0.5, 16.0, 11)
_CUBIC = 3.0
# sinh overflows beyond this, and the sign is all that matters so far out.
_LARGEST = 60.0


class Warp(NamedTuple):
    """y ↦ t = asinh((y − centre) / scale), shifted and scaled to keep 0 and the slope there.

    Centred at 0 it tames values far from the limit state. Centred beyond all values it is a
    logarithm, which turns a limit less a product of inputs into a sum.
    """

    centre: Any
    scale: Any
    power: Any = 0.0
    """If positive, t becomes sinh(power · t) / power, which undoes a g that levels off (Jones and
    Pewsey, "Sinh-arcsinh distributions"). The centre is then 0."""

    def __call__(self, y: Any, xp: Any = jnp) -> Any:
        scale, offset, slope = self._at_zero(xp)
        t = xp.arcsinh((y - self.centre) / scale) - offset
        t = xp.where(self.power > 0, xp.sinh(self.power * t) / xp.maximum(self.power, 1.0), t)
        return xp.where(self.scale > 0, t / slope, y)

    def invert(self, warped: Any, xp: Any = jnp) -> Any:
        scale, offset, slope = self._at_zero(xp)
        t = warped * slope
        t = xp.where(self.power > 0, xp.arcsinh(self.power * t) / xp.maximum(self.power, 1.0), t)
        y = self.centre + scale * xp.sinh(xp.clip(t + offset, -_LARGEST, _LARGEST))
        return xp.where(self.scale > 0, y, warped)

    @property
    def name(self) -> str:
        if self.scale == 0:
            return "g"
        return "a logarithm of g" if self.centre else "a cubic of g" if self.power else "asinh of g"

    def _at_zero(self, xp: Any) -> tuple[Any, Any, Any]:
        scale = xp.where(self.scale > 0, self.scale, 1.0)
        return scale, xp.arcsinh(-self.centre / scale), 1 / xp.hypot(self.centre, scale)

    def of(self, y: Any, slopes: Any) -> Any:
        """The warped value of each row; or its warped slope, where ``slopes`` is not NaN."""
        return xp.where(xp.isnan(slopes), self(y, xp), self._derivative(y) * slopes)

    def log_units(self, y: Any, slopes: Any) -> Any:
        """What turns −2 log density of the standardised warped rows into that of the plain ones.

        Rows whose ``y`` is NaN do not count.
        """
        spread = _spread(xp.where(xp.isnan(slopes), self(y, xp), xp.nan))
        log_derivatives = xp.where(xp.isnan(y), 0.0, xp.log(self._derivative(y)))
        return 2 * (xp.isfinite(y).sum() * xp.log(spread) - log_derivatives.sum(axis=-1))

    def _derivative(self, y: Any) -> Any:
        scale, _, slope = self._at_zero(xp)
        stretch = xp.cosh(self.power * xp.arcsinh(y / scale))
        return xp.where(self.scale > 0, stretch / (slope * xp.hypot(y - self.centre, scale)), 1.0)

    def suits(self, y: Any) -> Any:
        """Whether no value has passed the pole of a logarithm."""
        return (self.centre == 0) | (self.centre <= xp.nanmin(y)) | (self.centre >= xp.nanmax(y))


IDENTITY = Warp(0.0, 0.0)
"""A scale of 0 stands for no warp."""


def candidates(y: Any, typical: Any) -> Warp:
    """Warps side by side. ``typical`` is the size of a value away from a level 0, or None."""
    low, middle, high = xp.nanmin(y), xp.nanmedian(y), xp.nanmax(y)
    families = [Warp(xp.zeros(1), xp.zeros(1))]
    if typical is not None:
        # A pole between the values and 0 would rule out ever reaching the limit state.
        low, high = xp.minimum(low, 0.0), xp.maximum(high, 0.0)
        families += [Warp(0.0, typical * _SCALES, power) for power in (0.0, _CUBIC)]
    for end in (low, high):
        gaps = _GAPS * (end - middle)
        families.append(Warp(end + gaps, _SHARPNESS * xp.abs(gaps)))
    columns = [Warp(*xp.broadcast_arrays(*family)) for family in families]
    return jax.tree.map(lambda *parts: xp.concatenate(parts), *columns)


def likeliest(warps: Warp, y: Any, slopes: Any, precision: Any) -> Warp:
    """The warp under which the rows are likeliest, if their residuals have this precision."""
    together, is_value = Warp(*(field[:, None] for field in warps)), xp.isnan(slopes)
    warped = together.of(y, slopes)
    values = xp.where(is_value, warped, xp.nan)
    level = xp.nanmean(values, axis=1, keepdims=True)
    standard = xp.where(xp.isnan(y), 0.0, (warped - level * is_value) / _spread(values)[:, None])
    misfit = xp.abs(xp.sum(standard @ precision * standard, axis=1))
    deviances = xp.isfinite(y).sum() * xp.log(misfit + 1e-20) + together.log_units(y, slopes)
    best = xp.nan_to_num(deviances, nan=xp.inf).argmin()
    return Warp(*(field[best] for field in warps))


def _spread(values: Any) -> Any:
    spread = xp.nanstd(values, axis=-1)
    return xp.where(spread > 0, spread, 1.0)
