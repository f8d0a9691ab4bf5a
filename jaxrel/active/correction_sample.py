"""Draw the runs that correct a surrogate, and estimate pf from them; see ``corrections``."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.active.classification import CHAINS, Classified, Classifier, InstrumentalDensity
from jaxrel.active.corrections import Correction, MarginCorrection
from jaxrel.active.integration import PILOT_REPLICATES, Integrals, defended, explore, to_target
from jaxrel.active.refinement import Refinement
from jaxrel.inputs import normal_tails
from jaxrel.model.limit_state import Points
from jaxrel.runtime.compiling import compiled, compiled_quickly, recipe
from jaxrel.runtime.loops import peek
from jaxrel.sampling.draws import split, uniform
from jaxrel.sampling.population import take
from jaxrel.sampling.reservoir import Reservoir
from jaxrel.status import Status, first_status
from jaxrel.surrogates.base import SURE, Prediction
from jaxrel.surrogates.learner import Design

# Of the target coefficient of variation. Their squares add to under 1, which leaves some slack.
_RUNS_SHARE, _INTEGRATION_SHARE = 0.85, 0.4


class Estimate(NamedTuple):
    """The corrected probability."""

    pf: Any
    integration_variance: Any
    run_variance: Any
    """The variance that one correction run would leave."""
    runs: Any
    dof: Any
    resolution: Any
    any_failed: Any

    @property
    def error(self) -> Any:
        return (self.integration_variance + self.run_variance / self.runs) ** 0.5

    def runs_for(self, target_cov: float) -> float:
        """The runs that it takes to meet the target, on the host."""
        if self.pf <= 0:
            return math.inf
        allowed = (target_cov * float(self.pf)) ** 2
        if self.integration_variance < allowed:
            return float(self.run_variance / (allowed - self.integration_variance))
        # No number of runs can meet the target, so stop where they no longer matter.
        return float(2 * self.run_variance / self.integration_variance)


class Sample(NamedTuple):
    """Runs at points of q, in arrays that may be padded."""

    runs: Points
    prediction: Prediction
    used: Any


class _LogFactor(NamedTuple):
    classifier: Classifier
    density: InstrumentalDensity

    def __call__(self, u: jax.Array) -> jax.Array:
        return self.density(self.classifier(u))


@compiled_quickly
def seeds(key: jax.Array, reservoir: Reservoir, n: int) -> Classified:
    """``n`` independent draws by weight, so that each region has its share of any first few."""
    cumulative = jnp.cumsum(reservoir.weights)
    picks = jnp.searchsorted(cumulative, uniform(key, (n,)) * cumulative[-1])
    return take(reservoir.particles, picks)


@recipe
def draw(
    key: jax.Array, classifier: Classifier, found: Integrals, sampler: Callable, n: int = CHAINS
) -> Classified:
    """``n`` points of q, each the end of its own chain."""
    seed_key, move_key = split(key)
    start = seeds(seed_key, found.margin, n).u
    u = sampler(move_key, start, _LogFactor(classifier, found.density))
    if np.shape(u) != start.shape:
        raise ValueError(f"sampler must return points of shape {start.shape}, not {np.shape(u)}")
    return Classified(u, classifier(u))


def _expected_variance(found: Integrals, density: InstrumentalDensity) -> jax.Array:
    """What the surrogate expects of one run from ``density``, which may differ from ``found``'s."""
    prediction, weights = found.margin.particles.prediction, found.margin.weights
    log_square = jnp.log(math.prod(normal_tails.both_tails(prediction.z)))
    # With m = π the weights have no finite variance; those rarer than 1 in 1,000 are left out.
    terms = jnp.minimum(jnp.exp(log_square - density(prediction) - found.density(prediction)), 1e3)
    mean = jnp.sum(weights * terms, where=weights > 0) / jnp.maximum(weights.sum(), 1.0)
    mass = found.probabilities.instrumental
    return (mass + density.defensive - found.density.defensive) * mass * mean


