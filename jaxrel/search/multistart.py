"""The design points of every cut set: one search after another, until no start is left.

A cut set is searched from the first start, then from random ones if several points are wanted. A
search is taken up again from beside a saddle, or from a failure nearer than its design point. Last
come the starts that a look around the origin gives.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel import options
from jaxrel.gradients.autodiff import unit
from jaxrel.inputs import Inputs
from jaxrel.model.limit_state import LimitState
from jaxrel.runtime.loops import when, while_loop
from jaxrel.runtime.namespace import branch, choose, on_host, outside, put, xp
from jaxrel.sampling.draws import normal
from jaxrel.sampling.population import take
from jaxrel.search.components import STEPS, starts_from, system_in
from jaxrel.search.design_points import ACCOUNTED, MATTERS, REACH, CutSets, DesignPoints, Search
from jaxrel.search.geometry import reject
from jaxrel.search.hlrf import KNOWN, Cut, Descent, Limits, Sighting, Tangent, descend
from jaxrel.search.look import POINTS, Look, points_around
from jaxrel.search.saddle import Bend, find_bend
from jaxrel.search.slopes import Slopes
from jaxrel.status import Status

MAX_POINTS = 32
MAX_DIM = 20_000
MAX_PLANES = 1_024
SEARCHES = 4
"""The searches that a look may start; one that comes back to a known point counts twice."""

_SAME_POINT = 0.2
"""Two design points this close stand for nearly the same half-space."""
_RETRIES = 3
_MOST_ROWS = 128
"""Unless more are asked for: combining design points costs the square of their number."""
# Past either limit on g's noise, as a distance and as a turn of the gradient, β can err by 0.05.
_LARGEST_NOISE, _LARGEST_ANGLE = 0.03, 0.1


class _Plan(NamedTuple):
    first: Any
    rows: int
    look_around: bool
    series: LimitState | None
    """G as a series system, whose components add starts to the look around."""
    key: jax.Array | None = None
    """For random starts, which are tried until ``patience`` in a row find nothing new."""
    patience: Any = None


class _Found(NamedTuple):
    points: DesignPoints
    first_codes: Any
    crossed: Sighting
    """For each cut set, the nearest point seen across its limit state."""
    stranded: Sighting
    """Where a search failed on a part of the limit state that no design point accounts for."""
    undefined: Sighting
    left_out: Any
    slack: Any = 0.02
    """How much nearer than a design point a failure must be to refute it."""

    @property
    def clear(self) -> Any:
        """The radius within which nothing should fail."""
        return self.points.distances.min() - self.slack

    def is_refuted(self, cut: Any) -> Any:
        """Whether a cut set was seen to fail nearer than its design points."""
        nearest = self.points.nearest_of(cut)
        return xp.isfinite(nearest) & (self.crossed.distance[cut] < nearest - self.slack)


class _Turn(NamedTuple):
    """The next search."""

    wanted: Any
    cut: Any
    start: Any
    started: Any = np.int64(0)
    idle: Any = np.int64(0)
    retries: Any = np.int64(0)
    searches_left: Any = np.int64(SEARCHES)
    looked: Any = np.False_


def find_design_point(
    slopes: Slopes, limits: Limits, start: Any, look_around: Any
) -> tuple[Search, Slopes]:
    """One design point for each cut set, searched from the physical point ``start``."""
    problem = slopes.G.limit_state
    if problem.model.hides_components:
        raise ValueError(
            "a system has a design point for each component, and this BlackBox does not say how "
            "many it has: pass BlackBox(fn, components=...), or use multi_form"
        )
    if look_around is None:
        look_around = problem.model.differentiable and start is None
    if not isinstance(look_around, bool):
        raise TypeError(f"look_around must be True, False or None, not {look_around!r}")
    first = np.zeros(problem.dim) if start is None else _read_start(problem.inputs, start)
    series = system_in(slopes, "series") if look_around else None
    rows = len(CutSets.of(problem).members)
    return _search(slopes, limits, _Plan(first, rows, look_around, series))


def find_design_points(
    key: jax.Array, slopes: Slopes, limits: Limits, n_starts: Any, max_points: Any
) -> tuple[Search, Slopes]:
    """The distinct design points of every cut set, searched from the origin and at random."""
    n_cuts = len(CutSets.of(slopes.G.limit_state).members)
    rows = options.count("max_points", max_points, most=MAX_PLANES) + n_cuts - 1
    n_starts = max(4, 16 // n_cuts) if n_starts is None else n_starts
    patience = np.int64(options.count("n_starts", n_starts, most=100_000))
    series = system_in(slopes, "series")
    if series is not None and MAX_POINTS <= rows < series.model.n_components <= _MOST_ROWS:
        rows = series.model.n_components
    return _search(slopes, limits, _Plan(np.zeros(slopes.G.dim), rows, True, series, key, patience))


@on_host
def _search(slopes: Slopes, limits: Limits, plan: _Plan) -> tuple[Search, Slopes]:
    problem, dim = slopes.G.limit_state, slopes.G.dim
    cuts = CutSets(*map(xp.asarray, CutSets.of(problem)))
    n_cuts, width = cuts.members.shape
    _check_size(dim, plan.rows * width)
    proposed = 0
    if plan.series is not None:
        proposed = min(plan.series.model.n_components, plan.rows + SEARCHES - 1)
        slopes = slopes.replace(recognised=plan.series.recognised)
    at_origin, slopes = _at_origin(slopes, cuts.members[0])
    fails = (at_origin[cuts.members] < 0).all(axis=1)
    sides = xp.where(fails & (cuts.present.sum(axis=1) == 1), -1.0, 1.0)
    # A system's safe regions do not combine as its failure regions do, so one stands.
    may_have_more = ~fails | ((n_cuts == 1) & (sides < 0))

    def attempt(state: tuple) -> tuple:
        turn, found, look, slopes = state
        cut, points = Cut(*take((*cuts, sides), turn.cut)), found.points
        # From far out, a search that aims this near a known point is only on its flank.
        far = turn.looked & (xp.linalg.norm(turn.start) > found.clear + 2 * found.slack)
        radius = xp.maximum(_SAME_POINT, xp.where(far & (turn.retries == 0), found.clear / 4, 0))

        def is_known(here: Tangent) -> Any:
            apart = xp.linalg.norm(points.u - xp.stack([here.u, here.target])[:, None], axis=-1)
            return ((apart < radius) & points.used & (points.cut == turn.cut)).any()

        end, slopes = descend(slopes, cut, at_origin, turn.start, is_known, limits)
        bend, slopes = find_bend(slopes, cut, end.tangent, end.code == Status.CONVERGED.value)
        turn, found, new = _record(turn, found, cut, end, bend, slopes, plan.key is not None)
        slopes.G.report(points=found.points.used.sum())
        turn = branch(
            turn.retries > 0, lambda: turn, lambda: _next_start(turn, plan, may_have_more)
        )
        if not plan.look_around:
            return turn, found, look, slopes
        state = turn, found, look.explained_by(take(new, None).planes), slopes
        ready = ~turn.wanted & ~turn.looked & found.points.used.any() & may_have_more.all()
        ready &= slopes.G.can_afford(POINTS + proposed * (STEPS + 1) + (proposed > 0))
        turn, found, look, slopes = when(ready, look_around, state)
        turn, look = choose(turn.wanted, (turn, look), _follow_up(turn, look, found.clear))
        return turn, found, look, slopes

    def look_around(state: tuple) -> tuple:
        turn, found, _, slopes = state
        beta = found.points.distances.min()
        u = points_around(beta, dim)
        if plan.series is not None:
            starts, slopes = starts_from(slopes, plan.series, proposed, beta)
            u = xp.vstack([u, starts])
        values, slopes = slopes.values(u)
        # Over its value at the origin, a component has no units.
        sizes = xp.where(xp.isfinite(at_origin) & (at_origin != 0), abs(at_origin), 1.0)
        margins = Cut(*cuts, sides[0]).margin(values / sizes, problem.on_nan)
        # A steep mode is the one that a gentle one masks, so a deep failure counts for more.
        look = Look.of(u, -margins.min(axis=1), margins.min(axis=1), margins.argmin(axis=1))
        turn = turn._replace(looked=np.True_, searches_left=turn.searches_left + proposed)
        return turn, found, look.explained_by(found.points.planes), slopes

    none, points = Sighting.none(dim), DesignPoints.empty(plan.rows, width, dim)
    unsearched = xp.full(n_cuts, Status.SEARCH_FAILED.value, int)
    found = _Found(points, unsearched, Sighting.none(n_cuts, dim), none, none, none.distance)
    look = Look.blank(POINTS + proposed, dim)
    state = _Turn(np.True_, np.int64(0), xp.asarray(plan.first)), found, look, slopes
    turn, found, look, slopes = while_loop(lambda s: s[0].wanted & s[3].affords(), attempt, state)
    search = _conclude(turn, found, look, fails, sides, plan.key is not None)
    if problem.on_nan == "error":
        # A search steps back from a NaN; one that it could not get round is the model's error.
        tally = slopes.G.tally
        blocked = search.is_void & xp.isfinite(found.undefined.distance) & ~tally.halted
        tally = choose(blocked, tally._replace(halted=np.True_, first_nan=found.undefined.u), tally)
        slopes = slopes.replace(G=slopes.G.with_tally(tally))
    return search.usable(), slopes


def _read_start(inputs: Inputs, start: Any) -> Any:
    try:
        u = jax.lax.stop_gradient(inputs.to_normal(start))
    except (TypeError, ValueError) as error:
        raise type(error)(f"start must be a point such as g receives: {error}") from None
    if u.ndim != 1:
        raise ValueError(f"start must be one point, not a batch of shape {u.shape[:-1]}")
    if not options.is_traced(u) and not np.isfinite(u).all():
        label = inputs.labels[np.argmin(np.isfinite(u))]
        raise ValueError(f"start must lie inside the support of every input, and {label} does not")
    return u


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


def _at_origin(slopes: Slopes, members: Any) -> tuple[Any, Slopes]:
    """The components' values, with a NaN classed as ``on_nan`` says."""
    origin, on_nan = xp.zeros((1, slopes.G.dim)), slopes.G.limit_state.on_nan
    # An exact gradient needs no new program, where a value alone would.
    values, *_, slopes = (
        slopes.linearise(origin[0], members) if slopes.exact else slopes.values(origin)
    )
    tally, missing = slopes.G.tally, xp.isnan(values).any()
    halted = tally.halted | (missing & (on_nan == "error"))
    G = slopes.G.with_tally(tally._replace(nans=tally.nans + missing, halted=halted))
    undefined = -xp.inf if on_nan == "fail" else xp.inf
    return xp.where(xp.isnan(values), undefined, values).ravel(), slopes.replace(G=G)


