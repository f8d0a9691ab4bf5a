"""A fresh importance sample from a defended mixture: the estimate of SIS and of cross-entropy.

However the levels fared, its terms are independent and unbiased. Their sample variance cannot see
a region that the proposal misses, so the error is also measured on failures found before.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import Points
from jaxrel.result import failure_sample
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.loops import peek, while_loop
from jaxrel.runtime.tally import Tally
from jaxrel.sampling.checked import TOLERABLE
from jaxrel.sampling.draws import split
from jaxrel.sampling.exploration import Exploration, Explored
from jaxrel.sampling.goal import Plan
from jaxrel.sampling.history import SimulationResult
from jaxrel.sampling.mixture import Mixture
from jaxrel.sampling.mixture_fit import fit_proposal, truncated
from jaxrel.sampling.moments import Moments
from jaxrel.sampling.moves import draw_weighted
from jaxrel.sampling.population import log_indicator, normalised, relative, rough_index
from jaxrel.sampling.tempering import Level
from jaxrel.sampling.until import WeightedSample, sample_until
from jaxrel.status import Status, first_status


class Known(NamedTuple):
    """Failures found before, with a row of ``weights`` for each way in which they were found."""

    u: Any
    weights: Any
    group: Any
    faithful: Any
    """Which rows follow the density of failure, as a level's does and a search's does not."""
    event: Any = 0
    """Which of the sample's events each point belongs to."""


class Estimates(NamedTuple):
    """Of each event."""

    log_pf: Any
    cov: Any
    dof: Any
    effective: Any


class Stage(NamedTuple):
    """The sample from one proposal. Stage 0 is a trial, which only teaches the next."""

    number: Any
    sample: WeightedSample
    estimates: Estimates
    variance: jax.Array
    """The relative variance of one draw, for the worst event."""
    precise: jax.Array
    missed: jax.Array
    """The known failures that lie where the sample is too thin to see."""

    @compiled
    def figures(self) -> dict[str, jax.Array]:
        return {"pf": jnp.exp(self.estimates.log_pf), "cov": self.estimates.cov}


