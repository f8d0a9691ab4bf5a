"""Integrate over a surrogate, and keep samples of its margin and of its failure region.

A *replicate* is one block of Monte Carlo or importance samples, or one pass of splitting (Dubourg
and Sudret, "Meta-model-based importance sampling for reliability sensitivity analysis", appendix
A). Each level of a pass stands for the points that do not reach the next, so any integrand is
estimated, with no bias once the levels are fixed.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.active.classification import (
    CHAINS,
    MOST_LEVELS,
    Classified,
    Classifier,
    FreeModel,
    InstrumentalDensity,
    Levels,
)
from jaxrel.active.samplers import ConditionalSampler
from jaxrel.inputs import normal_tails
from jaxrel.runtime.compiling import compiled, compiled_quickly, recipe
from jaxrel.runtime.loops import peek
from jaxrel.sampling.draws import normal, split
from jaxrel.sampling.mixture import Mixture
from jaxrel.sampling.mixture_fit import fit_proposal
from jaxrel.sampling.moves import ConditionalSampling
from jaxrel.sampling.population import Population, resample
from jaxrel.sampling.reservoir import Reservoir
from jaxrel.sampling.splitting import descend
from jaxrel.sampling.until import sample_until
from jaxrel.surrogates.base import SURE, Prediction

# A level keeps an eighth of the one before, and each point that it keeps seeds a chain.
_MOVE = ConditionalSampling(chain_length=8)
BLOCK = _MOVE.chain_length * CHAINS
# Enough to compare the scatter of splitting with that of a mixture, and to trust an error bar.
PILOT_REPLICATES, _LEAST_REPLICATES = 3, 16
# An integration ends after this many blocks over the square of its target, and within the bounds.
# One that needs more has met a very rough surrogate, and its error is reported as it stands.
_BLOCKS_A_PRECISION, _BLOCK_BOUNDS = 0.5, (500, 50_000)
# A target above this coefficient of variation needs no trustworthy error bar of its own.
_ROUGH = 0.05
# A wider bell is safer, and is taken unless it multiplies the variance by more than this.
_WORTH_OF_WIDTH = 2.0

# Enough for a chain from a run to reach the probable part of the region around it.
_STEPS_FROM_RUNS = 16
# With fewer effective points in a block, a mixture's estimate is no better than that of splitting.
_FEWEST_EFFECTIVE = 80


class Record(NamedTuple):
    """The predictions of each level of one replicate, and the log probability each stands for."""

    prediction: Prediction
    log_weights: Any


class Probabilities(NamedTuple):
    """Means over the inputs."""

    augmented: Any
    """Of π."""
    instrumental: Any
    """Of m."""
    lower: Any
    mean: Any
    upper: Any
    """The probabilities that the top of the band, the mean, and the bottom of the band fail."""
    unsure: Any
    """The probability that |z| < 2."""


def figures_of(masses: Probabilities) -> dict[str, Any]:
    """The columns of the history that an estimate of pf has."""
    bounds = {"lower": masses.lower, "upper": masses.upper}
    return {"estimate": masses.mean, "unsure": masses.unsure, "scale": masses.mean, **bounds}


class Integrals(NamedTuple):
    """What an integration found."""

    probabilities: Probabilities
    errors: Probabilities
    """Standard errors, from the scatter of the replicates."""
    replicates: jax.Array
    by_splitting: jax.Array
    """Whether the replicates had more than one level."""
    log_depth: jax.Array
    """The log probability of the deepest level."""
    density: InstrumentalDensity
    margin: Reservoir
    """Points weighted by m φ."""
    failure: Reservoir
    """Points and the number of their replicate, weighted by π φ."""
    last: Classified
    """The last block."""
    record: Record | None = None

    @property
    def margin_sample(self) -> tuple[Prediction, jax.Array]:
        """The predictions of ``margin``, and the probability that each stands for."""
        prediction, log_weights = self.margin.particles.prediction, self.margin.log_weights
        weights = jnp.exp(log_weights - self.density(prediction)) / self.replicates
        return prediction, jnp.where(log_weights > -jnp.inf, weights, 0.0)


class _Plan(NamedTuple):
    """All of it is data, so that one program serves every kind of integration."""

    least: Any = 1.0
    most: Any = 1.0
    """The bounds on the number of replicates."""
    splits: Any = np.False_
    adapts: Any = np.False_
    """Whether the first replicate finds the thresholds, or takes those of the density."""
    depth: Any = 0.0
    """If positive, the levels go down to this probability instead of to the failure region."""
    target_cov: Any = 0.0
    of_mean: Any = np.False_
    """Whether ``target_cov`` is that of the mean's probability, or of the augmented one."""
    last_share: Any = 1.0
    """The share of replicate number ``most`` that counts."""