def _record(
    turn: _Turn, old: _Found, cut: Cut, end: Descent, bend: Bend, slopes: Slopes, several: bool
) -> tuple[_Turn, _Found, DesignPoints]:
    """Keep what a search found, and decide whether it should be taken up again."""
    here, noise, angle = end.tangent, slopes.noise, slopes.angle_error(slopes.noise)
    arrived, failed = end.code == Status.CONVERGED.value, end.code == Status.SEARCH_FAILED.value
    code = choose(bend.unfinished, Status.SEARCH_FAILED.value, end.code)
    code = choose(bend.is_saddle, Status.NOT_A_MINIMUM.value, code)
    noisy = (noise > _LARGEST_NOISE) | (angle > _LARGEST_ANGLE)
    code = xp.where(noisy & (arrived | failed), Status.TOO_NOISY.value, code)
    offsets = xp.where(cut.present, cut.side * (here.gaps + here.normals @ here.u), -REACH)
    planes = cut.side * here.normals, offsets, here.multipliers
    converged = code == Status.CONVERGED.value
    new = DesignPoints(here.target, *planes, bend.matrix, noise, turn.cut, converged)

    slot = xp.argmax(old.points.distances) if several else turn.cut
    # The margin keeps a ring of equally near points from replacing one another for ever.
    kept = new.distances < old.points.distances[slot] - 0.01
    points = put(old.points, slot, choose(kept, new, take(old.points, slot)))
    before = take(old.crossed, turn.cut)
    crossed = before.nearer(end.crossed.u, xp.isfinite(end.crossed.distance))
    crossed = crossed.nearer(here.target, arrived)
    lost = xp.logical_not(arrived) & (code != KNOWN) & (abs(here.gaps.max()) < 0.1)
    is_first = (turn.started == 0) & ~turn.looked
    found = _Found(
        points,
        choose(is_first, put(old.first_codes, turn.cut, code), old.first_codes),
        put(old.crossed, turn.cut, crossed),
        old.stranded.nearer(here.u, lost & ~points.account_for(here.u)),
        old.undefined.nearer(end.undefined.u, xp.isfinite(end.undefined.distance)),
        xp.minimum(old.left_out, xp.maximum(new.distances, old.points.distances[slot])),
        xp.maximum(old.slack, xp.where(kept, 0.02 + 5 * noise + angle, 0)),
    )
    undercut = found.is_refuted(turn.cut) & (converged | (crossed.distance < before.distance))
    retry, is_start = (bend.is_saddle | undercut) & (turn.retries < _RETRIES), turn.retries == 0
    turn = turn._replace(
        start=xp.where(bend.is_saddle, here.u + bend.way_down, crossed.u),
        started=turn.started + is_start,
        idle=xp.where(kept, 1, turn.idle + is_start),
        retries=retry * (turn.retries + 1),
        searches_left=turn.searches_left - (turn.looked & (code == KNOWN)),
    )
    return turn, found, new


