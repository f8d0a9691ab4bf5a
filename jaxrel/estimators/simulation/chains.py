"""The population of Markov chains that subset simulation and SIS move from level to level."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxrel.model.limit_state import LimitState, Points
from jaxrel.result import Tally
from jaxrel.sampling import conditional
from jaxrel.sampling.draws import normal, split
from jaxrel.sampling.population import advance, relative

# A search that has come this far without a failure gives up.
LOG_SMALLEST_PROBABILITY = -69.0

State = TypeVar("State")
LogFactor = Callable[[jax.Array], jax.Array]


class Particles(NamedTuple):
    """Points, each with the independent draw that it descends from."""

    points: Points
    ancestor: jax.Array


class Walk(NamedTuple):
    """What chains carry from step to step."""

    tally: Tally
    spread: jax.Array
    acceptance: jax.Array

    @classmethod
    def start(cls, tally: Tally) -> "Walk":
        """The state before the first step."""
        return cls(tally, jnp.full((), conditional.INITIAL_SPREAD, float), jnp.zeros(()))


def repeat(
    limit_state: LimitState,
    unfinished: Callable[[State], jax.Array],
    step: Callable[[State], State],
    state: State,
) -> State:
    """A ``while_loop`` in which, under ``vmap``, members that have finished run no black box."""

    def step_or_idle(state: State) -> State:
        idle = ~unfinished(state)

        def pause(part: object) -> object:
            return part._replace(halted=part.halted | idle) if isinstance(part, Tally) else part

        return step(jax.tree.map(pause, state, is_leaf=lambda part: isinstance(part, Tally)))

    body = step if limit_state.model.differentiable else step_or_idle
    return jax.lax.while_loop(unfinished, body, state)


def first_population(
    key: jax.Array, limit_state: LimitState, tally: Tally, n: int
) -> tuple[Particles, Tally]:
    """``n`` independent points of the inputs."""
    points, tally = limit_state.evaluate(normal(key, (n, limit_state.dim)), tally)
    return Particles(points, jnp.arange(n, dtype=jnp.int32)), tally


def conditional_step(
    key: jax.Array, limit_state: LimitState, particles: Particles, walk: Walk, log_factor: LogFactor
) -> tuple[Particles, Walk]:
    """One step of chains on L(G(u)) φ(u). Its acceptance is added to the walk's."""
    move_key, accept_key = split(key)
    u = conditional.propose(move_key, particles.points.u, walk.spread)
    proposed, tally = limit_state.evaluate(u, walk.tally)
    points, rate = conditional.accept(
        accept_key, particles.points, proposed, lambda points: log_factor(points.value)
    )
    walk = Walk(tally, conditional.adapt(walk.spread, rate), walk.acceptance + rate)
    return particles._replace(points=points), walk


def conditional_level(
    key: jax.Array,
    limit_state: LimitState,
    particles: Particles,
    log_weights: jax.Array,
    walk: Walk,
    log_factor: LogFactor,
    length: int,
) -> tuple[Particles, Walk]:
    """The next level's population, from chains of that length seeded by weight."""
    particles, walk = advance(
        key,
        particles,
        log_weights,
        lambda key, particles, walk: conditional_step(
            key, limit_state, particles, walk, log_factor
        ),
        walk._replace(acceptance=jnp.zeros(())),
        len(log_weights) // length,
    )
    return particles, walk._replace(acceptance=walk.acceptance / length)


def log_indicator(inside: jax.Array) -> jax.Array:
    """0 where ``inside`` holds and −inf elsewhere."""
    return jnp.where(inside, 0.0, -jnp.inf).astype(float)


def ancestors_terms(ancestor: jax.Array, log_weights: jax.Array) -> jax.Array:
    """The logarithm of each ancestor's total weight.

    These totals are nearly independent, however the chains are correlated within and between
    levels (Chan and Lai, "A general theory of particle filters in hidden Markov models").
    """
    totals = jax.ops.segment_sum(relative(log_weights), ancestor, len(ancestor))
    return jnp.log(totals) + log_weights.max()


def unseen_resolution(log_probability: jax.Array, ancestor: jax.Array) -> jax.Array:
    """The probability that one sample stood for, in a level of that probability with no failure."""
    n = len(ancestor)
    families = jnp.sum(jax.ops.segment_sum(jnp.ones(n), ancestor, n) ** 2) / n**2
    log_level = jnp.maximum(log_probability, LOG_SMALLEST_PROBABILITY)
    # The level's probability is taken at the top of its own interval.
    return jnp.minimum(jnp.exp(log_level + 3 * jnp.sqrt(families - 1 / n + 1e-9)) * families, 1 / n)
