"""The standard normal distribution in log space, to full precision in both tails.

JAX's own ``log_ndtr`` keeps about eight digits of Φ below −20 and loses the small side above 5,
and older versions have no inverse for it.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from numpy.polynomial import chebyshev
from scipy.special import erfcx

from .log_space import log_rise, polynomial, quick_log

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
# Maps the scores onto (0, 1] such that a polynomial of low degree fits the whole tail.
_KNEE = 5.0


def log_pdf(u: Array) -> Array:
    """log φ(u)."""
    return -0.5 * u * u - LOG_SQRT_2PI


@functools.cache
def _tail_coefficients(degree: int) -> list[float]:
    """The polynomial P of `_scaled_tail`, lowest power first."""

    def exact(s: Any) -> Any:
        r = (s + 1) / 2
        return (erfcx(_KNEE * (1 / r - 1) * math.sqrt(0.5)) / r - 1) / (1 - r)

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(exact, degree)).tolist()


@jax.jit
def _scaled_tail(a: Array, factor: Array | float = 1.0) -> Array:
    """factor · Φ(−a) exp(a²/2) = ½ r (1 + (1 − r) P(2r − 1)), with r = k / (k + a), for a ≥ 0.

    One formula serves every a, where XLA's ``erfc`` evaluates three and then chooses.
    """
    r = _KNEE / (_KNEE + a)
    # The degrees at which the fit reaches the precision's rounding error.
    total = polynomial(_tail_coefficients(21 if r.dtype == jnp.float64 else 9), 2 * r - 1)
    # Ending on a division keeps XLA from copying the polynomial into each use of the result.
    return factor * (1 + (1 - r) * total) / (2 + a * (2 / _KNEE))


@jax.custom_jvp
def tail(u: Array) -> Array:
    """Φ(−u)."""
    small = _scaled_tail(jnp.abs(u), jnp.exp(-0.5 * u * u))
    return jnp.where(u < 0, 1 - small, small)


@tail.defjvp
def _tail_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return tail(primals[0]), -jnp.exp(log_pdf(primals[0])) * tangents[0]


def both_tails(u: Array) -> tuple[Array, Array]:
    """Φ(u) and Φ(−u), from one evaluation of the smaller."""
    lower = u < 0
    small = tail(jnp.where(lower, -u, u))
    return jnp.where(lower, small, 1 - small), jnp.where(lower, 1 - small, small)


def _series_start(like: Array) -> float:
    """Where the asymptotic series takes over: past it `tail` soon underflows."""
    return 35.0 if like.dtype == jnp.float64 else 11.0


def _log_mills_series(a: Array) -> Array:
    """log(a Φ(−a) / φ(a)) for large a."""
    r = 1 / (a * a)
    return r * (-1 + r * (5 / 2 + r * (-37 / 3 + r * 353 / 4)))


@jax.custom_jvp
def log_cdf(u: Array) -> Array:
    """log Φ(u)."""
    upper, exponent = u > 0, -0.5 * u * u
    small = _scaled_tail(jnp.abs(u), jnp.where(upper, jnp.exp(exponent), 1.0))
    logarithm = quick_log(jnp.where(upper, 1 - small, small), jnp.where(upper, -small, small - 1))
    return jnp.where(upper, logarithm, logarithm + exponent)


def _log_cdf_slope(u: Array, log_p: Array) -> Array:
    """φ(u) / Φ(u), without the cancellation of two large logarithms in the far tail."""
    far = u < -_series_start(u)
    a = jnp.where(far, -u, 1.0)
    return a * jnp.exp(jnp.where(far, -_log_mills_series(a), log_pdf(u) - log_p))


@log_cdf.defjvp
def _log_cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    log_p = log_cdf(primals[0])
    return log_p, _log_cdf_slope(primals[0], log_p) * tangents[0]


@jax.custom_jvp
def _lower_quantile(log_p: Array) -> Array:
    """The u ≤ 0 with log Φ(u) = log_p."""
    depth = -2 * (log_p + LOG_SQRT_2PI)
    square = depth - jnp.log(depth)
    # Each pass of a² = depth − log a² + 2 log(Mills ratio) gains a factor a² in accuracy.
    for _ in range(3):
        square = depth - jnp.log(square) + 2 * _log_mills_series(jnp.sqrt(square))
    far = -jnp.sqrt(jnp.where(jnp.isinf(depth), depth, square))
    return jnp.where(depth > _series_start(log_p) ** 2, far, ndtri(jnp.exp(log_p)))


@_lower_quantile.defjvp
def _lower_quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    u = _lower_quantile(primals[0])
    return u, tangents[0] / _log_cdf_slope(u, primals[0])


def from_log_tails(log_below: Array, log_above: Array) -> Array:
    """The u with these log probabilities below and above it, read from the smaller one."""
    lower = log_below < log_above
    u = _lower_quantile(jnp.where(lower, log_below, log_above))
    return jnp.where(lower, u, -u)


def to_log_exponential(u: Array) -> Array:
    """log E, where E = −log Φ(−u) is the unit exponential variable with the rank of u."""
    # Far down, E equals Φ(u) to every digit and would underflow before its logarithm is taken.
    far = u < -9.0
    log_p = log_cdf(jnp.where(far, u, -u))
    return jnp.where(far, log_p, quick_log(-log_p, -log_p - 1))


def from_log_exponential(log_e: Array) -> Array:
    """The inverse of `to_log_exponential`."""
    return from_log_tails(log_rise(log_e), -jnp.exp(log_e))
