"""Fit a surrogate to each component of a limit state, again and again as its design grows."""

import copy
import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel import options
from jaxrel.inputs import Inputs
from jaxrel.model.systems import System, combine
from jaxrel.surrogates.automatic import (
    SPARE_RUNS,
    AutomaticKriging,
    Chosen,
    ModelSelection,
)
from jaxrel.surrogates.base import BATCH, SURE, Calibration, FittedSurrogate
from jaxrel.surrogates.fitted import Fitted
from jaxrel.surrogates.kernels import check_differentiable, read_kernel
from jaxrel.surrogates.limit_state import Foreign, LimitStateSurrogate, prediction_at
from jaxrel.surrogates.observations import capacity_for
from jaxrel.surrogates.pck import PCKriging, SparseChaos
from jaxrel.surrogates.process import Runs
from jaxrel.surrogates.shared import SharedSelection

MOST_COMPONENTS = 1024
"""A larger system is fitted as one output, since every prediction holds all its components."""
# A model of its own for each costs a fit at every step. Past these, jaxrel's share one model.
_MOST_SEPARATE, _MOST_FOREIGN = 8, 32
# The variance of the mean over the noise's. It takes about ten runs near each point.
_AT_NOISE = 0.1

_ALIASES: dict[str, dict[str, Any]] = {
    "auto": {},
    "kriging": {"max_affine": None},
    "pck": {"max_affine": None, "trend": SparseChaos(), "review_growth": 1.2},
}


class Design(NamedTuple):
    """The experimental design: the runs so far, on the host."""

    u: np.ndarray
    basic: np.ndarray
    value: np.ndarray
    """The system's value; ∓inf where a run with no value counts as failed or as safe."""
    components: np.ndarray
    gradients: Any = None
    """In u, shaped (runs, components or 1, variables), with NaN for a run that has none."""

    def __add__(self, more: Any) -> "Design":
        joined = Design(*(np.concatenate(pair) for pair in zip(self[:-1], more[:-1], strict=True)))
        if self.gradients is None and more.gradients is None:
            return joined
        shape = (self.gradients if more.gradients is None else more.gradients).shape[1:]
        parts = (
            np.full((part.size, *shape), np.nan) if part.gradients is None else part.gradients
            for part in (self, more)
        )
        return joined._replace(gradients=np.concatenate([*parts]))

    @property
    def size(self) -> int:
        return len(self.u)


def read_surrogate(
    surrogate: Any, kernel: Any, trend: Any, interpolating: bool = False
) -> tuple[Any, FittedSurrogate | None]:
    """The surrogate to fit, and the fitted one whose runs start the design.

    A method that trusts its surrogate asks for an ``interpolating`` one, whose band can close.
    That applies where the user made no choice.
    """
    defaults: Any = {"kernel": "squared_exponential", "noisy": False} if interpolating else {}
    given = {
        name: part for name, part in [("kernel", kernel), ("trend", trend)] if part is not None
    }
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
    # Planes have neither a kernel nor a trend, so they would leave those unused.
    return dataclasses.replace(surrogate, **given, max_affine=None) if given else surrogate, fitted


class _ForeignFits:
    """Fits the user's surrogate to one output."""

    def __init__(self, surrogate: Any, floor: float) -> None:
        self._surrogate, self._floor = surrogate, floor

    def fit(self, u: np.ndarray, x: np.ndarray, y: np.ndarray, gradients: None) -> Chosen:
        finite = np.isfinite(y)
        returned = self._surrogate.fit(x[finite], y[finite])
        predictor = self._surrogate if returned is None else returned
        if not callable(getattr(predictor, "predict", None)):
            raise TypeError("surrogate.fit(x, y) must return an object with a method predict")
        model = Foreign(self._surrogate, predictor, self._floor)
        return Chosen(model, np.full(len(y), np.nan), type(self._surrogate).__name__)