class _Sums(NamedTuple):
    """The record of the blocks so far, which also chooses the levels."""

    key: jax.Array
    plan: _Plan
    density: InstrumentalDensity
    blocks: jax.Array
    level: jax.Array
    log_ratio: jax.Array
    """log φ/q at the points of a replicate's first block."""
    last: Classified
    running: jax.Array
    replicates: jax.Array
    mean: jax.Array
    squares: jax.Array
    margin: Reservoir
    failure: Reservoir
    unfinished: jax.Array
    record: Record | None

    def visit(self, population: Population, calls: Any) -> tuple["_Sums", jax.Array]:
        return _count(self, population.points, population.log_probability)


def by_monte_carlo(key: jax.Array, classify: Classifier, correction: Any, n: int) -> Integrals:
    """From ``n`` draws of the inputs, which the same key draws again."""
    blocks = float(math.ceil(n / BLOCK))
    plan = _Plan(blocks, blocks, last_share=n / BLOCK - blocks + 1)
    return _integrate(key, classify, InstrumentalDensity(correction, Levels.empty()), 1.0, plan)


def by_splitting(
    key: jax.Array,
    classify: Classifier,
    correction: Any,
    replicates: int = 1,
    depth: float = 0.0,
    records: bool = False,
) -> Integrals:
    """By passes that reach the failure region, or else the probability ``depth``."""
    plan = _Plan(float(replicates), float(replicates), np.True_, np.True_, depth)
    return _integrate(
        key, classify, InstrumentalDensity(correction, Levels.empty()), 1.0, plan, records
    )


def by_widening(
    key: jax.Array, classify: Classifier, found: Integrals, n: int = 1, records: bool = False
) -> Integrals:
    """From ``n`` blocks of a widened φ that reaches as far as ``found`` did.

    It finds a region whatever the slope, but only among a few variables: among more, its weights
    are too uneven for `exceeds` to believe them.
    """
    scale = (1 + (4 - 2 * peek(found.log_depth)) / classify.inputs.dim) ** 0.5
    return _integrate(key, classify, found.density, scale, _Plan(float(n), float(n)), records)


@recipe
def explore(
    key: jax.Array, classify: Classifier, correction: Any, n: int = 1, failed: Any = None
) -> Integrals:
    """By splitting, and then from a mixture that also covers what the slope led it away from.

    Such regions are sought by chains from a wide sample, and from the points ``failed``, one for
    each chain, at which the real model did.
    """
    keys = split(key, 5)
    found = by_splitting(keys[0], classify, correction, n)
    wide = by_widening(keys[1], classify, found)
    start = _starts(keys[2], wide.failure, failed)
    log_pi: Any = _LogPi(classify)
    ends = ConditionalSampler(_STEPS_FROM_RUNS)(keys[3], start, log_pi)
    key, mixture = _covering(keys[4], found.failure, Classified(ends, classify(ends)))
    mixed = _integrate(key, classify, found.density, mixture, _Plan(float(n), float(n)))
    return _more_precise(found, mixed)


class _LogPi(NamedTuple):
    classify: Classifier

    def __call__(self, u: jax.Array) -> jax.Array:
        return _log_pi(self.classify(u).z)


@compiled
def _log_pi(z: jax.Array) -> jax.Array:
    return normal_tails.log_cdf(-z.clip(max=1e6))


@compiled_quickly
def _starts(key: jax.Array, wide: Reservoir, failed: Any) -> jax.Array:
    drawn = wide.particles[0].u[resample(key, wide.log_weights, CHAINS)]
    if failed is None:
        return drawn
    return jnp.where((jnp.arange(CHAINS)[:, None] % 4 == 0) | jnp.isnan(failed), drawn, failed)


def _covering(key: jax.Array, sample: Reservoir, ends: Classified) -> tuple[jax.Array, Mixture]:
    key, *rows = _joined(key, sample, ends)
    return key, fit_proposal(*rows)


