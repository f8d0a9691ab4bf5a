"""Markov moves, which carry a population from one level L(G(u)) φ(u) to the next."""

import abc
from typing import Any, ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxrel import options
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.loops import scan
from jaxrel.sampling.draws import normal, split, uniform
from jaxrel.sampling.mixture_fit import fit_proposal
from jaxrel.sampling.population import (
    Population,
    is_negligible,
    log_indicator,
    resample,
    select,
    take,
)

Target: TypeAlias = Any
"""A pytree that is called with values of G and gives log L, so that one step serves all levels."""


class Below(NamedTuple):
    """The level G ≤ threshold."""

    threshold: Any

    def __call__(self, value: jax.Array) -> jax.Array:
        return log_indicator(value <= self.threshold)


class Move(eqx.Module):
    """How ``sis`` and ``subset`` renew their points: the ``move=`` of both.

    Seeds are drawn by weight, so each region keeps its share, and every state of their chains is
    kept (Dau and Chopin, "Waste-free sequential Monte Carlo").
    """

    chain_length: int = eqx.field(
        default=10, kw_only=True, converter=lambda steps: options.count("chain_length", steps)
    )
    """Ten steps refill a population of which a tenth, the usual share, are seeds."""

    uses_slopes: ClassVar[bool] = False
    """Whether `advance` differentiates G."""

    @abc.abstractmethod
    def advance(
        self, key: jax.Array, G: Any, population: Population, log_weights: jax.Array, target: Target
    ) -> tuple[Population, Any]:
        """As many points of the level ``target`` as there are weighted ones, and the new G."""


class Chains(NamedTuple):
    """The present states of chains, and the sum of their steps' acceptance rates."""

    key: jax.Array
    points: Any
    spread: jax.Array
    accepted: jax.Array

    @compiled
    def after(self, proposed: Any, log_ratio: Any, target: Target, aim: float) -> "Chains":
        """The chains after a Metropolis-Hastings test, their spread nudged toward that rate."""
        key, test_key = split(self.key)
        log_odds = target(proposed.value) - target(self.points.value) + log_ratio
        moved = jnp.log(uniform(test_key, log_odds.shape)) < log_odds
        rate = moved.mean(dtype=float)
        spread = jnp.clip(self.spread * jnp.exp(rate - aim), 1e-4, 1.0)
        return Chains(key, select(moved, proposed, self.points), spread, self.accepted + rate)


class MetropolisMove(Move):
    """A move by local proposals, whose size is tuned as the chains run. Define `propose`."""

    acceptance: float = eqx.field(default=0.44, kw_only=True)
    """The rate to tune for; 44% is the optimum in one dimension, and few matter at a level."""

    @abc.abstractmethod
    def propose(self, key: jax.Array, u: jax.Array, spread: jax.Array) -> tuple[jax.Array, Any]:
        """A proposal v for each row u, of a size from 0 to 1, and log φ(v) q(u|v) / φ(u) q(v|u)."""

    def advance(
        self, key: jax.Array, G: Any, population: Population, log_weights: jax.Array, target: Target
    ) -> tuple[Population, Any]:
        """As many points of the level ``target`` as there are weighted ones, and the new G."""
        chains, seeds = seed_chains(key, population, log_weights, self.chain_length)
        chains, states, G = run_chains(self, chains, G, target, self.chain_length)
        return gather_states(population, seeds, states, chains), G


class ConditionalSampling(MetropolisMove):
    """v = ρu + √(1 − ρ²) ξ, which leaves φ invariant and so works in any dimension.

    Papaioannou, Betz, Zwirglmaier and Straub, "MCMC algorithms for Subset Simulation".
    """

    def propose(self, key: jax.Array, u: jax.Array, spread: jax.Array) -> tuple[jax.Array, Any]:
        """The proposal with √(1 − ρ²) = ``spread``; it needs no correction."""
        return jnp.sqrt(1 - spread**2) * u + spread * normal(key, u.shape), 0.0


class MixtureMove(Move):
    """Independent proposals from a Gaussian mixture fitted to the level, for a few dimensions.

    No proposal depends on a chain's state, so a whole level is one batch of calls.
    """

    def advance(
        self, key: jax.Array, G: Any, population: Population, log_weights: jax.Array, target: Target
    ) -> tuple[Population, Any]:
        """As many points of the level ``target`` as there are weighted ones, and the new G."""
        fit_key, draw_key, chain_key = split(key, 3)
        proposal = fit_proposal(fit_key, population.points.u, log_weights, population.group)
        u, log_ratios, active = draw_weighted(
            draw_key, proposal, len(log_weights), population.log_probability
        )
        offered, G = G.observe(u, active)
        arguments = (population, log_weights, target, proposal, offered, log_ratios)
        return _independent_chains(chain_key, *arguments, self.chain_length), G


