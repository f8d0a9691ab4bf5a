"""The failure modes that a sampler must cover: look after look, until one shows nothing new.

Its points are widened draws, which reach a half-space at a rate that depends on its distance and
not on the dimension.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.gradients.autodiff import length, unit
from jaxrel.model.limit_state import LimitState, Points
from jaxrel.model.recognition import recognise
from jaxrel.runtime.loops import when, while_loop
from jaxrel.runtime.namespace import choose, local, on_host, outside, put, xp
from jaxrel.sampling.draws import normal
from jaxrel.sampling.exploration import Widening
from jaxrel.sampling.population import take
from jaxrel.search.hlrf import KNOWN, Cut, Limits, Tangent, descend
from jaxrel.search.look import Look, Planes
from jaxrel.search.slopes import Slopes
from jaxrel.status import Status

LOOK = 256
"""A mode as near as the known ones is hit about ten times in so many draws."""
MOST_MODES = 32

_LIMITS = Limits(max_iterations=60.0, tolerance=0.02, stays_near=True)
"""A sampler needs a design point to a tenth of a deviation."""
_WIDENING = Widening(deviations=1.3, overshoot=2.0, most_scale=math.inf, crowding=0.5)
"""Bolder than that of `sis`, as the draws are few and a search soon comes back from far out."""
_FIRST_DISTANCE = 5.0
_RAY_STEPS, _ON_SURFACE = 14, 0.05
_APART = 0.7
"""Design points nearer to each other than this are covered by one component."""
_SLACK = 0.1
"""A failure this little short of a plane is put down to the search's tolerance."""
_MATTERS = math.log(1e3)
"""A mode with a thousandth of the density of the nearest is kept, since curvature may raise it."""
_PATIENCE = 4
"""The searches in a row, from the least explained failures, that may find nothing new; or one for
each known mode if that is more, since the failures between modes are unexplained too."""
_MODES_A_LOOK = 8
"""With more modes, most draws that reach a new one also reach a known one, which hides it. Each
further so many ask for another look that shows nothing."""
_ROUND = 6
"""So many rays that meet the limit state at one distance, each at its own mode, mark a sphere."""
_RUNNING = -1


class Modes(NamedTuple):
    """The planes at the design points, nearest first, and how the search ended."""

    planes: Planes
    members: Any
    """The component of the system that each belongs to."""
    code: Any
    is_round: Any


class _Looks(NamedTuple):
    last: Look
    number: Any
    idle: Any
    quiet: Any
    """The looks since the last new mode, this one included."""


def as_series(limit_state: LimitState) -> LimitState:
    """G with its components if its formula is a series system, whose modes are then theirs."""
    found = recognise(limit_state)
    return found if found.system == "series" else limit_state


def look(key: jax.Array, slopes: Slopes, beta: Any, number: Any) -> tuple[Points, Any, Slopes]:
    """The origin, then widened draws that reach ``beta``. A NaN stops nothing."""
    G = slopes.G
    beta = xp.where(xp.isfinite(beta), xp.maximum(beta, 2.0), _FIRST_DISTANCE + 2 * number)
    z = (xp.arange(LOOK) > 0)[:, None] * outside(normal, key, (LOOK, G.dim), number)
    u, scales = _WIDENING(z, beta)
    points, tally = outside(G.limit_state.evaluate, u, G.tally, None, np.False_)
    return points, scales, slopes.replace(G=G.with_tally(tally))


def design_point(
    slopes: Slopes, member: Any, draw: Any, fails: Any, holds: Any = lambda _: np.False_
) -> tuple[Planes, Any, Any, Slopes]:
    """One component's plane at its design point, how the search ended, and where it began.

    It ends early near a point that ``holds``. A draw that is safe gives only a direction.
    """
    safe_start = unit(draw), np.False_, slopes
    start, abrupt, slopes = when(fails, lambda s: _cross_ray(s[2], member, draw), safe_start)

    def is_known(here: Tangent) -> Any:
        return abrupt | ((here.residual < 0.3) & holds(here.target))

    cut = Cut(xp.asarray(member)[None], xp.ones(1, bool), 1.0)
    unknown = xp.full(slopes.G.limit_state.model.n_components, xp.nan)
    end, slopes = descend(slopes, cut, unknown, start, is_known, _LIMITS)
    plane = Planes(end.tangent.normals[0], length(end.tangent.target))
    return plane, xp.where(abrupt, Status.STALLED.value, end.code), start, slopes


