"""A tangent plane for each component of a series system, however many there are."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.gradients.autodiff import length, unit
from jaxrel.model.counted import CountedLimitState
from jaxrel.runtime.loops import when, while_loop
from jaxrel.runtime.namespace import choose, on_host, put, xp
from jaxrel.sampling.draws import split
from jaxrel.sampling.population import take
from jaxrel.search.look import Planes
from jaxrel.search.modes import LOOK, MOST_MODES, design_point, find_modes, look
from jaxrel.search.slopes import Slopes
from jaxrel.status import Status

_SEARCH_CALLS = 20
"""About what one component's search costs, with its gradients."""
_FLAT = 0.01
"""A component that no draw shows further than this from its plane, in deviations, is flat."""
_OUT_OF_REACH = 30.0


class SystemPlanes(NamedTuple):
    """A row for each component, then rows for the further modes that some have."""

    planes: Planes
    flat: Any
    """Every component is its plane."""
    origin_fails: Any
    code: Any


@on_host
def component_planes(key: jax.Array, slopes: Slopes) -> tuple[SystemPlanes, CountedLimitState]:
    """Planes from differences at the origin, tried against widened draws.

    A component that is not its plane, and that fails at one of the draws, gets a search from there.
    """
    dim, count = slopes.G.dim, slopes.G.limit_state.model.n_components
    planes = Planes.none(count, dim)
    blank = SystemPlanes(Planes.none(count + MOST_MODES, dim), np.False_, np.False_, np.int64(0))
    by_differences = dim < _SEARCH_CALLS * count

    def find(state: tuple[SystemPlanes, Slopes]) -> tuple[SystemPlanes, Slopes]:
        look_key, modes_key = split(key)
        first, slopes = _secants(state[1]) if by_differences else (planes, state[1])
        points, _, slopes = look(look_key, slopes, first.beta.min(), 0)
        values = points.components if points.components.shape[1] else points.value[:, None]
        origin_fails = points.value[0] <= 0
        wanted = (values <= 0).any(axis=0) & ~_is_flat(first, points.u, values) & ~origin_fails

        def search(state: tuple) -> tuple:
            left, planes, slopes = state
            member = left.argmax()
            # The draws grow wider, so the first failure is the likeliest.
            draw = points.u[(values[:, member] <= 0).argmax()]
            plane, code, _, slopes = design_point(slopes, member, draw, np.True_)
            plane = choose(code == Status.CONVERGED.value, plane, take(planes, member))
            return put(left, member, False), put(planes, member, plane), slopes

        left, own, slopes = while_loop(
            lambda s: s[0].any() & s[2].affords(_SEARCH_CALLS), search, (wanted, first, slopes)
        )
        # A component with no plane that never came half way to failure can be left out.
        remote = xp.isinf(own.beta) & (values.min(axis=0) >= values[0] / 2)
        flat = (_is_flat(own, points.u, values) | remote).all() & ~remote.all()

        def find_more(state: tuple) -> tuple:
            modes, slopes = find_modes(modes_key, state[2], own)
            return modes.planes, modes.code, slopes

        none = Planes.none(MOST_MODES, dim), np.int64(Status.CONVERGED.value), slopes
        more, code, slopes = when(~flat, find_more, none)
        every = Planes(xp.vstack([own.alpha, more.alpha]), xp.hstack([own.beta, more.beta]))
        code = xp.where(left.any(), Status.TARGET_NOT_MET.value, code)
        return SystemPlanes(every, flat, origin_fails, code), slopes

    affordable = slopes.G.can_afford(2 * LOOK + by_differences * (dim + LOOK))
    found, slopes = when(affordable, find, (blank, slopes))
    return found, slopes.G


def _secants(slopes: Slopes) -> tuple[Planes, Slopes]:
    """The planes through the values at the origin and one deviation along each axis."""
    dim = slopes.G.dim

    def block(state: tuple) -> tuple:
        start, rows, slopes = state
        values, slopes = slopes.values(1.0 * (start * LOOK + xp.arange(LOOK)[:, None] == axes))
        return start + 1, put(rows, start, values), slopes

    axes, blocks = xp.arange(1, dim + 1), dim // LOOK + 1
    rows = xp.zeros((blocks, LOOK, slopes.G.limit_state.model.n_components))
    _, rows, slopes = while_loop(lambda s: s[0] < blocks, block, (np.int64(0), rows, slopes))
    values = rows.reshape(blocks * LOOK, -1)
    falls = (values[0] - values[1 : dim + 1]).T
    beta = values[0] / length(falls)
    usable = abs(beta) < _OUT_OF_REACH
    return Planes(
        xp.where(usable[:, None], unit(falls), 0.0), xp.where(usable, beta, xp.inf)
    ), slopes


def _is_flat(planes: Planes, u: Any, values: Any) -> Any:
    """Whether each component, in units of its value at the origin, is its plane at every draw."""
    distances = planes.beta - u @ planes.alpha.T
    return (abs(values / values[0] * planes.beta - distances) < _FLAT).all(axis=0)