def run_chains(
    move: MetropolisMove, chains: Chains, G: Any, target: Target, steps: int, every: int = 1
) -> tuple[Chains, Any, Any]:
    """The chains after that many batches of calls, their state at ``every`` step, and the new G."""

    def step(state: tuple) -> tuple[tuple, None]:
        chains, (u, log_ratio), G = state
        proposed, G = G.observe(u)
        return (*_test_and_propose(move, chains, proposed, log_ratio, target), G), None

    def kept_step(state: tuple) -> tuple[tuple, Any]:
        state, _ = step(state) if every == 1 else scan(step, state, every)
        return state, state[0].points

    (chains, _, G), states = scan(kept_step, (*_propose(move, chains), G), steps // every)
    return chains, states, G


def read_move(move: Any, **fields: Any) -> Move:
    """The part that ``move=`` names, with these fields; a part that is given is used as it is."""
    if isinstance(move, Move):
        return move
    aliases = {"conditional": ConditionalSampling, "mixture": MixtureMove}
    return aliases[options.choice("move", move, aliases)](**fields)


@compiled
def draw_weighted(key: jax.Array, proposal: Any, n: int, log_scale: Any) -> tuple[jax.Array, ...]:
    """Draws, their log φ/q, and which of them can matter to a probability of that scale."""
    u = proposal.sample(key, n)
    log_weights = -proposal.log_ratio(u)
    return u, log_weights, ~is_negligible(log_weights, log_scale)


@compiled
def seed_chains(
    key: jax.Array, population: Population, log_weights: jax.Array, length: int
) -> tuple[Chains, jax.Array]:
    """A chain for every ``length`` points, at a point drawn by weight; and the rows drawn."""
    key, seed_key = split(key)
    seeds = resample(seed_key, log_weights, max(1, len(log_weights) // length))
    return Chains(key, take(population.points, seeds), population.spread, jnp.zeros(())), seeds


@compiled
def _propose(move: MetropolisMove, chains: Chains) -> tuple[Chains, Any]:
    key, propose_key = split(chains.key)
    u, log_ratio = move.propose(propose_key, chains.points.u, chains.spread)
    return chains._replace(key=key), (u, jnp.asarray(log_ratio, float))


@compiled
def _test_and_propose(
    move: MetropolisMove, chains: Chains, proposed: Any, log_ratio: Any, target: Target
) -> tuple[Chains, Any]:
    """All that lies between two evaluations, as one step."""
    return _propose(move, chains.after(proposed, log_ratio, target, move.acceptance))


@compiled
def gather_states(
    population: Population, seeds: jax.Array, states: Any, chains: Chains
) -> Population:
    """The population of every state of the chains that began at the rows ``seeds``."""
    length = len(states.value)
    rows = jnp.tile(seeds, length)
    return population._replace(
        points=jax.tree.map(lambda leaf: leaf.reshape(len(rows), *leaf.shape[2:]), states),
        ancestor=population.ancestor[rows],
        group=population.group[rows],
        spread=chains.spread,
        acceptance=chains.accepted / length,
    )


class _Row(NamedTuple):
    number: jax.Array
    value: jax.Array


@compiled
def _independent_chains(
    key: jax.Array,
    population: Population,
    log_weights: jax.Array,
    target: Target,
    proposal: Any,
    offered: Any,
    log_ratios: jax.Array,
    length: int,
) -> Population:
    """The chains move over row numbers: the present points come first, and then those offered."""
    n = len(log_weights)
    pool = jax.tree.map(lambda *parts: jnp.concatenate(parts), population.points, offered)
    held = -proposal.log_ratio(population.points.u)
    rows = _Row(jnp.arange(2 * n), target(pool.value) + jnp.concatenate([held, log_ratios]))
    chains, seeds = seed_chains(key, population._replace(points=rows), log_weights, length)

    def step(chains: Chains, offers: jax.Array) -> tuple[Chains, _Row]:
        chains = chains.after(take(rows, offers), 0.0, lambda merit: merit, 0.0)
        return chains, chains.points

    chains, states = jax.lax.scan(step, chains, n + jnp.arange(n).reshape(length, -1))
    moved = gather_states(population, seeds, states, chains._replace(spread=population.spread))
    number = moved.points.number
    # An accepted proposal owes nothing to the point that it replaced.
    group = jnp.where(number < n, moved.group, number - n).astype(moved.group.dtype)
    return moved._replace(points=take(pool, number), group=group)
