"""The one root finder: a bracket that shrinks, elementwise, about a change of sign.

`find_root` runs it on a JAX function. Where each value is a counted call of the limit state, the
caller owns the loop and steps a `Bracket` itself.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

Function = Callable[[Array], Array]

# Halving exhausts the floats in 64 steps; Newton's method may first spend some on its way out.
_MOST_STEPS = 100
# Secants that have not closed a bracket in this many steps have met a kink or a jump.
_SECANT_STEPS = 6


class Bracket(NamedTuple):
    """Dekker's three points, with their values: a root lies between ``x`` and ``opposite``.

    The sides are value > 0 and value ≤ 0, in either order. An infinite value gives only its side.
    """

    x: Array
    value: Array
    previous: Array
    previous_value: Array
    opposite: Array
    opposite_value: Array
    steps: Array

    @classmethod
    def between(cls, a: Any, value_a: Any, b: Any, value_b: Any) -> "Bracket":
        """The bracket of two points whose values lie on opposite sides."""
        a, value_a, b, value_b = jnp.broadcast_arrays(a, value_a, b, value_b)
        return cls(b, value_b, a, value_a, a, value_a, jnp.zeros(a.shape, jnp.int32))

    @property
    def width(self) -> Array:
        """The distance between the ends."""
        return jnp.abs(self.x - self.opposite)

    @property
    def middle(self) -> Array:
        """The point that halves the bracket."""
        return self.x / 2 + self.opposite / 2

    @property
    def ends(self) -> tuple[Array, Array]:
        """The lower and the upper end."""
        return jnp.minimum(self.x, self.opposite), jnp.maximum(self.x, self.opposite)

    @property
    def root(self) -> Array:
        """The best guess: where the chord between the ends crosses zero, or else the middle."""
        chord = self._secant(self.opposite, self.opposite_value)
        return jnp.where(jnp.isfinite(chord), chord, self.middle)

    def trial(self, resolution: Any) -> Array:
        """The next point by Dekker's method, for a bracket wider than twice ``resolution``."""
        (low, high), secant = self.ends, self._secant(self.previous, self.previous_value)
        near = (secant >= low - resolution) & (secant <= high + resolution)
        x = jnp.where(near & (self.steps < _SECANT_STEPS), secant, self.middle)
        # A step of at least the resolution closes the bracket from the other side.
        return jnp.clip(x, low + resolution, high - resolution)

    def narrowed(self, x: Array, value: Array, where: Array | None = None) -> "Bracket":
        """The bracket once ``value`` is known at ``x``; unchanged outside ``where``."""
        crossed = (value > 0) != (self.value > 0)
        opposite = jax.lax.select(crossed, self.x, self.opposite)
        opposite_value = jax.lax.select(crossed, self.value, self.opposite_value)
        new = Bracket(x, value, self.x, self.value, opposite, opposite_value, self.steps + 1)
        return new if where is None else jax.tree.map(lambda *v: jnp.where(where, *v), new, self)

    def _secant(self, other: Array, other_value: Array) -> Array:
        rise = self.value - other_value
        return self.x + jnp.where(jnp.isfinite(rise), self.value / rise, jnp.nan) * (other - self.x)


def find_root(
    f: Function,
    low: Any = -jnp.inf,
    high: Any = jnp.inf,
    *,
    start: Array | None = None,
    tolerance: Any = None,
    value_and_slope: Callable[[Array], tuple[Array, Array]] | None = None,
    implicit: bool = True,
) -> Array:
    """The root of an increasing, elementwise ``f``.

    Without ``start`` it bisects, needs no derivative, and returns the upper end of its last
    bracket: ``high`` if f is never positive. With ``start`` it takes Newton's steps inside the
    bracket, and returns NaN where they do not converge.

    Args:
        f: Maps an array to one of its shape, which is that of the bounds and ``start`` together.
        low: Below the root; it may be infinite.
        high: Above the root; it may be infinite.
        start: The first guess, for a root that is not far smaller than 1.
        tolerance: For bisection, the width at which to stop; the bounds must then be finite. For
            Newton's method, the |f| from which one more step is enough. By default both go on
            until only rounding error is left.
        value_and_slope: Takes the place of forward differentiation of ``f`` in Newton's steps.
        implicit: Whether the root has derivatives, by the implicit function theorem, in what
            ``f`` closes over. If not it is a constant, and quicker to trace.
    """
    guess = 0.0 if start is None else start
    low, high, guess = jax.lax.stop_gradient(
        jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in (low, high, guess)))
    )

    def solve(f: Function, guess: Array) -> Array:
        bracket = Bracket.between(low, -jnp.inf, high, jnp.inf)
        if start is None:
            return _bisect(f, bracket, tolerance)
        both = value_and_slope or (lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),)))
        return _newton(both, bracket, guess, tolerance)

    if not implicit:
        return solve(f, guess)
    return jax.lax.custom_root(f, guess, solve, lambda slope, y: y / slope(jnp.ones_like(y)))


def _bisect(f: Function, bracket: Bracket, tolerance: Any) -> Array:
    def step(bracket: Bracket) -> Bracket:
        x = _middle_float(*bracket.ends) if tolerance is None else bracket.middle
        return bracket.narrowed(x, jax.lax.stop_gradient(f(x)).astype(x.dtype))

    def is_open(bracket: Bracket) -> Array:
        if tolerance is None:
            return (bracket.steps < jnp.finfo(bracket.x.dtype).bits).any()
        return ((bracket.steps < _MOST_STEPS) & (bracket.width > tolerance)).any()

    return jax.lax.while_loop(is_open, step, bracket).ends[1]


def _middle_float(low: Array, high: Array) -> Array:
    """The float with as many others below it as above, which finds a root of any magnitude."""
    integer = jnp.iinfo(f"int{jnp.finfo(low.dtype).bits}")

    def reorder(bits: Array) -> Array:
        # Negative floats count down as integers; this flip is its own inverse.
        return jnp.where(bits < 0, bits ^ integer.max, bits)

    a, b = (reorder(jax.lax.bitcast_convert_type(x, integer.dtype)) for x in (low, high))

    return jax.lax.bitcast_convert_type(reorder((a >> 1) + (b >> 1) + ((a | b) & 1)), low.dtype)


def _newton(value_and_slope: Callable, bracket: Bracket, start: Array, tolerance: Any) -> Array:
    # Convergence is quadratic, so the step that is this small leaves only rounding error.
    least_step = float(jnp.finfo(start.dtype).eps) ** 0.6

    def step(state: tuple) -> tuple:
        bracket, x, reach, done = state
        value, slope = jax.lax.stop_gradient(value_and_slope(x))
        bracket = bracket.narrowed(x, value)
        # Where f is flat, a reach that doubles keeps the step from leaving for infinity.
        length = jnp.fmin(jnp.abs(value / slope), reach)
        small = least_step * (1 + 1e-3 * jnp.abs(x))
        arrived = (length <= small) | ~(jnp.abs(value) > (0 if tolerance is None else tolerance))
        new = jnp.where(
            arrived | (length < bracket.width), x - jnp.sign(value) * length, bracket.middle
        )
        return bracket, jnp.where(done, x, new), 2 * reach, done | arrived | (bracket.width < small)

    def is_open(state: tuple) -> Array:
        return ((state[0].steps < _MOST_STEPS) & ~state[-1]).any()

    first = (bracket, start, jnp.asarray(4, start.dtype), jnp.zeros(start.shape, bool))
    _, x, _, done = jax.lax.while_loop(is_open, step, first)
    return jnp.where(done, x, jnp.nan)