@compiled_quickly
def _joined(key: jax.Array, sample: Reservoir, ends: Classified) -> tuple:
    """As many points of the sample as there are chains, and the chains that are in a region."""
    key, pick_key, fit_key = split(key, 3)
    picks = resample(pick_key, sample.log_weights, CHAINS)
    points = sample.particles[0]
    is_inside = ends.prediction.z <= jnp.maximum(points.prediction.z[picks].max(), SURE)
    log_weights = jnp.append(jnp.zeros(CHAINS), jnp.where(is_inside, 0.0, -jnp.inf))
    # Neighbouring chains tend to share their seed.
    families = jnp.append(picks % CHAINS // 4, CHAINS + jnp.arange(CHAINS))
    return key, fit_key, jnp.vstack([points.u[picks], ends.u]), log_weights, families


@compiled_quickly
def _more_precise(found: Integrals, mixed: Integrals) -> Integrals:
    weights, mass = mixed.failure.weights, mixed.probabilities.augmented
    is_even = weights.sum() ** 2 > _FEWEST_EFFECTIVE * jnp.sum(weights**2)
    is_whole = mass > found.probabilities.augmented / 2
    mixes = (is_even & is_whole) | exceeds(mass, weights, found.probabilities.augmented)
    return jax.tree.map(lambda a, b: jnp.where(mixes & found.by_splitting, a, b), mixed, found)


def exceeds(mass: Any, weights: Any, other: Any) -> Any:
    """Whether the mass of a sample with these weights is three standard errors over ``other``."""
    return (mass - other) * weights.sum() > 3 * mass * (weights**2).sum() ** 0.5


@recipe
def to_target(
    key: jax.Array, classify: Classifier, pilot: Integrals, target_cov: Any, of_mean: bool = False
) -> Integrals:
    """To ``target_cov``, by whichever of splitting and a fitted mixture ``pilot`` shows cheaper."""
    key, density, mixture, mixes, most = _prepare(key, pilot, target_cov)
    plan = _Plan(_least_replicates(target_cov), most, ~peek(mixes), np.False_, 0.0, target_cov)
    return _integrate(key, classify, density, mixture, plan._replace(of_mean=np.bool(of_mean)))


@compiled
def _least_replicates(target_cov: Any) -> jax.Array:
    """A rough integration serves an estimate whose other errors are far greater."""
    return jnp.where(target_cov > _ROUGH, PILOT_REPLICATES, _LEAST_REPLICATES).astype(float)


def defended(found: Integrals) -> tuple[InstrumentalDensity, jax.Array]:
    """The density to draw the runs from, and its mass.

    Its defensive part has more of the runs, the less the margin needs them.
    """
    (prediction, weights), masses = found.margin_sample, found.probabilities
    sharpened = jax.vmap(lambda s: found.density._replace(sharpness=s, defensive=0.0)(prediction))
    sharpnesses = jnp.linspace(1.0, found.density.correction.most_sharpness, 8)
    log_ms = sharpened(sharpnesses)
    integrals = jnp.exp(log_ms) @ weights
    variances = integrals * jax.vmap(squared_error, (None, 0, None))(found, log_ms, 1.0)
    best = jnp.argmax(variances <= _WORTH_OF_WIDTH * variances.min())

    hopeless = masses.augmented == 0
    levels = jax.tree.map(
        lambda a, b: jnp.where(hopeless, a, b), Levels.empty(), found.density.levels
    )
    defensive = found.density.correction.defensive_share * (masses.augmented + integrals[best])
    defensive = jnp.where(hopeless, 1.0, defensive)
    density = InstrumentalDensity(found.density.correction, levels, defensive, sharpnesses[best])
    return density, integrals[best] + defensive


def squared_error(found: Integrals, log_m: jax.Array, widening: Any) -> jax.Array:
    """E[(1[g ≤ 0] − π)² / m], if the errors are ``widening`` times what the surrogate says."""
    prediction, weights = found.margin_sample
    safe, pi = normal_tails.both_tails(prediction.z)
    truly_safe, truly_failed = normal_tails.both_tails(prediction.z / widening)
    log_square = jnp.log(truly_failed * safe**2 + truly_safe * pi**2)
    # With m = π the weights have no finite variance; those rarer than 1 in 1,000 are left out.
    terms = jnp.exp(jnp.minimum(log_square - log_m, math.log(1e3) + log_m))
    return jnp.sum(weights * terms, where=weights > 0)


@compiled_quickly
def _prepare(key: jax.Array, pilot: Integrals, target_cov: Any) -> tuple:
    (key, fit_key), ((points, _), log_weights) = split(key), pilot.failure
    # Neighbouring chains tend to share their seed.
    families = jnp.arange(len(log_weights)) % CHAINS // 4
    mixture = fit_proposal(fit_key, points.u, log_weights, families)
    mean_weight = jnp.average(jnp.exp(-mixture.log_ratio(points.u)), weights=pilot.failure.weights)
    mass, levels = pilot.probabilities.augmented, pilot.density.levels.count
    # Each cost is the relative variance of one replicate times its blocks. That of splitting is at
    # least that of chains that double the variance, which keeps a lucky pilot from deciding.
    least = 2 * (_MOVE.chain_length - 1) * (levels - 1) / BLOCK
    splitting = levels * jnp.maximum(pilot.replicates * (pilot.errors.augmented / mass) ** 2, least)
    lost_a_region = (levels > 1) & ~pilot.by_splitting
    mixes = lost_a_region | ((mean_weight / mass - 1) / BLOCK < splitting)
    blocks = jnp.clip(_BLOCKS_A_PRECISION / target_cov**2, *_BLOCK_BOUNDS)
    most = blocks / jnp.where(mixes, 1.0, levels)
    return key, defended(pilot)[0], mixture.or_standard(~mixes), mixes, jnp.floor(most)


def _integrate(
    key: jax.Array,
    classify: Classifier,
    density: InstrumentalDensity,
    proposal: Mixture | Any,
    plan: _Plan,
    records: bool = False,
) -> Integrals:
    """Replicates until the plan's target is met. ``proposal`` may be the deviation of a normal."""

    def replicate(key: jax.Array, sums: _Sums, G: FreeModel) -> tuple[_Sums, FreeModel]:
        key, u, log_ratio = _draw(key, proposal, G.dim)
        population = Population.of(G.observe(u)[0])
        return descend(key, G, population, _MOVE, sums._replace(log_ratio=log_ratio))[1], G

    G = FreeModel(classify.inputs.dim, lambda u: Classified(u, classify(u)))
    key, sums = _begin(key, plan, density, G.dim, records)
    return _finish(sample_until(key, G, sums, replicate, lambda sums, _: sums.unfinished, 0)[0])


@compiled_quickly
def _begin(
    key: jax.Array, plan: _Plan, density: InstrumentalDensity, dim: int, records: bool
) -> tuple:
    (key, own), zero, rows = split(key), jnp.zeros((), int), jnp.zeros(BLOCK)
    blank = Classified(jnp.zeros((BLOCK, dim)), Prediction(rows, rows, rows, rows, rows))
    sums, table = jnp.zeros(len(Probabilities._fields)), jnp.zeros((MOST_LEVELS, BLOCK))
    return key, _Sums(
        key=own,
        plan=plan,
        density=density,
        blocks=zero,
        level=zero,
        log_ratio=rows,
        last=blank,
        running=sums,
        replicates=zero,
        mean=sums,
        squares=sums,
        margin=Reservoir.empty(blank),
        failure=Reservoir.empty((blank, jnp.zeros(BLOCK, int)), batches=2),
        unfinished=zero == 0,
        record=Record(Prediction._make([table] * 5), table - jnp.inf) if records else None,
    )


def _recorded(record: Record | None, level: Any, prediction: Prediction, log_weights: Any) -> Any:
    if record is None:
        return None
    block = Record(prediction, log_weights)
    return jax.tree.map(lambda table, row: table.at[level].set(row), record, block)


@compiled
def _draw(key: jax.Array, proposal: Mixture | Any, dim: int) -> tuple[jax.Array, ...]:
    """A new key, a block of points, and log φ/q there."""
    key, own = split(key)
    if isinstance(proposal, Mixture):
        u = proposal.sample(own, BLOCK)
        return key, u, -proposal.log_ratio(u)
    u = proposal * normal(own, (BLOCK, dim))
    return key, u, dim * jnp.log(proposal) - (1 - proposal**-2) * jnp.sum(u**2, axis=1) / 2


@compiled_quickly
def _count(sums: _Sums, points: Classified, log_mass: jax.Array) -> tuple[_Sums, jax.Array]:
    """Add the points of a block that do not pass to the next level, and give its threshold."""
    plan, prediction, levels = sums.plan, points.prediction, sums.density.levels
    adapting = plan.adapts & (sums.replicates == 0)
    threshold = _threshold(sums, adapting, prediction.level, log_mass)
    passes = (prediction.level <= threshold) & (threshold > -jnp.inf)
    ends = ~passes.any()
    here = adapting & ~ends & (jnp.arange(MOST_LEVELS - 1) == sums.level)
    next_log_mass = log_mass + jnp.log(passes.mean(dtype=float))
    levels = Levels(
        jnp.where(here, threshold, levels.thresholds),
        jnp.where(jnp.append(False, here), next_log_mass, levels.log_masses),
    )
    density = sums.density._replace(levels=levels)

    beyond = (sums.replicates + 1 >= plan.most) & (jnp.arange(BLOCK) >= plan.last_share * BLOCK)
    log_weights = jnp.where(sums.level == 0, sums.log_ratio, log_mass) - math.log(BLOCK)
    log_weights = jnp.where(passes | beyond, -jnp.inf, log_weights)
    log_pi, log_m = normal_tails.log_cdf(-prediction.z), density(prediction)
    fails = (value <= 0 for value in (prediction.upper, prediction.mean, prediction.lower))
    integrands = jnp.stack([jnp.exp(log_pi), jnp.exp(log_m), *fails, abs(prediction.z) < SURE])
    running = sums.running + integrands @ jnp.exp(log_weights)

    replicates = sums.replicates + ends
    change = ends * (running - sums.mean)
    mean = sums.mean + change / jnp.maximum(replicates, 1)
    squares = sums.squares + change * (running - mean)
    which = jnp.where(plan.of_mean, Probabilities._fields.index("mean"), 0)
    rough = _errors(squares, replicates)[which] > plan.target_cov * mean[which]
    labelled = (points, jnp.full(BLOCK, sums.replicates))
    margin_key, failure_key = split(sums.key)
    return sums._replace(
        density=density,
        blocks=sums.blocks + 1,
        level=jnp.where(ends, 0, sums.level + 1),
        last=points,
        record=_recorded(sums.record, sums.level, prediction, log_weights),
        running=running * ~ends,
        replicates=replicates,
        mean=mean,
        squares=squares,
        margin=sums.margin.offer(margin_key, sums.blocks, points, log_weights + log_m),
        failure=sums.failure.offer(failure_key, sums.blocks, labelled, log_weights + log_pi),
        unfinished=(replicates < plan.least) | (rough & (replicates < plan.most)),
    ), jnp.where(ends, -jnp.inf, threshold)


def _threshold(sums: _Sums, adapting: jax.Array, values: jax.Array, log_mass: Any) -> jax.Array:
    """The bound of the next level; −inf if this one is the last."""
    plan = sums.plan

    def find() -> jax.Array:
        # Sorting is slow, and a quarter of the block places the threshold well enough.
        candidate = jnp.sort(values[::4])[CHAINS // 4]
        deep = log_mass - math.log(_MOVE.chain_length) < jnp.log(plan.depth)
        return jnp.where(jnp.where(plan.depth > 0, deep, candidate <= 0), -jnp.inf, candidate)

    threshold = jax.lax.cond(adapting, find, lambda: sums.density.levels.thresholds[sums.level])
    return jnp.where(plan.splits & (sums.level < MOST_LEVELS - 1), threshold, -jnp.inf)


def _errors(squares: jax.Array, replicates: jax.Array) -> jax.Array:
    return jnp.sqrt(squares / jnp.maximum(replicates * (replicates - 1.0), 1))


@compiled
def _finish(end: _Sums) -> Integrals:
    scale = end.replicates / (end.replicates - 1 + end.plan.last_share)
    return Integrals(
        probabilities=Probabilities(*(scale * end.mean)),
        errors=Probabilities(*_errors(end.squares, end.replicates)),
        replicates=end.replicates,
        by_splitting=end.blocks > end.replicates,
        log_depth=end.density.levels.log_masses.min(),
        density=end.density,
        margin=end.margin,
        failure=end.failure,
        last=end.last,
        record=end.record,
    )
