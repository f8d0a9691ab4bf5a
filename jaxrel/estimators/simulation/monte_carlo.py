"""Crude Monte Carlo simulation, in blocks."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxrel import options
from jaxrel.estimators.driver import analyse, failure_sample
from jaxrel.estimators.simulation.chains import repeat
from jaxrel.estimators.simulation.goal import Goal, kept_failures, read_devices, read_goal
from jaxrel.estimators.simulation.record import History, SimulationResult
from jaxrel.model.limit_state import LimitState, Points
from jaxrel.model.problem import Problem
from jaxrel.progress import shows_progress, update
from jaxrel.result import Tally
from jaxrel.sampling.binomial import exact_interval
from jaxrel.sampling.draws import normal, normal_at
from jaxrel.sampling.population import take
from jaxrel.sharding import device_count, on_each
from jaxrel.status import Status

_BLOCK, _BLACK_BOX_BLOCK = 5000, 500
_BLOCKS_BETWEEN_CHECKS = 1024


class MonteCarloResult(SimulationResult):
    """A count of failures among independent samples."""

    _: dataclasses.KW_ONLY
    n_failures: jax.Array
    n_samples: jax.Array

    def interval(self, level: float = 0.95) -> tuple[jax.Array, jax.Array]:
        """The exact binomial interval of Clopper and Pearson."""
        ends = exact_interval(self.n_failures, self.n_samples, options.fraction("level", level))
        # Counts have no derivative. Going through cov makes asking for one an error, not a zero.
        tie = jnp.where(jnp.isinf(self.cov), 0.0, self.cov - jax.lax.stop_gradient(self.cov))
        low, high = (end + tie for end in ends)
        return low, high

    def _figures(self) -> dict[str, Any]:
        figures = super()._figures() | {"n_failures": self.n_failures}
        return {name: value for name, value in figures.items() if name != "levels"}


@shows_progress
def monte_carlo(
    key: jax.Array,
    problem: Problem,
    *,
    n: int | None = None,
    target_cov: float | None = None,
    max_calls: int | None = None,
    gradient: str = "auto",
    progress: bool = False,
    devices: Any = None,
) -> MonteCarloResult:
    """The share of independent samples that fail: pf = Σ 1[g(xᵢ) ≤ 0] / n.

    It assumes nothing of ``g``, and needs (1 − pf) / (pf · cov²) calls. Memory does not grow with
    ``n``. The interval is that of Clopper and Pearson, "The use of confidence or fiducial limits
    illustrated in the case of the binomial".

    Args:
        key: A JAX random key.
        problem: The limit state and its inputs.
        n: The number of samples; with ``target_cov``, the least number.
        target_cov: Sample until the standard error over pf is this small; 0.05 without ``n``.
        max_calls: The most evaluations of ``g``.
        gradient: How ``jax.grad`` differentiates pf: ``"auto"``, ``"score"`` or ``"pathwise"``.
        progress: Show a line of progress.
        devices: A count, ``"all"`` or a list of JAX devices, each of which draws its own samples.

    >>> import jax, jaxrel as rel
    >>> result = rel.monte_carlo(jax.random.key(0), rel.catalog.get("cubic").problem, n=100_000)
    >>> round(float(result.pf), 1), int(result.n_calls)
    (0.2, 100000)
    """
    key = options.as_key(key)

    def run(limit_state: LimitState) -> MonteCarloResult:
        goal = read_goal(limit_state, n, target_cov, max_calls)
        least = 0 if n is None else options.count("n", n)
        mesh = read_devices(limit_state, devices)
        blocks = plan_blocks(limit_state, goal, least, mesh)
        return count_failures(key, limit_state, goal, least, blocks, progress)

    return analyse(run, problem, gradient)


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


def plan_blocks(
    limit_state: LimitState, goal: Goal, least: int, mesh: Mesh | None, most: int | None = None
) -> Blocks:
    """Blocks that fit the cache and add up to the number of samples, with no padding."""
    devices = device_count(mesh)
    one_pass = goal.target_cov == math.inf
    total = min(least, goal.max_calls) if one_pass else goal.max_calls
    if total < devices:
        return plan_blocks(limit_state, goal, least, None, most)
    kept = most or kept_failures(goal, limit_state.dim)
    largest = min(kept, _BLOCK)
    if not (one_pass or limit_state.model.differentiable):
        largest = _BLACK_BOX_BLOCK
    largest = min(largest, total // devices)
    dividing = (size for size in range(largest, largest // 2, -1) if total % (size * devices) == 0)
    size = next(dividing, largest)
    turns = max(1, min(kept, total) // (size * devices))
    return Blocks(size, total % (size * devices), turns, mesh)


class _Lanes(NamedTuple):
    """What each position in a block has seen. Its last failure is drawn again at the end."""

    failures: jax.Array
    stream: jax.Array
    components: jax.Array


@functools.partial(jax.jit, static_argnames=("blocks", "progress"))
def count_failures(
    key: jax.Array,
    limit_state: LimitState,
    goal: Goal,
    least: Any,
    blocks: Blocks,
    progress: bool,
    patience: Any = math.inf,
) -> MonteCarloResult:
    """Sample until the goal is met and ``least`` points are drawn.

    It stops at ``least`` if those points forecast that more than ``patience`` will be needed.
    """
    devices, dim, per_round = device_count(blocks.mesh), limit_state.dim, blocks.per_round
    affordable = (goal.max_calls - blocks.odd) // per_round
    required = jnp.minimum(-(-(least - blocks.odd) // per_round), affordable)

    def rounds_wanted(done: jax.Array, lanes: _Lanes) -> jax.Array:
        failures = lanes.failures.sum(dtype=float)
        growth = (_cov(failures, done * float(per_round)) / goal.target_cov) ** 2
        # Few failures give a poor forecast, so the sample at most doubles between checks.
        forecast = jnp.where(growth > 1, jnp.ceil(done * jnp.minimum(growth, 2.0)), 0)
        hopeless = (done == required) & (growth * done * per_round > patience)
        wanted = jnp.maximum(jnp.where(hopeless, 0, forecast.astype(int)), required)
        return jnp.minimum(jnp.minimum(wanted, affordable), done + _BLOCKS_BETWEEN_CHECKS)

    def sample_more(state: tuple) -> tuple:
        done, wanted, lanes, tally = state
        run = functools.partial(_run_blocks, devices=devices)
        lanes, tallies = on_each(
            blocks.mesh, run, key, limit_state, lanes, done, jnp.where(tally.halted, done, wanted)
        )
        tally = _merge(tally, tallies)
        update(progress, tally.calls, pf=lanes.failures.sum(dtype=float) / tally.calls)
        return wanted, rounds_wanted(wanted, lanes), lanes, tally

    zero, lanes = (
        jnp.zeros((), int),
        _empty_lanes(limit_state, (devices, blocks.turns, blocks.size)),
    )
    _, _, lanes, tally = repeat(
        limit_state,
        lambda state: (state[1] > state[0]) & ~state[3].halted,
        sample_more,
        (zero, jnp.clip(required, 1, _BLOCKS_BETWEEN_CHECKS).astype(int), lanes, Tally.empty(dim)),
    )
    lanes = jax.tree.map(lambda leaf: leaf.reshape(lanes.stream.size, *leaf.shape[3:]), lanes)
    lane = jnp.tile(jnp.arange(blocks.size), devices * blocks.turns)
    if blocks.odd:
        u, extra = normal(key, (blocks.odd, dim), 0), _empty_lanes(limit_state, (blocks.odd,))
        extra, tally = _observe(limit_state, u, 0, extra, tally)
        lanes = jax.tree.map(lambda *parts: jnp.concatenate(parts), lanes, extra)
        lane = jnp.concatenate([lane, jnp.arange(blocks.odd)])
    u = normal_at(key, lane[:, None] * dim + jnp.arange(dim), lanes.stream[:, None])
    return _conclude(limit_state, u, lanes, tally, goal, least)


def _run_blocks(
    device: Any,
    key: jax.Array,
    limit_state: LimitState,
    lanes: _Lanes,
    start: jax.Array,
    stop: jax.Array,
    devices: int,
) -> tuple[_Lanes, Tally]:
    """One device's blocks from ``start`` to ``stop``."""
    _, turns, size = lanes.stream.shape
    shape = (size, limit_state.dim)

    def stream(block: jax.Array) -> jax.Array:
        return 1 + block * devices + device

    def draw(block: jax.Array) -> jax.Array:
        return normal(key, (math.prod(shape),), stream(block))

    # Carrying narrow draws from the step before keeps their loop flat in every version of JAX.
    ahead = limit_state.dim < 16

    def step(state: tuple) -> tuple:
        block, drawn, own, tally = state
        u = drawn.reshape(shape) if ahead else normal(key, shape, stream(block))
        turn = block % turns
        seen, tally = _observe(limit_state, u, stream(block), take(own, turn), tally)
        own = jax.tree.map(
            lambda a, b: jax.lax.dynamic_update_index_in_dim(a, b, turn, 0), own, seen
        )
        return block + 1, draw(block + 1) if ahead else None, own, tally

    own = take(lanes, device)
    state = (start, draw(start) if ahead else None, own, Tally.empty(limit_state.dim))
    return jax.lax.while_loop(lambda s: (s[0] < stop) & ~s[3].halted, step, state)[2:]


