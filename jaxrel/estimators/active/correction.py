"""Remove a surrogate's error with runs of the real model.

    pf = E[π] + E[m] · E_q[(1[g ≤ 0] − π) / m],    q = m φ / E[m]

holds for any π, and any m that is positive where π is wrong. With m = π it is the estimator of
Dubourg, Deheeger and Sudret. A bell on the margin spends the runs where the sign is in doubt.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrel.estimators.active.classifier import Classifier, Focus, log_bell
from jaxrel.estimators.active.integration import defended, surrogate_failures
from jaxrel.estimators.active.survey import Particles, Survey
from jaxrel.estimators.driver import failure_sample
from jaxrel.inputs import normal_tails
from jaxrel.model.limit_state import Points
from jaxrel.result import FailureSample
from jaxrel.sampling.draws import split, uniform
from jaxrel.sampling.kernels import SAMPLERS
from jaxrel.sampling.population import select, take
from jaxrel.sampling.reservoir import Reservoir
from jaxrel.surrogates.base import Belief, Doubt

_STEPS = 12
_MOST_SURPRISE = 5.0
_MOST_FACTOR = 3.0
_PUBLISHED_WEIGHT_CAP = 1e3
_INTEGRATION_SHARE, _UNTARGETED, _COARSEST = 0.4, 0.02, 0.2


class Estimate(NamedTuple):
    """The corrected probability."""

    pf: jax.Array
    integration_variance: jax.Array
    run_variance: jax.Array
    """The variance that one correction run would leave."""
    runs: jax.Array
    dof: jax.Array
    resolution: jax.Array
    any_failed: jax.Array

    @property
    def error(self) -> Any:
        return (self.integration_variance + self.run_variance / self.runs) ** 0.5


def draw_seeds(key: jax.Array, reservoir: Reservoir, n: int) -> Any:
    """``n`` independent draws by weight, so that each region has its share of any first few."""
    cumulative = jnp.cumsum(reservoir.weights)
    return take(
        reservoir.particles, jnp.searchsorted(cumulative, uniform(key, (n,)) * cumulative[-1])
    )


@functools.partial(jax.jit, static_argnames=("n", "sampler"))
def draw(
    key: jax.Array, classifier: Classifier, focus: Focus, margin: Reservoir, n: int, sampler: str
) -> Particles:
    """``n`` points of q, each the end of its own chain."""
    seed_key, move_key = split(key)
    seeds = draw_seeds(seed_key, margin, n).u
    u = SAMPLERS[sampler](move_key, seeds, lambda u: focus(classifier(u)), _STEPS)
    return Particles(u, classifier(u))


def _expected_variance(found: Survey, focus: Focus) -> jax.Array:
    """What the surrogate expects of one run from ``focus``, which need not be the survey's."""
    belief = found.margin.particles.belief
    log_sampled, log_m = found.focus(belief), focus(belief)
    log_square = jnp.log(math.prod(normal_tails.both_tails(belief.z)))
    terms = jnp.exp(log_square - log_m - log_sampled)
    # The published weights have no finite variance; rarer ones than this are left out.
    terms = jnp.where(focus.published, jnp.minimum(terms, _PUBLISHED_WEIGHT_CAP), terms)
    weights = found.margin.weights
    mean = jnp.sum(weights * terms, where=weights > 0) / jnp.maximum(weights.sum(), 1.0)
    added = jnp.where(focus.published, 0.0, focus.spare - found.focus.spare)
    return (found.masses.focus + added) * found.masses.focus * mean


@jax.jit
def predicted_cov(found: Survey) -> jax.Array:
    """The coefficient of variation that one correction run is expected to leave."""
    return jnp.sqrt(_expected_variance(found, defended(found))) / found.masses.augmented


@jax.jit
def integration_target(first: Survey, runs: int, target_cov: float) -> jax.Array:
    """A precision for E[π] that is fine beside the target, or beside what ``runs`` can reach."""
    reachable = jnp.nan_to_num(predicted_cov(first), nan=jnp.inf) / jnp.sqrt(runs)
    wanted = jnp.where(jnp.isinf(target_cov), _UNTARGETED, jnp.minimum(target_cov, _COARSEST))
    return _INTEGRATION_SHARE * jnp.maximum(wanted, reachable)


