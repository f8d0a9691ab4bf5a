"""Integrate over a surrogate, and keep samples of its margin and of its failure region.

One compiled loop serves every need. A *replicate* is one block of Monte Carlo or importance
samples, or one descent by splitting (Dubourg and Sudret, "Meta-model-based importance sampling for
reliability sensitivity analysis", appendix A). Each level of a descent stands for the points that
do not reach the next, so any integrand is estimated, with no bias once the ladder is fixed.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrel.estimators.active.classifier import (
    MOST_LEVELS,
    SURE,
    Classifier,
    Focus,
    Ladder,
    as_type,
)
from jaxrel.estimators.active.proposal import Proposal
from jaxrel.inputs import normal_tails
from jaxrel.sampling import conditional
from jaxrel.sampling.draws import split
from jaxrel.sampling.population import advance
from jaxrel.sampling.reservoir import Reservoir
from jaxrel.surrogates.base import Belief

BLOCK = 4096
_CHAIN_LENGTH = 8


class Masses(NamedTuple):
    """Means over the inputs."""

    augmented: Any
    """Of π."""
    focus: Any
    """Of m."""
    lower: Any
    mean: Any
    upper: Any
    """The probabilities that the top of the band, the mean, and the bottom of the band fail."""
    unsure: Any
    """The probability that |z| < 2."""


class Particles(NamedTuple):
    """Points with the belief there, on the device or on the host."""

    u: Any
    belief: Belief


class Plan(NamedTuple):
    """How to survey. All of it is traced."""

    focus: Focus
    proposal: Proposal
    builds_ladder: Any
    """Whether the first replicate finds the thresholds, or takes those of ``focus``."""
    splits: Any
    least: Any
    most: Any
    """The bounds on the number of replicates."""
    target_cov: Any
    of_mean: Any
    """Whether ``target_cov`` is that of ``Masses.mean``, or of ``Masses.augmented``."""
    last_block: Any
    """The points that count in replicate number ``most``."""
    depth: Any
    """If positive, a ladder is built down to this probability instead of to the failure region."""

    @classmethod
    def of(cls, dim: int, **given: Any) -> "Plan":
        """By default, one descent that builds its ladder."""
        defaults = {
            "builds_ladder": True,
            "splits": True,
            "least": 1,
            "most": 1,
            "target_cov": 0.0,
            "of_mean": False,
            "last_block": BLOCK,
            "depth": 0.0,
        }
        parts: dict[str, Any] = {"focus": Focus.of(), "proposal": Proposal.standard(dim)} | given
        typed = {name: as_type(given.get(name, v), type(v)) for name, v in defaults.items()}
        return cls(**(parts | typed))


class Survey(NamedTuple):
    """What a survey found."""

    masses: Masses
    errors: Masses
    """Standard errors, from the scatter of the replicates."""
    replicates: jax.Array
    descended: jax.Array
    """Whether the replicates had more than one level."""
    focus: Focus
    margin: Reservoir
    """Particles weighted by m φ."""
    failure: Reservoir
    """Particles and the number of their replicate, weighted by π φ."""
    deepest: Particles
    """The last block."""
    strata: Any
    """If asked for, the belief and the weight of every point of the last replicate."""


class _State(NamedTuple):
    block: jax.Array
    level: jax.Array
    log_mass: jax.Array
    particles: Particles
    passes: jax.Array
    spread: jax.Array
    ladder: Ladder
    running: jax.Array
    replicates: jax.Array
    mean: jax.Array
    squares: jax.Array
    margin: Reservoir
    failure: Reservoir
    strata: Any


@functools.partial(jax.jit, static_argnames="keep_strata")
def survey(key: jax.Array, classifier: Classifier, plan: Plan, keep_strata: bool) -> Survey:
    """Replicates until the plan's target is met."""
    dim = classifier.inputs.dim

    def step(state: _State) -> _State:
        draw_key, margin_key, failure_key = split(jax.random.fold_in(key, state.block), 3)
        particles, log_weights, spread = jax.lax.cond(
            state.level == 0, _draw, _descend, draw_key, classifier, plan, state
        )
        belief = particles.belief
        threshold = _threshold(plan, state, belief.lower)
        passes = belief.lower <= threshold
        log_mass = state.log_mass + jnp.log(passes.mean(dtype=float))
        ladder = _record(plan, state, threshold, log_mass)

        log_weights = jnp.where(passes, -jnp.inf, log_weights)
        log_pi, log_m = normal_tails.log_cdf(-belief.z), plan.focus._replace(ladder=ladder)(belief)
        fails = (value <= 0 for value in (belief.upper, belief.mean, belief.lower))
        integrands = jnp.stack([jnp.exp(log_pi), jnp.exp(log_m), *fails, abs(belief.z) < SURE])
        running = state.running + integrands @ jnp.exp(log_weights)
        labelled = (particles, jnp.full(BLOCK, state.replicates))
        strata = state.strata
        if keep_strata:
            strata = strata.at[state.level].set(jnp.stack([*belief, jnp.exp(log_weights)]))

        ends = ~passes.any()
        replicates = state.replicates + ends
        change = ends * (running - state.mean)
        mean = state.mean + change / jnp.maximum(replicates, 1)
        return _State(
            block=state.block + 1,
            level=jnp.where(ends, 0, state.level + 1),
            log_mass=jnp.where(ends, 0.0, log_mass),
            particles=particles,
            passes=passes,
            spread=spread,
            ladder=ladder,
            running=running * ~ends,
            replicates=replicates,
            mean=mean,
            squares=state.squares + change * (running - mean),
            margin=state.margin.offer(margin_key, state.block, particles, log_weights + log_m),
            failure=state.failure.offer(failure_key, state.block, labelled, log_weights + log_pi),
            strata=strata,
        )

    def unfinished(state: _State) -> jax.Array:
        which = jnp.where(plan.of_mean, Masses._fields.index("mean"), 0)
        rough = _errors(state)[which] > plan.target_cov * state.mean[which]
        wanted = (state.replicates < plan.least) | (rough & (state.replicates < plan.most))
        return wanted | (state.level > 0)

    zero, real, sums = jnp.zeros((), int), jnp.zeros(()), jnp.zeros(len(Masses._fields))
    blank = Particles(jnp.zeros((BLOCK, dim)), Belief(*jnp.zeros((4, BLOCK))))
    reservoirs = Reservoir.empty(blank), Reservoir.empty((blank, jnp.zeros(BLOCK, int)), batches=2)
    strata = jnp.zeros((MOST_LEVELS, 5, BLOCK)) if keep_strata else None
    start = (zero, zero, real, blank, jnp.zeros(BLOCK, bool), real, plan.focus.ladder)
    end = jax.lax.while_loop(
        unfinished,
        step,
        _State(*start, sums, zero, sums, sums, *reservoirs, strata),  # type: ignore[call-arg]
    )
    scale = end.replicates / (end.replicates - 1 + plan.last_block / BLOCK)
    return Survey(
        masses=Masses(*(scale * end.mean)),
        errors=Masses(*_errors(end)),
        replicates=end.replicates,
        descended=end.block > end.replicates,
        focus=plan.focus._replace(ladder=end.ladder),
        margin=end.margin,
        failure=end.failure,
        deepest=end.particles,
        strata=end.strata,
    )


