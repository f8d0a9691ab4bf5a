"""The failed and the safe probability on straight lines, with any number of roots on each."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from jaxrel.inputs.normal_tails import tail
from jaxrel.model.counted import CountedLimitState
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.loops import while_loop
from jaxrel.runtime.roots import Bracket
from jaxrel.sampling.draws import uniform
from jaxrel.sampling.population import take
from jaxrel.search.centres import Centres

NODES = 8
REACH = 6.0
"""A line ends at √(β² + REACH²), beyond which lies about 1e-8 of the probability at β."""

_RESOLUTION = 2e-3
"""The chord across a bracket this narrow gives a smooth root to about 1e-6."""
_ROUNDS = 80
"""Enough to bisect several roots on one line."""


class Lines(NamedTuple):
    """The lines base + t · direction, for a standard normal t above ``floor``."""

    base: jax.Array
    direction: jax.Array
    floor: jax.Array
    focus: jax.Array
    """Where a root is expected."""
    lowest: jax.Array
    highest: jax.Array
    """Beyond the outer nodes, G is taken to keep its sign."""

    @property
    def nodes(self) -> int:
        """The points on each line at which G is first evaluated."""
        return NODES

    @property
    def spread(self) -> float:
        """The nodes lie closest within this distance of the expected root."""
        return 0.7

    @classmethod
    def through(cls, base: jax.Array, labels: jax.Array, centres: Centres) -> "Lines":
        """Along each design point's α, from where the line lies deepest behind its own plane."""
        direction, beta = centres.alpha[labels], centres.beta[labels]
        index = jnp.arange(len(centres.beta))
        # The stagger parts design points that coincide, as those of two cut sets can.
        levels = centres.beta + 1e-3 * index
        lead = base @ centres.alpha.T + levels[labels, None] - levels
        overtaken = lead / jnp.maximum(1 - direction @ centres.alpha.T, 1e-7)
        rival = (centres.shares > 0) & (index != labels[:, None])
        floor = jnp.where(rival, overtaken, -jnp.inf).max(axis=1)
        highest = jnp.hypot(beta, REACH)
        lowest = jnp.where(beta > 0, -jnp.maximum(beta + 1.5, 4.5), -highest)
        return cls(base, direction, floor, beta + 0.25 * jnp.sign(beta), lowest, highest)

    def at(self, t: jax.Array) -> jax.Array:
        """The point at ``t`` on each line; ``t`` may have leading axes."""
        return self.base + t[..., None] * self.direction

    def warp(self, t: jax.Array) -> jax.Array:
        """The scale on which the nodes are evenly spaced."""
        return jnp.arcsinh((t - self.focus) / self.spread)


class Crossing(NamedTuple):
    """What was found on each line."""

    failed: jax.Array
    safe: jax.Array
    u: jax.Array
    """A draw from the line's failed part."""
    complete: jax.Array


class _Roots(NamedTuple):
    """A bracket for each interval between nodes. Each line works on one at a time."""

    brackets: Bracket
    unresolved: jax.Array
    busy: jax.Array
    t: jax.Array
    u: jax.Array
    rounds: jax.Array
    unfinished: jax.Array


def cross(
    key: jax.Array, G: CountedLimitState, lines: Lines, reserve: int
) -> tuple[Crossing, CountedLimitState]:
    """Scan each line on a randomly shifted grid, and find a root wherever G changes sign.

    A segment narrower than the grid is met only by chance. Dividing by that chance (Horvitz and
    Thompson) keeps the estimate unbiased where lines clip a thin or rounded failure region.
    ``reserve`` calls of the budget are left unspent.
    """

    def unfinished(state: tuple[_Roots, CountedLimitState]) -> Any:
        return state[0].unfinished & state[1].can_afford(len(lines.base) + reserve)

    def narrow(state: tuple[_Roots, CountedLimitState]) -> tuple[_Roots, CountedLimitState]:
        roots, G = state
        values, G = G.evaluate(roots.u, roots.busy)
        return _narrowed(roots, values, lines), G

    nodes, spacing, u = _grid(key, lines)
    values, G = G.evaluate(u)
    roots, G = while_loop(unfinished, narrow, (_bracketed(nodes, values, lines), G))
    return _segments(key, lines, spacing, values, roots), G


