"""One step of a population of Markov chains: resample by weight, then move.

Subset simulation, SIS and the splitting of a surrogate differ only in the weights and the move.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxrel.sampling.draws import split, uniform

Particles = TypeVar("Particles")
State = TypeVar("State")


def take(particles: Particles, index: Any) -> Particles:
    """The rows ``index`` of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], particles)


def select(mask: jax.Array, chosen: Particles, other: Particles) -> Particles:
    """The rows of ``chosen`` where ``mask`` holds, and of ``other`` elsewhere."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.expand_dims(mask, range(1, a.ndim)), a, b), chosen, other
    )


def relative(log_weights: jax.Array) -> jax.Array:
    """The weights, of which the largest is 1 unless all are 0."""
    return jnp.exp(
        log_weights - jnp.maximum(log_weights.max(), jnp.finfo(jnp.result_type(float)).min)
    )


def resample(key: jax.Array, log_weights: jax.Array, n: int) -> jax.Array:
    """``n`` sorted indices by systematic resampling: each within 1 of its expected count."""
    cumulative = jnp.cumsum(relative(log_weights))
    # Every position is above 0, so a leading row of weight 0 is never taken.
    positions = (jnp.arange(n) + uniform(key)) / n * cumulative[-1]
    return jnp.minimum(jnp.searchsorted(cumulative, positions), len(log_weights) - 1)


def advance(
    key: jax.Array,
    particles: Particles,
    log_weights: jax.Array,
    move: Callable[[jax.Array, Particles, State], tuple[Particles, State]],
    state: State,
    n_chains: int,
) -> tuple[Particles, State]:
    """A new population of the same size, which ``n_chains`` must divide.

    Seeds are drawn by weight, so each region keeps its share, and every state of their chains is
    kept (Dau and Chopin, "Waste-free sequential Monte Carlo"). ``move`` advances all chains by one
    step; leaves that it passes through, such as an ancestor's label, are inherited.
    """
    seed_key, move_key = split(key)
    seeds = take(particles, resample(seed_key, log_weights, n_chains))

    def step(carry: tuple[Particles, State], step_key: jax.Array) -> tuple[Any, Particles]:
        moved = move(step_key, *carry)
        return moved, moved[0]

    keys = split(move_key, len(log_weights) // n_chains)
    (_, state), chains = jax.lax.scan(step, (seeds, state), keys)
    return jax.tree.map(lambda leaf: leaf.reshape(len(log_weights), *leaf.shape[2:]), chains), state
