"""The surrogate that the active methods grow: of a whole limit state, system and all."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxrel import options
from jaxrel.inputs import Inputs
from jaxrel.model.systems import System, combine
from jaxrel.runtime.compiling import compiled
from jaxrel.surrogates import tables
from jaxrel.surrogates.base import Calibration, FittedSurrogate, Prediction, banded
from jaxrel.surrogates.boundary import Boundary
from jaxrel.surrogates.max_affine import Planes
from jaxrel.surrogates.modes import Mode
from jaxrel.surrogates.process import Process, Runs
from jaxrel.surrogates.warps import Warp

# Of the way from the nearest value to the limit state: enough to draw a run there.
_EXTRAPOLATION = 0.15


class Regression(NamedTuple):
    """One of jaxrel's models of one output, or of several that share their length scales."""

    model: Process | Planes
    rows: Any
    """How many are in use. As a scalar it would be compiled into any g that calls the model."""
    physical: Any
    """For each variable, whether the model takes its physical value or its normal one."""
    warp: Warp
    floor: Any
    """The least deviation. Where a fit is exact, it ranks points by distance, not by rounding."""
    local: Any = None
    """A `LocalErrors`, which scales the variance."""
    extent: Any = None
    """The least and the greatest of the warped values that it was fitted to."""

    def without_noise(self) -> "Regression":
        """The model of the mean response."""
        if not isinstance(self.model, Process):
            return self
        nugget: Any = np.zeros_like(self.model.nugget)
        return self._replace(model=dataclasses.replace(self.model, nugget=nugget))

    @compiled
    def prediction(self, u: Any, x: Any, threshold: Any, calibration: Calibration) -> Prediction:
        model, features = self.model, jnp.where(self.physical, x, u)
        if isinstance(model, Process):
            mean, variance = model(features, self.rows)
            variance += model.nugget * model.variance
            if self.local is not None:
                variance *= self.local.factor(model.squared_distances(features))
        else:
            mean, variance = model(features)
        if self.extent is not None:
            variance += _extrapolation_error(mean, self.warp(threshold), *self.extent) ** 2
        return banded(mean, variance + self.floor**2, threshold, calibration, self.warp)

    def correlation(self, u: Any, x: Any) -> jax.Array:
        """Of its errors at the points."""
        model, features = self.model, jnp.where(self.physical, x, u)
        if isinstance(model, Process):
            return model.correlation(features, with_nugget=True)
        return model.correlation(features)


def _extrapolation_error(mean: Any, limit: Any, least: Any, greatest: Any) -> jax.Array:
    """Doubt of a limit state that no run has reached, however exact the fit is short of it."""
    gap = jnp.maximum(least - limit, limit - greatest)
    return _EXTRAPOLATION * jnp.maximum(gap - jnp.abs(mean - limit), 0.0)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Foreign:
    """The user's model of one output. It runs on the host, between compiled steps."""

    surrogate: Any
    predictor: Any
    floor: float
    physical = True

    def prediction(self, u: Any, x: Any, threshold: Any, calibration: Calibration) -> Prediction:
        if options.is_traced(x):
            raise TypeError(
                "a surrogate of your own runs in Python, so it works neither under jit, vmap or "
                "grad nor with sampler='nuts' or 'slice'"
            )
        moments, n = self.predictor.predict(np.array(x)), len(x)
        if not isinstance(moments, tuple | list) or [np.size(a) for a in moments] != [n, n]:
            raise TypeError(
                "surrogate.predict(x) must return (mean, variance), each with one number for each "
                "row of x; docs/surrogates.md has an adapter for scikit-learn"
            )
        mean, variance = (tables.real_array("its prediction", a).reshape(n) for a in moments)
        if (bad := ~np.isfinite(mean + variance)).any():
            raise ValueError(f"surrogate.predict is not finite at x = {np.asarray(x)[bad][0]}")
        return banded(mean, variance.clip(min=0) + self.floor**2, threshold, calibration)

    def correlation(self, u: Any, x: Any) -> jax.Array:
        raise TypeError("full_cov does not apply to a surrogate of your own, which gives variances")


