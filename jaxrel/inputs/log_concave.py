"""The incomplete gamma and beta functions and their inverses, in log space.

The logarithm of a gamma variable and the logit of a beta variable both have a density
exp(−D(t)) / Z with D convex. So one Gauss rule gives either tail to full relative precision, at a
cost that does not grow with the shape, and automatic differentiation reaches the shapes. JAX's own
functions underflow, lose float32 at large shapes, and have no derivative in the beta's shapes.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from . import normal_tails
from .interpolation import tabulated
from .log_gamma import stirling_remainder
from .log_space import log1mexp

_MAX_STEPS = 60


class LogGamma(NamedTuple):
    """t = log(y / a), for y gamma distributed with shape a. Its mode is at 0."""

    a: Array

    def drop(self, t: Array) -> Array:
        return self.a * (jnp.expm1(t) - t)

    def slope(self, t: Array) -> Array:
        return self.a * jnp.expm1(t)

    def curvature(self) -> Array:
        return self.a

    def stirling(self) -> Array:
        return stirling_remainder(self.a)


class LogitBeta(NamedTuple):
    """t = logit(y) − log(a / b), for y beta distributed with shapes a, b. Its mode is at 0."""

    a: Array
    b: Array

    def _oriented(self, t: Array) -> tuple[Array, ...]:
        # Written from the side of the smaller shape, the two terms of the drop cancel least.
        swap = self.a > self.b
        sign, least = jnp.where(swap, -1.0, 1.0), jnp.where(swap, self.b, self.a)
        return sign, least, least / (self.a + self.b), jnp.expm1(jnp.minimum(sign * t, 60.0))

    def drop(self, t: Array) -> Array:
        sign, least, share, growth = self._oriented(t)
        rise = jnp.log1p(share * growth) + jnp.maximum(sign * t - 60.0, 0.0)
        return (self.a + self.b) * rise - least * sign * t

    def slope(self, t: Array) -> Array:
        sign, _, share, growth = self._oriented(t)
        return sign * self.curvature() * (growth / (1 + share * growth))

    def curvature(self) -> Array:
        return self.a * self.b / (self.a + self.b)

    def stirling(self) -> Array:
        a, b, both = stirling_remainder(jnp.stack(jnp.broadcast_arrays(*self, self.a + self.b)))
        return a + b - both


Shape = LogGamma | LogitBeta


def _log_peak(shape: Shape) -> Array:
    return 0.5 * jnp.log(shape.curvature()) - normal_tails.LOG_SQRT_2PI - shape.stirling()


def log_density(shape: Shape, t: Array) -> Array:
    """The log density of t."""
    return _log_peak(shape) - shape.drop(t)


def _where_drop_is(shape: Shape, drop: Array, side: Array) -> Array:
    """The t on one side of the mode with D(t) = drop, or slightly beyond it."""
    scaled = drop / shape.curvature()
    t = side * jnp.log1p(scaled + jnp.sqrt(2 * scaled))
    return jax.lax.fori_loop(0, 3, lambda _, t: t - (shape.drop(t) - drop) / shape.slope(t), t)


def _log_outer_tail(shape: Shape, t: Array, log_peak: Array) -> Array:
    """The log probability beyond t, away from the mode."""
    n_nodes, depth, vast = (48, 34.0, 1e8) if t.dtype == jnp.float64 else (24, 17.0, 3e3)
    nodes, weights = np.polynomial.legendre.leggauss(n_nodes)
    # Cubed nodes crowd toward t, where a small shape has structure far finer than its tail.
    nodes = (nodes + 1) / 2
    rule = jnp.asarray(np.stack([nodes**3, 1.5 * weights * nodes**2], axis=1), t.dtype)

    side, drop = jnp.where(t < 0, -1.0, 1.0), shape.drop(t)
    steepness = jnp.abs(shape.slope(t))
    fixed_shape, fixed_drop = jax.lax.stop_gradient((shape, drop))
    span = jnp.abs(_where_drop_is(fixed_shape, fixed_drop + depth, side) - t)
    span = jax.lax.stop_gradient(jnp.minimum(span, depth / steepness))

    def add(total: Array, node: Array) -> tuple[Array, None]:
        return total + node[1] * jnp.exp(drop - shape.drop(t + side * span * node[0])), None

    integral = span * jax.lax.scan(add, jnp.zeros_like(span), rule)[0]
    # So far out, rounding swamps the differences of D, and the tail is exponential anyway.
    far = drop > vast
    return log_peak - drop + jnp.log(jnp.where(far, 1 / jnp.where(far, steepness, 1.0), integral))


def _log_tail(shape: Shape, t: Array, side: Array, log_peak: Array) -> Array:
    """The log probability above t (side 1) or below it (side −1)."""
    outer = _log_outer_tail(shape, t, log_peak)
    return jnp.where((t < 0) == (side < 0), outer, log1mexp(outer))


def to_normal(shape: Shape, t: Array) -> Array:
    """The standard normal value with the rank of t."""
    outer = _log_outer_tail(shape, t, _log_peak(shape))
    return jnp.where(t < 0, 1.0, -1.0) * normal_tails.from_log_tails(outer, log1mexp(outer))


def _invert(shape: Shape, u: Array) -> Array:
    """The t with the rank of the standard normal u, by Halley's method on the log tail."""
    side, log_peak = jnp.where(u < 0, -1.0, 1.0), _log_peak(shape)
    target = normal_tails.log_cdf(-jnp.abs(u))
    # Convergence is cubic: the step from a residual this small leaves only rounding error.
    tolerance = 3e-5 if u.dtype == jnp.float64 else 3e-3

    def step(state: tuple) -> tuple:
        count, t, _ = state
        log_tail = _log_tail(shape, t, side, log_peak)
        rate = -side * jnp.exp(log_peak - shape.drop(t) - log_tail)
        newton = (log_tail - target) / rate
        bend = jnp.clip(1 + newton * (shape.slope(t) + rate) / 2, 0.5, 2.0)
        return (
            count + 1,
            t - newton / bend,
            jnp.abs(log_tail - target) > tolerance * (1 + u * u / 50),
        )

    start = _where_drop_is(shape, jnp.maximum(u * u / 2, 1e-3), side)
    _, t, unfinished = jax.lax.while_loop(
        lambda state: (state[0] < _MAX_STEPS) & state[2].any(),
        step,
        (0, start, jnp.ones(start.shape, bool)),
    )
    return jnp.where(jnp.isinf(u), u, jnp.where(unfinished, jnp.nan, t))