@compiled_quickly
def run_cov(found: Integrals) -> jax.Array:
    """The coefficient of variation that one correction run is expected to leave."""
    cov = jnp.sqrt(_expected_variance(found, defended(found))) / found.probabilities.augmented
    return jnp.where(jnp.isnan(cov), jnp.inf, cov)


def expected_runs(found: Integrals, target_cov: float) -> float:
    """The runs that the correction is expected to need; with no target, those for 5%."""
    ratio = float(run_cov(found)) / (_RUNS_SHARE * (0.05 if target_cov == math.inf else target_cov))
    return ratio * ratio


class Augmented:
    """The integrals of one surrogate that a correction needs, each made when it is first wanted."""

    def __init__(self, key: jax.Array, classifier: Classifier, correction: Correction) -> None:
        self._classifier, self._correction = classifier, correction
        self._pilot_key, self._key = split(key)
        self._fine: Integrals | None = None

    @functools.cached_property
    def pilot(self) -> Integrals:
        """A rough integration."""
        return explore(self._pilot_key, self._classifier, self._correction, PILOT_REPLICATES)

    def fine(self, runs: int, target_cov: Any) -> Integrals:
        """One that is fine beside the target, or beside what ``runs`` can reach."""
        if self._fine is None:
            precision = _precision(run_cov(self.pilot), 1.0 * runs, target_cov)
            self._fine = to_target(self._key, self._classifier, self.pilot, precision)
        return self._fine


@compiled
def _precision(run_cov: jax.Array, runs: Any, target_cov: Any) -> jax.Array:
    # With no target, 2% costs little; and a rougher E[π] than for 20% would save nothing.
    wanted = jnp.where(jnp.isinf(target_cov), 0.02, jnp.minimum(target_cov, 0.2))
    return _INTEGRATION_SHARE * jnp.maximum(wanted, run_cov / jnp.sqrt(runs))


@compiled_quickly
def estimate(found: Integrals, sample: Sample) -> Estimate:
    """The estimate from the runs that are used.

    Wrong signs are rare, so their sample variance is often too small. It is raised to the variance
    that the surrogate expects, itself raised if the runs' values show it to be overconfident.
    """
    (runs, prediction, used), density = sample, found.density
    n, masses, errors, c = used.sum(), found.probabilities, found.errors, density.correction.control
    log_m, failed = density(prediction), runs.value <= 0
    safe, pi = normal_tails.both_tails(prediction.z)
    terms = jnp.where(used, jnp.where(failed, safe + (1 - c) * pi, -c * pi) * jnp.exp(-log_m), 0.0)
    mean = terms.sum() / n
    squares = jnp.sum((masses.instrumental * (terms - mean)) ** 2, where=used)
    # If every run has the wrong sign, the terms all agree, and yet the next one might not.
    squares = jnp.maximum(squares, (masses.instrumental * jnp.abs(terms).max()) ** 2 * (1 - 1 / n))

    # One run counts as at most five deviations out, and a prior run as one.
    scores = jnp.minimum(((runs.value - prediction.mean) / prediction.deviation) ** 2, 25.0)
    on_margin = jnp.exp(jnp.minimum(MarginCorrection().log_factor(prediction.z) - log_m, 0.0))
    on_margin *= used & jnp.isfinite(runs.value)
    surprise = (jnp.sum(on_margin * scores, where=on_margin > 0) + 1) / (on_margin.sum() + 1)
    # Wrong signs grow with the true deviation, and lie further out, where each weighs more.
    expected = _expected_variance(found, density) * jnp.maximum(surprise, 1.0) ** 0.75

    run_variance = jnp.maximum(squares / jnp.maximum(n - 1, 1), expected)
    integration_variance = (abs(c) * errors.augmented + abs(mean) * errors.instrumental) ** 2
    pf, any_failed = c * masses.augmented + masses.instrumental * mean, jnp.any(failed & used)
    # If no run failed, whatever the surrogate's mean does not fail either is only its doubt.
    integration_variance += ~any_failed * jnp.maximum(pf - masses.mean, 0.0) ** 2
    parts = jnp.array([integration_variance, run_variance / n])
    parts = parts / parts.sum()
    dof = 1 / jnp.sum(parts**2 / jnp.maximum(jnp.array([found.replicates, n]) - 1, 1))
    # With no failure, or nothing else, one run stands for the weight that it has in the bulk.
    bulk = masses.instrumental * density.levels.count / density.defensive
    unseen = jnp.where(density.defensive > 0, bulk, 1.0) / n
    dof = jnp.where(jnp.isnan(dof), jnp.inf, dof)
    return Estimate(pf, integration_variance, run_variance, n, dof, unseen, any_failed)


