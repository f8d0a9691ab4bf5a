"""What Fujita and Rackwitz's methods A, B and C share: design points, batches and the estimate."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.methods.approximation import located, reuse
from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import LimitState, Points
from jaxrel.result import failure_sample
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.namespace import choose
from jaxrel.sampling.checked import Demand
from jaxrel.sampling.draws import split
from jaxrel.sampling.goal import Goal, kept_failures
from jaxrel.sampling.moments import Moments
from jaxrel.sampling.until import WeightedSample, sample_until
from jaxrel.search.design_points import Search
from jaxrel.search.hlrf import Limits
from jaxrel.search.multistart import MAX_POINTS, find_design_points
from jaxrel.search.results import DesignPointResult
from jaxrel.search.slopes import Slopes
from jaxrel.status import Status, first_status

_BATCH_ELEMENTS = 2**18
"""A batch this large stays in the processor's cache."""
# An error bar that rests on fewer effective terms, or fewer degrees of freedom, is itself a guess.
_FEWEST_EFFECTIVE, _FEWEST_DOF = 4, 10


def read_batches(G: LimitState, n: Any, goal: Goal, default: int, calls_a_term: int) -> Demand:
    """Equal batches that make up ``n`` if it is given, and else a size to suit the budget."""
    largest = max(16, _BATCH_ELEMENTS // (G.dim * calls_a_term))
    if n is None:
        # A power of two, so that similar budgets share a compilation.
        affordable = 2 ** int(math.log2(max(goal.max_calls / (8 * calls_a_term), 8)))
        least = size = min(default // (1 if G.model.differentiable else 8), largest, affordable)
    else:
        least = options.count("n", n, least=2)
        if least * calls_a_term > goal.max_calls:
            raise ValueError(
                f"max_calls must allow the {least * calls_a_term:,} calls that n = {least:,} "
                f"takes at the least, not {goal.max_calls:,}"
            )
        fewest = -(-least // largest)
        count = next((c for c in range(fewest, 2 * fewest) if least % c == 0), fewest)
        size = -(-least // count)
    kept = min(kept_failures(goal, G.dim), least if goal.target_cov == math.inf else math.inf)
    return Demand(size, math.ceil(kept / size), goal.target_cov, least_terms=np.int64(least))


class Terms(NamedTuple):
    """A batch of independent terms, whose means are the failed and the safe probability."""

    points: Points
    log_failed: jax.Array
    log_safe: jax.Array
    complete: jax.Array
    """False if the budget ran out within the batch."""


class Coverage(NamedTuple):
    """What a method's terms can show."""

    plain_share: Any
    """The share that comes from the inputs' own density, which bounds pf if none fails."""
    blind_below: Any
    """A probability that they cannot see."""


class _Sums(NamedTuple):
    failed: WeightedSample
    safe: Moments
    origin_fails: jax.Array
    unfinished: jax.Array

    def estimate(self) -> tuple[jax.Array, jax.Array, Moments]:
        """log pf and its cov, read from the safe side if that is rarer, and that side's sums."""
        from_safe = self.origin_fails & (self.safe.log_mean < -math.log(2))
        side = choose(from_safe, self.safe, self.failed.moments)
        # Terms that all agree do not show that the next one in ``n_terms`` would.
        cov, safe = jnp.hypot(side.cov, 1 / side.n_terms), jnp.exp(side.log_mean)
        inverted = jnp.where(side.effective > 0, cov * safe / (1 - safe), 0.0)
        log_pf = jnp.where(from_safe, jnp.log1p(-safe), side.log_mean)
        return log_pf, jnp.where(from_safe, inverted, cov), side

    @compiled
    def figures(self) -> dict[str, jax.Array]:
        log_pf, cov, _ = self.estimate()
        return {"pf": jnp.exp(log_pf), "cov": cov}


def design_points_for(key: jax.Array, G: CountedLimitState, form: Any) -> tuple[Search, Slopes]:
    """The design points of ``form`` if it is given, and otherwise all that can be found."""
    if form is not None:
        return reuse(form, Slopes.of(G))
    return find_design_points(key, Slopes.of(G), Limits(), None, MAX_POINTS)


def update(
    key: jax.Array,
    G: CountedLimitState,
    search: Search,
    draw: Callable[[jax.Array, CountedLimitState], tuple[Terms, CountedLimitState]],
    batches: Demand,
    least_calls: int,
    coverage: Coverage,
) -> DesignPointResult:
    """The mean of the terms that ``draw`` gives, once there are enough to meet the target."""

    def add_batch(key: jax.Array, sums: _Sums, G: Any) -> tuple[_Sums, CountedLimitState]:
        draw_key, keep_key = split(key)
        terms, G = draw(draw_key, G)
        return _with_terms(keep_key, sums, terms, batches), G

    problem = G.limit_state
    sums = _no_terms(search, batches, 0 if problem.system is None else problem.model.n_components)
    sums, G = sample_until(
        key, G, sums, add_batch, lambda sums, _: sums.unfinished, least_calls, like_last=True
    )
    points, fields = _concluded(sums, search, coverage)
    fields |= located(points, problem.inputs)
    return DesignPointResult(method="", tally=G.tally, **fields)


@compiled
def _no_terms(search: Search, batches: Demand, n_components: int) -> _Sums:
    shapes = search.points.u.shape[1:], (), (n_components,)
    example = Points(*(jnp.zeros((batches.size, *shape)) for shape in shapes))
    failed = WeightedSample.empty(example, batches.kept)
    return _Sums(failed, Moments.empty(), search.origin_fails, ~search.is_void)


@compiled
def _with_terms(key: jax.Array, sums: _Sums, terms: Terms, batches: Demand) -> _Sums:
    failed = sums.failed.add(key, terms.points, terms.log_failed)
    added = sums._replace(failed=failed, safe=sums.safe.add(terms.log_safe))
    _, cov, side = added.estimate()
    steady = (side.dof >= _FEWEST_DOF) | (side.effective == 0)
    met = jnp.isinf(batches.target_cov) | ((cov <= batches.target_cov) & steady)
    met &= side.n_terms >= batches.least_terms
    return choose(terms.complete, added._replace(unfinished=~met), sums)


@compiled
def _concluded(sums: _Sums, search: Search, coverage: Coverage) -> tuple[Any, dict[str, Any]]:
    log_pf, cov, side = sums.estimate()
    nothing, kept = sums.failed.batches == 0, sums.failed.kept
    thin = side.effective < _FEWEST_EFFECTIVE
    thin |= side.log_mean < jnp.log(100 * coverage.blind_below)
    troubles = {
        Status.NO_FAILURE: jnp.isneginf(log_pf) & ~nothing,
        Status.UNRELIABLE: (side.effective > 0) & thin,
        Status.TOO_MANY_POINTS: (search.code == Status.TOO_MANY_POINTS.value) & ~nothing,
        Status.TARGET_NOT_MET: sums.unfinished,
    }
    return search.points, {
        "code": jnp.where(search.is_void, search.code, first_status(troubles)),
        "log_pf": jnp.where(nothing, jnp.nan, log_pf),
        "cov": jnp.where(nothing, jnp.nan, cov),
        "dof": jnp.minimum(side.dof, jnp.maximum(side.n_terms - 1, 1)),
        "resolution": 1 / (coverage.plain_share * side.n_terms),
        "failures": failure_sample(kept.particles, kept.weights),
    }
