"""A whole distribution from a part of it: its transform, or its CDF and quantile function."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxrel.inputs.arrays import Parameter, as_float, is_double, namespace
from jaxrel.inputs.normal_tails import both_tails, log_pdf
from jaxrel.runtime.roots import find_root

from .law import Function, Law

TAIL_TOLERANCE = 1e-3
"""A transform is trusted while it errs by less than this share of the tail's probability."""


def last_score() -> float:
    """The score whose tail is about the smallest normal float."""
    return 37.0 if is_double() else 12.5


def last_score_below_one() -> float:
    """The score at which a probability next to 1 still holds three digits of its tail."""
    return 7.0 if is_double() else 3.8


def value_and_slope(f: Function, x: Array) -> tuple[Array, Array]:
    """An elementwise function and its derivative."""
    return jax.jvp(f, (x,), (jnp.ones_like(x),))


def invert(f: Function, y: Array, low: Any, high: Any) -> Array:
    """The x between two bounds at which an increasing function equals y."""

    def excess(x: Array) -> Array:
        # A function that overflows does so far from zero.
        value = f(x) - y
        return jnp.where(jnp.isnan(value), jnp.sign(x), value)

    return jnp.where(jnp.isnan(y), y, find_root(excess, low + jnp.zeros_like(y), high))


def continued(u: Any, edge: Any, x: Any, log_density: Any, support: tuple) -> Any:
    """The transform at u, given its value x and the log density at the last trusted score.

    It goes on with its slope there, and bends away from a bound. A search then still finds a
    failure region out there, where the formula itself gives noise, and the result can say so.
    """
    xp = namespace(u, x)
    bound = xp.where(u < 0, *support)
    bounded = xp.isfinite(bound)
    room = xp.where(bounded, bound - x, 1.0)
    moving = (u != edge) & (room != 0) & xp.isfinite(u)
    slope = xp.exp(xp.where(moving, log_pdf(edge) - log_density, 0.0))
    step = xp.where(moving, u - edge, 0.0) * slope
    approach = -room * xp.expm1(-xp.where(bounded, step, 0.0) / xp.where(moving, room, 1.0))
    return xp.where(xp.isinf(u), bound, x + xp.where(bounded, approach, step))


def by_transform(from_normal: Function) -> Law:
    """The law that is given as x(u)."""
    # One more, so that the last trusted score is not on the end.
    end = last_score() + 1
    low, median, high = (jax.lax.stop_gradient(from_normal(as_float(u))) for u in (-end, 0.0, end))

    def to_normal(x: Array) -> Array:
        return invert(from_normal, x, -end, end)

    def log_prob(x: Array) -> Array:
        u = to_normal(x)
        return log_pdf(u) - jnp.log(value_and_slope(from_normal, u)[1])

    return Law(from_normal, to_normal, log_prob).within(*bounds(low, high), median)


def by_probabilities(
    cdf: Function, quantile: Function, support: tuple, lowest_score: float, log_prob: Any = None
) -> Law:
    """The law that is given as F(x) and its inverse, which need hold only on the support."""

    def from_normal(u: Array) -> Array:
        edge = jnp.where(u < lowest_score, lowest_score, u)
        edge = jnp.where(u > last_score_below_one(), last_score_below_one(), edge)
        x = quantile(both_tails(edge)[0])
        log_density = jax.lax.stop_gradient(law.log_prob(jax.lax.stop_gradient(x)))
        return continued(u, edge, x, log_density, support)

    def to_normal(x: Array) -> Array:
        p = cdf(x)
        u = ndtri(jnp.where((p <= 0) | (p >= 1), 0.5, p))
        return jnp.where(p <= 0, -jnp.inf, jnp.where(p >= 1, jnp.inf, u))

    low, high = support
    log_prob = log_prob or (lambda x: jnp.log(value_and_slope(cdf, x)[1]))
    law = Law(from_normal, to_normal, log_prob).within(low, high, interior(low, high), closed=True)
    return law


def bounds(low: Array, high: Array) -> tuple[Array, Array]:
    """The ends of a support, from a formula that may give NaN where there is none."""
    return jnp.where(low < jnp.inf, low, -jnp.inf), jnp.where(high > -jnp.inf, high, jnp.inf)


