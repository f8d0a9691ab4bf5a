"""What the sampling updates share: their options, their design points and their loop."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrel import options
from jaxrel.estimators.approximation import flanks
from jaxrel.estimators.approximation.descent import choose
from jaxrel.estimators.approximation.first_order import is_void, located, reuse
from jaxrel.estimators.approximation.geometry import generic_directions
from jaxrel.estimators.approximation.results import DesignPointResult
from jaxrel.estimators.approximation.search import (
    MAX_ITERATIONS,
    Search,
    find_design_points,
    search_limits,
)
from jaxrel.estimators.driver import failure_sample
from jaxrel.estimators.simulation.chains import repeat
from jaxrel.estimators.simulation.goal import Goal, kept_failures
from jaxrel.estimators.simulation.record import first_status
from jaxrel.gradients.autodiff import unit
from jaxrel.inputs.normal_tails import log_cdf
from jaxrel.model.limit_state import LimitState, Points
from jaxrel.progress import update
from jaxrel.result import Tally
from jaxrel.sampling.draws import split, uniform
from jaxrel.sampling.moments import Moments
from jaxrel.sampling.reservoir import Reservoir
from jaxrel.status import Status

_BLOCK_ELEMENTS = 2**18
_EVEN_SHARE = 0.05
_FEWEST_EFFECTIVE = 4
_FEWEST_DOF = 10


class Centres(NamedTuple):
    """Where to sample: the design points, or the origin if a search saw no limit state."""

    alpha: jax.Array
    beta: jax.Array
    shares: jax.Array
    widths: jax.Array
    """How each point's share is divided among its core and its flanks."""
    unguided: jax.Array

    @classmethod
    def of(cls, search: Search) -> "Centres":
        """Shares go by first-order probability, and a little evenly in case that misleads."""
        modes = search.modes
        unguided = ~(modes.used[0] & jnp.isfinite(modes.beta[0]))
        used = jnp.where(unguided, jnp.arange(len(modes.used)) == 0, modes.used)
        beta = jnp.where(used & ~unguided, modes.beta, 0.0)
        shares = jax.nn.softmax(log_cdf(-jnp.abs(beta)), where=used)
        shares = (1 - _EVEN_SHARE) * shares + _EVEN_SHARE * used / used.sum()
        alpha = jnp.where(unguided, unit(generic_directions(1, modes.u.shape[1])), modes.alpha)
        widths = flanks.shares(jnp.where(beta > 0, modes.stiffness, 1.0))
        return cls(alpha, beta, shares, widths, unguided)


class Draw(NamedTuple):
    """A block of independent terms, whose means are the failed and the safe probability."""

    points: Points
    log_failed: jax.Array
    log_safe: jax.Array
    complete: jax.Array
    """False if the budget ran out within the block."""


class Blocks(NamedTuple):
    """The terms drawn at a time, and how many such blocks the failure sample has room for."""

    size: int
    kept: int


def draw_labels(key: jax.Array, shares: jax.Array, n: int) -> jax.Array:
    """``n`` independent indices into the last axis of ``shares``, which may have a row for each."""
    edges = jnp.cumsum(shares, axis=-1)
    return jnp.sum(edges < uniform(key, (n, 1)) * edges[..., -1:], axis=1)