class Corrected(NamedTuple):
    """The runs of a correction, and what they gave."""

    runs: Design
    sample: Sample
    estimate: Estimate
    refutes: bool
    """Whether they stopped early, because they contradict the surrogate."""


def correct(
    loop: Refinement,
    found: Integrals,
    sampler: Callable,
    sizes: tuple[int, int],
    target_cov: float,
    resumable: int,
) -> Corrected:
    """Make the first of ``sizes`` runs, and more until the target or the second is met.

    They can refute the surrogate while the model has made fewer calls than ``resumable``.
    """
    experiment: Any = loop.model
    (wanted, room), classifier, runs = sizes, loop.classifier(), take(loop.design, slice(0))
    drawn: list[Classified] = []
    while True:
        while len(drawn) * CHAINS < wanted:
            drawn.append(draw(loop.next_key(), classifier, found, sampler))
        points = jax.tree.map(lambda *parts: np.concatenate(parts), *drawn)
        runs += experiment.run(points.u[runs.size : wanted], to_learn=False)
        # The arrays grow fourfold at a time, so that the estimate seldom compiles.
        rows = np.arange(CHAINS * 4 ** math.ceil((len(drawn) - 1).bit_length() / 2))
        padded = Points._make((runs.u, runs.value, runs.components)), points.prediction
        sample = Sample._make((*take(padded, np.minimum(rows, wanted - 1)), rows < wanted))
        now = peek(estimate(found, sample))
        experiment.report(pf=now.pf, cov=now.error / now.pf if now.pf > 0 else math.inf)

        needed = now.runs_for(target_cov)
        surprising = needed > float(found.density.correction.contradiction) * sizes[0]
        at_odds = now.any_failed or np.median(points.prediction.z[:wanted]) < -SURE
        refutes = bool(surprising and at_odds and experiment.calls < resumable)
        blind = not (now.any_failed or np.any(loop.design.value <= 0)) and now.error >= now.pf
        if refutes or blind or needed <= wanted or wanted >= room:
            return Corrected(runs, sample, now, refutes)
        # A tenth more than seems needed, but at most as many again, since that is itself unsure.
        more = np.clip(1.1 * needed - wanted, wanted / 10, wanted)
        wanted = min(wanted + experiment.in_rounds(more), room)


@compiled
def verdict(found: Integrals, estimate: Estimate, target: float, looked_widely: Any) -> dict:
    """The figures of a `MetaISResult`, with its status."""
    pf, error = estimate.pf, estimate.error
    # A correction can overshoot, and a surrogate alone is no evidence of a failure.
    empty = (pf <= 0) | (~estimate.any_failed & (error >= pf))
    cov = jnp.where(empty, jnp.inf, error / pf)
    troubles = {
        Status.NO_FAILURE: empty & ~estimate.any_failed,
        Status.TARGET_NOT_MET: (cov > target) | ~looked_widely,
        # Under fifteen runs, the variance is little more than a guess.
        Status.UNRELIABLE: ~(cov < 1) | (estimate.runs < 15),
    }
    return {
        "code": first_status(troubles),
        "log_pf": jnp.log(jnp.where(empty, 0.0, pf)),
        "cov": cov,
        "dof": estimate.dof,
        "resolution": estimate.resolution,
        "n_correction": estimate.runs,
        "pf_epsilon": found.probabilities.augmented,
    }
