"""Elementwise roots of increasing functions, differentiated by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

Function = Callable[[Array], Array]

_MAX_STEPS = 100


def _with_implicit_derivative(
    f: Function, start: Array, solve: Callable[[Function, Array], Array]
) -> Array:
    return jax.lax.custom_root(f, start, solve, lambda slope, y: y / slope(jnp.ones_like(y)))


def newton_root(f: Function, start: Array, low: float = -jnp.inf, high: float = jnp.inf) -> Array:
    """Newton's method, kept inside a shrinking bracket; NaN where it does not converge.

    ``start`` has the shape of the result, and the root is expected to be of order one or more.
    """
    # Convergence is quadratic, so the step that is this small leaves only rounding error.
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.6

    def solve(f: Function, start: Array) -> Array:
        def step(state: tuple) -> tuple:
            count, x, below, above, done = state
            value, slope = jax.jvp(f, (x,), (jnp.ones_like(x),))
            below, above = jnp.where(value < 0, x, below), jnp.where(value > 0, x, above)
            reach = 4.0 * 2.0**count
            proposal = x - jnp.sign(value) * jnp.fmin(jnp.abs(value / slope), reach)
            small = tolerance * (1 + 1e-3 * jnp.abs(x))
            arrived = ~(jnp.abs(proposal - x) > small)
            inside = (proposal > below) & (proposal < above)
            new = jnp.where(inside | arrived, proposal, (below + above) / 2)
            arrived |= above - below < small
            return count + 1, jnp.where(done, x, new), below, above, done | arrived

        bracket = jnp.full_like(start, low), jnp.full_like(start, high)
        state = (jnp.zeros((), start.dtype), start, *bracket, jnp.zeros(start.shape, bool))
        _, x, _, _, done = jax.lax.while_loop(
            lambda state: (state[0] < _MAX_STEPS) & ~state[-1].all(), step, state
        )
        return jnp.where(done, x, jnp.nan)

    return _with_implicit_derivative(f, jax.lax.stop_gradient(start), solve)


def bisection_root(f: Function, low: Array, high: Array) -> Array:
    """Bisect the floats between two bounds, which may be infinite, down to the last bit."""
    integer = jnp.iinfo(f"int{jnp.finfo(low.dtype).bits}")
    low, high = jax.lax.stop_gradient((low, high))

    def reorder(bits: Array) -> Array:
        # Negative floats count down as integers; this flip is its own inverse.
        return jnp.where(bits < 0, bits ^ integer.max, bits)

    def to_float(rank: Array) -> Array:
        return jax.lax.bitcast_convert_type(reorder(rank), low.dtype)

    def solve(f: Function, _: Array) -> Array:
        def step(_: int, bracket: tuple[Array, ...]) -> tuple[Array, ...]:
            below, above = bracket
            middle = (below >> 1) + (above >> 1) + (below & above & 1)
            x = to_float(middle)
            value = f(x)
            # A function that overflows does so far from zero.
            rises = jnp.where(jnp.isnan(value), x < 0, value < 0)
            return jnp.where(rises, middle, below), jnp.where(rises, above, middle)

        ranks = tuple(reorder(jax.lax.bitcast_convert_type(x, integer.dtype)) for x in (low, high))
        return to_float(jax.lax.fori_loop(0, integer.bits, step, ranks)[1])

    return _with_implicit_derivative(f, low, solve)