def _next_start(turn: _Turn, plan: _Plan, may_have_more: Any) -> _Turn:
    """A random start in the same cut set, or else the first start of the next one."""
    more = turn.cut + 1 < len(may_have_more)
    following = _Turn(more, turn.cut + more, xp.asarray(plan.first))
    following = choose(turn.looked, turn._replace(wanted=np.False_), following)
    if plan.key is None:
        return following

    def at_random() -> _Turn:
        """In crosses of four, which surround the origin, spread 1 to 3 along any one direction."""
        dim, (cross, arm) = len(turn.start), xp.divmod(turn.started - 1, 4)
        first, second = outside(normal, plan.key, (2, dim), cross)
        second = unit(reject(second, unit(first)[None])) if dim > 1 else unit(first) / 2
        radius = 3.0 ** ((0.9 + 0.618 * cross) % 1) * dim**0.5 * (1 - 2 * (arm % 2))
        return turn._replace(start=radius * xp.where(arm < 2, unit(first), second))

    stays = (turn.idle <= plan.patience) & (turn.started <= plan.patience + 4 * plan.rows)
    return branch(stays & ~turn.looked & may_have_more[turn.cut], at_random, lambda: following)


def _follow_up(turn: _Turn, look: Look, clear: Any) -> tuple[_Turn, Look]:
    """Start from a failure that the look around saw, if one is left."""
    (any_left, row), left = look.least_explained(ACCOUNTED, clear), turn.searches_left
    wanted = any_left & (left > 0)
    turn = turn._replace(wanted=wanted, cut=look.owner[row], start=look.u[row])
    return turn._replace(searches_left=left - wanted), choose(wanted, look.without(row), look)


