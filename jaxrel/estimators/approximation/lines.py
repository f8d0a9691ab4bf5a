"""The failed and the safe probability on straight lines, with any number of roots on each."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from jaxrel.estimators.simulation.chains import repeat
from jaxrel.inputs.normal_tails import tail
from jaxrel.model.limit_state import LimitState
from jaxrel.result import Tally
from jaxrel.sampling.draws import uniform

NODES = 8
_FOCUS = 0.7
_RESOLUTION = 2e-3
_SECANT_STEPS = 6
_ROUNDS = 80


class Lines(NamedTuple):
    """The lines base + t · direction, for a standard normal t above ``floor``."""

    base: jax.Array
    direction: jax.Array
    floor: jax.Array
    focus: jax.Array
    """Where a root is expected, and the nodes lie closest."""
    lowest: jax.Array
    highest: jax.Array
    """Beyond the outer nodes, G is taken to keep its sign."""

    def at(self, t: jax.Array) -> jax.Array:
        """The point at ``t`` on each line; ``t`` may have leading axes."""
        return self.base + t[..., None] * self.direction


class Crossing(NamedTuple):
    """What was found on each line."""

    failed: jax.Array
    safe: jax.Array
    t: jax.Array
    """A draw from the line's failed part."""
    complete: jax.Array


class _Brackets(NamedTuple):
    """Dekker's three points for each interval between nodes, with the values of G there."""

    latest: jax.Array
    previous: jax.Array
    opposite: jax.Array
    steps: jax.Array


def cross(
    key: jax.Array, limit_state: LimitState, lines: Lines, max_calls: Any, tally: Tally
) -> tuple[Crossing, Tally]:
    """Scan each line on a randomly shifted grid, and find a root wherever G changes sign.

    A segment narrower than the grid is met only by chance. Dividing by that chance (Horvitz and
    Thompson) keeps the estimate unbiased where lines clip a thin or rounded failure region.
    """
    n, dim = lines.base.shape
    shift, pick, place = uniform(key, (3, n))

    def warp(t: jax.Array) -> jax.Array:
        return jnp.arcsinh((t - lines.focus) / _FOCUS)

    low = warp(jnp.clip(lines.floor, lines.lowest, lines.highest - 0.1))
    spacing = (warp(lines.highest) - low) / (NODES - 2)
    marks = jnp.clip(jnp.arange(-1, NODES - 1)[:, None] + shift, 0, NODES - 2)
    nodes = lines.focus + _FOCUS * jnp.sinh(low + spacing * marks)
    points, tally = limit_state.evaluate(lines.at(nodes).reshape(-1, dim), tally)
    values = points.value.reshape(NODES, n)
    roots, complete, tally = _find_roots(limit_state, lines, nodes, values, max_calls, tally)

    # A segment starts at the floor or at a root, and the node after its start gives its state.
    fails = values <= 0
    starts = jnp.vstack([jnp.ones(n, bool), fails[1:] != fails[:-1]])
    begin = jnp.where(starts, jnp.vstack([lines.floor, jnp.maximum(roots, lines.floor)]), jnp.inf)
    end = jax.lax.cummin(jnp.vstack([begin[1:], jnp.full(n, jnp.inf)]), reverse=True)
    # Mirrored into the upper tail, both ends keep their digits.
    sign = jnp.where(begin > -end, 1.0, -1.0)
    near, far = (
        tail(jnp.minimum(sign * begin, sign * end)),
        tail(jnp.maximum(sign * begin, sign * end)),
    )
    mass = jnp.where(starts, near - far, 0.0)
    enclosed = starts & (jnp.arange(NODES) > 0)[:, None] & jnp.isfinite(end)
    chance = jnp.where(enclosed, jnp.clip((warp(end) - warp(begin)) / spacing, 0.01, 1), 1.0)

    def total(own: jax.Array) -> jax.Array:
        return jnp.maximum(jnp.sum(mass * jnp.where(own, 1 / chance, 1 - 1 / chance), axis=0), 0)

    running = jnp.cumsum(jnp.where(fails, mass / chance, 0.0), axis=0)
    chosen = jnp.sum(running < pick * running[-1], axis=0), jnp.arange(n)
    t = -sign[chosen] * ndtri(far[chosen] + place * mass[chosen])
    return Crossing(
        total(fails), total(~fails), jnp.where(running[-1] > 0, t, 0.0), complete
    ), tally


def _find_roots(
    limit_state: LimitState,
    lines: Lines,
    nodes: jax.Array,
    values: jax.Array,
    max_calls: Any,
    tally: Tally,
) -> tuple[jax.Array, jax.Array, Tally]:
    """A root in each interval whose ends differ in sign. Each line works on one at a time."""
    n = nodes.shape[1]
    changes = (values[1:] <= 0) != (values[:-1] <= 0)
    pairs = jnp.stack([nodes, values], axis=-1)

    def unresolved(brackets: _Brackets) -> jax.Array:
        width = jnp.abs(brackets.latest[..., 0] - brackets.opposite[..., 0])
        return changes & (width > 2.5 * _RESOLUTION)

    def has_more(state: tuple) -> jax.Array:
        rounds, brackets, tally = state
        going = (rounds < _ROUNDS) & (n <= max_calls - tally.calls) & ~tally.halted
        return going & unresolved(brackets).any()

    def refine(state: tuple) -> tuple:
        rounds, brackets, tally = state
        waiting = unresolved(brackets)
        where, busy = (jnp.argmax(waiting, axis=0), jnp.arange(n)), waiting.any(axis=0)
        own = jax.tree.map(lambda leaf: leaf[where], brackets)
        ends = jnp.sort(jnp.stack([own.latest[:, 0], own.opposite[:, 0]]), axis=0)
        t = _secant(own.latest, own.previous)
        trusted = (t >= ends[0] - _RESOLUTION) & (t <= ends[1] + _RESOLUTION)
        t = jnp.where(trusted & (own.steps < _SECANT_STEPS), t, ends.mean(axis=0))
        # A step of at least the resolution closes the bracket from the other side.
        t = jnp.clip(t, ends[0] + _RESOLUTION, ends[1] - _RESOLUTION)
        points, tally = limit_state.evaluate(lines.at(t), tally, busy)
        flipped = (points.value <= 0) != (own.latest[:, 1] <= 0)
        opposite = jnp.where(flipped[:, None], own.latest, own.opposite)
        new = _Brackets(jnp.stack([t, points.value], axis=-1), own.latest, opposite, own.steps + 1)
        rows = jnp.where(busy, where[0], NODES), where[1]
        brackets = jax.tree.map(lambda a, b: a.at[rows].set(b, mode="drop"), brackets, new)
        return rounds + 1, brackets, tally

    first = _Brackets(pairs[1:], pairs[:-1], pairs[:-1], jnp.zeros(changes.shape, int))
    rounds, brackets, tally = repeat(limit_state, has_more, refine, (0, first, tally))
    roots = _secant(brackets.latest, brackets.opposite)
    middle = (brackets.latest[..., 0] + brackets.opposite[..., 0]) / 2
    complete = (rounds == _ROUNDS) | ~unresolved(brackets).any()
    return jnp.where(jnp.isfinite(roots), roots, middle), complete, tally


def _secant(one: jax.Array, other: jax.Array) -> jax.Array:
    """The root of the line through two pairs (t, G); NaN if either G is infinite."""
    rise = one[..., 1] - other[..., 1]
    share = jnp.where(jnp.isfinite(rise), one[..., 1] / rise, jnp.nan)
    return one[..., 0] + share * (other[..., 0] - one[..., 0])
