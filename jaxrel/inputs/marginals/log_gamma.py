"""Remainders of log Γ, for formulas in which its leading terms cancel."""

import functools

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from jax.scipy.special import gammaln
from numpy.polynomial import chebyshev

from jaxrel.inputs.arrays import Parameter, as_float, namespace
from jaxrel.inputs.log_space import expm1_ratio, near_zero
from jaxrel.inputs.normal_tails import LOG_SQRT_2PI

# The series converges as |s|ⁿ, and is used up to 0.35.
_ORDERS = np.arange(33, 1, -1)
_TAYLOR = (-1.0) ** _ORDERS * scipy.special.zeta(_ORDERS) / _ORDERS
# These terms of Stirling's series hold 15 digits from 10 on.
_STIRLING = np.array([-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12])


def _taylor_remainder(s: Array) -> Array:
    """(log Γ(1 + s) + γ s) / s², which is π²/12 at s = 0."""
    return near_zero(s, 0.35, _TAYLOR, lambda s: (gammaln(1 + s) + np.euler_gamma * s) / s**2)


def power_difference_moments(s: Array) -> tuple[Array, Array]:
    """The mean and deviation of (Eˢ − 1) / s, with E a unit exponential; infinite if none exist."""
    for_mean, for_std = jnp.where(s > -1, s, 0.0), jnp.where(s > -0.5, s, 0.0)
    single, double = _taylor_remainder(jnp.stack([for_mean, 2 * for_std]))
    # log(mean) / s and log(1 + cov²) / s² of Eˢ.
    growth, spread = for_mean * single - np.euler_gamma, 4 * double - 2 * single
    spread = jnp.where(s > -0.5, spread, 1.0)
    mean = growth * expm1_ratio(for_mean * growth)
    std = (1 + for_mean * mean) * jnp.sqrt(spread * expm1_ratio(for_std**2 * spread))
    return jnp.where(s > -1, mean, jnp.inf), jnp.where(s > -0.5, std, jnp.inf)


def _spread(cov: Parameter, sign: int) -> Parameter:
    """A measure of the cov of Eˢ, near it while it is small, in which s has no singularity."""
    xp = namespace(cov)
    if sign > 0:
        return xp.log1p(xp.sign(cov) * xp.sqrt(xp.log1p(cov**2)))
    return cov / xp.hypot(1.0, cov)


@functools.cache
def _power_series(sign: int) -> tuple[np.ndarray, np.ndarray]:
    """A range of `_spread`, and Chebyshev series on it of log(s / spread) and log(mean) / s."""
    # Powers up to a cov of 1e100. Those across zero put small ones well inside,
    # and those next to zero are left out, since their cov cancels.
    angles = np.cos(np.linspace(0, np.pi, 400))
    s = np.sinh(3.3 + 3.45 * angles) / 1.2 if sign > 0 else -0.2 - 0.2999999 * angles
    s = s[abs(s) > 0.02]
    log_mean = scipy.special.gammaln(1 + s)
    cov = np.sqrt(np.expm1(scipy.special.gammaln(1 + 2 * s) - 2 * log_mean))
    spread = _spread(cov * np.sign(s) * sign, sign)
    ends = np.array([spread.min(), spread.max() + 0.001])
    exact = np.column_stack([np.log(sign * s / spread), log_mean / s])
    return ends, chebyshev.chebfit((2 * spread - ends.sum()) / np.ptp(ends), exact, 40)


def power_with_cov(cov: Array, sign: int) -> tuple[Array, Array]:
    """The s of this sign for which Eˢ has this cov, and the logarithm of its mean.

    A series fitted once takes the place of a search, which would be compiled with every model.
    """
    (low, high), series = _power_series(sign)
    spread = _spread(cov, sign)
    angle = jnp.arccos((2 * spread - float(low + high)) / float(high - low))
    terms = jnp.cos(angle[..., None] * jnp.arange(len(series))) @ series
    s = sign * spread * jnp.exp(terms[..., 0])
    return s, s * terms[..., 1]


def stirling_remainder(a: Array) -> Array:
    """log Γ(a) − (a − 1/2) log a + a − log √(2π)."""
    large = a > 10
    small, inverse = jnp.where(large, 1.0, a), 1 / jnp.where(large, a, 10.0)
    direct = gammaln(small) - (small - 0.5) * jnp.log(small) + small - LOG_SQRT_2PI
    return jnp.where(large, inverse * jnp.polyval(as_float(_STIRLING), inverse**2), direct)
