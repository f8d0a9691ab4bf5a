"""Draw the runs that correct a surrogate, and estimate pf from them; see ``corrections``."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrel.active.classification import CHAINS, Classified, Classifier, InstrumentalDensity
from jaxrel.active.corrections import MarginCorrection
from jaxrel.active.integration import Integrals, defended, squared_error, to_target
from jaxrel.inputs import normal_tails
from jaxrel.model.limit_state import Points
from jaxrel.runtime.compiling import compiled, compiled_quickly, recipe
from jaxrel.runtime.namespace import xp
from jaxrel.sampling.draws import split, uniform
from jaxrel.sampling.population import take
from jaxrel.sampling.reservoir import Reservoir
from jaxrel.status import Status, first_status
from jaxrel.surrogates.base import Prediction

# Of the target coefficient of variation. Their squares add to under 1, which leaves some slack.
_RUNS_SHARE, _INTEGRATION_SHARE = 0.85, 0.4


class Estimate(NamedTuple):
    """The corrected probability, and the parts of its variance."""

    pf: Any
    integration_variance: Any
    observed_variance: Any
    expected_variance: Any
    """What the runs leave: by their scatter, and by what the surrogate expected of them."""
    runs: Any
    replicates: Any
    """Of the integration."""
    resolution: Any
    any_failed: Any

    @property
    def run_variance(self) -> Any:
        """Wrong signs are rare, so the observed variance is often too small."""
        return xp.maximum(self.observed_variance, self.expected_variance)

    @property
    def error(self) -> Any:
        return xp.sqrt(self.integration_variance + self.run_variance)

    @property
    def dof(self) -> Any:
        """By Welch and Satterthwaite's formula."""
        parts = xp.stack([self.integration_variance, self.run_variance]) / self.error**2
        counts = xp.maximum(xp.stack([self.replicates, self.runs]) - 1, 1)
        return xp.nan_to_num(1 / xp.sum(parts**2 / counts), nan=xp.inf, posinf=xp.inf)

    def pooled(self, other: "Estimate", share: Any) -> "Estimate":
        """The weighted mean with an independent estimate, which has that ``share``."""

        def mean(name: str, power: int) -> Any:
            own, theirs = getattr(self, name), getattr(other, name)
            return (1 - share) ** power * own + share**power * theirs

        counts = share > 0
        return Estimate(
            pf=mean("pf", 1),
            integration_variance=mean("integration_variance", 2),
            observed_variance=mean("observed_variance", 2),
            expected_variance=mean("expected_variance", 2),
            runs=self.runs + counts * other.runs,
            replicates=self.replicates + counts * other.replicates,
            resolution=self.resolution,
            any_failed=self.any_failed | other.any_failed,
        )

    def more_runs_for(self, target_cov: float, run_variance: Any) -> Any:
        """How many more runs meet the target, if each alone would leave ``run_variance``."""
        allowed = (target_cov * self.pf) ** 2 - self.integration_variance
        # If no number of runs can meet the target, stop where they no longer matter.
        allowed = xp.where(allowed > 0, allowed, self.integration_variance / 2)
        more = xp.nan_to_num(run_variance * (1 / allowed - 1 / self.run_variance), posinf=xp.inf)
        return xp.where(self.pf > 0, more, xp.inf)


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
    if jnp.shape(u) != start.shape:
        raise ValueError(f"sampler must return points of shape {start.shape}, not {jnp.shape(u)}")
    return Classified(u, classifier(u))


@compiled_quickly
def run_cov(found: Integrals) -> jax.Array:
    """The coefficient of variation that one correction run is expected to leave."""
    density, mass = defended(found)
    variance = mass * squared_error(found, density(found.margin.particles.prediction), 1.0)
    cov = jnp.sqrt(variance) / found.probabilities.augmented
    return jnp.where(jnp.isnan(cov), jnp.inf, cov)


def expected_runs(run_cov: Any, target_cov: float) -> Any:
    """The runs that the correction is expected to need; with no target, those for 5%."""
    return (run_cov / (_RUNS_SHARE * (0.05 if target_cov == math.inf else target_cov))) ** 2


def augmented(
    key: jax.Array, classifier: Classifier, pilot: Integrals, runs: Any, target_cov: Any
) -> Integrals:
    """Integrals that are fine beside the target, or beside what ``runs`` can reach."""
    return to_target(key, classifier, pilot, _precision(run_cov(pilot), 1.0 * runs, target_cov))