class FreshSample(eqx.Module):
    """Fit a mixture to the failures that are known, and sample it until the target is met.

    A proposal that proves inefficient is fitted again to its own failures, which are then set
    aside, so the estimate's terms stay independent.
    """

    tolerable: float = TOLERABLE
    """Beyond this relative variance of one draw, the weights are too uneven for an error bar."""
    efficient: float = 15.0
    """Below this one, a 5% error takes 6,000 draws, about what fitting again would cost."""
    refits: int = 4
    """Each doubles the batches of its trial; a proposal that four cannot mend does not fit."""
    fewest_effective: float = 50.0
    """With fewer effective draws, the error of the error is over a tenth."""
    shares: tuple[float, ...] = (0.15, 0.06, 0.7, 0.09)
    """What a fit gives to the last level, the search, the stage before, and what that missed. The
    stage's draws are independent and so worth most; the rest keep every known region in the fit."""
    exploration: Exploration = eqx.field(default_factory=Exploration)

    def estimate(
        self, key: jax.Array, G: CountedLimitState, level: Level, plan: Plan, level_cov: Any
    ) -> tuple[SimulationResult, CountedLimitState]:
        """The estimate. One far below the levels' own, whose error is ``level_cov``, is flagged."""
        n, (key, search_key) = plan.n, split(key)
        log_guess, common, beta = peek(guess(level))
        can_search = ~common & G.can_afford(2 * n + self.exploration.calls(n, G.dim))
        # The search goes where the inputs almost never do, so a NaN there is no reason to stop.
        lenient = dataclasses.replace(G, strict=np.False_)
        explored, lenient = self.exploration.search(search_key, lenient, n, beta, can_search)
        G = G.with_tally(lenient.tally)
        known, blank, any_known = peek(_known_failures(self, level, explored, plan.batches_kept))

        def propose(key: jax.Array, before: Stage) -> tuple[Mixture, jax.Array]:
            points, log_weights = before.sample.kept
            fitted = fit_proposal(key, *self.teaching(known, before.missed, points.u, log_weights))
            return _adopt(fitted, common, known)

        def weigh(key: jax.Array, G: Any, proposal: Mixture) -> tuple[tuple, Any]:
            u, log_weights, active = draw_weighted(key, proposal, n, log_guess)
            points, G = G.observe(u, active)
            return (points, log_weights), G

        stage, G = self.sample(key, G, known, blank, plan, (propose, weigh), any_known)
        return _conclude(stage, level, log_guess, level_cov, G.can_afford(n), G.tally), G

    def sample(
        self,
        key: jax.Array,
        G: Any,
        known: Known,
        blank: Stage,
        plan: Plan,
        steps: tuple[Callable, Callable],
        wanted: Any = True,
    ) -> tuple[Stage, Any]:
        """The last of the stages that follow ``blank``, and the new G.

        Of the ``steps``, ``propose(key, stage before)`` gives a proposal and the log terms that it
        would give the known failures, and ``weigh(key, G, proposal)`` a batch and the new G.
        """
        (propose, weigh), n, last = steps, plan.n, self.refits - 1 * plan.one_pass

        def needs_proposal(state: tuple) -> Any:
            _, stage, G = state
            unfinished = (stage.number < 1) | ~stage.precise
            return unfinished & (stage.number < last) & G.can_afford(n) & wanted

        def needs_batch(stage: Stage, G: Any) -> Any:
            batches, variance = stage.sample.batches, stage.variance
            last_resort = (stage.number == last) & (variance <= self.tolerable)
            on_trial = 2 * batches < 1 << stage.number
            promising = (variance <= self.efficient) | last_resort | on_trial
            more = ((stage.number > 0) & promising) | ~G.can_afford(2 * batches * n)
            return (batches == 0) | (more & ~plan.one_pass & ~stage.precise)

        def run_stage(state: tuple) -> tuple:
            (key, fit_key, stage_key), (_, before, G) = split(state[0], 3), state
            proposal, known_log_terms = propose(fit_key, before)

            def add_batch(key: jax.Array, stage: Stage, G: Any) -> tuple[Stage, Any]:
                draw_key, keep_key = split(key)
                batch, G = weigh(draw_key, G, proposal)
                check = known._replace(u=None, group=None), known_log_terms
                return self._with_batch(keep_key, stage, batch, check, plan.target_cov), G

            start = blank._replace(number=peek(before.number) + 1)
            return key, *sample_until(stage_key, G, start, add_batch, needs_batch, n)

        return while_loop(needs_proposal, run_stage, (key, blank, G))[1:]

    def blank(self, number: int, sample: WeightedSample, known: Known) -> Stage:
        """A stage with an empty sample. Use it in a step."""
        estimates, unmet = self.read(sample.moments, sample.moments.cov), jnp.zeros((), bool)
        missed = jnp.zeros_like(known.group, bool)
        return Stage(sample.batches + number, sample, estimates, estimates.cov.max(), unmet, missed)

    def add(self, key: jax.Array, sample: WeightedSample, batch: Any) -> WeightedSample:
        """The sample with a batch that ``weigh`` gave: here points, and their log φ/q."""
        points, log_weights = batch
        return sample.add(key, points, log_weights + log_indicator(points.value <= 0))

    def read(self, moments: Moments, cov: jax.Array) -> Estimates:
        """What the means of the terms, which have these errors, say of the events."""
        return Estimates(moments.log_mean, cov, moments.dof, moments.effective)

    @compiled
    def teaching(self, known: Known, missed: Any, u: Any, log_weights: Any) -> tuple:
        """The known failures together with those of the stage before: points, weights, groups."""
        (of_level, of_search, of_stage, of_missed), dim = self.shares, u.shape[1]
        missed = normalised(missed * known.weights.sum(axis=0))
        # A lone missed point would only be memorised, which would hide it from the check.
        missed = jnp.minimum(of_missed * missed, 0.1 / dim)
        old = jnp.where(known.faithful, of_level, of_search) @ known.weights + missed
        new = of_stage * normalised(relative(truncated(log_weights, dim)))
        group = jnp.concatenate([known.group, len(old) + jnp.arange(len(new), dtype=jnp.int32)])
        return jnp.concatenate([known.u, u]), jnp.log(jnp.concatenate([old, new])), group

    @compiled
    def _with_batch(
        self, key: jax.Array, stage: Stage, batch: Any, check: tuple, target_cov: Any
    ) -> Stage:
        """The mean weight of points that follow φ given failure is pf (1 + variance of one draw).

        The share of the known failures that the sample cannot reach counts as an error of its own.
        What one event's failures show of the weights' tail is taken to hold for the others too.
        """
        sample, (known, log_terms) = self.add(key, stage.sample, batch), check
        moments, n = sample.moments, sample.moments.n_terms
        influence = jnp.exp(log_terms - moments.log_mean.ravel()[known.event]) / n
        missed = ~(influence < 0.25)
        variance = jnp.max(known.faithful * (known.weights @ jnp.where(missed, 0.0, influence)))
        unseen = jnp.max(known.weights @ missed.astype(float))
        cov = jnp.sqrt(jnp.maximum(moments.cov**2, variance - 1 / n) + unseen**2)
        found = self.read(moments, cov)
        precise = self.is_precise(found, target_cov).all()
        return Stage(stage.number, sample, found, found.cov.max() ** 2 * n, precise, missed)

    def is_precise(self, found: Estimates, target_cov: Any) -> Any:
        """Whether each event has met the target."""
        return (found.cov <= target_cov) & (found.effective >= self.fewest_effective)


