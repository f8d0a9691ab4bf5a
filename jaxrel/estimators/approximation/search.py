"""The design points of every cut set, from one start each or from many."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.estimators.approximation.descent import (
    KNOWN,
    REACH,
    Descent,
    Limits,
    Sighting,
    choose,
    descend,
)
from jaxrel.estimators.approximation.geometry import reject
from jaxrel.estimators.approximation.modes import Modes
from jaxrel.estimators.approximation.saddle import Bend, find_bend
from jaxrel.estimators.approximation.slopes import Cut, Slopes, cut_table
from jaxrel.estimators.simulation.chains import repeat
from jaxrel.gradients.autodiff import unit
from jaxrel.model.limit_state import LimitState
from jaxrel.model.systems import cut_sets
from jaxrel.progress import update
from jaxrel.result import Tally
from jaxrel.sampling.draws import normal
from jaxrel.sampling.population import take
from jaxrel.status import Status

MAX_ITERATIONS = 100
MAX_POINTS = 32
MAX_DIM = 5_000
MAX_PLANES = 1_024

_SAME_POINT = 0.2
_RETRIES = 3
_MATTERS = 1.0
"""A point this much further out than the nearest still holds a few percent of its probability."""


class Search(NamedTuple):
    """The design points, nearest first, and how the search for them ended."""

    modes: Modes
    code: jax.Array
    origin_fails: jax.Array
    tally: Tally


class Starts(NamedTuple):
    """Random starts, tried until ``patience`` of them in a row find nothing new."""

    key: jax.Array
    patience: Any


class _CutState(NamedTuple):
    """How far the searches in one cut set have come."""

    started: jax.Array
    idle: jax.Array
    retries: jax.Array
    """Positive while ``retry`` is the next start."""
    retry: jax.Array
    crossed: Sighting
    first_code: jax.Array


class _State(NamedTuple):
    modes: Modes
    cut: jax.Array
    within: _CutState
    code: jax.Array
    dropped: jax.Array
    """The distance of the nearest design point that there was no room for."""
    suspect: Sighting
    """Where a search failed on a part of the limit state that no design point accounts for."""
    undefined: Sighting
    tally: Tally


def search_limits(max_iterations: Any, max_calls: Any, tolerance: Any, step: Any) -> Limits:
    """The options of a search, checked."""
    return Limits(
        options.count("max_iterations", max_iterations, most=100_000),
        options.largest_count() if max_calls is None else options.count("max_calls", max_calls),
        None if tolerance is None else options.fraction("tolerance", tolerance),
        None if step is None else options.fraction("step", step),
    )


def find_design_point(
    limit_state: LimitState, start: Any, limits: Limits, progress: bool
) -> Search:
    """One design point for each cut set, searched from the physical point ``start``."""
    if limit_state.model.hides_components:
        raise ValueError(
            "a system has a design point for each component, and this BlackBox does not say how "
            "many it has: pass BlackBox(fn, components=...), or use multi_form"
        )
    rows = len(cut_sets(limit_state.system, limit_state.model.n_components))
    return _search(limit_state, _first_start(limit_state, start), limits, None, rows, progress)


def find_design_points(
    key: jax.Array,
    limit_state: LimitState,
    limits: Limits,
    n_starts: Any = None,
    max_points: Any = MAX_POINTS,
    progress: bool = False,
) -> Search:
    """The distinct design points of every cut set, searched from the origin and at random."""
    n_cuts = len(cut_sets(limit_state.system, limit_state.model.n_components))
    rows = options.count("max_points", max_points, most=MAX_PLANES) + n_cuts - 1
    if n_starts is None:
        n_starts = max(4, 16 // n_cuts)
    starts = Starts(key, options.count("n_starts", n_starts, most=100_000))
    return _search(limit_state, np.zeros(limit_state.dim), limits, starts, rows, progress)


def _first_start(limit_state: LimitState, start: Any) -> Any:
    if start is None:
        return np.zeros(limit_state.dim)
    try:
        u = jax.lax.stop_gradient(limit_state.inputs.to_normal(start))
    except (TypeError, ValueError) as error:
        raise type(error)(f"start must be a point such as g receives: {error}") from None
    if u.ndim != 1:
        raise ValueError(f"start must be one point, not a batch of shape {u.shape[:-1]}")
    if not options.is_traced(u) and not np.isfinite(u).all():
        outside = limit_state.inputs.labels[np.argmin(np.isfinite(u))]
        raise ValueError(
            f"start must lie inside the support of every input, and {outside} does not"
        )
    return u


@functools.partial(jax.jit, static_argnames=("rows", "progress"))
def _search(
    limit_state: LimitState,
    first: jax.Array,
    limits: Limits,
    starts: Starts | None,
    rows: int,
    progress: bool,
) -> Search:
    slopes, table, dim = Slopes(limit_state, limits.step), cut_table(limit_state), limit_state.dim
    n_cuts, width = table.members.shape
    _check_size(dim, rows * width)
    origin, tally = limit_state.evaluate(jnp.zeros((1, dim)), Tally.empty(dim))
    at_origin = origin.value if limit_state.system is None else origin.components[0]
    fails_at_origin = (at_origin[table.members] < 0).all(axis=1)
    zero, none = jnp.zeros((), int), Sighting.none(dim)
    untouched = _CutState(zero, zero, zero, jnp.zeros(dim), none, zero)

    def attempt(state: _State) -> _State:
        within, cut = state.within, take(table, state.cut)
        # With a failing origin, the design point is the nearest safe point.
        side = jnp.where(fails_at_origin[state.cut] & (cut.present.sum() == 1), -1.0, 1.0)
        start = first
        if starts is not None:
            start = jnp.where(within.started == 0, first, _scatter(starts.key, within.started, dim))
        start = jnp.where(within.retries > 0, within.retry, start)

        def is_known(u: jax.Array) -> jax.Array:
            close = jnp.linalg.norm(state.modes.u - u, axis=1) < _SAME_POINT
            return (close & state.modes.used & (state.modes.cut == state.cut)).any()

        end = descend(
            slopes, cut, at_origin[cut.members], side, start, is_known, limits, state.tally
        )
        converged = end.code == Status.CONVERGED.value
        bend, tally = find_bend(
            slopes, cut, side, end.tangent, converged, limits.max_calls, end.tally
        )
        code = jnp.where(bend.settled, end.code, Status.SEARCH_FAILED.value)
        end = end._replace(code=jnp.where(bend.is_saddle, Status.NOT_A_MINIMUM.value, code))
        undefined = state.undefined.nearer(end.undefined.u, jnp.isfinite(end.undefined.distance))
        state = state._replace(tally=tally, undefined=undefined)
        state = _record(state, end, side, bend, cut, several=starts is not None)
        update(progress, tally.calls, points=state.modes.used.sum())

        more = state.within.retries > 0
        if starts is not None:
            wanted = state.within.idle <= starts.patience
            wanted &= state.within.started <= starts.patience + 4 * rows
            # A system's safe regions do not combine as its failure regions do, so one stands.
            wanted &= ~fails_at_origin[state.cut] | ((n_cuts == 1) & (side < 0))
            more |= wanted
        broke = tally.calls + slopes.cost > limits.max_calls
        state = state._replace(code=_first(state.code, more & broke, Status.SEARCH_FAILED.value))
        closed = _close_cut(state, side)._replace(cut=state.cut + 1, within=untouched)
        return choose(more & ~broke, state, closed)

    modes = Modes.empty(rows, width, dim)
    state = _State(modes, zero, untouched, zero, none.distance, none, none, tally)
    state = repeat(limit_state, lambda s: (s.cut < n_cuts) & ~s.tally.halted, attempt, state)
    return _conclude(state, limit_state, n_cuts, fails_at_origin.any())


def _check_size(dim: int, planes: int) -> None:
    if dim > MAX_DIM:
        raise ValueError(
            f"a design point search takes at most {MAX_DIM:,} random variables, not {dim:,}: "
            "use subset or sis"
        )
    if planes > MAX_PLANES:
        raise ValueError(
            f"design points times the size of the largest cut set must be at most {MAX_PLANES:,}, "
            f"not {planes:,}: lower max_points, or use subset or sis"
        )


def _scatter(key: jax.Array, count: jax.Array, dim: int) -> jax.Array:
    """Starts in crosses of four, so that even a few surround the origin.

    Their spread along any one direction is 1 to 3 deviations, whatever the dimension.
    """
    cross, arm = jnp.divmod(count - 1, 4)
    draws = normal(key, (2, dim), cross)
    first = unit(draws[0])
    second = unit(reject(draws[1], first[None])) if dim > 1 else first / 2
    spread = 3.0 ** ((0.9 + 0.618 * cross) % 1)
    return spread * dim**0.5 * (1 - 2 * (arm % 2)) * jnp.where(arm < 2, first, second)


def _first(code: jax.Array, troubled: Any, trouble: Any) -> jax.Array:
    """The first trouble stands."""
    return jnp.where((code == Status.CONVERGED.value) & troubled, trouble, code)


def _distances(modes: Modes) -> jax.Array:
    return jnp.where(modes.used, jnp.linalg.norm(modes.u, axis=1), jnp.inf)


def _nearest_in_cut(state: _State) -> jax.Array:
    return jnp.where(state.modes.cut == state.cut, _distances(state.modes), jnp.inf).min()


def _accounted_for(modes: Modes, u: jax.Array) -> jax.Array:
    """Whether ``u`` lies near the tangent plane of some design point, or behind it."""
    depth = jnp.where(modes.beta < 0, -1, 1) * (modes.alpha @ u - modes.beta)
    return (modes.used & (depth > -0.5)).any()


def _record(
    state: _State, end: Descent, side: jax.Array, bend: Bend, cut: Cut, several: bool
) -> _State:
    """Keep a new design point, and decide whether its search should be taken up again."""
    within, here = state.within, end.tangent
    distances, distance = _distances(state.modes), jnp.linalg.norm(here.target)
    slot = jnp.argmax(distances) if several else state.cut
    found = end.code == Status.CONVERGED.value
    # The margin keeps a ring of equally near points from replacing one another for ever.
    kept = found & (distance < distances[slot] - 0.01)
    offsets = jnp.where(cut.present, side * (here.gaps + here.normals @ here.u), -REACH)
    planes = side * here.normals, offsets, here.multipliers
    mode = Modes(here.target, *planes, bend.matrix, state.cut, kept)
    modes = jax.tree.map(
        lambda rows, row: rows.at[slot].set(jnp.where(kept, row, rows[slot])), state.modes, mode
    )
    lost = jnp.where(found & several, jnp.maximum(distance, distances[slot]), jnp.inf)
    state = state._replace(modes=modes, dropped=jnp.minimum(state.dropped, lost))

    saddle = end.code == Status.NOT_A_MINIMUM.value
    crossed = within.crossed.nearer(end.crossed.u, jnp.isfinite(end.crossed.distance))
    crossed = crossed.nearer(here.u, saddle)
    nearest = _nearest_in_cut(state)
    undercut = jnp.isfinite(nearest) & (crossed.distance < nearest - 0.02)
    retry = saddle | (undercut & (found | (crossed.distance < within.crossed.distance)))
    stranded = ~found & ~saddle & (end.code != KNOWN) & (jnp.abs(here.gaps.max()) < 0.1)
    is_start = within.retries == 0
    within = _CutState(
        started=within.started + is_start,
        idle=jnp.where(kept, 1, within.idle + is_start),
        retries=jnp.where(retry & (within.retries < _RETRIES), within.retries + 1, 0),
        retry=jnp.where(saddle, here.u + bend.direction, crossed.u),
        crossed=crossed,
        first_code=jnp.where(within.started == 0, end.code, within.first_code),
    )
    suspect = state.suspect.nearer(here.u, stranded & ~_accounted_for(modes, here.u))
    return state._replace(within=within, suspect=suspect)


def _close_cut(state: _State, side: jax.Array) -> _State:
    """The verdict on a cut set. One whose limit state is out of reach keeps the origin's state."""
    within, nearest = state.within, _nearest_in_cut(state)
    missing = jnp.isinf(nearest)
    none_seen = within.first_code == Status.NO_FAILURE.value
    absent = missing & none_seen & (within.crossed.distance > REACH)
    trouble = jnp.where(none_seen, Status.SEARCH_FAILED.value, within.first_code)
    code = _first(state.code, missing & ~absent, trouble)
    undercut = ~missing & (within.crossed.distance < nearest - 0.02)
    code = _first(code, undercut, Status.NOT_A_MINIMUM.value)

    modes, slot = state.modes, jnp.argmin(state.modes.used)
    certain = modes._replace(
        normals=modes.normals.at[slot, 0, 0].set(1.0),
        offsets=modes.offsets.at[slot].set(-jnp.inf),
        cut=modes.cut.at[slot].set(state.cut),
        used=modes.used.at[slot].set(True),
    )
    return state._replace(code=code, modes=choose(absent & (side < 0), certain, modes))


