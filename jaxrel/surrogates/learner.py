"""Fit a surrogate to each output of a model, again and again as its design grows.

The outputs are what the solver returns. A cheap function, here that of a system, makes G of them.
"""

import copy
import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.inputs import Inputs
from jaxrel.model.systems import System, combine
from jaxrel.runtime.loops import map_alike
from jaxrel.runtime.namespace import is_on_host, off_host, outside, xp
from jaxrel.surrogates.automatic import AutomaticKriging
from jaxrel.surrogates.base import BATCH, SURE, Calibration
from jaxrel.surrogates.boundary import Boundary
from jaxrel.surrogates.design import Design
from jaxrel.surrogates.kernels import check_differentiable, read_kernel
from jaxrel.surrogates.limit_state import Foreign, LimitStateSurrogate, prediction_at
from jaxrel.surrogates.process import Runs
from jaxrel.surrogates.selection import SPARE_RUNS, Chosen, LeftOut, ModelSelection
from jaxrel.surrogates.shared import SharedSelection

MOST_COMPONENTS = 1024
"""A larger system is fitted as one output, since every prediction holds all its components."""
# A model of its own for each costs a fit at every step. Past these, jaxrel's share one model.
_MOST_SEPARATE, _MOST_FOREIGN = 8, 32
# The variance of the mean over the noise's. It takes about ten runs near each point.
_AT_NOISE = 0.1
_SIGNS = {"fail": -1.0, "safe": 1.0}
# Labels jump, and a kernel chosen for a smooth g would ring between them.
_OF_LABELS = AutomaticKriging(
    trend="constant", warp=False, rotate=False, max_affine=None, local_variance=False
)


class Learnt(NamedTuple):
    """The last fit, and what the next one starts from."""

    outputs: tuple[Any, ...]
    classifiers: dict[str, Chosen]
    """Of the runs that have no value, under what that means: ``"fail"`` or ``"safe"``."""
    surrogate: LimitStateSurrogate
    left_out: LeftOut
    is_at_noise: Any
    """Whether noise is nearly all that it still doubts."""
    experts: tuple[Chosen, ...] = ()
    """The fits of the surrogate's hidden modes."""

    def to_be_reviewed(self) -> "Learnt":
        """With choices that the next fit makes afresh, since its runs are not the same."""
        return self._replace(outputs=tuple(output.to_be_reviewed() for output in self.outputs))


class _ForeignSelection:
    """Fits the user's surrogate to one output."""

    least_runs = 0

    def __init__(self, surrogate: Any) -> None:
        # One that cannot be copied is refused before any run is spent.
        copy.deepcopy(surrogate)
        self._surrogate = surrogate

    def start(self, typical: Any, floor: Any) -> Chosen:
        return Chosen(typical, floor)

    def fit(self, last: Chosen, design: Design, y: Any, *_: Any) -> Chosen:
        finite = np.isfinite(y)
        returned = off_host(self._surrogate.fit, design.basic[finite], y[finite])
        predictor = self._surrogate if returned is None else returned
        if not callable(getattr(predictor, "predict", None)):
            raise TypeError("surrogate.fit(x, y) must return an object with a method predict")
        # The next fit of the same object must not change this model.
        model = Foreign(self._surrogate, copy.deepcopy(predictor), float(last.floor))
        unknown = np.full(len(y), np.nan)
        return last._replace(model=model, left_out=LeftOut(unknown, unknown, unknown))

    def describe(self, _: Chosen) -> str:
        return type(self._surrogate).__name__