@compiled
def _precision(run_cov: jax.Array, runs: Any, target_cov: Any) -> jax.Array:
    # With no target, 2% costs little; and a rougher E[π] than for 20% would save nothing.
    wanted = jnp.where(jnp.isinf(target_cov), 0.02, jnp.minimum(target_cov, 0.2))
    return _INTEGRATION_SHARE * jnp.maximum(wanted, run_cov / jnp.sqrt(runs))


@compiled_quickly
def estimate(found: Integrals, sample: Sample) -> Estimate:
    """The estimate from the runs that are used."""
    (runs, prediction, used), density = sample, found.density
    n, masses, errors, c = used.sum(), found.probabilities, found.errors, density.correction.control
    log_m, failed = density(prediction), runs.value <= 0
    safe, pi = normal_tails.both_tails(prediction.z)
    terms = jnp.where(used, jnp.where(failed, safe + (1 - c) * pi, -c * pi) * jnp.exp(-log_m), 0.0)
    mean = terms.sum() / n
    squares = jnp.sum((masses.instrumental * (terms - mean)) ** 2, where=used)
    # If every run has the wrong sign, the terms all agree, and yet the next one might not.
    squares = jnp.maximum(squares, (masses.instrumental * jnp.abs(terms).max()) ** 2 * (1 - 1 / n))

    # The values show whether the surrogate is too sure of itself before any sign does. One run
    # counts as at most five deviations out, and a prior run as one.
    scores = jnp.minimum(prediction.scores(runs.value) ** 2, 25.0)
    on_margin = jnp.exp(jnp.minimum(MarginCorrection().log_factor(prediction.z) - log_m, 0.0))
    on_margin *= used & jnp.isfinite(runs.value)
    surprise = (jnp.sum(on_margin * scores, where=on_margin > 0) + 1) / (on_margin.sum() + 1)
    widening = jnp.sqrt(jnp.maximum(surprise, 1.0))
    on_sample = density(found.margin.particles.prediction)
    expected = masses.instrumental * squared_error(found, on_sample, widening)

    integration_variance = (abs(c) * errors.augmented + abs(mean) * errors.instrumental) ** 2
    pf, any_failed = c * masses.augmented + masses.instrumental * mean, jnp.any(failed & used)
    # If no run failed, whatever the surrogate's mean does not fail either is only its doubt.
    integration_variance += ~any_failed * jnp.maximum(pf - masses.mean, 0.0) ** 2
    # With no failure, or nothing else, one run stands for the weight that it has in the bulk.
    bulk = masses.instrumental * density.levels.count / density.defensive
    return Estimate(
        pf=pf,
        integration_variance=integration_variance,
        observed_variance=squares / jnp.maximum(n - 1, 1) / n,
        expected_variance=expected * density.correction.calibrates / n,
        runs=n,
        replicates=found.replicates,
        resolution=jnp.where(density.defensive > 0, bulk, 1.0) / n,
        any_failed=any_failed,
    )


@compiled
def verdict(
    found: Integrals, estimate: Estimate, target: float, has_failed: Any, troubles: dict
) -> dict:
    """The figures of a `MetaISResult`. ``has_failed`` says whether any run at all has."""
    pf, error = estimate.pf, estimate.error
    # A surrogate alone is no evidence of a failure.
    is_empty = ~has_failed & ((pf <= 0) | (error >= pf))
    # A correction can overshoot. Since a run has failed, pf is above 0 all the same.
    overshot = has_failed & (pf < error / 2)
    pf = jnp.where(overshot, jnp.maximum(error / 2, jnp.finfo(pf.dtype).tiny), pf)
    cov = jnp.where(is_empty, jnp.inf, jnp.where(overshot, 2.0, error / pf))
    troubles = {
        Status.NO_FAILURE: is_empty,
        Status.POOR_SURROGATE: troubles.get(Status.POOR_SURROGATE, False),
        Status.TARGET_NOT_MET: (cov > target) | troubles.get(Status.TARGET_NOT_MET, False),
        # Under fifteen runs, the variance is little more than a guess.
        Status.UNRELIABLE: ~(cov < 1) | (estimate.runs < 15),
    }
    return {
        "code": first_status(troubles),
        "log_pf": jnp.log(jnp.where(is_empty, 0.0, pf)),
        "cov": cov,
        "dof": estimate.dof,
        "resolution": estimate.resolution,
        "n_correction": estimate.runs,
        "pf_epsilon": found.probabilities.augmented,
    }
