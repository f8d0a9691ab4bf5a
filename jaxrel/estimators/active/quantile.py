"""Extreme quantiles of a model's output, by active learning or by plain simulation."""

import dataclasses
import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxrel import options
from jaxrel.estimators.active import selection
from jaxrel.estimators.active.quantile_loop import LEVEL_POINTS, QuantileLoop
from jaxrel.estimators.active.refinement import (
    Refinement,
    Steps,
    read_batch,
    read_budget,
    read_surrogate,
    require_host,
)
from jaxrel.estimators.driver import freeze, report
from jaxrel.estimators.simulation.record import first_status
from jaxrel.gradients.attachment import NoDerivativeError, Perturbation, tie
from jaxrel.model.limit_state import LimitState, lower
from jaxrel.model.problem import Problem
from jaxrel.progress import shows_progress, update
from jaxrel.result import Outcome, Tally
from jaxrel.sampling.draws import normal, normal_at
from jaxrel.status import Status
from jaxrel.surrogates.base import Surrogate
from jaxrel.surrogates.kernels import KERNELS
from jaxrel.surrogates.learner import Learner

_SMALLEST_TAIL = 1e-12
_MOST_SAMPLES = 5 * 10**7
_DEFAULT_TAIL_POINTS, _FEWEST_TAIL_POINTS = 400, 10
_BLOCK_ELEMENTS = 2**18


class QuantileResult(Outcome):
    """The value that g stays at or below with probability ``alpha``."""

    _: dataclasses.KW_ONLY
    alpha: float
    value: jax.Array
    lower: jax.Array
    upper: jax.Array
    """95% bounds. With a surrogate they hold only if its band does."""
    surrogate: Surrogate | None = None
    history: Steps | None = None

    def interval(self, level: float = 0.95) -> tuple[jax.Array, jax.Array]:
        """The bounds, stretched as normal errors would be to another level."""
        stretch = ndtri((1 + options.fraction("level", level)) / 2) / ndtri(0.975)
        low, high = (self.value + stretch * (end - self.value) for end in (self.lower, self.upper))
        return low, high

    def _figures(self) -> dict[str, Any]:
        return {"alpha": self.alpha, "value": self.value, "interval": (self.lower, self.upper)}


@shows_progress
def quantile(
    key: jax.Array,
    problem: Problem,
    alpha: float,
    *,
    method: str = "active",
    surrogate: str | Surrogate | None = None,
    kernel: str | None = None,
    batch: int | None = None,
    learning: str | None = None,
    tolerance: float | None = None,
    n: int | None = None,
    max_calls: int | None = None,
    design: tuple[Any, Any] | None = None,
    progress: bool = False,
) -> QuantileResult:
    """The q with P(g ≤ q) = ``alpha``, in either tail.

    Schöbi, Sudret and Marelli, "Rare event estimation using Polynomial-Chaos Kriging". Its
    derivative is the mean derivative of g where g = q, so it needs a JAX function.

    Args:
        key: A JAX random key.
        problem: The model and its inputs.
        alpha: The probability below the quantile.
        method: ``"active"`` refines a surrogate. ``"monte_carlo"`` sorts ``n`` values of a cheap
            model, and works under ``jit`` and ``vmap``.
        surrogate: ``"kriging"`` (the default), ``"pck"``, or a fitted one to start from.
        kernel: As for ``kriging.fit``; ``"squared_exponential"`` by default.
        batch: The runs a step; 1, or a black box's workers, by default.
        learning: ``"u"`` (the default) or ``"eff"``.
        tolerance: Stop when the surrogate's bounds are this share of g's deviation apart, twice
            running; 0.05 by default.
        n: The Monte Carlo sample's size; by default, enough for 400 points in the tail.
        max_calls: The most runs of g.
        design: Runs already made, ``(x, y)``.
        progress: Show a line of progress.

    >>> import jax, jaxrel as rel
    >>> margin = rel.catalog.get("capacity-demand").problem
    >>> print(f"{rel.quantile(jax.random.key(0), margin, 0.001).value:.1f}")
    1.6
    """
    key, alpha = options.as_key(key), options.fraction("alpha", alpha)
    tail, active = min(alpha, 1 - alpha), method != "monte_carlo"
    options.choice("method", method, ("active", "monte_carlo"))
    of_surrogates = {"surrogate": surrogate, "kernel": kernel, "batch": batch, "learning": learning}
    foreign = {"n": n} if active else of_surrogates | {"tolerance": tolerance, "design": design}
    for name in (name for name, value in foreign.items() if value is not None):
        raise ValueError(f"{name} does not apply to method={method!r}")
    if tail < _SMALLEST_TAIL:
        raise ValueError(f"alpha must be at least {_SMALLEST_TAIL} from 0 and 1, not {alpha}")
    limit_state = lower(problem)
    frozen = freeze(limit_state)
    if active:
        kind, fitted = read_surrogate("kriging" if surrogate is None else surrogate)
        require_host("quantile", (key, frozen, fitted), ", or use method='monte_carlo'")
        kernel = options.choice("kernel", kernel or "squared_exponential", KERNELS)
        learner = Learner(frozen.inputs, frozen.system, kind, kernel, around_zero=False)
        state = Refinement(key, frozen, learner, read_budget(max_calls, frozen), progress)
        loop = QuantileLoop(
            state,
            alpha,
            options.positive("tolerance", 0.05 if tolerance is None else tolerance),
            selection.read_learning("u" if learning is None else learning),
        )
        result, level = _learn(state, loop, read_batch(batch, frozen), design, fitted)
    else:
        result, level = _simulate(key, frozen, alpha, _sample_size(n, max_calls, tail), progress)
    report(result, frozen)
    if not options.is_traced(limit_state):
        return result
    shift = tie((jnp.zeros(()), level), limit_state, _level_shift)[0]
    ends = {name: getattr(result, name) + shift for name in ("value", "lower", "upper")}
    return result._replace(**ends)