def plan_blocks(
    limit_state: LimitState, n: Any, goal: Goal, default: int, calls_a_term: int
) -> tuple[Blocks, int]:
    """The blocks, and the least number of terms."""
    largest = max(16, _BLOCK_ELEMENTS // (limit_state.dim * calls_a_term))
    if n is None:
        if not limit_state.model.differentiable:
            default //= 8
        # A power of two, so that similar budgets share a compilation.
        affordable = 2 ** int(math.log2(max(goal.max_calls / (8 * calls_a_term), 8)))
        least = size = min(default, largest, affordable)
    else:
        least = options.count("n", n, least=2)
        if least * calls_a_term > goal.max_calls:
            raise ValueError(
                f"max_calls must allow the {least * calls_a_term:,} calls that n = {least:,} takes "
                f"at the least, not {goal.max_calls:,}"
            )
        fewest = -(-least // largest)
        count = next((c for c in range(fewest, 2 * fewest) if least % c == 0), fewest)
        size = -(-least // count)
    kept = -(-kept_failures(goal, limit_state.dim) // size)
    return Blocks(
        size, min(kept, -(-least // size)) if goal.target_cov == math.inf else kept
    ), least


def design_points_for(
    key: jax.Array, limit_state: LimitState, form: Any, goal: Goal, progress: bool
) -> Search:
    """The design points of ``form`` if it is given, and otherwise all that can be found."""
    if form is not None:
        return reuse(form, limit_state)
    limits = search_limits(MAX_ITERATIONS, goal.max_calls, None, None)
    return find_design_points(key, limit_state, limits, progress=progress)


class _State(NamedTuple):
    blocks: jax.Array
    failed: Moments
    safe: Moments
    reservoir: Reservoir
    tally: Tally
    last_cost: jax.Array


def run_until_target(
    key: jax.Array,
    limit_state: LimitState,
    search: Search,
    draw: Callable[[jax.Array, Tally], tuple[Draw, Tally]],
    goal: Goal,
    least: Any,
    blocks: Blocks,
    *,
    method: str,
    least_cost: int,
    plain_share: Any,
    blind_below: Any,
    progress: bool,
) -> DesignPointResult:
    """Draw blocks until there are ``least`` terms and the target is met.

    ``plain_share`` of the terms come from the inputs' own density, which bounds pf if none fails.
    ``draw`` cannot see a probability under ``blind_below``.
    """
    draw_key, keep_key = split(key)
    void, one_pass = is_void(search), jnp.isinf(goal.target_cov)
    estimate = functools.partial(_estimate, origin_fails=search.origin_fails)

    def is_met(state: _State) -> jax.Array:
        _, cov, side = estimate(state)
        steady = (side.dof >= _FEWEST_DOF) | (side.effective == 0)
        return (state.failed.n_terms >= least) & (one_pass | ((cov <= goal.target_cov) & steady))

    def has_more(state: _State) -> jax.Array:
        affordable = state.last_cost <= goal.max_calls - state.tally.calls
        return ~void & ~state.tally.halted & affordable & ~is_met(state)

    def add_block(state: _State) -> _State:
        drawn, tally = draw(jax.random.fold_in(draw_key, state.blocks), state.tally)
        reservoir = state.reservoir.offer(keep_key, state.blocks, drawn.points, drawn.log_failed)
        failed, safe = state.failed.add(drawn.log_failed), state.safe.add(drawn.log_safe)
        added = _State(state.blocks + 1, failed, safe, reservoir, tally, tally.calls)
        cost = tally.calls - state.tally.calls
        state = choose(drawn.complete, added, state)._replace(tally=tally, last_cost=cost)
        log_pf, cov, _ = estimate(state)
        update(progress, tally.calls, pf=jnp.exp(log_pf), cov=cov)
        return state

    width = 0 if limit_state.system is None else limit_state.model.n_components
    example = Points(*(jnp.zeros((blocks.size, *s)) for s in ((limit_state.dim,), (), (width,))))
    reservoir, zero = Reservoir.empty(example, blocks.kept), jnp.zeros((), int)
    state = _State(
        zero, Moments.empty(), Moments.empty(), reservoir, search.tally, zero + least_cost
    )
    state = repeat(limit_state, has_more, add_block, state)

    log_pf, cov, side = estimate(state)
    nothing, seen = state.blocks == 0, side.effective > 0
    thin = (side.effective < _FEWEST_EFFECTIVE) | (side.log_mean < jnp.log(100 * blind_below))
    code = first_status(
        {
            Status.TARGET_NOT_MET: nothing,
            Status.NO_FAILURE: jnp.isneginf(log_pf),
            Status.UNRELIABLE: seen & thin,
            Status.TOO_MANY_POINTS: search.code == Status.TOO_MANY_POINTS.value,
        }
    )
    code = jnp.where((code == 0) & ~is_met(state), Status.TARGET_NOT_MET.value, code)
    points, weights = state.reservoir.particles, state.reservoir.weights
    return DesignPointResult(
        method=method,
        code=jnp.where(void, search.code, code),
        tally=state.tally,
        log_pf=jnp.where(nothing, jnp.nan, log_pf),
        cov=jnp.where(nothing, jnp.nan, cov),
        dof=jnp.minimum(side.dof, jnp.maximum(side.n_terms - 1, 1)),
        resolution=1 / (plain_share * side.n_terms),
        failures=failure_sample(limit_state.inputs, points, weights, jnp.arange(len(weights))),
        **located(search, limit_state.inputs),
    )


def _estimate(state: _State, origin_fails: jax.Array) -> tuple[jax.Array, jax.Array, Moments]:
    """log pf and its cov, read from the safe side when that is the rarer, and that side's sums."""
    from_safe = origin_fails & (state.safe.log_mean < -math.log(2))
    side = choose(from_safe, state.safe, state.failed)
    # Terms that all agree do not show that the next one in ``n_terms`` would.
    cov = jnp.hypot(side.cov, 1 / side.n_terms)
    safe = jnp.exp(side.log_mean)
    inverted = jnp.where(side.effective > 0, cov * safe / (1 - safe), 0.0)
    log_pf = jnp.where(from_safe, jnp.log1p(-safe), side.log_mean)
    return log_pf, jnp.where(from_safe, inverted, cov), side
