"""Pool independent passes of a population, with an error from the points' ancestry."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import Points
from jaxrel.result import failure_sample
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.tally import Tally
from jaxrel.sampling.goal import Plan
from jaxrel.sampling.history import History, SimulationResult
from jaxrel.sampling.moments import Moments
from jaxrel.sampling.population import Population
from jaxrel.sampling.until import WeightedSample, sample_until
from jaxrel.status import Status, first_status

# Fewer effective ancestors give no variance worth the name.
_FEWEST_ANCESTORS = 3.0
# From this many on, the passes' own scatter gives the error to a fifth.
_ENOUGH_PASSES = 12


class Pass(NamedTuple):
    """The last level of one pass."""

    population: Population
    log_terms: jax.Array
    """For each point; the terms' mean is the pass's estimate."""
    history: History
    arrived: jax.Array
    """Failure is common in this level."""
    sound: Any
    """The method found no reason to doubt the pass."""


class _First(NamedTuple):
    """What is kept of the first pass."""

    history: History
    flat: jax.Array
    cut_short: jax.Array
    resolution: jax.Array


class _Pool(NamedTuple):
    sample: WeightedSample
    """Its terms are the ancestors'."""
    estimates: Moments
    first: _First
    sound: jax.Array
    cov: jax.Array
    dof: jax.Array
    unfinished: jax.Array

    def figures(self) -> dict[str, jax.Array]:
        return self.sample.figures()


def pool_passes(
    key: jax.Array,
    G: CountedLimitState,
    make_pass: Callable[[jax.Array, CountedLimitState], tuple[Pass, CountedLimitState]],
    plan: Plan,
    few_chains: bool = False,
) -> tuple[SimulationResult, CountedLimitState]:
    """Make passes until the target is met.

    With ``few_chains`` ancestry overstates the error, so the passes' own scatter soon replaces it.
    """

    def add_pass(key: jax.Array, pool: _Pool, G: CountedLimitState) -> tuple[_Pool, Any]:
        last, G = make_pass(key, G)
        return _with_pass(key, pool, last, G.can_afford(2 * plan.n), plan, few_chains), G

    empty = _empty_pool(plan, G.dim, G.limit_state.shown_components)
    pool, G = sample_until(key, G, empty, add_pass, lambda p, _: p.unfinished, plan.n, True)
    return _conclude(pool, plan, G.tally), G


@compiled
def _empty_pool(plan: Plan, dim: int, components: int) -> _Pool:
    points = Points(*(jnp.zeros((plan.n, *shape)) for shape in ((dim,), (), (components,))))
    sample = WeightedSample.empty((points, jnp.zeros(plan.n, jnp.int32)), plan.batches_kept)
    yes, one = jnp.ones((), bool), jnp.ones(())
    first = _First(History.empty(), ~yes, ~yes, one)
    return _Pool(sample, Moments.empty(), first, yes, jnp.inf * one, one, yes)


@compiled
def _with_pass(
    key: jax.Array, pool: _Pool, last: Pass, affordable: Any, plan: Plan, few_chains: bool
) -> _Pool:
    population, value = last.population, last.population.points.value
    this = _First(
        last.history, value.min() == value.max(), ~last.arrived & ~affordable, population.resolution
    )
    first = jax.tree.map(lambda a, b: jnp.where(pool.sample.batches == 0, a, b), this, pool.first)
    points, terms = (population.points, population.ancestor), population.by_ancestor(last.log_terms)
    sample = pool.sample.add(key, points, last.log_terms, terms)
    moments = sample.moments
    estimates = pool.estimates.add(jax.nn.logsumexp(last.log_terms, keepdims=True))
    by_scatter = few_chains & (sample.batches >= _ENOUGH_PASSES)
    cov = jnp.where(by_scatter, estimates.cov, moments.cov)
    dof = jnp.where(by_scatter, sample.batches - 1, moments.dof)
    imprecise = (cov > plan.target_cov) | (moments.effective < _FEWEST_ANCESTORS)
    unfinished = imprecise & ~plan.one_pass & (moments.effective > 0) & last.sound
    return _Pool(sample, estimates, first, jnp.asarray(last.sound), cov, dof, unfinished)


@compiled
def _conclude(pool: _Pool, plan: Plan, tally: Tally) -> SimulationResult:
    (_, moments, kept), first = pool.sample, pool.first
    none, (points, ancestor) = moments.effective == 0, kept.particles
    troubles = {
        Status.STALLED: none & first.flat,
        Status.NO_FAILURE: none,
        Status.UNRELIABLE: ~pool.sound,
        Status.TARGET_NOT_MET: (pool.cov > plan.target_cov) | first.cut_short,
    }
    code = first_status(troubles)
    few = (code == Status.CONVERGED.value) & (moments.effective < _FEWEST_ANCESTORS)
    group = ancestor + jnp.arange(len(ancestor)) // plan.n * plan.n
    return SimulationResult(
        method="",
        code=jnp.where(few, Status.UNRELIABLE.value, code),
        tally=tally,
        log_pf=moments.log_mean,
        cov=jnp.where(pool.sound, pool.cov, jnp.inf),
        dof=pool.dof,
        resolution=first.resolution,
        failures=failure_sample(points, kept.weights, group),
        history=first.history.append(0.0, moments.log_mean, tally.calls),
    )
