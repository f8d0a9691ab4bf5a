"""Pool independent passes of a population, with an error from the points' ancestry."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrel.estimators.driver import failure_sample
from jaxrel.estimators.simulation import chains
from jaxrel.estimators.simulation.chains import Particles
from jaxrel.estimators.simulation.goal import Goal, Plan
from jaxrel.estimators.simulation.record import History, SimulationResult, first_status
from jaxrel.model.limit_state import LimitState
from jaxrel.progress import update
from jaxrel.result import Tally
from jaxrel.sampling.draws import split
from jaxrel.sampling.moments import Moments
from jaxrel.sampling.population import relative
from jaxrel.sampling.reservoir import Reservoir
from jaxrel.status import Status

_FEWEST_ANCESTORS = 3.0
_ENOUGH_PASSES = 12


class Pass(NamedTuple):
    """The last level of one pass."""

    particles: Particles
    log_terms: jax.Array
    """For each point; the terms' mean is the pass's estimate."""
    log_probability: jax.Array
    history: History
    tally: Tally
    arrived: jax.Array
    """Failure is common in this level."""
    sound: jax.Array
    """The method found no reason to doubt the pass."""


class _Pool(NamedTuple):
    key: jax.Array
    done: jax.Array
    tally: Tally
    moments: Moments
    """Of the ancestors' terms."""
    estimates: Moments
    """Of the passes' estimates."""
    failures: Reservoir
    sound: jax.Array
    first: "_First"


class _First(NamedTuple):
    """What is kept of the first pass."""

    history: History
    flat: jax.Array
    cut_short: jax.Array
    resolution: jax.Array


def pool_passes(
    key: jax.Array,
    method: str,
    descend: Callable[[jax.Array, Tally], Pass],
    limit_state: LimitState,
    tally: Tally,
    goal: Goal,
    plan: Plan,
    enabled: Any = True,
    few_chains: bool = False,
) -> SimulationResult:
    """Repeat ``descend`` until the goal is met; if not ``enabled``, make no pass.

    With ``few_chains`` ancestry overstates the error, so the passes' own scatter soon replaces it.
    """
    key, keep_key = split(key)

    def error(pool: _Pool) -> tuple[jax.Array, jax.Array]:
        by_scatter = few_chains & (pool.done >= _ENOUGH_PASSES)
        cov = jnp.where(by_scatter, pool.estimates.cov, pool.moments.cov)
        return cov, jnp.where(by_scatter, pool.done - 1, pool.moments.dof)

    def unfinished(pool: _Pool) -> jax.Array:
        moments, calls = pool.moments, pool.tally.calls
        typical_cost = (calls - tally.calls) // jnp.maximum(pool.done, 1)
        imprecise = (error(pool)[0] > goal.target_cov) | (moments.effective < _FEWEST_ANCESTORS)
        again = imprecise & jnp.isfinite(goal.target_cov) & (moments.effective > 0) & pool.sound
        affordable = calls + jnp.maximum(typical_cost, plan.n) <= goal.max_calls
        return enabled & ((pool.done == 0) | again) & affordable & ~pool.tally.halted

    def add_pass(pool: _Pool) -> _Pool:
        key, pass_key = split(pool.key)
        last = descend(pass_key, pool.tally)
        value, ancestor = last.particles.points.value, last.particles.ancestor
        moments = pool.moments.add(chains.ancestors_terms(ancestor, last.log_terms))
        update(plan.progress, last.tally.calls, pf=jnp.exp(moments.log_mean), cov=moments.cov)
        this = _First(
            last.history,
            value.min() == value.max(),
            ~last.arrived & (last.tally.calls + 2 * plan.n > goal.max_calls),
            chains.unseen_resolution(last.log_probability, ancestor),
        )
        failures = pool.failures.offer(keep_key, pool.done, last.particles, last.log_terms)
        first = jax.tree.map(lambda a, b: jnp.where(pool.done == 0, a, b), this, pool.first)
        estimates = pool.estimates.add(jax.nn.logsumexp(last.log_terms, keepdims=True))
        return _Pool(
            key, pool.done + 1, last.tally, moments, estimates, failures, last.sound, first
        )

    example, _ = jax.eval_shape(lambda: chains.first_population(key, limit_state, tally, plan.n))
    no = jnp.zeros((), bool)
    nothing = (Moments.empty(), Moments.empty(), Reservoir.empty(example, plan.batches_kept))
    unseen = _First(History.empty(), no, no, jnp.ones(()))
    start = _Pool(key, jnp.zeros((), int), tally, *nothing, ~no, unseen)
    pool = chains.repeat(limit_state, unfinished, add_pass, start)

    moments, (kept, log_weights), first = pool.moments, pool.failures, pool.first
    none, (cov, dof) = moments.effective == 0, error(pool)
    troubles = {
        Status.STALLED: none & first.flat,
        Status.NO_FAILURE: none,
        Status.UNRELIABLE: ~pool.sound,
        Status.TARGET_NOT_MET: (cov > goal.target_cov) | first.cut_short,
    }
    code = first_status(troubles)
    few = (code == Status.CONVERGED.value) & (moments.effective < _FEWEST_ANCESTORS)
    group = kept.ancestor + jnp.arange(len(log_weights)) // plan.n * plan.n
    return SimulationResult(
        method=method,
        code=jnp.where(few, Status.UNRELIABLE.value, code),
        tally=pool.tally,
        log_pf=moments.log_mean,
        cov=jnp.where(pool.sound, cov, jnp.inf),
        dof=dof,
        resolution=first.resolution,
        failures=failure_sample(limit_state.inputs, kept.points, relative(log_weights), group),
        history=first.history.append(0.0, moments.log_mean, pool.tally.calls),
    )
