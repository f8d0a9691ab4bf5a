"""The cheap functions of a design: its cost, and the deterministic constraints."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from jaxrel.design.space import Space
from jaxrel.model.jax_model import _NOT_TRACEABLE
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.purity import ImpureError
from jaxrel.runtime.tracing import TracedFunction, trace

Linearised = tuple[np.ndarray, np.ndarray]

# Stands for an infinite β; no finite one is as large.
_FAR = 50.0
# Constraints times design variables: a step holds a few such arrays, of half a gigabyte each.
_MOST_SLOPES = 2**26
# In β, for a cost that JAX cannot trace: it changes pf by about a thousandth.
_INDEX_STEP = 3e-4


class NotFiniteError(ValueError):
    """The cost or a deterministic constraint has no value at a design."""


class Values(NamedTuple):
    """The cost and the margins, which must not be negative, with their slopes in x."""

    cost: float
    gradient: np.ndarray
    margins: np.ndarray
    jacobian: np.ndarray


class Smooth:
    """A function of the design and of ``risks`` pf, by autodiff if JAX can trace it."""

    def __init__(self, name: str, function: Callable[..., Any], space: Space, risks: int = 0):
        self.name, self._function, self._space = name, function, space
        self._last: tuple[bytes, Linearised] | None = None
        start, beta = np.zeros(space.size), np.full(risks, 3.0)
        self.size, self.risks = self._values(start, beta).size, risks
        try:
            self.traced: TracedFunction | None = trace(
                lambda design, pf: jnp.asarray(function(design, *pf), float).ravel(),
                *self._arguments(start, beta),
                wraps=(name, function),
            )
        except (*_NOT_TRACEABLE, ImpureError):  # The result's notes tell of it.
            self.traced = None

    def __call__(self, x: np.ndarray, beta: Any = ()) -> Linearised:
        """The values, and their slopes in x and then in the β of each pf."""
        where = np.append(x, beta).tobytes()
        if self._last is None or self._last[0] != where:
            self._last = where, self._with_jacobian(x, np.asarray(beta, float))
        return self._last[1]

    def _with_jacobian(self, x: np.ndarray, beta: np.ndarray) -> Linearised:
        if self.traced is not None:
            found = _linearise(self.traced, *self._arguments(x, beta))
            values, (by_design, by_pf) = jax.device_get(found)
            by_beta = -by_pf * np.exp(-(beta**2) / 2) / np.sqrt(2 * np.pi)
            slopes = np.hstack([self._space.slopes(by_design, values.shape), by_beta])
            # A square root has no slope at 0, yet a difference there shows the way.
            if np.isfinite(slopes).all():
                return self._finite(values, x), slopes
        by_x = self._space.differences(lambda x: self._values(x, beta), x)
        by_beta = [
            (self._values(x, beta + shift) - self._values(x, beta - shift)) / (2 * _INDEX_STEP)
            for shift in _INDEX_STEP * np.eye(len(beta))
        ]
        return self._values(x, beta), np.column_stack([by_x, *by_beta])

    def _arguments(self, x: np.ndarray, beta: np.ndarray) -> tuple[Any, np.ndarray]:
        real = jnp.result_type(float)
        # A pf of exactly 0 would have no logarithm.
        return self._space.design(x), np.maximum(ndtr(-beta), np.finfo(real).tiny).astype(real)

    def _values(self, x: np.ndarray, beta: np.ndarray) -> np.ndarray:
        design, pf = self._arguments(x, beta)
        values = np.asarray(self._function(design, *pf))
        if values.dtype.kind not in "iuf":
            raise TypeError(f"{self.name} must return real numbers, not {values!r}")
        return self._finite(values.ravel(), x)

    def _finite(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        if not np.isfinite(values).all():
            what = "NaN" if np.isnan(values).any() else "infinite"
            raise NotFiniteError(
                f"{self.name} is {what} at the design {self._space.describe(x)}: mend it, or "
                "narrow the bounds"
            )
        return values.astype(np.float64)


@compiled
def _linearise(function: TracedFunction, design: Any, pf: Any) -> tuple[jax.Array, Any]:
    return function(design, pf), jax.jacrev(function, (0, 1))(design, pf)


class Deterministic:
    """What makes a cost and margins of a design and its indices.

    The indices are those that have ``targets``, and then those that the cost depends on. The
    deterministic constraints are in units of their slopes at the start.
    """

    def __init__(
        self, cost: Smooth, limits: Sequence[Smooth], space: Space, targets: Sequence[float]
    ) -> None:
        self._cost, self._limits, self.space = cost, limits, space
        self.targets = np.array(targets, float)
        if cost.size != 1:
            raise ValueError(f"cost must return one number, not {cost.size}")
        count = len(targets) + sum(limit.size for limit in limits)
        if count * space.size > _MOST_SLOPES:
            raise ValueError(
                f"constraints times design variables must be at most {_MOST_SLOPES:,}, not "
                f"{count:,} times {space.size:,}: merge constraints, as with a p-norm"
            )
        values, slopes = self._stacked(np.zeros(space.size))
        # A constraint that is flat at the start is measured by its value instead.
        units = np.maximum(np.linalg.norm(slopes, axis=1), np.abs(values) / 10)
        self._units = np.where(units > 0, units, 1.0)

    @property
    def notes(self) -> list[str]:
        """What the user should know of how the slopes were found."""
        untraced = [f.name for f in (self._cost, *self._limits) if f.traced is None]
        return [f"JAX cannot trace {name}, so differences gave its slope" for name in untraced]

    def values(self, x: np.ndarray, beta: np.ndarray, slopes: np.ndarray) -> Values:
        """At x, if it had these indices with these slopes."""
        held, beta = len(self.targets), np.minimum(beta, _FAR)
        (cost,), (slope,) = self._cost(x, beta[held:])
        margins, jacobian = self._stacked(x)
        return Values(
            float(cost),
            slope[: len(x)] + slope[len(x) :] @ slopes[held:],
            np.concatenate([beta[:held] - self.targets, margins / self._units]),
            np.vstack([slopes[:held], jacobian / self._units[:, None]]),
        )

    def errors(self, x: np.ndarray, beta: np.ndarray, noise: Any) -> tuple[np.ndarray, float]:
        """The standard errors of the margins and of the cost, from those of the indices."""
        held = len(self.targets)
        by_beta = self._cost(x, np.minimum(beta[held:], _FAR))[1][0, len(x) :]
        return np.append(noise[:held], 0 * self._units), float(abs(by_beta) @ noise[held:])

    def require_finite(self, x: np.ndarray) -> None:
        """Raise, before any run is spent on it, if the design has no cost or no constraints."""
        self._cost(x, np.full(self._cost.risks, 3.0))
        self._stacked(x)

    def violation(self, x: np.ndarray) -> float:
        """How far the deterministic constraints are from holding."""
        return shortfall(self._stacked(x)[0] / self._units)

    def _stacked(self, x: np.ndarray) -> Linearised:
        values, slopes = zip(
            (np.zeros(0), np.zeros((0, len(x)))), *(f(x) for f in self._limits), strict=True
        )
        return np.concatenate(values), np.concatenate(slopes)


def shortfall(margins: np.ndarray) -> float:
    """The sum of the margins' negative parts."""
    return float(np.maximum(-margins, 0).sum())