@compiled
def guess(level: Level) -> tuple[jax.Array, ...]:
    """The levels' own log pf; whether the inputs fail often enough to be the proposal; and β."""
    log_guess = level.reweight(level.log_failed)[1]
    common = (level.history.n_levels == 0) & (log_guess > math.log(0.25))
    # Draws end at 8 deviations.
    return log_guess, common, jnp.minimum(rough_index(log_guess), 8.0)


@compiled
def _known_failures(
    part: FreshSample, level: Level, explored: Explored, batches_kept: int
) -> tuple:
    """The known failures, the stage before the first, and whether any failure is known."""
    population, log_weights = level.population, level.reweight(level.log_failed)[0]
    n, points = len(log_weights), population.points
    of_level = jnp.pad(relative(log_weights), (0, len(explored.u)))
    weights = normalised(jnp.stack([of_level, jnp.pad(explored.found.astype(float), (n, 0))]))
    group = jnp.concatenate([population.group, n + explored.chain])
    known = Known(jnp.concatenate([points.u, explored.u]), weights, group, jnp.arange(2) == 0)
    blank = part.blank(-1, WeightedSample.empty(points, batches_kept), known)
    return known, blank, weights.sum() > 0


@compiled
def _adopt(fitted: Mixture, common: Any, known: Known) -> tuple[Mixture, jax.Array]:
    proposal = fitted.or_standard(common)
    return proposal, -proposal.log_ratio(known.u)


@compiled
def _conclude(
    stage: Stage, level: Level, log_guess: Any, level_cov: Any, affordable: Any, tally: Tally
) -> SimulationResult:
    (log_pf, cov, dof, effective), kept = stage.estimates, stage.sample.kept
    none = effective == 0
    contradicted = log_pf + 3 * cov < log_guess - 4 * level_cov - 0.2
    troubles = {
        Status.STALLED: none & level.is_flat,
        Status.NO_FAILURE: none,
        Status.TARGET_NOT_MET: ~stage.precise & ~affordable,
        Status.UNRELIABLE: ~stage.precise | contradicted,
    }
    points: Points = kept.particles
    return SimulationResult(
        method="",
        code=first_status(troubles),
        tally=tally,
        log_pf=log_pf,
        cov=cov,
        dof=dof,
        # If failures were seen and the final sample then missed them, it bounds nothing.
        resolution=jnp.where(none & (log_guess > -jnp.inf), jnp.inf, 1 / len(level.log_weights)),
        failures=failure_sample(points, kept.weights),
        history=level.history.append(0.0, log_pf, tally.calls),
    )