@on_host
def find_modes(key: jax.Array, slopes: Slopes, known: Planes | None = None) -> tuple[Modes, Slopes]:
    """Up to `MOST_MODES` design points, beside those that are ``known``."""
    dim = slopes.G.dim
    known = Planes.none(1, dim) if known is None else local(known)

    def nearest(modes: Modes) -> Any:
        return xp.minimum(known.beta.min(), modes.planes.beta.min())

    def look_again(state: tuple) -> tuple:
        seen, modes, slopes = state
        points, scales, slopes = look(key, slopes, nearest(modes), seen.number)
        # A wide draw falls further short of a plane by chance.
        new = Look.of(points.u, 1 / scales, points.value, _deciding(points, slopes.G.limit_state))
        new = new.explained_by(known).explained_by(modes.planes)
        return _Looks(new, seen.number + 1, 0 * seen.idle, seen.quiet + 1), modes, slopes

    def search(state: tuple, row: Any) -> tuple:
        seen, modes, spread, slopes = state
        draw = take(seen.last, row)
        member, fails = draw.owner, draw.margin <= 0
        plane, code, start, slopes = design_point(
            slopes, member, draw.u, fails, lambda u: _holds(known, u) | _holds(modes.planes, u)
        )
        beta, arrived = plane.beta, (code == Status.CONVERGED.value) | (code == KNOWN)
        matters = beta**2 < nearest(modes) ** 2 + 2 * _MATTERS
        new = (code == Status.CONVERGED.value) & matters
        slot, rows = xp.argmax(modes.planes.beta), modes[:2]
        rows = put(rows, slot, choose(new, (plane, member), take(rows, slot)))
        spread = xp.maximum(spread, xp.where(new, start @ start - beta**2, xp.inf))
        count = xp.isfinite(rows[0].beta).sum()
        is_round = (count >= _ROUND) & (spread < 2)
        verdicts = {
            Status.STALLED: (code == Status.STALLED.value) & fails,
            Status.SEARCH_FAILED: ~arrived & matters & fails,
            Status.TOO_MANY_POINTS: is_round | (new & xp.isfinite(modes.planes.beta[slot])),
        }
        code = xp.select(list(verdicts.values()), [status.value for status in verdicts], _RUNNING)
        last = seen.last.without(row).explained_by(rows[0])
        seen = _Looks(last, seen.number, (seen.idle + 1) * ~new, seen.quiet * ~new)
        return seen, Modes(rows[0], rows[1], code, is_round), spread, slopes

    def next_start(seen: _Looks, modes: Modes) -> tuple[Any, Any]:
        (any_left, row), margin = seen.last.least_explained(_SLACK), seen.last.margin
        # Until a mode is known, the safe draw with the least value is better than no start.
        blind = xp.isinf(nearest(modes)) & (seen.idle == 0) & ~any_left
        patience = xp.maximum(_PATIENCE, _count(modes))
        wanted = (any_left | blind) & (seen.idle < patience) & (margin[0] > 0)
        return wanted, xp.where(blind, margin.argmin(), row)

    def explain(state: tuple) -> tuple:
        seen, modes, spread, slopes = state
        seen, modes, slopes = look_again((seen, modes, slopes))
        seen, modes, spread, slopes = while_loop(
            lambda s: next_start(*s[:2])[0] & (s[1].code == _RUNNING) & s[3].affords(_RAY_STEPS),
            lambda s: search(s, next_start(*s[:2])[1]),
            (seen, modes, spread, slopes),
        )
        more = seen.quiet <= _count(modes) // _MODES_A_LOOK
        more |= xp.isinf(nearest(modes)) & (seen.number < 2)
        code = xp.where(more | next_start(seen, modes)[0], _RUNNING, Status.CONVERGED.value)
        code = xp.where(seen.last.margin[0] > 0, code, Status.NOT_A_MINIMUM.value)
        code = xp.where(modes.code == _RUNNING, code, modes.code)
        return seen, modes._replace(code=code), spread, slopes

    zero = xp.zeros((), int)
    seen = _Looks(Look.blank(LOOK, dim), zero, zero, zero)
    none = Modes(
        Planes.none(MOST_MODES, dim), xp.zeros(MOST_MODES, int), zero + _RUNNING, np.False_
    )
    _, modes, _, slopes = while_loop(
        lambda s: (s[1].code == _RUNNING) & s[3].affords(LOOK),
        explain,
        (seen, none, xp.zeros(()), slopes),
    )
    code = xp.where(modes.code == _RUNNING, Status.TARGET_NOT_MET.value, modes.code)
    return Modes(*take(modes[:2], xp.argsort(modes.planes.beta)), code, modes.is_round), slopes


def _count(modes: Modes) -> Any:
    return xp.isfinite(modes.planes.beta).sum()


def _holds(planes: Planes, u: Any) -> Any:
    """Whether ``u`` is the design point of one of the planes."""
    return (u @ u + planes.beta * (planes.beta - 2 * planes.alpha @ u) < _APART**2).any()


def _deciding(points: Points, limit_state: LimitState) -> Any:
    """At each point, the component whose value is the system's."""
    if not points.components.shape[1]:
        return xp.zeros(len(points.u), int)
    sizes = 1.0 if limit_state.sizes is None else local(limit_state.sizes)
    misses = abs(points.components / sizes - points.value[:, None])
    # The difference is NaN between infinite values that are equal.
    return xp.argmin(xp.where(xp.isnan(misses), 0.0, misses), axis=1)


def _cross_ray(slopes: Slopes, member: Any, end: Any) -> tuple[Any, Any, Slopes]:
    """Where the ray to a failure meets the limit state, by Newton's steps inside a bracket.

    If the gradient never places the limit state near, g jumps there or the gradient is wrong.
    """
    undefined = -xp.inf if slopes.G.limit_state.on_nan == "fail" else xp.inf

    def narrow(state: tuple) -> tuple:
        count, (low, high), _, t, _, slopes = state
        values, gradients, slopes = slopes.linearise(t * end, xp.asarray(member)[None])
        value = xp.where(xp.isnan(values[member]), undefined, values[member])
        low, high = xp.where(value > 0, t, low), xp.where(value > 0, high, t)
        newton = t - value / (gradients[0] @ end)
        inside = abs(newton - (low + high) / 2) < 0.45 * (high - low)
        near = abs(value) < _ON_SURFACE * length(gradients[0])
        following = xp.where(inside & (count % 3 < 2), newton, (low + high) / 2)
        return count + 1, (low, high), t, following, ~near, slopes

    one = xp.ones(())
    start = np.int64(0), (0 * one, one), one, 0.7 * one, np.True_, slopes
    _, _, t, _, far, slopes = while_loop(
        lambda s: s[4] & (s[0] < _RAY_STEPS) & s[5].affords(), narrow, start
    )
    return t * end, far, slopes
