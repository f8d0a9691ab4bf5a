"""What the methods that learn a surrogate return."""

import dataclasses
from typing import Any

import jax
import numpy as np
from scipy.special import ndtri

from jaxrel import options
from jaxrel.active.stopping import Steps
from jaxrel.result import Outcome, Result, assumptions
from jaxrel.surrogates.base import FittedSurrogate


class MetaISResult(Result):
    """An estimate by Meta-IS: ``pf`` is ``pf_epsilon`` times ``correction``."""

    _: dataclasses.KW_ONLY
    pf_epsilon: jax.Array
    """The augmented probability E[π], from the surrogate alone."""
    n_correction: jax.Array
    """The runs behind the correction."""
    surrogate: FittedSurrogate
    history: Steps | None = None
    """None if the surrogate was not refined."""
    noise: Any = 0.0
    """The deviation of a black box's noise, if any was noticed."""
    search_power: Any = None
    search_distance: Any = None
    """The share of the planes at this distance beyond which the runs rule out another mode."""

    @property
    def correction(self) -> jax.Array:
        """The factor by which the runs of the real model changed ``pf_epsilon``."""
        return self.pf / self.pf_epsilon

    def _figures(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("pf_epsilon", "correction", "n_correction")}
        own |= {"surrogate": self.surrogate.description, **_noise(self.noise, "noisy")}
        return super()._figures() | own | assumptions(self.search_power)


class ActiveResult(Result):
    """An estimate from a surrogate alone. Its interval holds only if the surrogate's band does."""

    _: dataclasses.KW_ONLY
    lower: jax.Array
    upper: jax.Array
    """The probabilities that the edges of the surrogate's 95% band give."""
    surrogate: FittedSurrogate
    history: Steps
    noise: Any = 0.0
    search_power: Any = None
    search_distance: Any = None
    """As those of `MetaISResult`."""

    @property
    def message(self) -> str:
        """The status in words, and what the interval rests on."""
        return f"{super().message}; the interval trusts the surrogate, which meta_is can correct"

    def _figures(self) -> dict[str, Any]:
        own = {"bounds": (self.lower, self.upper), "surrogate": self.surrogate.description}
        return (
            super()._figures() | own | _noise(self.noise, "mean") | assumptions(self.search_power)
        )


class QuantileResult(Outcome):
    """The value that g stays at or below with probability ``alpha``."""

    _: dataclasses.KW_ONLY
    alpha: float
    value: jax.Array
    lower: jax.Array
    upper: jax.Array
    """95% bounds. With a surrogate they hold only if its band does."""
    surrogate: FittedSurrogate | None = None
    history: Steps | None = None
    noise: Any = 0.0
    search_power: Any = None
    search_distance: Any = None
    """As those of `MetaISResult`."""

    def interval(self, level: float = 0.95) -> tuple[jax.Array, jax.Array]:
        """The bounds, stretched as normal errors would be to another level."""
        stretch = ndtri((1 + options.fraction("level", level)) / 2) / ndtri(0.975)
        low, high = (self.value + stretch * (end - self.value) for end in (self.lower, self.upper))
        return low, high

    def _figures(self) -> dict[str, Any]:
        figures = {"alpha": self.alpha, "value": self.value, "interval": (self.lower, self.upper)}
        figures |= _noise(self.noise, "mean")
        if self.surrogate is None:
            return figures
        return figures | {"surrogate": self.surrogate.description} | assumptions(self.search_power)


def _noise(deviation: Any, response: str) -> dict[str, str]:
    if not np.all(deviation):
        return {}
    return {"noise": f"about {deviation:.2g}; the result is that of the {response} response"}
