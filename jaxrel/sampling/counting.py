"""Count the failures among independent draws, in blocks and in memory that does not grow.

Each position in a block is a lane, which remembers only the stream of its last failure. The failure
sample is drawn again from those at the end, so the loop stores no point.
"""

import dataclasses
import functools
import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import Points
from jaxrel.options import is_traced
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.devices import cpu_cores, device_count, gathered, on_each
from jaxrel.runtime.loops import peek, while_loop
from jaxrel.runtime.tally import Tally
from jaxrel.sampling.draws import normal, normal_at
from jaxrel.sampling.goal import Goal, kept_failures
from jaxrel.sampling.population import take
from jaxrel.sampling.until import sample_until

# A block of this many points, or numbers, stays in the processor's cache.
_BLOCK, _BLOCK_NUMBERS = 5000, 50_000
# With fewer points, g is no longer vectorised well.
_SMALLEST_BLOCK = 250
# A black box is checked against its target often, since its runs are dear.
_BLACK_BOX_BLOCK = 500
# Progress and Ctrl-C get a turn at least this often.
_BLOCKS_BETWEEN_CHECKS = 1024
# Step by step a block takes a third of a millisecond longer. Once a run has come to this many, it
# is likely to repay the half second of compiling G into the loop.
_BLOCKS_WORTH_FUSING = 200
# XLA spreads larger blocks over the cores by itself, and more threads would only add memory.
_MOST_ELEMENTS = 2**22


class Blocks(NamedTuple):
    """Each device's points a block, and the odd points that make up an exact total."""

    size: int
    odd: int
    turns: int
    """Blocks take this many sets of lanes in turn, so that small blocks keep many failures."""
    mesh: Mesh | None

    @property
    def per_round(self) -> int:
        """The points in one block on every device."""
        return self.size * device_count(self.mesh)


class _Lanes(NamedTuple):
    failures: jax.Array
    stream: jax.Array
    components: jax.Array


class Count(NamedTuple):
    """The lanes by device, turn and position, and those of the odd points."""

    lanes: _Lanes
    odd: _Lanes
    failures: jax.Array
    samples: jax.Array
    done: jax.Array
    wanted: jax.Array
    """The rounds made, and those to be made by the next check."""

    def figures(self) -> dict[str, jax.Array]:
        """The estimate so far."""
        return {"pf": self.failures / self.samples}