def _errors(state: _State) -> jax.Array:
    return jnp.sqrt(state.squares / jnp.maximum(state.replicates * (state.replicates - 1.0), 1))


def _draw(
    key: jax.Array, classifier: Classifier, plan: Plan, state: _State
) -> tuple[Particles, jax.Array, jax.Array]:
    u = plan.proposal.sample(key, BLOCK)
    is_standard = plan.proposal.shares[0] == 1
    log_weights = jax.lax.cond(is_standard, lambda u: jnp.zeros(BLOCK), plan.proposal.log_weight, u)
    counts = (state.replicates + 1 < plan.most) | (jnp.arange(BLOCK) < plan.last_block)
    log_weights = jnp.where(counts, log_weights - jnp.log(BLOCK), -jnp.inf)
    return Particles(u, classifier(u)), log_weights, jnp.asarray(conditional.INITIAL_SPREAD, float)


def _descend(
    key: jax.Array, classifier: Classifier, plan: Plan, state: _State
) -> tuple[Particles, jax.Array, jax.Array]:
    threshold = state.ladder.thresholds[state.level - 1]

    def log_inside(particles: Particles) -> jax.Array:
        return jnp.where(particles.belief.lower <= threshold, 0.0, -jnp.inf)

    def move(key: jax.Array, current: Particles, spread: jax.Array) -> tuple[Particles, jax.Array]:
        propose_key, accept_key = split(key)
        u = conditional.propose(propose_key, current.u, spread)
        proposed = Particles(u, classifier(u))
        moved, acceptance = conditional.accept(accept_key, current, proposed, log_inside)
        return moved, conditional.adapt(spread, acceptance)

    seeds, chains = log_inside(state.particles), BLOCK // _CHAIN_LENGTH
    particles, spread = advance(key, state.particles, seeds, move, state.spread, chains)
    return particles, jnp.full(BLOCK, state.log_mass - jnp.log(BLOCK)), spread


def _threshold(plan: Plan, state: _State, lower: jax.Array) -> jax.Array:
    """The bound of the next level; −inf if this one is the last."""

    def find() -> jax.Array:
        # Sorting is slow, and a quarter of the block places the threshold well enough.
        candidate = jnp.sort(lower[::4])[BLOCK // 4 // _CHAIN_LENGTH]
        deep = state.log_mass - jnp.log(_CHAIN_LENGTH) < jnp.log(plan.depth)
        return jnp.where(jnp.where(plan.depth > 0, deep, candidate <= 0), -jnp.inf, candidate)

    building = plan.builds_ladder & (state.replicates == 0)
    threshold = jax.lax.cond(building, find, lambda: state.ladder.thresholds[state.level])
    return jnp.where(plan.splits & (state.level < MOST_LEVELS - 1), threshold, -jnp.inf)


def _record(plan: Plan, state: _State, threshold: jax.Array, log_mass: jax.Array) -> Ladder:
    new = plan.builds_ladder & (state.replicates == 0) & (threshold > -jnp.inf)
    here = new & (jnp.arange(MOST_LEVELS - 1) == state.level)
    return Ladder(
        jnp.where(here, threshold, state.ladder.thresholds),
        jnp.where(jnp.append(False, here), log_mass, state.ladder.log_masses),
    )
