"""The one rule that looks for failure modes which the surrogate does not know.

A run that is safe rules out every failing half-space that holds it. So probes are run far out,
where they rule out the most. A run that fails where the surrogate was sure of a wide margin is
followed up: more runs locate the half-space that it lies in, and the surrogate then learns it.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxrel import options
from jaxrel.active.classification import CHAINS
from jaxrel.active.learning import MOST_BATCH, in_rounds
from jaxrel.active.state import DRAWS, Purpose, State
from jaxrel.runtime.loops import step_if, while_loop
from jaxrel.runtime.namespace import put, special, xp
from jaxrel.surrogates.base import SURE, Prediction
from jaxrel.surrogates.half_space import HalfSpace, fit_half_space
from jaxrel.surrogates.mode_learner import Region, with_region
from jaxrel.surrogates.selection import SPARE_RUNS

MISSED_SHARE = 0.1
"""The modes that are sought are those that would add this share of pf, or more."""

# A corner of the cube [−s, s]ᵈ lies beyond a given plane at distance b with chance Φ(−b/s), in any
# dimension. At this s/b it is 23%, and a dozen corners meet 96% of such planes.
_REACH_OVER_DISTANCE, _LEAST_PROBES = 1.35, 12
_DISTANCES = (2.5, 5.5)
# A run beyond a plane need not fail, so that plane keeps this share of its weight.
_STILL_OPEN = 0.1
# A probe must rule out this share of the planes, and lie this many deviations from the others.
_LEAST_GAIN, _LEAST_APART = 2e-3, 1.5
# Of the margin at the origin. Where more is left, a mode that lowers g may still not fail.
_BEST_SHARE = 0.7
# A run contradicts the surrogate if it fails this many deviations, and this share of the margin at
# the origin, from where failure was expected.
_VERY_SURE, _WIDE = 3.0, 0.25
# A follow-up's runs lie this many deviations to the side, where they tell the plane's direction.
_ASIDE = 1.5
# It ends when that direction is known to this many radians, from which refinement can take over.
_KNOWN_ANGLE = 0.25
_RUNS_A_VARIABLE, _MORE_RUNS = 7, 10
# A plane that lies this many times further out than those sought adds nothing to pf.
_HARMLESS = 2.0


class Search(NamedTuple):
    """How far the search has come."""

    margin: Any = 0.0
    """What the surrogate gives at the origin."""
    has_probed: Any = False
    lead: Any = 0
    since: Any = 0
    """The row of the run that is followed up, and the first row that the follow-up made."""
    examined: Any = 0
    """Contradictions in earlier rows have been dealt with."""


class _Planes(NamedTuple):
    normals: Any
    distance: Any
    weights: Any
    """They add to 1 before any is ruled out."""


class _Cover(NamedTuple):
    """The probes so far, the worth of each other point, and the weights of the planes."""

    count: Any
    rows: Any
    worth: Any
    weights: Any


@dataclasses.dataclass(frozen=True)
class ModeSearch:
    """The steps of the search. Each takes the surrogate's pf, and the runs that it may make."""

    share: float
    """Of the design: the probes to run, but at least a dozen. With 0 there is no search."""
    reach: float = math.inf
    """No probe lies more deviations out than this, in any variable."""
    workers: int = 1

    def __post_init__(self) -> None:
        if not 0 <= options.number("look_elsewhere", self.share) < math.inf:
            raise ValueError(
                f"look_elsewhere must be a share of the runs, 0 or more, not {self.share}"
            )
        if not options.number("reach", self.reach) >= 1:
            raise ValueError(f"reach must be at least 1 deviation, not {self.reach}")

    def probe(self, state: State, pf: Any, room: Any) -> State:
        """Plan the probes, once for each mode that is found."""

        def plan(state: State) -> State:
            distance = distance_for(pf)
            draws, state = state.draws()
            # From the middle of the cube to its corners, as the model may fail far out for a
            # reason that is known. Variables that are exactly alike could divide by zero.
            gains = np.geomspace(0.5, 30.0, DRAWS)[:, None]
            reach = xp.minimum(_REACH_OVER_DISTANCE * distance, self.reach)
            points = reach * xp.tanh(gains * draws) * (1 - 0.02 * xp.abs(xp.sin(1e3 * draws)))
            worth = _worth(state, points)
            planes, state = _unexcluded(state, distance)
            wanted = xp.maximum(_LEAST_PROBES, self.share * state.size)
            chosen, count = self._cover(points, worth, planes, self._affordable(wanted, room))
            state = state._replace(search=state.search._replace(has_probed=True))
            return state.planning(Purpose.PROBE, points[chosen], count)

        is_due = xp.logical_not(state.search.has_probed) & (room > 0) & (state.search.margin > 0)
        return step_if(is_due, plan, state) if self.share else state

    def follow_up(self, state: State, pf: Any, room: Any) -> State:
        """Go on with a follow-up, or begin one. The surrogate stays as it is meanwhile."""
        if not self.share:
            return state
        search, ledger = state.search, state.ledger
        is_open = contradictions(state) & (state.rows >= search.examined)
        is_under_way = (state.queue.purpose == Purpose.FOLLOW_UP) & (search.since > search.examined)
        nearest = xp.where(is_open, xp.sum(ledger.runs.u**2, axis=1), xp.inf).argmin()
        search = search._replace(
            lead=xp.where(is_under_way, search.lead, nearest),
            since=xp.where(is_under_way, search.since, state.size),
        )
        return step_if(
            is_under_way | is_open.any(),
            lambda state: self._locate(state._replace(search=search), pf, room),
            state,
        )

    def _locate(self, state: State, pf: Any, room: Any) -> State:
        search, runs, dim = state.search, state.ledger.runs, state.inputs.dim
        has_dropped = _has_dropped(state)
        is_later = (state.rows >= search.since) & ((state.margins <= 0) | has_dropped)
        is_inside = (state.rows == search.lead) | is_later
        is_outside = (state.margins > 0) & ~has_dropped
        sides = xp.where(is_inside, 1.0, xp.where(is_outside, -1.0, 0.0))
        distance = distance_for(pf)
        plane = fit_half_space(runs.u, sides, distance)

        draws, state = state.draws()
        points = plane.onto_plane(_ASIDE * draws[:CHAINS]).clip(-self.reach, self.reach)
        worth = _worth(state, points)
        doubt = xp.sum(points @ plane.covariance * points, axis=1) / xp.sum(points**2, axis=1)
        made = state.size - search.since
        is_harmless = (plane.distance > _HARMLESS * distance) & (made >= dim)
        is_over = is_harmless | (room <= 0)
        is_over |= (plane.angle < _KNOWN_ANGLE) & (is_inside.sum() >= dim + SPARE_RUNS)
        is_over |= (made >= _RUNS_A_VARIABLE * dim + _MORE_RUNS) | (worth.max() == 0)

        count = self._affordable(1 + dim // 8, room)
        order = xp.argsort(-worth * xp.minimum(doubt / xp.median(doubt), 1.5), stable=True)
        state = state.planning(Purpose.FOLLOW_UP, points[order], xp.where(is_over, 0, count))
        state = state._replace(
            search=search._replace(examined=xp.where(is_over, state.size, search.examined))
        )
        is_mode = (
            is_over & (plane.distance < _HARMLESS * distance) & (is_inside.sum() >= SPARE_RUNS)
        )
        return step_if(is_mode, lambda state: _with_mode(state, plane, is_inside), state)

    def _cover(self, points: Any, worth: Any, planes: _Planes, most: Any) -> tuple[Any, Any]:
        """The rows of points, each of which lies beyond the most planes that are left; how many."""
        is_beyond = (points @ planes.normals.T >= planes.distance).astype(np.float32)

        def gains(cover: _Cover) -> Any:
            return cover.worth * (is_beyond @ cover.weights.astype(np.float32) + 1e-9)

        def add(cover: _Cover) -> _Cover:
            row = gains(cover).argmax()
            is_apart = xp.linalg.norm(points - points[row], axis=1) > _LEAST_APART
            return _Cover(
                count=cover.count + 1,
                rows=put(cover.rows, cover.count, row),
                worth=cover.worth * is_apart,
                weights=cover.weights * xp.where(is_beyond[row] > 0, _STILL_OPEN, 1.0),
            )

        def is_useful(cover: _Cover) -> Any:
            least = xp.where(cover.count % self.workers == 0, _LEAST_GAIN, 0.0)
            return (cover.count < most) & (gains(cover).max() > least)

        rows = xp.zeros(MOST_BATCH, int)
        cover = while_loop(is_useful, add, _Cover(0, rows, worth, planes.weights))
        return cover.rows, cover.count

    def _affordable(self, count: Any, room: Any) -> Any:
        rounded = in_rounds(count, self.workers)
        return xp.maximum(xp.minimum(xp.minimum(rounded, MOST_BATCH), room), 0)


def _with_mode(state: State, plane: HalfSpace, is_inside: Any) -> State:
    """Give those runs a model of their own, and look again. A mode can only lower an output."""
    ledger, learnt = state.ledger, state.learnt
    count = learnt.surrogate._runs.y.shape[1]
    failures = xp.sum(is_inside[:, None] & (ledger.runs.components <= 0), axis=0)
    output = failures.argmax() if count > 1 else 0
    regions, label = with_region(state.regions, Region(plane, xp.asarray(output)))
    is_beyond = (plane.moments(ledger.runs.u)[0] < 0) & (ledger.label <= 0)
    is_member = (is_inside | is_beyond) & (label > 0) & (not state.side.is_upper)
    return state._replace(
        regions=regions,
        ledger=ledger._replace(label=xp.where(is_member, label, ledger.label)),
        learnt=learnt.to_be_reviewed(),
        search=state.search._replace(has_probed=False),
    )


def _has_dropped(state: State) -> Any:
    """Which runs fell surely, and by a wide margin, short of their forecasts."""
    forecast = state.ledger.forecast
    least = xp.maximum(2 * _VERY_SURE * forecast.deviation, _WIDE * state.search.margin)
    return forecast.mean - state.margins > least


def distance_for(pf: Any) -> Any:
    """That of a plane whose half-space holds `MISSED_SHARE` of pf."""
    return xp.clip(-special.ndtri(MISSED_SHARE * xp.minimum(pf, 1.0)), *_DISTANCES)


def contradictions(state: State, prediction: Prediction | None = None, share: Any = None) -> Any:
    """Which runs failed, though surely and widely safe by a prediction; or else their forecast."""
    if prediction is None:
        prediction, share = state.ledger.forecast, state.ledger.share
    # Probes lie so far out that the surrogate is seldom very sure there.
    sure = xp.where(state.made_to(Purpose.PROBE), SURE, _VERY_SURE)
    return (prediction.z > sure) & (share > _WIDE) & (state.margins <= 0)


def power(state: State, pf: Any) -> Any:
    """The share of the half-spaces that are sought which the safe runs rule out."""
    return 1 - _unexcluded(state, distance_for(pf))[0].weights.sum()


def _unexcluded(state: State, distance: Any) -> tuple[_Planes, State]:
    """Planes at that distance: half the weight in random directions, and half across the axes."""
    (draws, state), dim, runs = state.draws(), state.inputs.dim, state.ledger.runs
    turned = draws[:CHAINS] / xp.linalg.norm(draws[:CHAINS], axis=1, keepdims=True)
    normals = xp.vstack([turned, xp.eye(dim), -xp.eye(dim)])
    weights = np.repeat([0.5 / CHAINS, 0.25 / dim], [CHAINS, 2 * dim])
    is_safe = (state.margins > 0) & xp.isfinite(runs.value)
    is_excluded = ((normals @ runs.u.T >= distance) & is_safe).any(axis=1)
    # A plane whose nearest point the surrogate fails is part of a mode that it knows.
    is_known = state.classifier().at(distance * normals).mean <= 0
    return _Planes(normals, distance, xp.where(is_excluded | is_known, 0.0, weights)), state


def _worth(state: State, points: Any) -> Any:
    """How much a run would tell: most where the margin is wide, but a drop would use it up."""
    share, is_safe = state.margin_shares(points), special.ndtr(state.classifier().at(points).z)
    return xp.where(share > _WIDE, is_safe**4 / xp.maximum(share, _BEST_SHARE) ** 2, 0.0)