def plan_blocks(
    G: CountedLimitState, goal: Goal, least: int, most: int | None = None
) -> tuple[CountedLimitState, Blocks]:
    """Blocks that add up to the number of samples with no padding, and G for one device's block."""
    limit_state, mesh = G.limit_state, G.limit_state.mesh
    one_pass = goal.target_cov == math.inf
    total = min(least, goal.max_calls) if one_pass else goal.max_calls
    if limit_state.needs_host or total < device_count(mesh):
        mesh = None  # The host draws for all, and the devices share only g.
    else:
        G = dataclasses.replace(G, limit_state=dataclasses.replace(limit_state, mesh=None))
    devices, kept = device_count(mesh), most or kept_failures(goal, G.dim)
    largest = min(kept, _BLOCK, max(_SMALLEST_BLOCK, _BLOCK_NUMBERS // G.dim))
    if not limit_state.model.differentiable:
        largest = min(kept, _BLOCK) if one_pass else _BLACK_BOX_BLOCK
    largest = min(largest, total // devices)
    dividing = (size for size in range(largest, largest // 2, -1) if total % (size * devices) == 0)
    size = next(dividing, largest)
    turns = max(1, min(kept, total) // (size * devices))
    return G, Blocks(size, total % (size * devices), turns, mesh)


def count_failures(
    key: jax.Array,
    G: CountedLimitState,
    blocks: Blocks,
    target_cov: Any,
    least: Any,
    patience: Any = math.inf,
) -> tuple[Count, CountedLimitState]:
    """Sample until the target is met and ``least`` points are drawn.

    It stops at ``least`` if those points forecast that more than ``patience`` will be needed.
    """
    limits = (
        blocks._replace(mesh=None),
        blocks.per_round,
        target_cov,
        least,
        G.max_calls,
        patience,
    )

    def add_rounds(_: jax.Array, count: Count, G: CountedLimitState) -> tuple[Count, Any]:
        start, stop = peek((count.done, count.wanted))
        if blocks.mesh is not None:
            lanes, tally = gathered(_on_devices(key, G, count.lanes, start, stop, blocks.mesh))
        elif is_traced(stop) or stop <= _BLOCKS_WORTH_FUSING or G.limit_state.needs_host:
            lanes, tally = _run_blocks(key, G, count.lanes, start, stop)
        else:
            lanes, tally = _on_cores(key, G, count.lanes, start, stop)
        return _forecast(count._replace(lanes=lanes, done=stop), *limits), G.with_tally(tally)

    shown, devices = G.limit_state.shown_components, device_count(blocks.mesh)
    empty = _forecast(_empty(devices, blocks.turns, blocks.size, blocks.odd, shown), *limits)
    count, G = sample_until(key, G, empty, add_rounds, lambda c, _: c.wanted > c.done, 0)
    if blocks.odd:
        points, G = G.observe(_draw(key, blocks.odd, G.dim, 0))
        count = _forecast(count._replace(odd=_seen(count.odd, points, 0, 0)), *limits)
    return count, G


def failed_points(key: jax.Array, count: Count, dim: int) -> tuple[Points, jax.Array]:
    """Each lane's last failure, drawn again, and a weight that is 0 if it had none."""

    def rows(main: jax.Array, odd: jax.Array) -> jax.Array:
        flat = (part.reshape(math.prod(part.shape[:3]), *part.shape[3:]) for part in (main, odd))
        return jnp.concatenate(list(flat))

    def positions(lanes: _Lanes) -> jax.Array:
        size = lanes.stream.shape[-1]
        by_lane = jnp.arange(dim * size).reshape(dim, size).T
        return jnp.broadcast_to(by_lane, (*lanes.stream.shape, dim))

    lanes = jax.tree.map(rows, count.lanes, count.odd)
    u = normal_at(key, rows(positions(count.lanes), positions(count.odd)), lanes.stream[:, None])
    return Points(u, jnp.zeros(len(u)), lanes.components), (lanes.failures > 0).astype(float)


@compiled
def _draw(key: jax.Array, size: int, dim: int, stream: Any) -> jax.Array:
    """A block, drawn a variable at a time: that is how g reads it, and so a tenth faster."""
    return normal(key, (dim, size), stream).T


@compiled
def _empty(devices: int, turns: int, size: int, odd: int, components: int) -> Count:
    def lanes(*shape: int) -> _Lanes:
        counts = jnp.zeros(shape, jnp.int32), jnp.zeros(shape, jnp.uint32)
        return _Lanes(*counts, jnp.ones((*shape, components)))

    zero = jnp.zeros((), int)
    return Count(lanes(devices, turns, size), lanes(1, 1, odd), zero, zero, zero, zero)


@compiled
def _forecast(
    count: Count,
    blocks: Blocks,
    per_round: int,
    target_cov: Any,
    least: Any,
    max_calls: Any,
    patience: Any,
) -> Count:
    done, affordable = count.done, (max_calls - blocks.odd) // per_round
    required = jnp.clip(-(-(least - blocks.odd) // per_round), 1, affordable)
    failures = count.lanes.failures.sum(dtype=int) + count.odd.failures.sum(dtype=int)
    samples = done * per_round
    growth = (1 / failures.astype(float) - 1 / samples.astype(float)) / target_cov**2
    # Few failures give a poor forecast, so the sample at most doubles between checks.
    forecast = jnp.where(growth > 1, jnp.ceil(done * jnp.minimum(growth, 2.0)), 0)
    hopeless = (done == required) & (growth * samples > patience)
    wanted = jnp.maximum(jnp.where(hopeless, 0, forecast.astype(int)), required)
    wanted = jnp.minimum(jnp.minimum(wanted, affordable), done + _BLOCKS_BETWEEN_CHECKS)
    return count._replace(failures=failures, samples=samples, wanted=wanted)


def _run_blocks(
    key: jax.Array,
    G: CountedLimitState,
    lanes: _Lanes,
    start: Any,
    stop: Any,
    device: Any = 0,
    devices: int = 1,
) -> tuple[_Lanes, Tally]:
    """One device's blocks from ``start`` to ``stop``."""
    _, turns, size = lanes.stream.shape

    def step(state: tuple) -> tuple:
        block, lanes, G = state
        stream = 1 + block * devices + device
        points, G = G.observe(_draw(key, size, G.dim, stream))
        return block + 1, _seen(lanes, points, stream, block % turns), G

    def unfinished(state: tuple) -> Any:
        return (state[0] < stop) & ~state[2].tally.halted

    _, lanes, G = while_loop(unfinished, step, (start, lanes, G))
    return lanes, G.tally


_fused_blocks = compiled(_run_blocks, thorough=True)


def _on_cores(key: jax.Array, G: CountedLimitState, lanes: _Lanes, start: Any, stop: Any) -> tuple:
    """The same blocks in threads, since XLA gives a loop over small blocks only one core."""
    fresh, blank = G.with_tally(Tally.empty(G.dim)), jax.tree.map(np.zeros_like, lanes)
    # A call with no block compiles the loop here, and not in each thread.
    _fused_blocks(key, fresh, blank, start, start)
    threads = max(
        1, min(cpu_cores(), _MOST_ELEMENTS // (lanes.stream.shape[-1] * G.limit_state.footprint))
    )
    edges, x64 = (
        np.linspace(start, stop, threads + 1).astype(int),
        jax.config.read("jax_enable_x64"),
    )

    def run(start: Any, stop: Any) -> Any:
        with jax.enable_x64(x64):
            return jax.block_until_ready(_fused_blocks(key, fresh, blank, start, stop))

    with ThreadPoolExecutor(threads) as pool:
        return _joined(lanes, G.tally, list(pool.map(run, edges[:-1], edges[1:])))


@compiled
def _joined(lanes: _Lanes, tally: Tally, parts: list[tuple[_Lanes, Tally]]) -> tuple:
    for later, account in parts:
        failed = later.failures > 0
        stream = jnp.where(failed, later.stream, lanes.stream)
        components = jnp.where(failed[..., None], later.components, lanes.components)
        lanes, tally = (
            _Lanes(lanes.failures + later.failures, stream, components),
            tally.then(account),
        )
    return lanes, tally


@compiled
def _on_devices(
    key: jax.Array, G: CountedLimitState, lanes: _Lanes, start: Any, stop: Any, mesh: Mesh
) -> tuple[_Lanes, Tally]:
    def own(device: jax.Array, key: Any, G: Any, lanes: _Lanes, start: Any, stop: Any) -> tuple:
        fresh = G.with_tally(Tally.empty(G.dim)._replace(halted=G.tally.halted))
        mine = jax.tree.map(lambda leaf: leaf[device][None], lanes)
        mine, tally = _run_blocks(key, fresh, mine, start, stop, device, mesh.size)
        return take(mine, 0), tally

    lanes, parts = on_each(mesh, own, key, G, lanes, start, stop)
    return lanes, functools.reduce(Tally.then, [take(parts, i) for i in range(mesh.size)], G.tally)


@compiled
def _seen(lanes: _Lanes, points: Points, stream: Any, turn: Any) -> _Lanes:
    """The lanes after a block of that stream."""
    failed, own = points.value <= 0, take(lanes, (0, turn))
    own = _Lanes(
        own.failures + failed,
        jnp.where(failed, jnp.asarray(stream).astype(np.uint32), own.stream),
        jnp.where(failed[:, None], points.components, own.components),
    )
    return jax.tree.map(
        lambda whole, part: jax.lax.dynamic_update_index_in_dim(whole, part[None], turn, 1),
        lanes,
        own,
    )
