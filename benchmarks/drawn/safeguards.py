"""Meta-IS with one of its safeguards taken out."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import jaxrel as rel
from jaxrel import parts
from jaxrel.active.driver import Given, drive
from jaxrel.active.machine import Step
from jaxrel.active.state import State
from jaxrel.model.limit_state import lower


@dataclasses.dataclass(frozen=True, kw_only=True)
class _OneStage(parts.MetaIS):
    def _steps(self) -> Sequence[Step]:
        return [step for step in super()._steps() if step != self._close_stage]


@dataclasses.dataclass(frozen=True, kw_only=True)
class _SplittingAlone(parts.MetaIS):
    _sampled = parts.PublishedMetaIS._sampled


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Unscreened(parts.MetaIS):
    def _screens(self, state: State) -> Any:
        return np.False_


def _driven(kind: type, key: jax.Array, problem: rel.Problem, **options: Any) -> Any:
    return drive(kind(**options), key, lower(problem), Given()).result()


def _with(**options: Any) -> Callable[..., Any]:
    return functools.partial(rel.meta_is, **options)


WITHOUT: dict[str, Callable[..., Any]] = {
    "search": _with(look_elsewhere=0.0),
    "calibration": _with(correction=parts.MarginCorrection(calibrates=False)),
    "defence": _with(correction=parts.MarginCorrection(defensive_share=0.0)),
    "refutation": _with(correction=parts.MarginCorrection(contradiction=math.inf)),
    "local_variance": _with(surrogate=parts.AutomaticKriging(local_variance=False)),
    "screening": functools.partial(_driven, _Unscreened),
    "stages": functools.partial(_driven, _OneStage),
    "chains": functools.partial(_driven, _SplittingAlone),
}
