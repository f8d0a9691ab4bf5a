"""The estimate of SIS and cross-entropy: a fresh importance sample from a defended mixture.

However the levels fared, its terms are independent and unbiased. Their sample variance cannot see
a region that the proposal misses, so the error is also measured on failures found before.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrel.estimators.driver import failure_sample
from jaxrel.estimators.simulation.chains import log_indicator, repeat
from jaxrel.estimators.simulation.goal import Goal, Plan
from jaxrel.estimators.simulation.record import SimulationResult, first_status
from jaxrel.estimators.simulation.scouts import Scouts, scout
from jaxrel.estimators.simulation.tempering import Level, is_flat
from jaxrel.model.limit_state import LimitState, Points
from jaxrel.progress import update
from jaxrel.result import Tally
from jaxrel.sampling.draws import split
from jaxrel.sampling.mixture import Mixture
from jaxrel.sampling.mixture_fit import fit_proposal
from jaxrel.sampling.moments import Moments
from jaxrel.sampling.population import relative
from jaxrel.sampling.reservoir import Reservoir
from jaxrel.status import Status

_LAST_STAGE, _LAST_STAGE_OF_ONE_PASS = 4, 3
_FEWEST_EFFECTIVE = 50.0
# A proposal is fitted again if one of its samples has a relative variance above this.
_EFFICIENT = 15.0
# Beyond this relative variance, the weights' tail is too heavy for any error bar.
_HOPELESS = 2000.0
_LOG_NEGLIGIBLE = math.log(1e-3)
_FARTHEST_BETA = 8.0
# The shares of a fit that go to the last level, the scouts, the stage before, and what it missed.
_SHARES = (0.15, 0.06, 0.7, 0.09)


class _Stage(NamedTuple):
    """The sample from one proposal."""

    key: jax.Array
    number: jax.Array
    batches: jax.Array
    tally: Tally
    moments: Moments
    failures: Reservoir
    cov: jax.Array
    missed: jax.Array


class _Known(NamedTuple):
    """Failures found before the final sample; each row of ``weights`` is one source of them."""

    u: jax.Array
    weights: jax.Array
    group: jax.Array


def evaluate_proposed(
    limit_state: LimitState, u: jax.Array, log_weights: jax.Array, log_scale: Any, tally: Tally
) -> tuple[Points, Tally]:
    """G at proposed points, taking as safe those too unlikely to add 0.1% to that probability.

    A defensive component reaches inputs so extreme that many models have no value there.
    """
    return limit_state.evaluate(u, tally, log_weights > log_scale + _LOG_NEGLIGIBLE)


def truncated(log_weights: jax.Array, dim: int) -> jax.Array:
    """Log weights for a fit, capped so that no point's own noise can pull a mean far.

    The cap is √n times the mean (Ionides, "Truncated importance sampling"), or a share of 1/2d.
    """
    count = jnp.sum(log_weights > -jnp.inf, dtype=float)
    log_parts = jnp.log(jnp.maximum(jnp.sqrt(count), jnp.clip(count / 4, 1, 2 * dim)))
    for _ in range(2):
        log_weights = jnp.minimum(log_weights, jax.nn.logsumexp(log_weights) - log_parts)
    return log_weights


def final_sample(
    key: jax.Array,
    method: str,
    limit_state: LimitState,
    level: Level,
    tally: Tally,
    goal: Goal,
    plan: Plan,
    level_cov: Any,
    tolerable: float = _HOPELESS,
) -> SimulationResult:
    """Sample until the goal is met, or a sample's relative variance proves above ``tolerable``.

    A proposal that proves inefficient is fitted again to its own failures, which are then set
    aside. An estimate far below the levels' own, whose error is ``level_cov``, is unreliable.
    """
    n = plan.n
    key, scout_key, keep_key = split(key, 3)
    log_weights, log_guess = level.reweight(level.log_failed)
    # Where the inputs themselves fail often, they are the proposal.
    common = (level.history.n_levels == 0) & (log_guess > math.log(0.25))
    beta = jnp.minimum(_rough_beta(log_guess), _FARTHEST_BETA)
    spare = jnp.where(common, 0, goal.max_calls - tally.calls - 2 * n)
    scouts, tally = scout(scout_key, limit_state, tally, n, beta, spare)
    known = _known_failures(level, log_weights, scouts)
    one_pass = jnp.isinf(goal.target_cov)
    last = jnp.where(one_pass, _LAST_STAGE_OF_ONE_PASS, _LAST_STAGE)

    def precise(stage: _Stage) -> jax.Array:
        return (stage.cov <= goal.target_cov) & (stage.moments.effective >= _FEWEST_EFFECTIVE)

    def affordable(stage: _Stage, batches: Any = 1) -> jax.Array:
        return (stage.tally.calls + batches * n <= goal.max_calls) & ~stage.tally.halted

    def needs_proposal(stage: _Stage) -> jax.Array:
        unfinished = (stage.number < 1) | ~precise(stage)
        return unfinished & (stage.number < last) & affordable(stage) & (known.weights.sum() > 0)

    def needs_batch(stage: _Stage) -> jax.Array:
        variance = stage.cov**2 * stage.moments.n_terms
        worthwhile = variance <= jnp.where(stage.number == last, tolerable, _EFFICIENT)
        on_trial = 2 * stage.batches < 2**stage.number
        too_late_to_refit = ~affordable(stage, 2 * stage.batches)
        more = (stage.number > 0) & (worthwhile | on_trial) | too_late_to_refit
        return affordable(stage) & ((stage.batches == 0) | (more & ~one_pass & ~precise(stage)))

    def run_stage(before: _Stage) -> _Stage:
        key, fit_key = split(before.key)
        proposal = _refit(fit_key, known, before).or_standard(common)
        known_log_weights = jnp.where(common, 0.0, -proposal.log_ratio(known.u))

        def add_batch(stage: _Stage) -> _Stage:
            key, draw_key = split(stage.key)
            u = proposal.sample(draw_key, n)
            log_weights = jnp.where(common, 0.0, -proposal.log_ratio(u))
            points, tally = evaluate_proposed(limit_state, u, log_weights, log_guess, stage.tally)
            log_weights += log_indicator(points.value <= 0)
            moments = stage.moments.add(log_weights)
            failures = stage.failures.offer(keep_key, stage.batches, points, log_weights)
            cov, missed = _checked_cov(moments, known, known_log_weights)
            update(plan.progress, tally.calls, pf=jnp.exp(moments.log_mean), cov=cov)
            return _Stage(
                key, stage.number, stage.batches + 1, tally, moments, failures, cov, missed
            )

        start = blank._replace(key=key, number=before.number + 1, tally=before.tally)
        return repeat(limit_state, needs_batch, add_batch, start)

    nothing = (Moments.empty(), Reservoir.empty(level.particles.points, plan.batches_kept))
    zero, infinite = jnp.zeros((), int), jnp.full((), jnp.inf, float)
    blank = _Stage(key, zero - 1, zero, tally, *nothing, infinite, jnp.zeros(len(known.u), bool))
    stage = repeat(limit_state, needs_proposal, run_stage, blank)

    log_pf, failures = stage.moments.log_mean, stage.failures
    none = stage.moments.effective == 0
    contradicted = log_pf + 3 * stage.cov < log_guess - 4 * level_cov - 0.2
    troubles = {
        Status.STALLED: none & is_flat(level),
        Status.NO_FAILURE: none,
        Status.TARGET_NOT_MET: ~precise(stage) & ~affordable(stage),
        Status.UNRELIABLE: ~precise(stage) | contradicted,
    }
    rows = jnp.arange(len(failures.log_weights))
    return SimulationResult(
        method=method,
        code=first_status(troubles),
        tally=stage.tally,
        log_pf=log_pf,
        cov=stage.cov,
        dof=stage.moments.dof,
        # If failures were seen and the final sample then missed them, it bounds nothing.
        resolution=jnp.where(none & (log_guess > -jnp.inf), jnp.inf, 1 / n),
        failures=failure_sample(
            limit_state.inputs, failures.particles, relative(failures.log_weights), rows
        ),
        history=level.history.append(0.0, log_pf, stage.tally.calls),
    )


def _rough_beta(log_pf: jax.Array) -> jax.Array:
    """−Φ⁻¹(pf) to about 0.2, and at least 1."""
    square = jnp.clip(-2 * log_pf, 4.0, 1e4)
    return jnp.sqrt(jnp.maximum(square - jnp.log(2 * math.pi * square), 1.0))


def _known_failures(level: Level, log_weights: jax.Array, scouts: Scouts) -> _Known:
    particles, n = level.particles, len(log_weights)
    weights = jnp.stack(
        [
            jnp.pad(relative(log_weights), (0, len(scouts.u))),
            jnp.pad(scouts.found.astype(float), (n, 0)),
        ]
    )
    return _Known(
        jnp.concatenate([particles.points.u, scouts.u]),
        _normalised(weights),
        jnp.concatenate([particles.ancestor, n + scouts.chain]),
    )


def _normalised(weights: jax.Array) -> jax.Array:
    return weights / jnp.maximum(weights.sum(axis=-1, keepdims=True), 1e-30)


def _refit(key: jax.Array, known: _Known, before: _Stage) -> Mixture:
    """The mixture for the known failures together with those of the stage before."""
    missed = _normalised(before.missed * known.weights.sum(axis=0))
    of_level, of_scouts, of_stage, of_missed = _SHARES
    dim = known.u.shape[1]
    # A lone missed point would only be memorised, which would hide it from the check.
    missed = jnp.minimum(of_missed * missed, 0.1 / dim)
    old = of_level * known.weights[0] + of_scouts * known.weights[1] + missed
    new = of_stage * _normalised(relative(truncated(before.failures.log_weights, dim)))
    return fit_proposal(
        key,
        jnp.concatenate([known.u, before.failures.particles.u]),
        jnp.log(jnp.concatenate([old, new])),
        jnp.concatenate([known.group, len(old) + jnp.arange(len(new))]),
    )


def _checked_cov(
    moments: Moments, known: _Known, known_log_weights: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The error, and the known failures that lie where the sample is too thin to see.

    The mean weight of points that follow φ given failure is pf (1 + variance of one sample). The
    share of them that the sample cannot reach counts as an error of its own.
    """
    influence = jnp.exp(known_log_weights - moments.log_mean) / moments.n_terms
    missed = ~(influence < 0.25)
    variance = known.weights[0] @ jnp.where(missed, 0.0, influence) - 1 / moments.n_terms
    unseen = jnp.max(known.weights @ missed.astype(float))
    return jnp.sqrt(jnp.maximum(moments.cov**2, variance) + unseen**2), missed
