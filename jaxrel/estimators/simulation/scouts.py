"""Look for failure regions without following the slope of g, which can lead away from them.

Draws from a widened φ reach a region at a rate that depends on its distance and not on the
dimension. Chains then carry those that failed to the likely part of their region. Scouts only
shape and check a proposal, so they cannot bias an estimate.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrel.estimators.simulation.chains import (
    Particles,
    Walk,
    conditional_step,
    log_indicator,
    repeat,
)
from jaxrel.model.limit_state import LimitState
from jaxrel.result import Tally
from jaxrel.sampling.draws import normal, split
from jaxrel.sampling.population import resample, take

_DRAWS_A_CHAIN = 16
_STATES_KEPT = 4
_LEAST_SCALE, _MOST_SCALE = 1.25, 4.0


class Scouts(NamedTuple):
    """Points, whether each is a plausible failure, and its chain."""

    u: jax.Array
    found: jax.Array
    chain: jax.Array


def scout(
    key: jax.Array,
    limit_state: LimitState,
    tally: Tally,
    n: int,
    beta: jax.Array,
    spare_calls: jax.Array,
) -> tuple[Scouts, Tally]:
    """Search as far as regions that matter beside one at ``beta``, if the calls can be spared."""
    dim, n_chains = limit_state.dim, max(1, n // _DRAWS_A_CHAIN)
    steps = 16 if dim <= 12 else 48
    draw_key, seed_key, walk_key = split(key, 3)
    if limit_state.on_nan == "error":
        # Scouts go where the inputs almost never do, so a NaN there is no reason to stop.
        limit_state = dataclasses.replace(limit_state, on_nan="safe")

    def search(state: tuple) -> tuple:
        widest = jnp.clip(beta / 1.5, 1.5, _MOST_SCALE)
        scales = _LEAST_SCALE + (widest - _LEAST_SCALE) * jnp.linspace(0, 1, n)[:, None]
        u = jnp.clip(scales * normal(draw_key, (n, dim)), -beta - 1.5, beta + 1.5)
        points, tally = limit_state.evaluate(u, state[2])
        seeds = take(points, resample(seed_key, log_indicator(points.value <= 0), n_chains))
        any_failed = jnp.any(points.value <= 0)
        keys = split(walk_key, steps)

        def step(state: tuple) -> tuple:
            i, particles, walk, kept = state
            particles, walk = conditional_step(
                keys[i], limit_state, particles, walk, lambda value: log_indicator(value <= 0)
            )
            slot = jnp.maximum((2 * i - steps) * _STATES_KEPT // steps, 0)
            return i + 1, particles, walk, kept.at[slot].set(particles.points.u)

        start = (zero, Particles(seeds, chain[:n_chains]), Walk.start(tally), state[1])
        _, _, walk, kept = repeat(
            limit_state, lambda s: any_failed & (s[0] < steps) & ~s[2].tally.halted, step, start
        )
        return ~state[0], kept, walk.tally, any_failed

    zero, chain = jnp.zeros((), int), jnp.tile(jnp.arange(n_chains, dtype=jnp.int32), _STATES_KEPT)
    affordable = (n + n_chains * steps <= spare_calls) & ~tally.halted
    start = (affordable, jnp.zeros((_STATES_KEPT, n_chains, dim)), tally, jnp.zeros((), bool))
    _, kept, tally, any_failed = repeat(limit_state, lambda state: state[0], search, start)
    u = kept.reshape(-1, dim)
    plausible = jnp.sum(u**2, axis=1) < dim + 3 * math.sqrt(2 * dim) + (beta + 1) ** 2
    return Scouts(u, any_failed & plausible, chain), tally