def interior(low: Array, high: Array) -> Array:
    """A harmless value, to stand in for those outside a support."""
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    low, high = jnp.where(has_low, low, 0.0), jnp.where(has_high, high, 0.0)
    one_sided = jnp.where(has_low, low + 1 + jnp.abs(low), high - 1 - jnp.abs(high))
    return jax.lax.stop_gradient(jnp.where(has_low == has_high, (low + high) / 2, one_sided))


def measured_range(
    from_normal: Function, to_normal: Function | None, reach: float, shape: tuple[int, ...]
) -> Array:
    """The last |u| up to which a transform rises as its derivative says; 0 if it is no transform.

    A formula that has run out of digits, such as 1 − Φ(u), is a staircase with a smooth derivative.
    """
    # A quarter of a deviation is as finely as a range is worth knowing.
    scores = np.append(np.arange(0, reach, 0.25), reach).reshape(-1, 1, *(1,) * len(shape))
    u = np.broadcast_to(np.concatenate([-scores, scores], axis=1), (len(scores), 2, *shape))
    step = TAIL_TOLERANCE / np.maximum(scores, 1)
    (x, further), slopes = value_and_slope(from_normal, as_float(np.stack([u, u + step])))
    rise, rounding = further - x, 8 * jnp.finfo(x.dtype).eps * jnp.abs(x) + jnp.finfo(x.dtype).tiny
    holds = (rise > step * slopes.min(0) / 2 - rounding) & (rise > -rounding)
    holds &= rise < 2 * step * slopes.max(0) + rounding
    sound = slopes[0, 0, 0] > 0
    if to_normal is not None:
        error = jnp.abs(to_normal(x[1]) - u[1]) - 10 * TAIL_TOLERANCE
        sound &= (error * slopes[0, 1] < rounding[1]).all(0)
    count = jnp.where(holds.all((0, 1)), len(scores), holds.all(1).argmin(0))
    return jnp.where(sound, as_float(scores.ravel())[jnp.maximum(count - 1, 0)], 0.0)


def quadrature_moments(
    from_normal: Function, trusted_range: Parameter, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """The mean and deviation, by the trapezoidal rule in u over the trusted range.

    The terms past its ends are taken to fall as the last ones do. A moment is infinite if they do
    not fall, and NaN if they hold too much of it.
    """
    # Steps of 1/16 at most, which a kink needs; the ends fall over enough of them to beat noise.
    half, stride = 256, 8
    # The tail past this reach is far below rounding error, and a heavy one does not yet overflow.
    reach = jax.lax.stop_gradient(jnp.minimum(trusted_range, 16.0 if is_double() else 9.0))
    u = reach * jnp.linspace(-1, 1, 2 * half + 1).reshape((-1,) + (1,) * len(shape))
    x, weights = from_normal(u), jnp.exp(log_pdf(u)) * reach / half
    median, unit = jax.lax.stop_gradient((x[half], x[half + 16] - x[half - 16]))
    y = (x - median) / unit

    def total(terms: Array) -> Array:
        last, earlier = terms[:: 2 * half], terms[stride :: 2 * (half - stride)]
        falls = (jnp.abs(last) < jnp.abs(earlier)) & (last != 0)
        ratio = (jnp.where(falls, last, 0.5) / jnp.where(falls, earlier, 1.0)) ** (1 / stride)
        rest = jnp.where(falls, last * ratio / (1 - ratio), 0.0)
        # That rest is good to a fifth or so, and the sum then to half a percent.
        known = jnp.abs(rest).sum(0) < 0.025 * jnp.abs(terms).sum(0)
        endless = jnp.where(falls | (last == 0), 0.0, jax.lax.stop_gradient(last) * jnp.inf).sum(0)
        found = jnp.where(known, terms.sum(0) + rest.sum(0), jnp.nan)
        return jnp.where(endless == 0, found, endless)

    mean = total(weights * y)
    variance = total((jnp.sqrt(weights) * (y - jnp.where(jnp.isfinite(mean), mean, 0.0))) ** 2)
    return median + unit * mean, unit * jnp.sqrt(variance)
