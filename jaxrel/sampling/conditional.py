"""Conditional sampling: a Metropolis kernel for L(u) φ(u) that works in any dimension.

Papaioannou, Betz, Zwirglmaier and Straub, "MCMC algorithms for Subset Simulation".
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxrel.sampling.draws import normal, uniform
from jaxrel.sampling.population import select

Particles = TypeVar("Particles")

INITIAL_SPREAD = 0.6
_TARGET_ACCEPTANCE = 0.44


def propose(key: jax.Array, u: jax.Array, spread: jax.Array) -> jax.Array:
    """ρu + √(1 − ρ²) ξ with ``spread`` = √(1 − ρ²); it leaves φ invariant."""
    return jnp.sqrt(1 - spread**2) * u + spread * normal(key, u.shape)


def accept(
    key: jax.Array,
    current: Particles,
    proposed: Particles,
    log_factor: Callable[[Particles], jax.Array],
) -> tuple[Particles, jax.Array]:
    """Accept on the ratio of L, and give the share of chains that moved."""
    log_ratio = log_factor(proposed) - log_factor(current)
    moved = jnp.log(uniform(key, log_ratio.shape)) < log_ratio
    return select(moved, proposed, current), moved.mean(dtype=log_ratio.dtype)


def adapt(spread: jax.Array, acceptance: jax.Array) -> jax.Array:
    """The spread of the next step, nudged toward 44% acceptance."""
    return jnp.clip(spread * jnp.exp(acceptance - _TARGET_ACCEPTANCE), 1e-4, 1.0)
