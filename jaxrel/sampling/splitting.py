"""The one splitting loop: a population descends through nested levels G ≤ b₁, G ≤ b₂, ...

``G`` is a `CountedLimitState`, or anything else with its ``dim``, ``observe``, ``calls``,
``can_afford`` and ``progress``, such as a surrogate. Its points are any pytree
with the fields ``u`` and ``value``.
"""

from typing import Any, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp

from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.loops import while_loop
from jaxrel.runtime.roots import find_root
from jaxrel.sampling.draws import split
from jaxrel.sampling.moves import Below, Move
from jaxrel.sampling.population import Population


class Record(Protocol):
    """What a caller keeps of a descent, as a pytree. It also chooses the levels."""

    def visit(self, population: Population, calls: Any) -> tuple[Self, jax.Array]:
        """The record with this level in it, and the next threshold, or −inf to stop."""


R = TypeVar("R", bound=Record)


def descend(
    key: jax.Array, G: Any, population: Population, move: Move, record: R
) -> tuple[Population, R, Any]:
    """Split until the record stops it or the budget does; the last level is returned."""
    n = len(population.ancestor)

    def unfinished(state: tuple) -> Any:
        return (state[3] > -jnp.inf) & state[-1].can_afford(n)

    def next_level(state: tuple) -> tuple:
        key, population, record, threshold, G = state
        key, move_key, population, log_weights = _narrowed(key, population, threshold)
        population, G = move.advance(move_key, G, population, log_weights, Below(threshold))
        if G.progress:
            G.report(threshold=threshold)
        return key, population, *record.visit(population, G.calls), G

    start = (key, population, *record.visit(population, G.calls), G)
    _, population, record, _, G = while_loop(unfinished, next_level, start)
    return population, record, G


@compiled
def _narrowed(key: jax.Array, population: Population, threshold: jax.Array) -> tuple:
    log_weights = Below(threshold)(population.points.value)
    share = jnp.mean(log_weights == 0, dtype=float)
    log_probability = population.log_probability + jnp.log(share)
    return *split(key), population._replace(log_probability=log_probability), log_weights


def order_statistic(values: jax.Array, k: Any) -> jax.Array:
    """``sorted(values)[k]``, found by bisection on the bits: a sort costs far more."""
    return find_root(
        lambda bound: jnp.sum(values <= bound, dtype=jnp.int32) - (k + 0.5), implicit=False
    )