class LimitStateSurrogate(FittedSurrogate):
    """A model for each component and hidden mode; the components of a large system share one.

    A model leaves out runs with no finite value. Where the components cannot account for such runs,
    a classifier learns where they lie.
    """

    inputs: Inputs | None
    """None inside the analysis that grows it, where a point is already in its own normal space."""
    _models: tuple[Regression | Foreign, ...]
    _undefined: dict[str, Boundary | Regression | Foreign]
    """The classifiers, under what a run with no value means: ``"fail"`` or ``"safe"``."""
    _height: Any
    """The value of g that a label of 1 stands for."""
    _runs: Runs
    _system: System = eqx.field(static=True)
    _physical: bool = eqx.field(static=True)
    """Whether any model takes a physical value."""
    _source: Any = eqx.field(static=True, default=None)
    """The `AutomaticKriging` that it came from."""
    _description: str = eqx.field(static=True, default="")
    _recognised: bool = eqx.field(static=True, default=False)
    """Whether its components were found in a formula, whose user knows only their combination."""
    _sizes: Any = None
    """Of each component at the origin. Over its own, a steep one is not masked by a gentle one."""
    _modes: tuple[Mode, ...] = ()

    @property
    def x(self) -> Any:
        """The points that it was fitted to."""
        return self._own_inputs.assemble(np.asarray(self._runs.x)[np.asarray(self._runs.used)])

    @property
    def y(self) -> np.ndarray:
        """The values there, with a column for each component of a system; ±inf where undefined."""
        values = self._values
        whole = values.shape[1] == 1 or self._recognised
        return combine(self._system, values, np) if whole else values

    @property
    def _values(self) -> np.ndarray:
        return np.asarray(self._runs.y)[np.asarray(self._runs.used)]

    @property
    def description(self) -> str:
        """The model that was chosen, in words."""
        return self._description

    @property
    def _own_inputs(self) -> Inputs:
        assert self.inputs is not None
        return self.inputs

    @property
    def _capacity(self) -> int:
        return len(self._runs.y)

    def _rows(self, x: Any) -> jax.Array:
        return tables.basic_rows(self._own_inputs, x)

    def _rows_at(self, inputs: Inputs, u: jax.Array) -> jax.Array:
        tables.same_variables(self._own_inputs, inputs)
        return inputs.basic_from_normal(u)

    def _predict(self, rows: jax.Array, mesh: Mesh | None) -> tuple[jax.Array, jax.Array]:
        if not isinstance(self._models[0], Foreign):
            nameless = dataclasses.replace(self, _source=None, _description="")
            return FittedSurrogate._predict(nameless, rows, mesh)
        if mesh is not None:
            raise ValueError("devices does not apply to a surrogate of your own")
        moments = self._moments(rows.reshape(-1, rows.shape[-1]))
        return jax.tree.map(lambda a: a.reshape(rows.shape[:-1]), moments)

    def _moments(self, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        u = tables.normal_rows(self._own_inputs, rows)
        prediction = prediction_at(self, u, rows, 0.0, Calibration())
        return prediction.mean, prediction.deviation**2

    def _correlation(self, rows: jax.Array) -> jax.Array:
        """That of the model which governs both points. Separate models are independent."""
        u = tables.normal_rows(self._own_inputs, rows)
        at = u, rows, 0.0, Calibration()
        models = [*self._models, *(mode.model for mode in self._modes), *self._undefined.values()]
        means = [model.prediction(*at).mean.reshape(len(u), -1) for model in models]
        for i in range(len(models) - len(self._undefined), len(models)):
            means[i] *= self._height
        owners = np.repeat(np.arange(len(models)), [mean.shape[1] for mean in means])
        column = jnp.abs(jnp.hstack(means) - prediction_at(self, *at).mean[:, None]).argmin(axis=1)
        each = jnp.stack([model.correlation(u, rows) for model in models])
        own = each[jnp.asarray(owners)[column], jnp.arange(len(u))]
        return jnp.where(column[:, None] == column, own, 0.0)

    def _prediction(
        self, inputs: Inputs, u: jax.Array, threshold: Any, calibration: Calibration
    ) -> Prediction:
        return prediction_at(self, *_coordinates(self, inputs, u), threshold, calibration)

    def _components(self, inputs: Inputs, u: jax.Array, count: int) -> list[jax.Array] | None:
        if count != self._runs.y.shape[1]:
            return None
        u, x = _coordinates(self, inputs, u)
        at = u, x, 0.0, Calibration()
        parts = [model.prediction(*at) for model in self._models]
        return [_outputs(parts, _of_modes(self, *at), self._sizes).mean]

    def __repr__(self) -> str:
        runs = "" if options.is_traced(self._runs) else f", {len(self.y)} runs"
        return f"Surrogate({self.description}{runs})"


# These run at every step of every chain, and binding a public method costs as much as a step.
def _coordinates(surrogate: LimitStateSurrogate, inputs: Inputs, u: Any) -> tuple[Any, Any]:
    """Points of ``inputs`` in the normal space that it was fitted in, and in physical units."""
    if surrogate.inputs is None:
        return u, Inputs.basic_from_normal(inputs, u) if surrogate._physical else u
    x = surrogate._rows_at(inputs, u)
    return tables.normal_rows(surrogate.inputs, x), x


def prediction_at(
    surrogate: LimitStateSurrogate, u: Any, x: Any, threshold: Any, calibration: Calibration
) -> Prediction:
    """The prediction at points that are given in both its spaces."""
    parts = [model.prediction(u, x, threshold, calibration) for model in surrogate._models]
    if surrogate._system is None and not (surrogate._undefined or surrogate._modes):
        return parts[0]
    labels = {
        meaning: model.prediction(u, x, 0.0, Calibration())
        for meaning, model in surrogate._undefined.items()
    }
    modes = _of_modes(surrogate, u, x, threshold, calibration)
    scales = surrogate._height, surrogate._sizes
    return _combined(surrogate._system, parts, modes, labels, *scales)


def _of_modes(surrogate: LimitStateSurrogate, *at: Any) -> list[tuple[Any, Prediction]]:
    return [(mode.output, mode.prediction(*at)) for mode in surrogate._modes]


@compiled
def _outputs(
    parts: list[Prediction], modes: list[tuple[Any, Prediction]], sizes: Any
) -> Prediction:
    """With a column for each output. With ``sizes``, each level is about 1 at the origin."""
    each = jax.tree.map(lambda *columns: jnp.column_stack(columns), *parts)
    each = each if sizes is None else each._replace(level=each.level / sizes)
    for output, mode in modes:
        is_lowered = jnp.arange(each.z.shape[1]) == output
        lowered = (jnp.where(is_lowered, field[:, None], jnp.inf) for field in mode)
        each = Prediction._make(map(jnp.minimum, each, lowered))
    return each


@compiled
def _combined(
    system: System,
    parts: list[Prediction],
    modes: list[tuple[Any, Prediction]],
    labels: dict[str, Prediction],
    height: Any,
    sizes: Any,
) -> Prediction:
    whole = jax.tree.map(lambda columns: combine(system, columns), _outputs(parts, modes, sizes))
    whole = whole if sizes is None else whole._replace(level=whole.level * height)
    for meaning, label in labels.items():
        scaled = jax.tree.map(lambda field: height * field, label)._replace(z=label.z)
        whole = jax.tree.map(jnp.minimum if meaning == "fail" else jnp.maximum, whole, scaled)
    return whole