@compiled
def _grid(key: jax.Array, lines: Lines) -> tuple[jax.Array, jax.Array, jax.Array]:
    low = lines.warp(jnp.clip(lines.floor, lines.lowest, lines.highest - 0.1))
    spacing = (lines.warp(lines.highest) - low) / (lines.nodes - 2)
    marks = jnp.arange(-1, lines.nodes - 1)[:, None] + uniform(key, low.shape)
    marks = jnp.clip(marks, 0, lines.nodes - 2)
    nodes = lines.focus + lines.spread * jnp.sinh(low + spacing * marks)
    return nodes, spacing, lines.at(nodes).reshape(-1, lines.base.shape[1])


@compiled
def _bracketed(nodes: jax.Array, values: jax.Array, lines: Lines) -> _Roots:
    values = values.reshape(nodes.shape)
    brackets = Bracket.between(nodes[:-1], values[:-1], nodes[1:], values[1:])
    return _with_trials(brackets, (values[1:] > 0) != (values[:-1] > 0), lines, jnp.zeros((), int))


@compiled
def _narrowed(roots: _Roots, values: jax.Array, lines: Lines) -> _Roots:
    in_hand = roots.unresolved & (jnp.cumsum(roots.unresolved, axis=0) == 1)
    t, values, _ = jnp.broadcast_arrays(roots.t, values, in_hand)
    brackets = roots.brackets.narrowed(t, values, where=in_hand)
    return _with_trials(brackets, roots.unresolved, lines, roots.rounds + 1)


def _with_trials(brackets: Bracket, unresolved: jax.Array, lines: Lines, rounds: Any) -> _Roots:
    unresolved &= brackets.width > 2.5 * _RESOLUTION
    first = jnp.argmax(unresolved, axis=0), jnp.arange(len(lines.base))
    t, busy = take(brackets, first).trial(_RESOLUTION), unresolved.any(axis=0)
    return _Roots(
        brackets, unresolved, busy, t, lines.at(t), rounds, busy.any() & (rounds < _ROUNDS)
    )


@compiled
def _segments(
    key: jax.Array, lines: Lines, spacing: jax.Array, values: jax.Array, roots: _Roots
) -> Crossing:
    """A segment starts at the floor or at a root, and the node after its start gives its state."""
    n = len(lines.base)
    fails = values.reshape(-1, n) <= 0
    starts = jnp.vstack([jnp.ones(n, bool), fails[1:] != fails[:-1]])
    begin = jnp.vstack([lines.floor, jnp.maximum(roots.brackets.root, lines.floor)])
    begin = jnp.where(starts, begin, jnp.inf)
    end = jax.lax.cummin(jnp.vstack([begin[1:], jnp.full(n, jnp.inf)]), reverse=True)
    # Mirrored into the upper tail, both ends keep their digits.
    sign = jnp.where(begin > -end, 1.0, -1.0)
    near, far = (tail(pick(sign * begin, sign * end)) for pick in (jnp.minimum, jnp.maximum))
    mass = jnp.where(starts, near - far, 0.0)
    enclosed = starts & (jnp.arange(lines.nodes) > 0)[:, None] & jnp.isfinite(end)
    chance = jnp.clip((lines.warp(end) - lines.warp(begin)) / spacing, 0.01, 1)
    chance = jnp.where(enclosed, chance, 1.0)

    def total(own: jax.Array) -> jax.Array:
        return jnp.maximum(jnp.sum(mass * jnp.where(own, 1 / chance, 1 - 1 / chance), axis=0), 0)

    pick, place = uniform(key, (2, n), stream=1)
    running = jnp.cumsum(jnp.where(fails, mass / chance, 0.0), axis=0)
    chosen = jnp.sum(running < pick * running[-1], axis=0), jnp.arange(n)
    t = -sign[chosen] * ndtri(far[chosen] + place * mass[chosen])
    u = lines.at(jnp.where(running[-1] > 0, t, 0.0))
    return Crossing(total(fails), total(~fails), u, ~roots.unfinished)