def _learn(
    state: Refinement, loop: QuantileLoop, batch: int, design: Any, fitted: Surrogate | None
) -> tuple[QuantileResult, jax.Array]:
    state.start(design, fitted, state.max_calls)
    status = state.refine(loop.assess, lambda: batch, state.max_calls)
    bounds, level = loop.conclude()
    value, low, high = map(jnp.asarray, bounds)
    return QuantileResult(
        method="quantile",
        code=jnp.asarray(status.value),
        tally=state.tally,
        alpha=loop.alpha,
        value=value,
        lower=low,
        upper=high,
        surrogate=state.emulator.with_inputs(state.limit_state.inputs),
        history=state.history,
    ), level


def _sample_size(n: int | None, max_calls: int | None, tail: float) -> int:
    budget = _MOST_SAMPLES if max_calls is None else options.count("max_calls", max_calls, 2)
    if n is not None:
        return options.count("n", n, 2, min(budget, _MOST_SAMPLES))
    if tail * _MOST_SAMPLES < _FEWEST_TAIL_POINTS:
        raise ValueError("alpha is too extreme for method='monte_carlo': use method='active'")
    return min(max(10**4, math.ceil(_DEFAULT_TAIL_POINTS / tail)), budget, _MOST_SAMPLES)


@functools.partial(jax.jit, static_argnames=("alpha", "n", "progress"))
def _simulate(
    key: jax.Array, limit_state: LimitState, alpha: float, n: int, progress: bool
) -> tuple[QuantileResult, jax.Array]:
    """Order statistics, whose bounds hold for any distribution of g."""
    from scipy.special import bdtrik

    dim = limit_state.dim
    block = min(n, max(1, _BLOCK_ELEMENTS // dim))

    def run(tally: Tally, stream: Any, size: int = block) -> tuple[Tally, jax.Array]:
        points, tally = limit_state.evaluate(normal(key, (size, dim), stream), tally)
        update(progress, tally.calls)
        return tally, points.value

    tally, values = jax.lax.scan(run, Tally.empty(dim), jnp.arange(n // block))
    values = values.reshape(-1)
    if n % block:
        tally, rest = run(tally, n // block, n % block)
        values = jnp.concatenate([values, rest])
    order = jnp.argsort(values)
    ranked = jnp.concatenate([jnp.array([-jnp.inf]), values[order], jnp.array([jnp.inf])])
    middle = math.ceil(alpha * n)
    below, above = (math.ceil(np.nan_to_num(bdtrik(p, n, alpha))) for p in (0.025, 0.975))
    reach = min(LEVEL_POINTS // 2, min(middle - 1, n - middle) // 3)
    stream, row = jnp.divmod(order[middle - 1 - reach : middle + reach, None], block)
    level = normal_at(key, row * dim + jnp.arange(dim), stream)
    troubles = {
        Status.INVALID_INPUTS: jnp.isnan(limit_state.inputs.basic_from_normal(level)).any(),
        Status.MODEL_ERROR: tally.halted,
        Status.UNRELIABLE: jnp.asarray(min(alpha, 1 - alpha) * n < _FEWEST_TAIL_POINTS),
    }
    void = troubles[Status.INVALID_INPUTS] | tally.halted
    value, low, high = jnp.where(void, jnp.nan, ranked[np.array([middle, below, above + 1])])
    return QuantileResult(
        method="quantile",
        code=first_status(troubles),
        tally=tally,
        alpha=alpha,
        value=value,
        lower=low,
        upper=high,
    ), level


def _level_shift(
    values: tuple[jax.Array, jax.Array], perturbation: Perturbation
) -> tuple[jax.Array, jax.Array]:
    """A quantile moves as g does, on average over the points where g equals it."""
    (_, level), (limit_state, tangent) = values, perturbation
    if not limit_state.model.differentiable:
        raise NoDerivativeError("a quantile's derivative needs that of g, which a BlackBox lacks")
    moving, fixed = eqx.partition(limit_state, perturbation.moves)

    def mean(moving: LimitState) -> jax.Array:
        return jax.vmap(eqx.combine(moving, fixed))(level).mean()

    return jax.jvp(mean, (moving,), (tangent,))[1], jnp.zeros_like(level)
