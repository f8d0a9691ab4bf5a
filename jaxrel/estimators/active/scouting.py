"""A second look at a surrogate, for failure regions that its slope leads a descent away from.

A widened φ finds a region whatever the slope, but only among a few variables: among more, its
weights are too uneven to say anything.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxrel.estimators.active.classifier import Classifier, Focus
from jaxrel.estimators.active.proposal import Proposal
from jaxrel.estimators.active.survey import Plan, Survey, survey
from jaxrel.sampling.draws import split

MOST_VARIABLES = 8


def descend(key: jax.Array, classifier: Classifier, plan: Plan, keep_strata: bool) -> Survey:
    """The plan's descents, unless a wide sample shows that they lost a region; then that sample."""
    found = survey(key, classifier, plan, keep_strata)
    if classifier.inputs.dim > MOST_VARIABLES:
        return found
    return _fuller(found, scout(key, classifier, found, keep_strata))


def scout(key: jax.Array, classifier: Classifier, found: Survey, keep_strata: bool) -> Survey:
    """A block of a widened φ for each of the descents ``found``, reaching as far as they did."""
    plan = _plan(found.focus, found.replicates, classifier.inputs.dim)
    return survey(split(key)[0], classifier, plan, keep_strata)


def exceeds(mass: Any, weights: Any, other: Any) -> Any:
    """Whether the mass of a sample with these weights is three standard errors over ``other``."""
    return (mass - other) * weights.sum() > 3 * mass * (weights**2).sum() ** 0.5


@functools.partial(jax.jit, static_argnames="dim")
def _plan(focus: Focus, replicates: jax.Array, dim: int) -> Plan:
    standard = Proposal.standard(dim)
    variance = 1 + (4 - 2 * focus.ladder.log_masses.min()) / dim
    wide = standard._replace(
        shares=jnp.roll(standard.shares, 1), variances=variance * standard.variances
    )
    counts = {"least": replicates, "most": replicates}
    return Plan.of(dim, focus=focus, proposal=wide, builds_ladder=False, splits=False, **counts)


@jax.jit
def _fuller(found: Survey, wide: Survey) -> Survey:
    lost = exceeds(wide.masses.augmented, wide.failure.weights, found.masses.augmented)
    return jax.lax.cond(lost & found.descended, lambda: wide, lambda: found)
