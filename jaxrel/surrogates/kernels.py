"""Stationary correlation functions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp


def _squared_exponential(squared: jax.Array) -> jax.Array:
    return jnp.exp(-squared / 2)


def _matern32(squared: jax.Array) -> jax.Array:
    r = jnp.sqrt(3 * squared)
    return (1 + r) * jnp.exp(-r)


def _matern52(squared: jax.Array) -> jax.Array:
    r = jnp.sqrt(5 * squared)
    return (1 + r + squared * (5 / 3)) * jnp.exp(-r)


KERNELS: dict[str, Callable[[jax.Array], jax.Array]] = {
    "matern52": _matern52,
    "matern32": _matern32,
    "squared_exponential": _squared_exponential,
}


def correlation(kernel: str, a: jax.Array, b: jax.Array) -> jax.Array:
    """The correlation of each row of ``a`` with each of ``b``, both in units of length scale."""
    if a.shape[1] <= 4:
        # A few differences fuse with the kernel into one loop; many are faster as a product.
        squared = sum((a[:, i, None] - b[:, i]) ** 2 for i in range(a.shape[1]))
    else:
        products = jnp.matmul(a, b.T, precision="highest")
        squared = (a * a).sum(1)[:, None] + (b * b).sum(1) - 2 * products
    # The floor keeps the derivative of the square root finite where two points coincide.
    return KERNELS[kernel](jnp.maximum(squared, 1e-30))