@dataclasses.dataclass(frozen=True)
class Learner:
    """Gives the surrogate of each design in turn."""

    surrogate: Any
    system: System = None
    around_zero: bool = True
    """Whether the limit state is g = 0."""
    undefined: str | None = None
    """What a run with no value means, which must be known beforehand under ``jit``."""
    of_the_mean: bool = False
    """Whether to predict the mean of a noisy response."""

    @classmethod
    def of(cls, surrogate: Any, system: System, on_nan: str, is_noisy: bool) -> "Learner":
        """If the runs are noisy, a surrogate that would interpolate learns the mean response."""
        if not is_noisy or type(surrogate) is not AutomaticKriging:
            return cls(surrogate, system, undefined=on_nan)
        noisy = dataclasses.replace(surrogate, noisy=True, local_variance=False)
        return cls(noisy, system, undefined=on_nan, of_the_mean=not surrogate.noisy)

    def check_gradients(self) -> None:
        """Refuse a surrogate that cannot take them."""
        if self.is_foreign:
            raise ValueError("a surrogate of your own takes no gradients: pass use_gradients=False")
        off_host(lambda: check_differentiable(read_kernel(self.surrogate.kernel)))

    @property
    def is_foreign(self) -> bool:
        return type(self.surrogate) is not AutomaticKriging

    def selection(self, inputs: Inputs, choices: Any = None) -> Any:
        """What fits one output."""
        if self.is_foreign:
            return _ForeignSelection(self.surrogate)
        return ModelSelection(choices or self.surrogate, inputs)

    def fit(self, last: Learnt | None, inputs: Inputs, design: Design) -> Learnt:
        """The surrogate of a padded design, for use inside the analysis."""
        system, values, gradients = self.outputs_of(design)
        table = xp.column_stack([fittable(y) for y in values.T])
        outputs = self._fit_outputs(last, inputs, design, table, gradients)
        models = tuple(
            part.model.without_noise() if self.of_the_mean else part.model for part in outputs
        )
        height = xp.where(xp.isfinite(table), xp.abs(table), 0.0).max()
        is_scaled = system is not None and self.around_zero
        surrogate = LimitStateSurrogate(
            inputs=None,
            _models=models,
            _undefined={},
            _height=height,
            _runs=Runs(design.basic, xp.where(design.used[:, None], values, 0.0), design.used),
            _system=system,
            _physical=_any_physical(models),
            _sizes=sizes_at_origin(inputs, models, height) if is_scaled else None,
        )
        left_out = jax.tree.map(
            lambda *columns: combine(system, xp.column_stack(columns), xp),
            *(part.left_out for part in outputs),
        )
        is_at_noise = xp.stack([xp.asarray(part.doubt) for part in outputs]).max() < _AT_NOISE
        learnt = Learnt(outputs, last.classifiers if last else {}, surrogate, left_out, is_at_noise)
        for meaning in self._unexplained_classes(design, surrogate):
            learnt = self._with_classifier(learnt, inputs, design, meaning)
        return learnt

    def outputs_of(self, design: Design) -> tuple[System, Any, Any]:
        """The system that combines the outputs, their values, and their gradients."""
        width, gradients = design.components.shape[1], design.gradients
        if 1 < width <= (_MOST_FOREIGN if self.is_foreign else MOST_COMPONENTS):
            return self.system, design.components, gradients
        if gradients is not None and width > 1:
            governing = np.argmax(design.components == design.value[:, None], axis=1)
            gradients = gradients[np.arange(design.size), governing][:, None]
        return None, design.value[:, None], gradients

    def _is_shared(self, count: int) -> bool:
        return count > _MOST_SEPARATE and not self.is_foreign

    def _fit_outputs(
        self, last: Any, inputs: Inputs, design: Design, table: Any, gradients: Any
    ) -> tuple[Any, ...]:
        """A model for each column of ``table``, or one for all."""
        typical, floors = scales_of(table)
        if self._is_shared(table.shape[1]):
            shared = SharedSelection(self.surrogate, inputs)
            start = shared.start(design, table, floors)
            if last is not None:
                start = _unless_blank(last.outputs[0], last.outputs[0].leading, start)
            return (shared.fit(start, design, table, gradients),)

        selection = self.selection(inputs)
        columns = []
        for i, y in enumerate(table.T):
            start = selection.start(typical[i] if self.around_zero else None, floors[i])
            if last is not None:
                start = _unless_blank(last.outputs[i], last.outputs[i], start)
            columns.append((start, y, None if gradients is None else gradients[:, i]))
        return map_alike(lambda own: selection.fit(own[0], design, *own[1:]), columns)

    def _unexplained_classes(self, design: Design, surrogate: LimitStateSurrogate) -> list[str]:
        """The kinds of undefined run that the outputs do not account for.

        They do if they are sure of its class, and a run with a value lies between it and the limit
        state. With no such run, the class may change anywhere short of it.
        """
        if not is_on_host():
            return [self.undefined] if self.undefined in _SIGNS else []
        if not np.isinf(design.value).any():
            return []
        at = outside(prediction_at, surrogate, design.u, design.basic, 0.0, Calibration())
        found = []
        for meaning, sign in _SIGNS.items():
            undefined = design.value == sign * np.inf
            alike = (sign * design.value >= 0) & ~undefined
            nearest = np.min(sign * at.mean, where=alike, initial=np.inf)
            if np.any(undefined & ((sign * at.z < SURE) | (sign * at.mean < nearest))):
                found.append(meaning)
        return found

    def _with_classifier(
        self, learnt: Learnt, inputs: Inputs, design: Design, meaning: str
    ) -> Learnt:
        selection, sign = self.selection(inputs, _OF_LABELS), _SIGNS[meaning]
        labels = xp.where(design.value == sign * xp.inf, sign, -sign)
        last = learnt.classifiers.get(meaning, selection.start(None, 0.0))
        chosen = selection.fit(last, design, xp.where(design.used, labels, xp.nan))
        model = chosen.model if self.is_foreign else Boundary.of(chosen.model, design, sign)
        undefined = learnt.surrogate._undefined | {meaning: model}
        physical = _any_physical([*learnt.surrogate._models, *undefined.values()])
        govern = xp.minimum if meaning == "fail" else xp.maximum
        return learnt._replace(
            classifiers=learnt.classifiers | {meaning: chosen},
            surrogate=dataclasses.replace(
                learnt.surrogate, _undefined=undefined, _physical=physical
            ),
            left_out=learnt.left_out._replace(z=govern(learnt.left_out.z, chosen.left_out.z)),
        )

    def finished(self, learnt: Learnt, inputs: Inputs) -> LimitStateSurrogate:
        """The last fit, in a form that can leave its analysis."""
        is_shared = self._is_shared(learnt.surrogate._runs.y.shape[1])
        fitter = SharedSelection(self.surrogate, inputs) if is_shared else self.selection(inputs)
        modes = learnt.surrogate._modes if is_on_host() else ()
        count = np.count_nonzero([mode.output >= 0 for mode in modes])
        hidden = f"; and {count} hidden mode{'s' * int(count > 1)}" if count else ""
        return dataclasses.replace(
            jax.device_put(learnt.surrogate),
            inputs=inputs,
            _source=None if self.is_foreign else self.surrogate,
            _description="; ".join(dict.fromkeys(map(fitter.describe, learnt.outputs))) + hidden,
        )


