"""What a search for design points gains from a system that was recognised in g's formula.

The search itself stays on G, so a component that never fails or has no slope cannot spoil it. A
series system's components only propose starts, and a parallel one's are searched only at a corner.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxrel.gradients.autodiff import Calculus, length, map_in_blocks, unit
from jaxrel.model.limit_state import LimitState
from jaxrel.model.recognition import recognise
from jaxrel.options import is_traced
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.loops import peek
from jaxrel.runtime.namespace import choose, outside
from jaxrel.search.design_points import MATTERS, REACH, Search
from jaxrel.search.slopes import Slopes
from jaxrel.status import Status

STEPS = 4
"""Of HL-RF on one component, which bring a mildly curved one to within 0.01 of its design point."""
# A series system costs a gradient for each component, and a parallel one a cube of their number.
_MOST_COMPONENTS = {"series": 1_024, "parallel": 32}


def system_in(slopes: Slopes, kind: str) -> LimitState | None:
    """G as a system of that kind, if one is recognised that a search can afford."""
    plain = slopes.G.limit_state
    system = recognise(plain) if slopes.exact else plain
    fits = system.system == kind and system.model.n_components <= _MOST_COMPONENTS[kind]
    return system if fits and system is not plain else None


def starts_from(slopes: Slopes, series: LimitState, count: int, beta: Any) -> tuple[Any, Slopes]:
    """Points just past the design points of the ``count`` components that look nearest."""
    gradients = series.model.n_components + count * STEPS
    tally = slopes.G.tally.add(1 + count * STEPS, gradients=gradients)
    return outside(_starts, series, count, beta), slopes.replace(G=slopes.G.with_tally(tally))


@compiled
def _starts(series: LimitState, count: int, beta: Any) -> jax.Array:
    calculus, origin = Calculus.of(series), jnp.zeros(series.dim)

    def step(u: jax.Array, member: jax.Array) -> jax.Array:
        values, (gradient,) = calculus.linearise(u, member[None])
        return (unit(gradient) @ u - values[member] / length(gradient)) * unit(gradient)

    def bounded(u: jax.Array) -> jax.Array:
        # g may not bear a point far past those that matter.
        return jnp.nan_to_num(unit(u) * jnp.minimum(length(u), beta + 2 * MATTERS))

    def follow(member: jax.Array) -> jax.Array:
        end = jax.lax.fori_loop(0, STEPS, lambda _, u: bounded(step(u, member)), origin)
        return end + 0.005 * unit(end)

    each = jnp.arange(series.model.n_components)
    distances = map_in_blocks(lambda member: length(step(origin, member)), each, calculus.block)
    return map_in_blocks(follow, jnp.argsort(distances)[:count], calculus.block)


def into_corners(
    find: Callable[[Slopes], tuple[Search, Slopes]], slopes: Slopes
) -> tuple[Search, Slopes]:
    """``find`` on G, and where that fails, as it does at a corner, on G as a parallel system."""
    search, slopes = find(slopes)
    parallel = system_in(slopes, "parallel")
    failed = peek(search.code) == Status.SEARCH_FAILED.value
    if parallel is None or not (is_traced(failed) or failed):
        return search, slopes
    # A search that is shown a halted model ends at once.
    before = peek(slopes.G.tally)
    G = slopes.G.on(parallel).with_tally(before._replace(halted=before.halted | ~failed))
    joint, slopes = find(Slopes.of(G))
    search, tally = _either(failed, joint, search, (slopes.G.tally, before))
    return search, slopes.replace(G=G.with_tally(tally), recognised=parallel.recognised)


@compiled
def _either(failed: Any, joint: Search, plain: Search, tallies: tuple) -> tuple:
    points, more = plain.points, ((0, 0), (0, joint.points.offsets.shape[1] - 1))
    points = points._replace(
        normals=jnp.pad(points.normals, (*more, (0, 0))),
        offsets=jnp.pad(points.offsets, more, constant_values=-REACH),
        multipliers=jnp.pad(points.multipliers, more),
    )
    # One corner among many like it, as a sort makes them, holds next to none of the probability.
    alone = joint.looked_around & (joint.left_out > joint.points.distances.min() + MATTERS)
    taken = failed & alone & (joint.code == Status.CONVERGED.value)
    return choose(taken, joint, plain._replace(points=points)), choose(failed, *tallies)


def without_corners(search: Search) -> Search:
    """What `into_corners` found, as a search of G alone would have ended."""
    points = search.points
    code = jnp.where((points.joint & points.used).any(), Status.SEARCH_FAILED.value, search.code)
    first = {name: getattr(points, name)[:, :1] for name in ("normals", "offsets", "multipliers")}
    return search._replace(points=points._replace(**first), code=code).usable()