def _conclude(state: _State, limit_state: LimitState, n_cuts: int, origin_fails: Any) -> Search:
    modes, tally = state.modes, state.tally
    horizon = _distances(modes).min() + _MATTERS
    unexplained = (state.suspect.distance < horizon) & ~_accounted_for(modes, state.suspect.u)
    code = _first(state.code, unexplained, Status.SEARCH_FAILED.value)
    code = _first(code, state.dropped < horizon, Status.TOO_MANY_POINTS.value)
    code = _first(code, ~modes.used.any(), Status.NO_FAILURE.value)
    if limit_state.on_nan == "error":
        # A search steps back from a NaN; one that it could not get round is the model's error.
        blocked = ~has_points(code) & jnp.isfinite(state.undefined.distance) & ~tally.halted
        blocked &= code != Status.NO_FAILURE.value
        tally = choose(
            blocked, tally._replace(halted=jnp.array(True), first_nan=state.undefined.u), tally
        )
    rank = jnp.abs(modes.beta) if n_cuts == 1 else modes.beta
    order = jnp.argsort(jnp.where(modes.used, jnp.minimum(rank, 2 * REACH), jnp.inf))
    return Search(take(modes, order), code, origin_fails, tally)


def has_points(code: jax.Array) -> jax.Array:
    """Whether a search with this status gave design points that can be built on."""
    return (code == Status.CONVERGED.value) | (code == Status.TOO_MANY_POINTS.value)
