"""The derivative from the values of G alone: for jumps, and wherever JAX's derivative is wrong.

A step h in a parameter makes a share a(h) of the failure sample safe. What a step back makes safe
is, to first order, what that step forward makes fail, so ∂ log pf = (a(−h) − a(h)) / h.
Richardson's extrapolation from h and 2h removes the error of first order. The step is found from
the shares themselves, so it owes nothing to the parameter's units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.gradients.boundary import ENDS
from jaxrel.gradients.error import Gradient, Resolution
from jaxrel.gradients.minor_modes import Partition
from jaxrel.gradients.parameters import Parameters
from jaxrel.gradients.terms import Batches, by_batch
from jaxrel.model.limit_state import LimitState
from jaxrel.result import FailureSample
from jaxrel.runtime.compiling import compiled, recipe
from jaxrel.runtime.loops import peek, scan
from jaxrel.runtime.tally import Tally
from jaxrel.sampling.draws import normal

# The shares are counted on this many states of each chain, so many moves apart.
_STATES, _MOVES = 3, 8
# A move of this many times 1/β is accepted about a third of the time, and gets furthest.
_MOVE_LENGTH = 1.7
# The step is first bracketed between powers of 2, from 2^−64 to 2^64 times the parameter.
_BISECTIONS = 7
# That step makes a few points safe, and this many doublings can take them to half of the sample.
_FEW, _DOUBLINGS = 32, 7
# Twice a step makes twice the points safe, less this share and one standard error: 2% is lost.
_LINEAR = 0.2
# Beyond this share and three standard errors, what is counted is no derivative.
_NONLINEAR = 0.4
# Between these, the departure from proportion gives a finite x.
_DEPARTURES = (0.01, 0.99)

CHAIN_BATCHES = 1 + _STATES * _MOVES
"""The batches of G that `run_chains` takes."""
PARAMETER_BATCHES = 2 * (_BISECTIONS + _DOUBLINGS + 2 * _STATES)
"""The batches of G that one parameter takes."""


class Chains(NamedTuple):
    """Failure points with the weights of those they came from; ``u`` leads with the states."""

    u: jax.Array
    weights: jax.Array
    """0 for a point that never failed, as some of Meta-IS do."""
    shares: jax.Array
    """Of the sample, with those points."""
    group: jax.Array
    resolution: Resolution


class _Search(NamedTuple):
    """Steps, as exponents: each is 2^exponent times the parameter's size."""

    reached: jax.Array
    """The longest that is known not to be too long."""
    safe: jax.Array
    """The points that it makes safe."""
    chosen: jax.Array
    """The longest whose count is in proportion to that of its half."""
    trial: jax.Array
    tried: jax.Array


@recipe
def run_chains(
    key: jax.Array, limit_state: LimitState, failures: FailureSample, partition: Partition
) -> Chains:
    """Several chains from each point, whose moves keep its part of the density given failure."""
    u, shares, group = _repeated(failures)

    def move(state: tuple[jax.Array, jax.Array]) -> tuple[tuple[jax.Array, jax.Array], None]:
        u, number = state
        proposed = _proposed(key, u, partition, number)
        return (_accepted(u, proposed, _values(limit_state, proposed)), peek(number) + 1), None

    def advance(state: tuple[jax.Array, jax.Array]) -> tuple[tuple, jax.Array]:
        state, _ = scan(move, state, _MOVES)
        return state, state[0]

    weights = _where_failed(shares, _values(limit_state, u))
    _, states = scan(advance, (u, _integer(0)), _STATES)
    return Chains(states, weights, shares, group, partition.resolution)


@recipe
def difference_gradient(
    parameters: Parameters,
    index: jax.Array,
    chains: Chains,
    guessed_speed: jax.Array,
    batches: int,
) -> Gradient:
    """The derivative of log pf in entry ``index`` of θ; the other entries have no estimate."""
    values, zero = parameters.values, _integer(0)

    def on_both_sides(exponent: jax.Array, state: jax.Array) -> jax.Array:
        def on_side(sign: jax.Array) -> tuple[jax.Array, jax.Array]:
            shift, u = _setting(values, index, sign, exponent, chains.u, state)
            return -peek(sign), _values(parameters.shifted(shift), u)

        return scan(on_side, _integer(-1), 2)[1]

    def seek(search: _Search) -> tuple[_Search, None]:
        found = on_both_sides(search.trial, zero)
        return _narrowed(search, found, chains.weights), None

    def measure(number: jax.Array) -> tuple[jax.Array, jax.Array]:
        state, halved = divmod(peek(number), np.int32(2))
        return peek(number) + np.int32(1), on_both_sides(peek(search.chosen) - halved, state)

    shortest = _integer(-(2 ** (_BISECTIONS - 1)))
    start = _Search(reached=shortest, safe=zero, chosen=shortest, trial=zero, tried=zero)
    search, _ = scan(seek, start, _BISECTIONS + _DOUBLINGS)
    _, found = scan(measure, zero, 2 * _STATES)
    step = _step(values, index, search.chosen)
    return _estimate(found, step, index, chains, guessed_speed, batches)


def _integer(value: int) -> jax.Array:
    return jax.device_put(np.int32(value))


def _values(limit_state: LimitState, u: jax.Array) -> jax.Array:
    return limit_state.evaluate(u, Tally.empty(limit_state.dim))[0].value