@jax.jit
def estimate(found: Survey, belief: Belief, values: jax.Array, used: jax.Array) -> Estimate:
    """The estimate from the runs that are ``used``.

    Wrong signs are rare, so their sample variance is often too small. It is raised to the variance
    that the surrogate expects, itself raised if the runs' values show it to be overconfident.
    """
    n, masses, errors, focus = used.sum(), found.masses, found.errors, found.focus
    log_m, failed = focus(belief), values <= 0
    safe, pi = normal_tails.both_tails(belief.z)
    terms = jnp.where(used, jnp.where(failed, safe, -pi) * jnp.exp(-log_m), 0.0)
    mean = terms.sum() / n
    scatter = jnp.sum((masses.focus * (terms - mean)) ** 2, where=used) / jnp.maximum(n - 1, 1)

    scores = jnp.minimum(((values - belief.mean) / belief.deviation) ** 2, _MOST_SURPRISE**2)
    on_margin = jnp.exp(jnp.minimum(log_bell(belief.z) - log_m, 0.0)) * (
        used & jnp.isfinite(values)
    )
    surprise = jnp.sqrt(
        (jnp.sum(on_margin * scores, where=on_margin > 0) + 1) / (on_margin.sum() + 1)
    )
    # Wrong signs grow with the true deviation, and lie further out, where each weighs more.
    expected = _expected_variance(found, focus) * jnp.maximum(surprise, 1.0) ** 1.5

    run_variance = jnp.maximum(scatter, expected)
    shared = jnp.where(focus.published, abs(1 + mean), 1.0) * errors.augmented
    integration_variance = (shared + ~focus.published * abs(mean) * errors.focus) ** 2
    parts = jnp.array([integration_variance, run_variance / n])
    parts = parts / parts.sum()
    dof = 1 / jnp.sum(parts**2 / jnp.maximum(jnp.array([found.replicates, n]) - 1, 1))
    pf = masses.augmented + masses.focus * mean
    # With no failure, or nothing else, one run stands for the weight that it has in the bulk.
    unseen = jnp.where(focus.published, 1.0, masses.focus * focus.ladder.n_levels / focus.spare) / n
    dof = jnp.where(jnp.isnan(dof), jnp.inf, dof)
    return Estimate(pf, integration_variance, run_variance, n, dof, unseen, jnp.any(failed & used))


@jax.jit
def corrected_failures(
    found: Survey, classifier: Classifier, belief: Belief, runs: Points, used: jax.Array
) -> FailureSample:
    """The estimator's terms as a signed sample: each run adds its outcome and takes away π."""
    inputs, width = classifier.inputs, runs.components.shape[1]
    believed, weights, group = surrogate_failures(found, classifier, inputs, width)
    share = jnp.where(used, jnp.exp(-found.focus(belief)), 0.0) * found.masses.focus / used.sum()
    predicted = runs._replace(value=belief.mean)
    if width:
        predicted = predicted._replace(
            components=classifier.surrogate._components(inputs, runs.u, width)
        )
    # The published terms cancel exactly, which leaves the runs alone, as in the paper.
    kept = ~found.focus.published
    run_group = len(group) + jnp.arange(len(used))
    return failure_sample(
        inputs,
        jax.tree.map(lambda *parts: jnp.concatenate(parts), believed, predicted, runs),
        jnp.concatenate(
            [
                kept * weights * found.masses.augmented,
                kept * -share * normal_tails.tail(belief.z),
                share * (runs.value <= 0),
            ]
        ),
        jnp.concatenate([group, run_group, run_group]),
    )


@functools.partial(jax.jit, static_argnames="n")
def trial_points(key: jax.Array, first: Survey, n: int) -> Particles:
    """Points on which to try a surrogate of unknown worth: on its margin, and all around it."""
    margin_key, around_key = split(key)
    around = Reservoir(first.deepest, jnp.zeros(len(first.deepest.u)))
    on_margin = (jnp.arange(n) % 2 == 0) & (first.masses.unsure > 0)
    return select(
        on_margin, draw_seeds(margin_key, first.margin, n), draw_seeds(around_key, around, n)
    )


@jax.jit
def doubt_after(belief: Belief, values: jax.Array) -> Doubt:
    """Scale the deviations to the trial's errors; add a slack for errors of another order."""
    finite = jnp.isfinite(values)
    errors = jnp.where(finite, values - belief.mean, 0.0)
    count = jnp.maximum(finite.sum(), 1)
    surprise = jnp.sqrt(jnp.sum((errors / belief.deviation) ** 2) / count)
    slack = jnp.where(surprise > _MOST_FACTOR, jnp.sqrt(jnp.sum(errors**2) / count), 0.0)
    return Doubt(jnp.clip(surprise, 1.0, _MOST_FACTOR), slack)
