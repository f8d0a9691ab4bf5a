"""Elementary functions between logarithms, for quantities that would underflow."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

LOG_HALF = math.log(0.5)
# Below this logarithm, f(x) = x + O(x²) equals x to every digit.
_LINEAR = -40.0
# For fewer values than this, `quick_log` would not repay the time that it takes to compile.
_MANY = 4096
# Within this, eight terms of a series hold 14 digits; past it, a derivative cancels less than two.
_SERIES_RADIUS = 0.02


def polynomial(coefficients: list, s: Array) -> Array:
    """Estrin's scheme, lowest power first; unlike Horner's, its steps can run side by side."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = [a + b * s for a, b in zip(coefficients[::2], coefficients[1::2], strict=False)]
    return polynomial(pairs + coefficients[2 * len(pairs) :], s * s)


@jax.custom_jvp
@jax.jit
def quick_log(x: Array, less_one: Array) -> Array:
    """log x for x ≥ 0, given also x − 1, which has the digits next to 1.

    XLA's float64 logarithm takes one number at a time on a CPU, and this arithmetic is vectorised:
    x = 2ᵉ f with f within √2 of 1, and log f = 2 atanh((f − 1) / (f + 1)) by its series.
    """
    if x.dtype != jnp.float64 or x.size < _MANY:
        return jnp.where(x > 0.5, jnp.log1p(less_one), jnp.log(x))
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    e = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    excess = jnp.where(
        e == 0, less_one, jax.lax.bitcast_convert_type(bits - (e << 52), x.dtype) - 1
    )
    z = excess / (2 + excess)
    found = z * polynomial([2 / n for n in range(1, 21, 2)], z * z) - e.astype(jnp.int32) * LOG_HALF
    return jnp.where(x == 0, -jnp.inf, jnp.where(x < jnp.inf, found, x))


quick_log.defjvps(lambda tangent, _, x, less_one: tangent / x, None)


def near_zero(x: Array, radius: float, series: Any, direct: Callable[[Array], Array]) -> Array:
    """A formula that cancels at 0, by its series (highest power first) within a radius of it."""
    near = jnp.abs(x) < radius
    total = jnp.polyval(jnp.asarray(series, float), jnp.where(near, x, 0.0), unroll=8)
    return jnp.where(near, total, direct(jnp.where(near, radius, x)))


def expm1_ratio(x: Array) -> Array:
    """(eˣ − 1) / x, smooth through 0."""
    series = [1 / math.factorial(n) for n in range(7, 0, -1)]
    return near_zero(x, _SERIES_RADIUS, series, lambda x: jnp.expm1(x) / x)


def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x, smooth through 0."""
    series = [(-1) ** (n + 1) / n for n in range(8, 0, -1)]
    return near_zero(x, _SERIES_RADIUS, series, lambda x: jnp.log1p(x) / x)


def log1mexp(x: Array) -> Array:
    """log(1 − eˣ) for x ≤ 0."""
    near = x > LOG_HALF
    return jnp.where(
        near,
        jnp.log(-jnp.expm1(jnp.where(near, x, -1.0))),
        jnp.log1p(-jnp.exp(jnp.where(near, -1.0, x))),
    )


def log_rise(log_x: Array) -> Array:
    """log(1 − e⁻ˣ) from log x."""
    linear = log_x < _LINEAR
    # By x = e¹⁰ the result is 0, and a larger one could overflow.
    x = jnp.exp(jnp.where(linear, 0.0, jnp.minimum(log_x, 10.0)))
    return jnp.where(linear, log_x, log1mexp(-x))


def log_expm1(log_x: Array) -> Array:
    """log(eˣ − 1) from log x."""
    return jnp.exp(log_x) + log_rise(log_x)


def log_log1p(log_x: Array) -> Array:
    """log log(1 + x) from log x; the inverse of `log_expm1`."""
    linear = log_x < _LINEAR
    return jnp.where(linear, log_x, jnp.log(jnp.logaddexp(0.0, jnp.where(linear, 0.0, log_x))))


def log_neg_log(log_p: Array, log_q: Array) -> Array:
    """log(−log p) from log p and log(1 − p), using whichever has the digits."""
    near_one = log_q < LOG_HALF
    q = jnp.exp(jnp.where(near_one, jnp.maximum(log_q, _LINEAR), -1.0))
    return jnp.where(log_q < _LINEAR, log_q, jnp.log(-jnp.where(near_one, jnp.log1p(-q), log_p)))
