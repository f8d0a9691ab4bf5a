"""Gradients and Hessians of a cut set's components, exact or by differences, each counted.

Differences go to the model as one batch, so that a black box can run them side by side. Their step
follows the noise in g: few printed digits, or a solver that stops at a tolerance. That is measured
as what a polynomial leaves unexplained along a line (Moré and Wild, "Estimating computational
noise"), and only once a gradient has failed a check that costs one run.
"""

import dataclasses
import math
from typing import Any, Self

import jax
import numpy as np

from jaxrel import options
from jaxrel.gradients.autodiff import Calculus, differentiator, has_second_derivatives, length, unit
from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import LimitState
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.loops import when
from jaxrel.runtime.namespace import constant, outside, xp
from jaxrel.search.geometry import generic_directions, is_single_precision

MAX_DIFFERENCED_HESSIAN = 300

_LONGEST_STEP = 0.5
"""Of a central difference, in standard deviations: past it g's own shape is smoothed away."""
# Uneven, so that rounding errors fall into no pattern, and long enough to cross a few last digits.
_LINE = 0.04 * (np.arange(1, 11) + 0.8 * (np.arange(10) ** 2 * 0.618 % 1))
# What a quintic leaves of values on that line: of a smooth g, 1e-8 of its sixth derivative.
_UNEXPLAINED = np.linalg.qr(np.vander(_LINE - _LINE.mean(), 6), "complete")[0][:, 6:].T
_MIDDLE_PAIRS = 4
_MEASUREMENTS = 6
"""In one analysis; a g that is flat or sharply curved fails every check."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Slopes:
    """G with its derivatives in u, and with what has been seen of its noise."""

    G: CountedLimitState
    given_step: Any
    exact: bool = dataclasses.field(metadata={"static": True})
    central: Any
    """One-sided differences cost a black box half as many runs, and serve until a check fails."""
    scatter: Any
    """The standard deviation of each component's values."""
    noise: Any
    """That over the length of the last gradient: a distance in standard normal space."""
    measurements: Any
    recognised: str | None = dataclasses.field(metadata={"static": True}, default=None)
    """The system in g's formula that a search has drawn on."""

    @classmethod
    def of(cls, G: CountedLimitState, step: Any = None) -> Self:
        """Exact, unless ``step`` is given or JAX cannot differentiate the model."""
        step, model = None if step is None else options.fraction("step", step), G.limit_state.model
        exact = step is None and differentiator(G.limit_state) is not None
        # A JAX function evaluates both sides anyway.
        central = np.bool_(is_single_precision() or model.differentiable)
        return cls(G, step, exact, central, np.zeros(model.n_components), 0.0, np.int64(0))

    def replace(self, **changes: Any) -> Self:
        """A copy with those fields."""
        return dataclasses.replace(self, **changes)

    def affords(self, extra: int = 0) -> Any:
        """Whether the budget allows a value with its gradient, and ``extra`` calls."""
        return self.G.can_afford(extra + (1 if self.exact else 1 + 2 * self.G.dim))

    def step(self, noise: Any) -> Any:
        """The step that balances noise against truncation, for a third derivative of about 0.4."""
        balanced = 2 * xp.cbrt(noise * math.sqrt(self.G.dim / 2))
        best = xp.clip(balanced, 2e-2 if is_single_precision() else 1e-3, _LONGEST_STEP)
        return best if self.given_step is None else self.given_step

    def angle_error(self, noise: Any) -> Any:
        """How far that noise turns a gradient. An exact one is taken to have g's own digits."""
        return noise * math.sqrt(self.G.dim) / (1 if self.exact else 2**0.5 * self.step(noise))

    def values(self, u: Any, active: Any = None) -> tuple[Any, Self]:
        """Every component's value at each row of ``u``, with NaN left in."""
        values, tally = outside(self.G.limit_state.probe, u, self.G.tally, active)
        return values, self.replace(G=self.G.with_tally(tally))

    def linearise(self, u: Any, members: Any) -> tuple[Any, Any, Self]:
        """Every component's value at ``u``, and the gradients of ``members``, one a row."""
        if self.exact:
            values, gradients = outside(_gradients, self.G.limit_state, u, members)
            return values, gradients, self._counted(1, 1)
        values, slopes = self.values(u[None])
        return values[0], *slopes._differences(u, values[0], members)

    def differences(self, u: Any, values: Any, members: Any, check: Any) -> tuple[Any, Self]:
        """The gradients of ``members`` from values; with ``check``, fit for the noise at ``u``."""

        def verify(state: tuple[Any, Self]) -> tuple[Any, Self]:
            gradients, slopes = state
            shift = slopes.step(0.0) * slopes._aside()
            nearby, slopes = slopes.values((u + shift)[None])
            miss = abs((nearby[0] - values)[members] - gradients @ shift)
            # That much is explained by a curvature of 10. No miss is small beside a zero gradient.
            bend = slopes.step(0.0) * xp.minimum(5 * slopes.step(0.0), 0.1) * length(gradients)
            # Noise that is known can still grow on the way, as the last of a few digits does.
            wrong = (miss >= bend).any() | (slopes.noise > 0)
            return when(wrong & slopes.affords(len(_LINE)), measure, (gradients, slopes))

        def measure(state: tuple[Any, Self]) -> tuple[Any, Self]:
            gradients, slopes = state
            # The line leads back toward the origin and leaves out u, which may lie on a corner.
            back = xp.where(values[members[0]] < 0, -1, 1) * gradients[0]
            direction = unit(slopes._aside() / 2 - unit(xp.where(u.any(), u, back)))
            line, slopes = slopes.values(u + xp.outer(constant(_LINE), direction))
            rises = xp.ptp(line, axis=0) / float(np.ptp(_LINE))
            residuals = constant(_UNEXPLAINED) @ (line - line[0])
            scatter = xp.nan_to_num(length(residuals.T) / len(residuals) ** 0.5, posinf=0.0)
            # So few values often show too little, so the larger of two measurements stands.
            scatter = xp.maximum(slopes.scatter, xp.where(scatter > 1e-7 * rises, scatter, 0.0))
            noise = xp.nan_to_num(scatter / rises, posinf=0.0)[members].max()
            slopes = slopes.replace(central=xp.array(True), measurements=slopes.measurements + 1)
            slopes = slopes.replace(scatter=scatter, noise=xp.maximum(slopes.noise, noise))
            stale = ~self.central | (slopes.step(slopes.noise) > 1.5 * self.step(self.noise))
            return when(stale, lambda s: s[1]._differences(u, values, members), (gradients, slopes))

        gradients, slopes = self._differences(u, values, members)
        check &= slopes.G.can_afford(1) & (slopes.measurements < _MEASUREMENTS)
        return when(check, verify, (gradients, slopes))

    def hessian(self, u: Any, members: Any, weights: Any) -> tuple[Any, Self]:
        """The Hessian of Σ weights · members. Its product with a vector counts as a gradient."""
        dim, calls = len(u), self.hessian_calls()
        if self.exact:
            step = xp.maximum(0.1, self.step(self.noise))
            matrix = outside(_hessian, self.G.limit_state, u, members, weights, step)
            return matrix, self._counted(calls, calls or dim)
        # Second differences divide noise by the square of their step, so it is longer.
        step = xp.sqrt(self.step(0.0))
        if self.given_step is None:
            step = xp.clip(6 * self.noise**0.25, step, 3 * _LONGEST_STEP)
        axes, (i, j), pair = xp.eye(dim), np.triu_indices(dim), np.zeros((dim, dim), int)
        pair[i, j] = pair[j, i] = np.arange(len(i))
        shifts = step * xp.maximum(axes[i], axes[j])
        # The noise of the middle value would enter every curvature alike, so it is averaged.
        close = step / 20 * unit(generic_directions(_MIDDLE_PAIRS, dim))
        points = u + xp.vstack([shifts, -shifts, xp.zeros(dim), close, -close])
        values, slopes = self.values(
            points, (np.arange(len(points)) <= 2 * len(i)) | (self.noise > 0)
        )
        around, middle = xp.split(values[:, members] @ weights, [2 * len(i)])
        rises = around - xp.where(self.noise > 0, middle.mean(), middle[0])
        along = rises.reshape(2, -1).sum(axis=0)[pair]
        mixed = (along - xp.diag(along)[:, None] - xp.diag(along)) / 2
        return xp.where(axes > 0, along, mixed) / step**2, slopes

    def hessian_calls(self) -> int:
        """The most calls that `hessian` takes."""
        dim = self.G.dim
        if self.exact:
            return 0 if outside(has_second_derivatives, self.G.limit_state) else 2 * dim
        if dim > MAX_DIFFERENCED_HESSIAN:
            raise ValueError(
                f"curvatures by finite differences are limited to {MAX_DIFFERENCED_HESSIAN} random "
                f"variables, and {dim} would take {dim * (dim + 1):,} runs of g"
            )
        return dim * (dim + 1) + 1 + 2 * _MIDDLE_PAIRS

    def _differences(self, u: Any, values: Any, members: Any) -> tuple[Any, Self]:
        step, values, central = self.step(self.noise), values[members], self.central
        shifts, active = step * xp.eye(len(u)), xp.repeat(xp.array([True, central]), len(u))
        nearby, slopes = self.values(u + xp.vstack([shifts, -shifts]), active)
        ahead, behind = xp.split(nearby[:, members], 2)
        rise = xp.where(central & xp.isfinite(behind), (ahead - behind) / 2, ahead - values)
        return xp.where(central & ~xp.isfinite(ahead), values - behind, rise).T / step, slopes

    def _aside(self) -> Any:
        """A direction along no axis, and seldom the same twice."""
        return unit(generic_directions(7, self.G.dim)[self.G.calls % 7])

    def _counted(self, calls: int, gradients: int) -> Self:
        return self.replace(G=self.G.with_tally(self.G.tally.add(calls, gradients=gradients)))


@compiled
def _gradients(limit_state: LimitState, u: Any, members: Any) -> tuple[jax.Array, jax.Array]:
    return Calculus.of(limit_state).linearise(u, members)


@compiled
def _hessian(limit_state: LimitState, *where: Any) -> jax.Array:
    return Calculus.of(limit_state).hessian(*where)