@jax.custom_jvp
def from_normal(shape: Shape, u: Array) -> Array:
    """The t with the rank of the standard normal u."""

    def derivatives(u: Array, t: Array) -> tuple[Array, Array]:
        rate = jnp.exp(normal_tails.log_pdf(u) - log_density(shape, t))
        return rate, rate * (shape.slope(t) * rate - u)

    return tabulated(partial(_invert, shape), derivatives, shape.curvature().shape, u)


def _from_normal_jvp(
    primals: tuple[Shape, Array], tangents: tuple[Any, Any]
) -> tuple[Array, Array]:
    (shape, u), (d_shape, d_u) = primals, tangents
    t = from_normal(shape, u)
    density = log_density(shape, t)
    d_t = jnp.zeros_like(t)
    if not isinstance(d_u, SymbolicZero):
        d_t += jnp.exp(normal_tails.log_pdf(u) - density) * d_u
    if not all(isinstance(d, SymbolicZero) for d in d_shape):
        side = jnp.where(u < 0, -1.0, 1.0)
        filled = (
            jnp.zeros(d.shape, t.dtype) if isinstance(d, SymbolicZero) else d for d in d_shape
        )
        log_tail, d_log_tail = jax.jvp(
            lambda s: _log_tail(s, t, side, _log_peak(s)), (shape,), (type(shape)(*filled),)
        )
        d_t += side * jnp.exp(log_tail - density) * d_log_tail
    return t, d_t


from_normal.defjvp(_from_normal_jvp, symbolic_zeros=True)
