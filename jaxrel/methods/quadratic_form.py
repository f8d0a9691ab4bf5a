"""The probability that a quadratic form in standard normal variables exceeds a threshold."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrel import options
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.roots import find_root

METHODS = ("inversion", "saddlepoint")

_GROWTH = 1.3
"""Of each piece of the path over the last; 16 nodes then resolve every one."""
_LEAN = 0.5
"""The path's greatest slope away from the vertical, which keeps it clear of the real axis."""


def quadratic_form_probability(
    weights: ArrayLike, shifts: ArrayLike, threshold: ArrayLike, *, method: str = "inversion"
) -> jax.Array:
    """P(Q > k) for Q = Σ λᵢ (uᵢ − δᵢ)², with independent standard normal uᵢ.

    With K the cumulant generating function of Q and h(s) = K(s) − sk − log s, it is the integral
    of exp h(s) / 2πi up the complex plane through the saddle point of h. See the appendix of Fujita
    and Rackwitz, "Updating first- and second-order reliability estimates by importance sampling".
    For a small P(Q < k), negate ``weights`` and ``threshold``.

    Args:
        weights: The λᵢ, of either sign.
        shifts: The δᵢ, or one number for all.
        threshold: k.
        method: ``"inversion"`` for the integral, or ``"saddlepoint"`` for its approximation
            exp h(s) / √(2π h″(s)) at the saddle point.

    >>> import jaxrel as rel
    >>> print(f"{rel.quadratic_form_probability([1.0, 1.0], 0.0, 9.0):.6f}")  # exp(−9/2)
    0.011109
    """
    options.choice("method", method, METHODS)
    given = {"weights": weights, "shifts": shifts, "threshold": threshold}
    arrays = {name: _finite(name, value) for name, value in given.items()}
    weights, shifts, threshold = (
        jnp.atleast_1d(arrays["weights"]),
        arrays["shifts"],
        arrays["threshold"],
    )
    if weights.ndim > 1 or weights.size == 0:
        raise ValueError(f"weights must be a vector of eigenvalues, not of shape {weights.shape}")
    if shifts.shape not in ((), weights.shape):
        raise ValueError(f"shifts must have the shape {weights.shape}, not {shifts.shape}")
    if threshold.ndim:
        raise ValueError(f"threshold must be one number, not shape {threshold.shape}: use jax.vmap")
    return _probability(weights, shifts, threshold, method)


def _finite(name: str, value: ArrayLike) -> jax.Array:
    try:
        array = jnp.asarray(value, float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be real numbers, not {value!r}") from None
    if not options.is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, not {value}")
    return array


@compiled
def _probability(
    weights: jax.Array, shifts: jax.Array, threshold: jax.Array, method: str
) -> jax.Array:
    # The rarer side is integrated, in units of the largest weight.
    below_mean = threshold < jnp.sum(weights * (1 + shifts**2))
    size = jax.lax.stop_gradient(jnp.abs(weights).max())
    unit = jnp.where(below_mean, -1, 1) * jnp.where(size > 0, size, 1)
    weights, threshold = weights / unit, threshold / unit
    impossible = (weights.max() <= 0) & (threshold >= 0)
    weights = jnp.where(impossible, 1.0, weights)

    def exponent(s: jax.Array) -> jax.Array:
        scaled = weights * s[..., None]
        cumulant = shifts**2 * scaled / (1 - 2 * scaled) - jnp.log(1 - 2 * scaled) / 2
        return cumulant.sum(axis=-1) - s * threshold - jnp.log(s)

    def slope(s: jax.Array) -> jax.Array:
        return jax.jvp(exponent, (s,), (jnp.ones_like(s),))[1]

    saddle = _saddle_point(slope, jnp.maximum(weights.max(), 0))
    width = jax.grad(slope)(saddle) ** -0.5
    if method == "saddlepoint":
        rare = jnp.exp(exponent(saddle)) * width / math.sqrt(2 * math.pi)
    else:
        rare = _integrate(exponent, slope, *jax.lax.stop_gradient((saddle, width)))
    rare = jnp.where(impossible, 0.0, jnp.clip(rare, 0, 1))
    return jnp.where(below_mean, 1 - rare, rare)


def _saddle_point(slope: Callable[[jax.Array], jax.Array], largest: jax.Array) -> jax.Array:
    """The root of h′ between 0 and the first pole, on a scale that resolves both ends."""

    def at(x: jax.Array) -> jax.Array:
        return 1 / (2 * largest + jnp.exp(-x))

    reach = -math.log(jnp.finfo(largest.dtype).tiny) / 8
    return at(find_root(lambda x: slope(at(x)), -reach, reach))


def _integrate(
    exponent: Callable[[jax.Array], jax.Array],
    slope: Callable[[jax.Array], jax.Array],
    saddle: jax.Array,
    width: jax.Array,
) -> jax.Array:
    """Gauss-Legendre on ever longer pieces of a path that rises from the saddle point.

    Straight up, the integrand oscillates and dies only as a power. Every singularity is real, so
    the path may lean downhill, where it dies exponentially.
    """
    nodes, weights = np.polynomial.legendre.leggauss(16)

    def piece(start: jax.Array, rise: jax.Array) -> tuple[jax.Array, jax.Array]:
        uphill = jax.lax.stop_gradient(slope(start + 0.5j * rise))
        step = rise * (1j - _LEAN * jnp.cos(jnp.angle(uphill)))
        values = jnp.exp(exponent(start + step * (nodes + 1) / 2))
        return start + step, (step * (values @ weights)).imag / 2

    pieces = 200 if saddle.dtype == jnp.float64 else 100
    rises = width * jnp.asarray(0.4 * _GROWTH ** np.arange(pieces), float)
    return jax.lax.scan(piece, saddle + 0j, rises)[1].sum() / math.pi