def _observe(
    limit_state: LimitState, u: jax.Array, stream: Any, lanes: _Lanes, tally: Tally
) -> tuple[_Lanes, Tally]:
    points, tally = limit_state.evaluate(u, tally)
    failed = points.value <= 0
    lanes = _Lanes(
        lanes.failures + failed,
        jnp.where(failed, jnp.asarray(stream).astype(jnp.uint32), lanes.stream),
        jnp.where(failed[:, None], points.components, lanes.components),
    )
    return lanes, tally


def _empty_lanes(limit_state: LimitState, shape: tuple[int, ...]) -> _Lanes:
    shown = 0 if limit_state.system is None else limit_state.model.n_components
    return _Lanes(
        jnp.zeros(shape, jnp.int32), jnp.zeros(shape, jnp.uint32), jnp.ones((*shape, shown))
    )


def _merge(tally: Tally, parts: Tally) -> Tally:
    """The account after the devices' own accounts are added."""
    return tally.add(parts.calls.sum(), parts.reused.sum())._replace(
        nans=tally.nans + parts.nans.sum(),
        halted=parts.halted.any(),
        first_nan=parts.first_nan[jnp.argmax(parts.halted)],
    )


def _cov(failures: jax.Array, samples: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.maximum(1 / failures - 1 / samples, 0.0))


def _conclude(
    limit_state: LimitState, u: jax.Array, lanes: _Lanes, tally: Tally, goal: Goal, least: Any
) -> MonteCarloResult:
    failures, samples = lanes.failures.sum(dtype=int), tally.calls
    cov = _cov(failures.astype(float), samples.astype(float))
    met = (cov <= goal.target_cov * (1 + 1e-6)) & (samples >= least)
    code = jnp.where(met, Status.CONVERGED.value, Status.TARGET_NOT_MET.value)
    log_pf = jnp.log(failures.astype(float) / samples)
    kept, points = lanes.failures > 0, Points(u, jnp.zeros(len(u)), lanes.components)
    return MonteCarloResult(
        method="monte_carlo",
        code=jnp.where(failures == 0, Status.NO_FAILURE.value, code),
        tally=tally,
        log_pf=log_pf,
        cov=cov,
        resolution=1 / samples.astype(float),
        failures=failure_sample(limit_state.inputs, points, kept.astype(float), jnp.arange(len(u))),
        history=History.empty().append(0.0, log_pf, samples),
        n_failures=failures,
        n_samples=samples,
    )