class Learner:
    """Gives the surrogate of each design in turn. ``around_zero``: the limit state is g = 0."""

    def __init__(
        self, surrogate: Any, inputs: Inputs, system: System, around_zero: bool = True
    ) -> None:
        self.recognised = False
        self._surrogate, self.inputs, self._system = surrogate, inputs, system
        self._around_zero, self.is_foreign = around_zero, type(surrogate) is not AutomaticKriging
        # A part that cannot be copied or used is refused before any run is spent.
        if self.is_foreign:
            copy.deepcopy(surrogate)
        self.least_runs = 0 if self.is_foreign else self._fitter(surrogate, None, 0.0).least_runs
        self._outputs: list[Any] = []
        self._classifiers: dict[str, Any] = {}
        self._description = ""
        self.left_out_z = np.zeros(0)
        self.outlier: int | None = None
        """A run that the last fit of a single output cannot account for."""
        self.modes = np.ones((0, 1), bool)
        """Which runs each mode of a single output is fitted to. The output is the least mode."""
        self._models: tuple[Any, ...] = ()
        self._of_the_mean = self.is_at_noise = False
        """Whether noise is nearly all that the last fit still doubts."""

    def admit_noise(self) -> None:
        """Estimate a nugget. A surrogate that would interpolate then learns the mean response."""
        self._of_the_mean = not self._surrogate.noisy
        self._surrogate, self._outputs = dataclasses.replace(self._surrogate, noisy=True), []

    def check_gradients(self) -> None:
        """Refuse a surrogate that cannot take them."""
        if self.is_foreign:
            raise ValueError("a surrogate of your own takes no gradients: pass use_gradients=False")
        check_differentiable(read_kernel(self._surrogate.kernel))

    def add_mode(self, design: Design, own: np.ndarray) -> None:
        """Fit the runs where ``own`` is true apart from the others, from now on."""
        self.modes = np.column_stack([self._memberships(design) & ~own[:, None], own])
        self._outputs = []

    def _memberships(self, design: Design) -> np.ndarray:
        """A new run joins the mode that predicted it best, and any that predicted less."""
        (known, count), rows = self.modes.shape, np.arange(capacity_for(design.size)) % design.size
        if count == 1:
            return np.ones((design.size, 1), bool)
        if known == design.size:
            return self.modes
        at = design.u[rows], design.basic[rows], 0.0, Calibration()
        means = np.column_stack([model.prediction(*at).mean for model in self._models])
        misses = means[known : design.size] - design.value[known:, None]
        return np.vstack([self.modes, misses <= np.abs(misses).min(axis=1, keepdims=True)])

    def _fitter(self, surrogate: Any, typical: float | None, floor: float) -> Any:
        if self.is_foreign:
            return _ForeignFits(surrogate, floor)
        return ModelSelection(surrogate, self.inputs, typical if self._around_zero else None, floor)

    def fit(self, design: Design) -> LimitStateSurrogate:
        """The surrogate of these runs, for use inside the analysis."""
        width = design.components.shape[1]
        apart = 1 < width <= (_MOST_FOREIGN if self.is_foreign else MOST_COMPONENTS)
        system, values = (
            (self._system, design.components) if apart else (None, design.value[:, None])
        )
        table, gradients = np.column_stack([_fittable(y) for y in values.T]), design.gradients
        if gradients is not None and width > 1 and not apart:
            governing = np.argmax(design.components == values, axis=1)
            gradients = gradients[np.arange(design.size), governing][:, None]
        self.modes = self._memberships(design)
        if self.modes.shape[1] > 1:
            system, table = "series", np.where(self.modes, table, np.nan)
        chosen = self._fit_outputs(design, table, gradients)
        self._description = "; ".join(dict.fromkeys(part.description for part in chosen))
        left_out = np.column_stack([part.left_out_z for part in chosen])
        self.left_out_z = combine(system, np.where(self.modes, left_out, np.inf), np)
        self.outlier = None if width else chosen[0].outlier

        extra = capacity_for(design.size) - design.size
        basic, values = (np.pad(a, ((0, extra), (0, 0))) for a in (design.basic, values))
        runs = Runs(basic, values, np.arange(len(basic)) < design.size)
        self.is_at_noise = all(part.doubt < _AT_NOISE for part in chosen)
        self._models = models = tuple(
            part.model.without_noise() if self._of_the_mean else part.model for part in chosen
        )
        height = np.abs(table[np.isfinite(table)]).max()
        sizes = self._sizes(height) if system is not None and self._around_zero else None

        def assemble(undefined: dict[str, Any]) -> LimitStateSurrogate:
            physical = any(np.any(model.physical) for model in (*models, *undefined.values()))
            fields = None, models, undefined, height, runs, system, physical
            return LimitStateSurrogate(*fields, _sizes=sizes)

        return assemble(self._classify_undefined(design, assemble({})))

    def _sizes(self, otherwise: float) -> np.ndarray:
        """How far from 0 the band of each component reaches at the origin."""
        u = np.zeros((BATCH, self.inputs.dim))
        at = u, self.inputs.basic_from_normal(u), 0.0, Calibration()
        parts = jax.device_get([model.prediction(*at) for model in self._models])
        sizes = np.hstack([np.maximum(-part.lower[0], part.upper[0]) for part in parts])
        return np.where(np.isfinite(sizes) & (sizes > 0), sizes, otherwise)

    def _fit_outputs(self, design: Design, table: np.ndarray, gradients: Any) -> list[Chosen]:
        """A model for each column of ``table``, or one for all."""
        count = table.shape[1]
        shared = count > _MOST_SEPARATE and not self.is_foreign
        if not self._outputs:
            # Later runs crowd near 0, and would draw the scales down with them.
            scales = [_scales(y[np.isfinite(y)]) for y in table.T]
            self._outputs = (
                [SharedSelection(self._surrogate, self.inputs, np.array(scales)[:, 1])]
                if shared
                else [self._fitter(self._surrogate, *own) for own in scales]
            )
        if shared:
            return [self._outputs[0].fit(design.u, design.basic, table, gradients)]
        reused = count > 1 or not np.isfinite(design.value).all()
        # The modes of one output all have its gradient.
        slopes = [None] * count if gradients is None else itertools.cycle(gradients.swapaxes(0, 1))
        columns = zip(self._outputs, table.T, slopes, strict=False)
        return [_fitted(fitter, design, y, own, reused) for fitter, y, own in columns]

    def _classify_undefined(self, design: Design, surrogate: LimitStateSurrogate) -> dict[str, Any]:
        """A classifier for each kind of undefined run that the components do not account for.

        They do if they are sure of its class, and a run with a value lies between it and the limit
        state. With no such run, the class may change anywhere short of it.
        """
        if np.isfinite(design.value).all():
            return {}
        rows = np.arange(capacity_for(design.size)) % design.size
        at = prediction_at(surrogate, design.u[rows], design.basic[rows], 0.0, Calibration())
        z, mean = (np.asarray(field)[: design.size] for field in (at.z, at.mean))
        found = {}
        for meaning, sign in (("fail", -1.0), ("safe", 1.0)):
            undefined = design.value == sign * np.inf
            alike = (sign * design.value >= 0) & ~undefined
            nearest = np.min(sign * mean, where=alike, initial=np.inf)
            if np.any(undefined & ((sign * z < SURE) | (sign * mean < nearest))):
                labels = np.where(undefined, sign, -sign)
                chosen = _fitted(self._classifier(meaning), design, labels, None, True)
                govern = np.minimum if meaning == "fail" else np.maximum
                found[meaning] = chosen.model
                self.left_out_z = govern(self.left_out_z, chosen.left_out_z)
        return found

    def _classifier(self, meaning: str) -> Any:
        if meaning not in self._classifiers:
            # Labels jump, and a kernel chosen for a smooth g would ring between them.
            plain = AutomaticKriging(trend="constant", warp=False, rotate=False, max_affine=None)
            surrogate = self._surrogate if self.is_foreign else plain
            self._classifiers[meaning] = self._fitter(surrogate, None, 0.0)
        return self._classifiers[meaning]

    def finished(self, surrogate: LimitStateSurrogate) -> LimitStateSurrogate:
        """The last fit, in a form that can leave its analysis."""
        return dataclasses.replace(
            surrogate,
            inputs=self.inputs,
            _models=tuple(map(_kept, surrogate._models)),
            _source=None if self.is_foreign else self._surrogate,
            _description=self._description,
            _recognised=self.recognised,
        )


