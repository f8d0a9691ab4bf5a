"""The search for other failure modes, which the slope of g can lead away from.

Draws from a widened φ reach a region at a rate that depends on its distance and not on the
dimension. Chains then carry those that failed to the likely part of their region. What is found
only shapes and checks a proposal, so it cannot bias an estimate.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.loops import when
from jaxrel.runtime.namespace import xp
from jaxrel.sampling.draws import normal, split
from jaxrel.sampling.moves import Below, Chains, ConditionalSampling, run_chains, seed_chains
from jaxrel.sampling.population import Population

# Narrower draws would see only what a sample of the inputs sees.
_LEAST_SCALE, _LEAST_WIDEST = 1.25, 1.5


class Widening(eqx.Module):
    """Draws of every scale, from just wider than φ to one that reaches a distance β."""

    deviations: float = 1.5
    """β lies this many deviations out in the widest draws."""
    overshoot: float = 1.5
    """No one variable goes further than this past β, as g may not bear that."""
    most_scale: float = 4.0
    """Wider draws reach inputs at which few models have a value."""
    crowding: float = 1.0
    """Below 1, more of the draws are wide."""

    def __call__(self, z: Any, beta: Any) -> tuple[Any, Any]:
        """Standard normal rows, each wider than the last; and their scales."""
        widest = xp.clip(beta / self.deviations, _LEAST_WIDEST, self.most_scale)
        scales = _LEAST_SCALE + (widest - _LEAST_SCALE) * xp.linspace(0, 1, len(z)) ** self.crowding
        reach = beta + self.overshoot
        return xp.clip(scales[:, None] * z, -reach, reach), scales


class Explored(NamedTuple):
    """Points, whether each is a plausible failure, and its chain."""

    u: jax.Array
    found: jax.Array
    chain: jax.Array


class Exploration(eqx.Module):
    """Widened draws, and short chains from those that fail. ``G`` is as for `descend`."""

    widening: Widening = eqx.field(default_factory=Widening)
    draws_a_chain: int = 16
    """With 16 steps, the chains then cost what the draws did."""
    states_kept: int = 4
    """Of the second half of each chain; more would be too alike."""

    def steps(self, dim: int) -> int:
        """A chain's length. Among many variables a wide draw lies far out, and takes longer."""
        return 16 if dim <= 12 else 48

    def calls(self, n: int, dim: int) -> int:
        """The most that a search from ``n`` draws costs."""
        return n + max(1, n // self.draws_a_chain) * self.steps(dim)

    def search(
        self, key: jax.Array, G: Any, n: int, beta: Any, enabled: Any = np.True_
    ) -> tuple[Explored, Any]:
        """Search as far as regions that matter beside one at ``beta``."""
        move, steps = ConditionalSampling(), self.steps(G.dim)
        every = steps // (2 * self.states_kept)

        def draw_and_walk(state: tuple[Explored, Any]) -> tuple[Explored, Any]:
            def walk(state: tuple[Explored, Any]) -> tuple[Explored, Any]:
                _, visited, G = run_chains(move, chains, state[1], Below(0.0), steps, every)
                return _plausible(state[0], visited.u, beta), G

            points, G = state[1].observe(u)
            chains, any_failed = _seed(key, points, self.draws_a_chain)
            return when(any_failed, walk, (state[0], G))

        key, u, nothing = _widened(self, key, n, G.dim, beta)
        return when(enabled, draw_and_walk, (nothing, G))


@compiled
def _widened(part: Exploration, key: jax.Array, n: int, dim: int, beta: Any) -> tuple:
    key, draw_key = split(key)
    u, _ = part.widening(normal(draw_key, (n, dim)), beta)
    chain = jnp.tile(jnp.arange(max(1, n // part.draws_a_chain), dtype=jnp.int32), part.states_kept)
    return key, u, Explored(jnp.zeros((len(chain), dim)), jnp.zeros(len(chain), bool), chain)


@compiled
def _seed(key: jax.Array, points: Any, draws_a_chain: int) -> tuple[Chains, jax.Array]:
    log_failed = Below(0.0)(points.value)
    chains, _ = seed_chains(key, Population.of(points), log_failed, draws_a_chain)
    return chains, jnp.any(log_failed == 0)


@compiled
def _plausible(blank: Explored, visited: jax.Array, beta: Any) -> Explored:
    """The late states that lie no further out than a region at β + 1 would put them."""
    u, dim = visited[len(visited) // 2 :].reshape(blank.u.shape), blank.u.shape[1]
    near = jnp.sum(u**2, axis=1) < dim + 3 * math.sqrt(2 * dim) + (beta + 1) ** 2
    return Explored(u, near, blank.chain)
