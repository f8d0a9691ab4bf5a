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

from jaxrel.inputs import normal_tails
from jaxrel.inputs.arrays import as_float
from jaxrel.inputs.log_space import log1mexp
from jaxrel.runtime.roots import find_root

from .law import Law
from .log_gamma import stirling_remainder

# One point in 1e10 lies outside the table, and steps of 1/16 hold most shapes to its tolerance.
_REACH, _INTERVALS = 6.5, 208
_STEP = 2 * _REACH / _INTERVALS
# Below this many points for each variable, the table costs more than it saves.
_LEAST_POINTS = 2048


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
        # Past 60 the drop is linear to every digit, and float32 still holds the exponential.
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


def _log_density(shape: Shape, t: Array) -> Array:
    return _log_peak(shape) - shape.drop(t)


def _where_drop_is(shape: Shape, drop: Array, side: Array) -> Array:
    """The t on one side of the mode with D(t) = drop, or slightly beyond it."""
    scaled = drop / shape.curvature()
    t = side * jnp.log1p(scaled + jnp.sqrt(2 * scaled))
    # Only a start or a span is wanted, and on a convex D three of Newton's steps come close.
    return jax.lax.fori_loop(0, 3, lambda _, t: t - (shape.drop(t) - drop) / shape.slope(t), t)


def _log_outer_tail(shape: Shape, t: Array, log_peak: Array) -> Array:
    """The log probability beyond t, away from the mode."""
    # The rule stops where the density has fallen by e^depth, which is below rounding error.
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


def _to_normal(shape: Shape, t: Array) -> Array:
    outer = _log_outer_tail(shape, t, _log_peak(shape))
    return jnp.where(t < 0, 1.0, -1.0) * normal_tails.from_log_tails(outer, log1mexp(outer))


def _invert(shape: Shape, u: Array) -> Array:
    """The t with the rank of the standard normal u, by Halley's method on the log tail."""
    side, log_peak = jnp.where(u < 0, -1.0, 1.0), _log_peak(shape)
    target = normal_tails.log_cdf(-jnp.abs(u))
    # Convergence is cubic: the step from a residual this small leaves only rounding error.
    tolerance = 3e-5 if u.dtype == jnp.float64 else 3e-3

    def excess_and_slope(t: Array) -> tuple[Array, Array]:
        log_tail = _log_tail(shape, t, side, log_peak)
        rate = jnp.exp(log_peak - shape.drop(t) - log_tail)
        excess = side * (target - log_tail)
        bend = jnp.clip(1 + excess * (shape.slope(t) / rate - side) / 2, 0.5, 2.0)
        return excess, rate * bend

    t = find_root(
        lambda t: excess_and_slope(t)[0],
        start=_where_drop_is(shape, jnp.maximum(u * u / 2, 1e-3), side),
        tolerance=tolerance * (1 + u * u / 50),
        value_and_slope=excess_and_slope,
        implicit=False,
    )
    return jnp.where(jnp.isinf(u), u, t)


def _quintic(left: Any, right: Any, s: Array | float, step: float) -> Array:
    """Hermite's polynomial at the share s of a step; each end is a value and two derivatives."""

    def share(end: Any, s: Array | float, step: float) -> Array:
        bend = s * step * (end[1] * (1 + 3 * s) + s * step * end[2] / 2)
        return (1 - s) ** 3 * (end[0] * (1 + s * (3 + 6 * s)) + bend)

    return share(left, s, step) + share(right, 1 - s, -step)


@jax.custom_jvp
def _from_normal(shape: Shape, u: Array) -> Array:
    """`_invert`; for a large sample, from a table of it wherever that passes its own check."""
    exact, axes = partial(_invert, shape), shape.curvature().shape
    size, full = int(np.prod(axes)), np.broadcast_shapes(u.shape, axes)
    if np.prod(full) < _LEAST_POINTS * size:
        return exact(u)
    nodes = as_float(np.linspace(-_REACH, _REACH, _INTERVALS + 1)).reshape(-1, *(1,) * len(axes))
    values = exact(nodes)
    rate = jnp.exp(normal_tails.log_pdf(nodes) - _log_density(shape, values))
    table = jnp.stack([values, rate, rate * (shape.slope(values) * rate - nodes)]).reshape(
        3, -1, size
    )
    # Every other node, predicted from its neighbours, errs 64 times as much as the whole table.
    error = _quintic(table[:, :-2:2], table[:, 2::2], 0.5, 2 * _STEP) - table[0, 1::2]
    # In units of u: no worse than the accuracy that the exact transform is held to.
    tolerance = 1e-10 if u.dtype == jnp.float64 else 1e-4
    fine = jnp.repeat(jnp.abs(error) < tolerance * table[1, 1::2], 2, axis=0).ravel()

    cell = jnp.clip(jnp.floor(u / _STEP), -_INTERVALS // 2, _INTERVALS // 2 - 1)
    index = (cell.astype(int) + _INTERVALS // 2) * size + jnp.arange(size).reshape(axes)
    left, right = ([row.ravel()[index + offset] for row in table] for offset in (0, size))
    found = _quintic(left, right, u / _STEP - cell, _STEP)
    covered = fine[index] & (jnp.abs(u) <= _REACH)
    return jax.lax.cond(covered.all(), lambda: found, lambda: jnp.where(covered, found, exact(u)))


@partial(_from_normal.defjvp, symbolic_zeros=True)
def _from_normal_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (shape, u), (d_shape, d_u) = primals, tangents
    t = _from_normal(shape, u)
    density = _log_density(shape, t)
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


def law(shape: Shape) -> Law:
    """The law of t."""
    return Law(*(partial(f, shape) for f in (_from_normal, _to_normal, _log_density)))


def student(dof: Array) -> Law:
    """The law of a Student variable over √ν, which is sinh(t / 2) where both shapes are ν / 2.

    Cacoullos, "A relation between t and F-distributions".
    """
    return law(LogitBeta(dof / 2, dof / 2)).mapped(
        lambda t: jnp.sinh(t / 2),
        lambda y: 2 * jnp.arcsinh(y),
        lambda y: jnp.log(jnp.hypot(1, y) / 2),
    )
