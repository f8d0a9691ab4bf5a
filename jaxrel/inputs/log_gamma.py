"""Remainders of log Γ, for formulas in which its leading terms cancel."""

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from jax.scipy.special import gammaln

from .arrays import as_float
from .normal_tails import LOG_SQRT_2PI

_ORDERS = np.arange(33, 1, -1)
_TAYLOR = (-1.0) ** _ORDERS * scipy.special.zeta(_ORDERS) / _ORDERS
_STIRLING = np.array([-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12])


def taylor_remainder(s: Array) -> Array:
    """(log Γ(1 + s) + γ s) / s², which is π²/12 at s = 0."""
    near = jnp.abs(s) < 0.35
    far = jnp.where(near, 1.0, s)
    direct = (gammaln(1 + far) + np.euler_gamma * far) / far**2
    series = jnp.polyval(as_float(_TAYLOR), jnp.where(near, s, 0.0), unroll=1)
    return jnp.where(near, series, direct)


def power_moments(s: Array) -> tuple[Array, Array]:
    """log(mean) / s and log(1 + cov²) / s² of Eˢ, with E a unit exponential and s > −1/2."""
    single, double = taylor_remainder(jnp.stack([s, 2 * s]))
    return s * single - np.euler_gamma, 4 * double - 2 * single


def stirling_remainder(a: Array) -> Array:
    """log Γ(a) − (a − 1/2) log a + a − log √(2π)."""
    large = a > 10
    small, inverse = jnp.where(large, 1.0, a), 1 / jnp.where(large, a, 10.0)
    direct = gammaln(small) - (small - 0.5) * jnp.log(small) + small - LOG_SQRT_2PI
    return jnp.where(large, inverse * jnp.polyval(as_float(_STIRLING), inverse**2), direct)
