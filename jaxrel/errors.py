"""The exceptions and warnings that jaxrel raises."""

import importlib
import sys
import warnings
from types import FrameType, ModuleType

# Equinox calls the methods of jaxrel's modules.
_WITHIN = "jaxrel.", "equinox."


class ModelError(RuntimeError):
    """The limit state gave no value at some point: it raised, or returned NaN."""


class ConvergenceWarning(UserWarning):
    """An analysis ended without meeting its target; the result's message says why."""


class NoiseWarning(UserWarning):
    """A derivative of a sampled pf is so near 0, beside its error, that its sign may be wrong."""


class PrecisionWarning(UserWarning):
    """Floating-point precision limits how far a result can be trusted."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first caller outside jaxrel."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_WITHIN):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{module} is not installed: install jaxrel with its '{extra}' extra, "
            f'as in pip install ".[{extra}]"'
        ) from error