def _fitted(fitter: Any, design: Design, y: np.ndarray, gradients: Any, reused: bool) -> Chosen:
    chosen = fitter.fit(design.u, design.basic, y, gradients)
    return chosen._replace(model=_kept(chosen.model)) if reused else chosen


def _kept(model: Any) -> Any:
    """A model that the next fit of the user's surrogate cannot change."""
    if isinstance(model, Foreign):
        return dataclasses.replace(model, predictor=copy.deepcopy(model.predictor))
    return model


def _scales(y: np.ndarray) -> tuple[float, float]:
    """The size of the smaller values, and a deviation that is negligible beside it."""
    typical = float(np.quantile(np.abs(y[y != 0]), 0.15))
    return typical, 1e-5 * min(typical, float(y.std()) or np.inf)


def _fittable(y: np.ndarray) -> np.ndarray:
    """The values to fit: as they are, unless too few are finite or several are exactly 0."""
    finite = np.isfinite(y)
    size = np.abs(y[finite]).mean() if np.any(y[finite] != 0) else 1.0
    if finite.sum() < min(SPARE_RUNS, len(y)):
        y = np.where(finite, y, np.sign(y) * size)
    # A g that rests at 0 has failed there, which a fit through 0 would leave in doubt.
    return np.where(y == 0, -size / 4, y) if np.sum(y == 0) > 1 else y
