"""The surrogate that ``surrogate=``, ``kernel=`` and ``trend=`` stand for."""

import dataclasses
from typing import Any

import numpy as np

from jaxrel import options
from jaxrel.surrogates.automatic import AutomaticKriging
from jaxrel.surrogates.base import FittedSurrogate
from jaxrel.surrogates.fitted import Fitted
from jaxrel.surrogates.limit_state import LimitStateSurrogate
from jaxrel.surrogates.pck import PCKriging, SparseChaos

_ALIASES: dict[str, dict[str, Any]] = {
    "auto": {},
    "kriging": {"max_affine": None},
    "pck": {"max_affine": None, "trend": SparseChaos(), "review_growth": 1.2},
}


def read_surrogate(
    surrogate: Any, kernel: Any, trend: Any, interpolating: bool = False
) -> tuple[Any, FittedSurrogate | None]:
    """The surrogate to fit, and the fitted one whose runs start the design.

    A method that trusts its surrogate asks for an ``interpolating`` one, whose band can close.
    That applies where the user made no choice.
    """
    defaults: Any = {"noisy": False} if interpolating else {}
    given = _given(kernel, trend)
    fitted = surrogate if isinstance(surrogate, FittedSurrogate) else None
    if isinstance(surrogate, str):
        alias = _ALIASES[options.choice("surrogate", surrogate, _ALIASES)]
        if "trend" in alias.keys() & given.keys():
            raise ValueError("trend does not apply to surrogate='pck', whose trend is its own")
        surrogate = AutomaticKriging(**defaults | alias)
    elif isinstance(surrogate, Fitted):
        own: Any = {"kernel": surrogate._process.kernel, "trend": surrogate._process.trend}
        # A nugget beyond what rounding needs says that the runs are noisy.
        if not options.is_traced(surrogate) and np.any(np.asarray(surrogate.nugget) > 1e-6):
            own["noisy"] = True
        if isinstance(surrogate, PCKriging):
            own = _ALIASES["pck"] | own | {"trend": surrogate._trend}
        surrogate = AutomaticKriging(**defaults | _ALIASES["kriging"] | own)
    elif isinstance(surrogate, LimitStateSurrogate):
        surrogate = surrogate._source or surrogate._models[0].surrogate  # type: ignore[union-attr]
    elif isinstance(surrogate, type) or not callable(getattr(surrogate, "fit", None)):
        raise TypeError(
            "surrogate must be 'auto', 'kriging', 'pck', a fitted one, or an object with the "
            f"methods fit and predict, not {surrogate!r:.60}"
        )
    elif given:
        raise ValueError(f"{next(iter(given))} does not apply: the surrogate has its own")
    if given and not isinstance(surrogate, AutomaticKriging):
        raise ValueError(f"{next(iter(given))} does not apply to a surrogate of your own")
    return with_parts(surrogate, kernel, trend), fitted


def with_parts(surrogate: Any, kernel: Any, trend: Any) -> Any:
    """The surrogate with the kernel and the trend that are given."""
    given = _given(kernel, trend)
    # Planes have neither a kernel nor a trend, so they would leave those unused.
    return dataclasses.replace(surrogate, **given, max_affine=None) if given else surrogate


def _given(kernel: Any, trend: Any) -> dict[str, Any]:
    parts = {"kernel": kernel, "trend": trend}
    return {name: part for name, part in parts.items() if part is not None}