def _unless_blank(last: Any, chosen: Chosen, start: Any) -> Any:
    """The last state. Under ``jit`` the first is blank, and takes its scales from ``start``.

    They are kept from then on, since later runs crowd near 0 and would draw them down.
    """
    if is_on_host():
        return last
    scales = (name for name in ("typical", "floor", "leader", "floors") if name in start._fields)
    return last._replace(
        **{
            name: xp.where(chosen.reviewed_at > 0, getattr(last, name), getattr(start, name))
            for name in scales
            if getattr(start, name) is not None
        }
    )


def _any_physical(models: Any) -> bool:
    return not is_on_host() or any(bool(np.any(model.physical)) for model in models)


def sizes_at_origin(inputs: Inputs, models: tuple[Any, ...], otherwise: Any) -> Any:
    """How far from 0 the band of each component reaches at the origin."""
    u = np.zeros((BATCH, inputs.dim))
    x = outside(inputs.basic_from_normal, u)
    parts = [outside(model.prediction, u, x, 0.0, Calibration()) for model in models]
    sizes = xp.hstack([xp.maximum(-part.lower[0], part.upper[0]) for part in parts])
    return xp.where(xp.isfinite(sizes) & (sizes > 0), sizes, otherwise)


def scales_of(table: Any) -> tuple[Any, Any]:
    """For each column, the size of the smaller values and a deviation negligible beside it."""
    values = xp.where(xp.isfinite(table), table, xp.nan)
    typical = xp.nanquantile(xp.where(values == 0, xp.nan, xp.abs(values)), 0.15, axis=0)
    spread = xp.nanstd(values, axis=0)
    return typical, 1e-5 * xp.where(spread > 0, xp.minimum(typical, spread), typical)


def fittable(y: Any) -> Any:
    """The values to fit: as they are, unless too few are finite or several are exactly 0."""
    finite = xp.isfinite(y)
    total = xp.where(finite, xp.abs(y), 0.0).sum()
    size = xp.where(total > 0, total / finite.sum(), 1.0)
    too_few = finite.sum() < xp.minimum(SPARE_RUNS, (~xp.isnan(y)).sum())
    y = xp.where(too_few & ~finite, xp.sign(y) * size, y)
    # A g that rests at 0 has failed there, which a fit through 0 would leave in doubt.
    return xp.where((y == 0) & (xp.sum(y == 0) > 1), -size / 4, y)