@compiled
def _repeated(failures: FailureSample) -> tuple[jax.Array, jax.Array, jax.Array]:
    """As many rows as the pathwise estimator has ends, so that G needs no new program."""
    rows = jnp.tile(jnp.arange(len(failures.weights)), ENDS)
    return failures.u[rows], failures.weights[rows] / ENDS, failures.group[rows]


@compiled
def _where_failed(weights: jax.Array, values: jax.Array) -> jax.Array:
    return jnp.where(values <= 0, weights, 0.0)


@compiled
def _proposed(key: jax.Array, u: jax.Array, partition: Partition, number: jax.Array) -> jax.Array:
    """A move that keeps φ, less those that Metropolis' rule refuses for the partition's sake.

    Without that rule, the light points of a minor mode would drain into the others.
    """
    spread, is_new = _MOVE_LENGTH / partition.resolution.beta, jnp.tile(partition.is_new, ENDS)
    z, spare = jnp.split(normal(key, (len(u), u.shape[1] + 2), number), [u.shape[1]], axis=1)
    moved = jnp.sqrt(1 - spread**2) * u + spread * z
    log_ratios = partition.log_ratio(jnp.vstack([u, moved])).reshape(2, -1)
    before, after = partition.log_share(log_ratios, is_new)
    # Two normals give the exponential draw that the rule needs.
    allowed = before - after < jnp.sum(spare**2, axis=1) / 2
    return jnp.where(allowed[:, None], moved, u)


@compiled
def _accepted(u: jax.Array, proposed: jax.Array, values: jax.Array) -> jax.Array:
    return jnp.where(values[:, None] <= 0, proposed, u)


@compiled
def _step(values: jax.Array, index: jax.Array, exponent: jax.Array) -> jax.Array:
    size = jnp.abs(values[index])
    return jnp.where(size == 0, 1.0, size) * 2.0 ** exponent.astype(float)


@compiled
def _setting(
    values: jax.Array,
    index: jax.Array,
    sign: jax.Array,
    exponent: jax.Array,
    states: jax.Array,
    state: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The shift of θ, and the points."""
    shift = jnp.zeros_like(values).at[index].set(sign * _step(values, index, exponent))
    return shift, states[state]


@compiled
def _narrowed(search: _Search, values: jax.Array, weights: jax.Array) -> _Search:
    """Bisection for the longest step that makes only a few points safe, and then doubling."""
    count = jnp.sum((values > 0) & (weights != 0), dtype=jnp.int32)
    # A parameter outside its range leaves G no value anywhere, which would pass for safety.
    valid = (values < jnp.inf).any(axis=1).all()
    bisecting = search.tried < _BISECTIONS
    # The first doubling is always taken, since so few points cannot judge it.
    first = search.tried == _BISECTIONS
    doubles = first | _is_roughly_double(count, search.safe)
    advances = valid & jnp.where(bisecting, count < _FEW, doubles)
    linear = jnp.abs(count - 2 * search.safe) <= _LINEAR * search.safe + jnp.sqrt(search.safe)
    reached = jnp.where(advances, search.trial, search.reached)
    return _Search(
        reached=reached,
        safe=jnp.where(advances, count, search.safe),
        chosen=jnp.where(advances & (bisecting | first | linear), search.trial, search.chosen),
        trial=reached + 2 ** jnp.maximum(_BISECTIONS - 2 - search.tried, 0),
        tried=search.tried + 1,
    )


def _is_roughly_double(count: jax.Array, half: jax.Array) -> jax.Array:
    return jnp.abs(count - 2 * half) <= _NONLINEAR * half + 3 * jnp.sqrt(2 * half)


@compiled
def _estimate(
    values: jax.Array,
    long_step: jax.Array,
    index: jax.Array,
    chains: Chains,
    guessed_speed: jax.Array,
    batches: int,
) -> Gradient:
    """``values`` has the axes: state, then long or short step; step back or forward; point."""
    safe = (values.reshape(_STATES, 2, 2, -1) > 0) & (chains.weights != 0)
    by_long, by_short = safe.mean(axis=0, dtype=float)
    step, is_felt = long_step / 2, by_short.any()
    back, forward = jnp.where(is_felt, 2 * by_short - by_long / 2, 0.0) / step
    totals = by_batch(chains.weights * (back - forward), chains.group, batches)
    sums = Batches(totals[:, None], by_batch(chains.shares, chains.group, batches))

    # The error that the extrapolation leaves is taken to be that in a tail, a(h) ∝ 1 − exp(−x).
    weights = jnp.abs(chains.weights)
    short_share, long_share = (by_short @ weights).sum(), (by_long @ weights).sum()
    departure = jnp.where(is_felt, jnp.abs(2 - long_share / short_share), 0.0)
    departure = departure.clip(*_DEPARTURES)
    x = -jnp.log1p(-departure)
    bias = (x / departure - 1 - departure / 2) * short_share / step
    speed = jnp.maximum(x, _LINEAR) / (chains.resolution.beta * step)
    speed = jnp.where(is_felt, speed, guessed_speed[index])
    proportional = _is_roughly_double(by_long.sum(), by_short.sum())
    gradient = Gradient.of(sums, chains.resolution, speed[None], bias)
    own = jnp.arange(len(guessed_speed)) == index
    return gradient.where(own & (proportional | ~is_felt))
