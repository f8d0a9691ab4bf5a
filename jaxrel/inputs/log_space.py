"""Elementary functions between logarithms, for quantities that would underflow."""

import math

import jax.numpy as jnp
from jax import Array

LOG_HALF = math.log(0.5)
# Below this logarithm, f(x) = x + O(x²) equals x to every digit.
_LINEAR = -40.0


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
