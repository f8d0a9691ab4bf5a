"""A Markov move that follows the gradient of G."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

from jaxrel.gradients.autodiff import differentiator, gradients_at, length, unit
from jaxrel.model.limit_state import Points
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.loops import scan
from jaxrel.sampling.draws import normal, split, uniform
from jaxrel.sampling.moves import (
    Chains,
    ConditionalSampling,
    Move,
    Target,
    gather_states,
    seed_chains,
)
from jaxrel.sampling.population import Population

# The level is tabulated along a normal out to ±sinh(2.5) = 6 deviations, 0.08 apart at the point.
_EDGES = np.sinh(np.linspace(-2.5, 2.5, 65))
# A guided step's size is drawn, since tuning it on a curved level would shrink it to nothing.
_SHORTEST = 0.4


class _Sloped(NamedTuple):
    """Points, with the level's distribution along their normals if G were a plane."""

    points: Points
    normal: jax.Array
    cdf: jax.Array

    @property
    def value(self) -> jax.Array:
        return self.points.value

    def along(self, u: jax.Array) -> jax.Array:
        return jnp.sum(u * self.normal, axis=1)

    def across(self, u: jax.Array) -> jax.Array:
        return u - self.along(u)[:, None] * self.normal

    def scores(self, v: jax.Array) -> jax.Array:
        """``v`` in coordinates in which that level is standard normal."""
        rank = jax.vmap(jnp.interp, (0, None, 0))(self.along(v - self.points.u), _EDGES, self.cdf)
        return self.across(v) + ndtri(jnp.clip(rank, 1e-7, 1 - 1e-7))[:, None] * self.normal

    def point(self, scores: jax.Array) -> jax.Array:
        shift = jax.vmap(jnp.interp, (0, 0, None))(ndtr(self.along(scores)), self.cdf, _EDGES)
        return self.across(scores) + (self.along(self.points.u) + shift)[:, None] * self.normal

    def log_proposal(self, v: jax.Array, spread: jax.Array) -> jax.Array:
        scores, shift = self.scores(v), self.along(v - self.points.u)
        noise = (scores - jnp.sqrt(1 - spread**2) * self.scores(self.points.u)) / spread
        cell = jnp.searchsorted(_EDGES[1:-1], shift, method="compare_all")
        density = (jnp.diff(self.cdf) / np.diff(_EDGES))[jnp.arange(len(v)), cell]
        stretch = jnp.log(density * (abs(shift) < _EDGES[-1])) + self.along(scores) ** 2 / 2
        return stretch - jnp.sum(noise**2, axis=1) / 2


class LangevinMove(Move):
    """Langevin's diffusion on the level that G's tangent plane would give, with a Metropolis test.

    It takes a Crank-Nicolson step in the coordinates in which that level is standard normal: long
    along the limit state, and short across it. So it suits the hard edge of ``subset`` too. Each
    step costs a gradient. Where G is sharply curved or its gradient is wrong, such steps are
    refused, so every other one is a step of conditional sampling.
    """

    uses_slopes: ClassVar[bool] = True

    def advance(
        self, key: jax.Array, G: Any, population: Population, log_weights: jax.Array, target: Target
    ) -> tuple[Population, Any]:
        """As many points of the level ``target`` as there are weighted ones, and the new G."""
        if differentiator(G.limit_state) is None:
            raise ValueError("LangevinMove needs a g that JAX can differentiate")

        def sloped(points: Points, G: Any) -> tuple[_Sloped, Any]:
            found = _along_normals(points, gradients_at(G.limit_state, points.u), target)
            return found, G.with_tally(G.tally.add(gradients=len(points.u)))

        def step(state: tuple) -> tuple[tuple, Points]:
            chains, G, guided = state
            chains, u, spread = _propose(chains, guided)
            proposed, G = sloped(*G.observe(u))
            chains = _tested(chains, proposed, target, guided, spread)
            return (chains, G, ~guided), chains.points.points

        chains, seeds = seed_chains(key, population, log_weights, self.chain_length)
        first, G = sloped(chains.points, G)
        start = chains._replace(points=first), G, np.True_
        (chains, G, _), states = scan(step, start, self.chain_length)
        return gather_states(population, seeds, states, chains), G


@compiled
def _along_normals(points: Points, gradients: jax.Array, target: Target) -> _Sloped:
    # Where there is no slope, any direction will do.
    usable = jnp.isfinite(gradients).all(axis=1) & gradients.any(axis=1)
    normal = unit(jnp.where(usable[:, None], gradients, 1.0))
    values = points.value[:, None] + jnp.where(usable, length(gradients), 0.0)[:, None] * _EDGES
    t = jnp.sum(points.u * normal, axis=1, keepdims=True) + _EDGES
    logs = jnp.maximum(target(values), -1e9) - t**2 / 2
    # Both edges count, so that the cell in which the level ends can be drawn.
    cells = jnp.logaddexp(logs[:, 1:], logs[:, :-1]) + np.log(np.diff(_EDGES))
    return _Sloped(points, normal, jnp.pad(jnp.cumsum(jax.nn.softmax(cells), 1), ((0, 0), (1, 0))))


@compiled
def _propose(chains: Chains, guided: Any) -> tuple[Chains, jax.Array, jax.Array]:
    (key, own), here = split(chains.key), chains.points
    spread = jnp.where(guided, _SHORTEST + (1 - _SHORTEST) * uniform(own, (), 1), chains.spread)
    start = jnp.where(guided, here.scores(here.points.u), here.points.u)
    end = jnp.sqrt(1 - spread**2) * start + spread * normal(own, start.shape)
    return chains._replace(key=key), jnp.where(guided, here.point(end), end), spread


@compiled
def _tested(chains: Chains, there: _Sloped, target: Target, guided: Any, spread: Any) -> Chains:
    here = chains.points
    u, v = here.points.u, there.points.u
    back_and_forth = there.log_proposal(u, spread) - here.log_proposal(v, spread)
    log_ratio = jnp.where(guided, back_and_forth + jnp.sum(u**2 - v**2, axis=1) / 2, 0.0)
    after = chains.after(there, log_ratio, target, ConditionalSampling().acceptance)
    return after._replace(spread=jnp.where(guided, chains.spread, after.spread))