def _conclude(
    turn: _Turn, found: _Found, look: Look, fails: Any, sides: Any, several: bool
) -> Search:
    """The verdict. A cut set whose limit state is out of reach keeps the origin's state."""
    points, each = found.points, xp.arange(len(fails))
    none_seen = found.first_codes == Status.NO_FAILURE.value
    absent = none_seen & (found.crossed.distance > REACH)
    missing, certain = xp.isinf(points.nearest_of(each)) & ~absent, absent & (sides < 0)
    untried = turn.wanted & turn.looked & (xp.linalg.norm(turn.start) < found.clear)
    refuted = found.is_refuted(each).any() | look.within(found.clear).any() | untried
    # A search that gave up on a limit state past all reach has left nothing that matters.
    horizon = xp.minimum(points.distances.min() + several * MATTERS, REACH)
    unexplained = (found.stranded.distance < horizon) & ~points.account_for(found.stranded.u)
    verdicts = (
        (turn.wanted & ~turn.looked, Status.SEARCH_FAILED.value),
        (
            missing.any(),
            xp.where(none_seen, Status.SEARCH_FAILED.value, found.first_codes)[missing.argmax()],
        ),
        (refuted, Status.NOT_A_MINIMUM.value),
        (unexplained, Status.SEARCH_FAILED.value),
        ((found.left_out < horizon) & several, Status.TOO_MANY_POINTS.value),
        (absent.all() & ~certain.any(), Status.NO_FAILURE.value),
    )
    code = xp.select(*map(list, zip(*verdicts, strict=True)), default=Status.CONVERGED.value)

    slot = xp.argmin(points.used)
    row = take(points, slot)
    row = row._replace(normals=put(row.normals, (0, 0), 1.0), offsets=row.offsets - xp.inf)
    everywhere = put(points, slot, row._replace(cut=certain.argmax(), used=True))
    points = choose(certain.any(), everywhere, points)
    rank = abs(points.beta) if len(fails) == 1 else points.beta
    order = xp.argsort(xp.where(points.used, xp.minimum(rank, 2 * REACH), xp.inf), stable=True)
    return Search(
        take(points, order), code, fails.any(), turn.looked & ~turn.wanted, found.left_out
    )
