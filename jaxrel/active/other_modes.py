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
from jaxrel.active.learning import MOST_BATCH
from jaxrel.active.state import DRAWS, Purpose, State
from jaxrel.runtime.loops import step_if, while_loop
from jaxrel.runtime.namespace import is_on_host, put, special, xp
from jaxrel.surrogates.base import Prediction
from jaxrel.surrogates.half_space import HalfSpace, fit_half_space
from jaxrel.surrogates.mode_learner import Region, with_region
from jaxrel.surrogates.selection import SPARE_RUNS

MISSED_SHARE = 0.1
"""The modes that are sought are those that would add this share of pf, or more."""

# A corner of the cube [−s, s]ᵈ lies beyond a given plane at distance b with chance Φ(−b/s), in any
# dimension. At this s/b it is 23%, and a dozen corners meet 96% of such planes.
_REACH_OVER_DISTANCE, _LEAST_PROBES = 1.35, 12
_DISTANCES = (2.5, 5.5)
# A run contradicts the surrogate if it fails this many deviations, and this share of the margin at
# the origin, from where failure was expected.
_SURE, _WIDE = 3.0, 0.25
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
            worth = _worth(state.classifier().at(points), state.search.margin)
            planes, state = _unexcluded(state, distance)
            wanted = xp.maximum(_LEAST_PROBES, self.share * state.size)
            count = self._in_rounds(wanted, room)
            chosen, count = _greedy_cover(
                points @ planes.normals.T >= distance, planes, worth, count
            )
            count = self._in_rounds(count, room)
            state = state._replace(search=state.search._replace(has_probed=True))
            return state.planning(Purpose.PROBE, points[chosen], count)

        is_due = xp.logical_not(state.search.has_probed) & (room > 0) & (state.search.margin > 0)
        return step_if(is_due, plan, state) if self.share else state

    def follow_up(self, state: State, pf: Any, room: Any) -> State:
        """Go on with a follow-up, or begin one. The surrogate stays as it is meanwhile."""
        if not self.share:
            return state
        search, ledger = state.search, state.ledger
        is_open = contradictions(state, ledger.forecast) & (state.rows >= search.examined)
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
        is_later = (state.rows >= search.since) & ((state.margins <= 0) | _has_dropped(state))
        is_inside = (state.rows == search.lead) | is_later
        is_outside = (state.margins > 0) & ~_has_dropped(state)
        sides = xp.where(is_inside, 1.0, xp.where(is_outside, -1.0, 0.0))
        distance = distance_for(pf)
        plane = fit_half_space(runs.u, sides, distance)

        draws, state = state.draws()
        points = plane.onto_plane(_ASIDE * draws[:CHAINS]).clip(-self.reach, self.reach)
        worth = _worth(state.classifier().at(points), search.margin)
        doubt = xp.sum(points @ plane.covariance * points, axis=1) / xp.sum(points**2, axis=1)
        made = state.size - search.since
        is_harmless = (plane.distance > _HARMLESS * distance) & (made >= dim)
        is_over = is_harmless | (room <= 0)
        is_over |= (plane.angle < _KNOWN_ANGLE) & (is_inside.sum() >= dim + SPARE_RUNS)
        is_over |= (made >= _RUNS_A_VARIABLE * dim + _MORE_RUNS) | (worth.max() == 0)

        count = self._in_rounds(1 + dim // 8, room)
        order = xp.argsort(-worth * xp.minimum(doubt / xp.median(doubt), 1.5), stable=True)
        state = state.planning(Purpose.FOLLOW_UP, points[order], xp.where(is_over, 0, count))
        state = state._replace(
            search=search._replace(examined=xp.where(is_over, state.size, search.examined))
        )
        is_mode = (
            is_over & (plane.distance < _HARMLESS * distance) & (is_inside.sum() >= SPARE_RUNS)
        )
        return step_if(is_mode, lambda state: _with_mode(state, plane, is_inside), state)

    def _in_rounds(self, count: Any, room: Any) -> Any:
        rounded = xp.ceil(count / self.workers).astype(int) * self.workers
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
    least = xp.maximum(2 * _SURE * forecast.deviation, _WIDE * state.search.margin)
    return forecast.mean - state.margins > least


def distance_for(pf: Any) -> Any:
    """That of a plane whose half-space holds `MISSED_SHARE` of pf."""
    return xp.clip(-special.ndtri(MISSED_SHARE * xp.minimum(pf, 1.0)), *_DISTANCES)


def contradictions(state: State, prediction: Prediction) -> Any:
    """Which runs failed, though they were surely and widely safe by this prediction."""
    is_safe = (prediction.z > _SURE) & (prediction.mean > _WIDE * state.search.margin)
    return is_safe & (state.margins <= 0) & (state.search.margin > 0)


def power(state: State, pf: Any) -> Any:
    """The share of the half-spaces that are sought which the safe runs rule out."""
    return 1 - _unexcluded(state, distance_for(pf))[0].weights.sum()


class _Planes(NamedTuple):
    normals: Any
    weights: Any
    """They add to 1 before any is ruled out."""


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
    return _Planes(normals, xp.where(is_excluded | is_known, 0.0, weights)), state


def _worth(prediction: Prediction, margin: Any) -> Any:
    """How much a run would tell: most where the margin is wide, but a drop in g would use it up."""
    share = prediction.mean / margin
    worth = xp.where(share > _WIDE, 1 / xp.maximum(share, 0.7) ** 2, 0.0)
    return worth * special.ndtr(prediction.z) ** 4


def _greedy_cover(is_beyond: Any, planes: _Planes, worth: Any, count: Any) -> tuple[Any, Any]:
    """Up to ``count`` rows, each of which lies beyond the most planes that are left."""
    is_beyond = is_beyond.astype(np.float32)

    def gains(weights: Any) -> Any:
        return worth * (is_beyond @ weights.astype(np.float32))

    def add(state: tuple) -> tuple:
        done, chosen, weights = state
        row = gains(weights).argmax()
        # A run beyond a plane need not fail, so that plane keeps a little of its weight.
        return done + 1, put(chosen, done, row), weights * (1 - 0.9 * is_beyond[row])

    def is_useful(state: tuple) -> Any:
        return (state[0] < count) & (gains(state[2]).max() > 2e-3)

    rows = max(count, 1) if is_on_host() else MOST_BATCH
    count, chosen, _ = while_loop(is_useful, add, (0, xp.zeros(rows, int), planes.weights))
    return chosen, count
