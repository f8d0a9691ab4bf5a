"""Standard normal draws."""

import jax


def normal(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Standard normal draws in JAX's default precision."""
    return jax.random.normal(key, shape)
