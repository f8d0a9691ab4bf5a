"""The precise survey that ends an analysis, by whichever of splitting and a mixture is cheaper."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxrel.estimators.active.classifier import Classifier, Focus, Ladder, as_type
from jaxrel.estimators.active.proposal import Proposal, fit_proposal
from jaxrel.estimators.active.scouting import descend
from jaxrel.estimators.active.survey import BLOCK, Plan, Survey, survey
from jaxrel.inputs import Inputs
from jaxrel.model.limit_state import Points
from jaxrel.sampling.draws import split

_PILOT_REPLICATES = 6
_LEAST_REPLICATES = 16
_MOST_POINTS = 2 * 10**8
_SPARE_SHARE = 0.1


def pilot(key: jax.Array, classifier: Classifier, published: bool = False, **plan: Any) -> Survey:
    """A few descents, which give the ladder and a first sample of the failure region."""
    counts = {"least": _PILOT_REPLICATES, "most": _PILOT_REPLICATES}
    focus = Focus.of(published=published)
    keep_strata = plan.pop("keep_strata", False)
    planned = Plan.of(classifier.inputs.dim, focus=focus, **counts, **plan)
    return descend(key, classifier, planned, keep_strata)


def integrate(
    key: jax.Array,
    classifier: Classifier,
    first: Survey,
    target_cov: Any,
    of_mean: bool = False,
    keep_strata: bool = False,
) -> Survey:
    """Survey to ``target_cov``, guided by the pilot ``first``."""
    fit_key, survey_key = split(key)
    plan = _plan(fit_key, first._replace(strata=None), as_type(target_cov), as_type(of_mean, bool))
    return survey(survey_key, classifier, plan, keep_strata)


def defended(found: Survey) -> Focus:
    """The focus with its defensive part: more of the runs, the less the margin needs them."""
    masses = found.masses
    hopeless = masses.augmented == 0
    ladder = jax.tree.map(
        lambda a, b: jnp.where(hopeless, a, b), Ladder.empty(), found.focus.ladder
    )
    spare = jnp.where(hopeless, 1.0, _SPARE_SHARE * (masses.augmented + masses.focus))
    return Focus.of(ladder, spare, found.focus.published & ~hopeless)


@jax.jit
def _plan(key: jax.Array, first: Survey, target_cov: jax.Array, of_mean: jax.Array) -> Plan:
    (particles, replicate), weights = first.failure.particles, first.failure.weights
    dim, mass = particles.u.shape[1], first.masses.augmented
    mixture, mean_weight = fit_proposal(key, particles.u, weights, replicate % 3 == 0)
    levels = first.focus.ladder.n_levels
    # Each cost is the relative variance of one replicate times its blocks. A descent's is at least
    # that of independent levels, which keeps a lucky pilot from deciding.
    descent = jnp.maximum(
        first.replicates * (first.errors.augmented / mass) ** 2, 14 * (levels - 1) / BLOCK
    )
    descents_lost_a_region = (levels > 1) & ~first.descended
    mixes = descents_lost_a_region | ((mean_weight / mass - 1) / BLOCK < descent * levels)
    proposal = jax.tree.map(lambda a, b: jnp.where(mixes, a, b), mixture, Proposal.standard(dim))
    return Plan.of(
        dim,
        focus=defended(first),
        proposal=proposal,
        builds_ladder=False,
        splits=~mixes,
        least=_LEAST_REPLICATES,
        most=_MOST_POINTS // BLOCK // jnp.where(mixes, 1, levels),
        target_cov=target_cov,
        of_mean=of_mean,
    )


def surrogate_failures(
    found: Survey, classifier: Classifier, inputs: Inputs, n_components: int
) -> tuple[Points, jax.Array, jax.Array]:
    """The sample of π φ: its points, their weights, which sum to 1, and their groups."""
    (particles, replicate), weights = found.failure.particles, found.failure.weights
    components = jnp.zeros((len(weights), 0))
    if n_components:
        components = classifier.surrogate._components(inputs, particles.u, n_components)
    # The rows of one descent share ancestors, but those of a mixture are independent.
    rows = jnp.arange(len(weights))
    group = jnp.where(found.descended, replicate % len(rows), rows)
    total = jnp.maximum(weights.sum(), 1.0)
    return Points(particles.u, particles.belief.mean, components), weights / total, group
