"""Extreme quantiles of a model's output, by active learning or by plain simulation."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import bdtrik

from jaxrel import options
from jaxrel.active.driver import Given, drive
from jaxrel.active.learning import LearningFunction
from jaxrel.active.quantiles import LEVEL_POINTS, ActiveQuantile, check_alpha
from jaxrel.active.results import QuantileResult
from jaxrel.active.stopping import StoppingRule
from jaxrel.gradients.at_points import require_true_slopes
from jaxrel.gradients.attachment import Perturbation, contract, tie
from jaxrel.gradients.autodiff import parameter_differentiator
from jaxrel.gradients.parameters import Parameters
from jaxrel.methods.driver import freeze, report
from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import LimitState, lower
from jaxrel.model.problem import Problem
from jaxrel.runtime.compiling import compiled, recipe
from jaxrel.runtime.loops import peek, scan
from jaxrel.runtime.progress import shows_progress
from jaxrel.sampling.draws import normal, normal_at
from jaxrel.status import Status, first_status
from jaxrel.surrogates.base import FittedSurrogate, Surrogate
from jaxrel.surrogates.choices import read_surrogate
from jaxrel.surrogates.kernels import Kernel
from jaxrel.surrogates.trends import Trend

# 400 MB of values are as many as can be sorted in memory.
_MOST_SAMPLES = 5 * 10**7
# Points in the tail for an error of 5% in its probability, and for any use at all.
_DEFAULT_TAIL_POINTS, _FEWEST_TAIL_POINTS = 400, 10
_BLOCK_ELEMENTS = 2**18


@shows_progress
def quantile(
    key: jax.Array,
    problem: Problem,
    alpha: float,
    *,
    method: str = "active",
    surrogate: str | Surrogate | FittedSurrogate | None = None,
    kernel: str | Kernel | Callable | None = None,
    trend: str | Trend | Callable | None = None,
    batch: int | None = None,
    learning: str | LearningFunction | Callable | None = None,
    stop: str | StoppingRule | Callable | None = None,
    tolerance: float | None = None,
    n: int | None = None,
    max_calls: int | None = None,
    design: tuple[Any, Any] | None = None,
    look_elsewhere: float | None = None,
    reach: float | None = None,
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
            model.
        surrogate, kernel, trend, batch, learning, stop, look_elsewhere, reach: As for ``ak_mcs``.
        tolerance: Stop when the surrogate's bounds are this share of g's deviation apart, twice
            running; 0.05 by default.
        n: The Monte Carlo sample's size; by default, enough for 400 points in the tail.
        max_calls: The most runs of g. Under ``jit`` and ``vmap``, ``"active"`` needs it.
        design: Runs already made, ``(x, y)``.
        progress: Show a line of progress.

    >>> import jax, jaxrel as rel
    >>> margin = rel.catalog.get("capacity-demand").problem
    >>> print(f"{rel.quantile(jax.random.key(0), margin, 0.001).value:.1f}")
    1.6
    """
    key, alpha = options.as_key(key), check_alpha(alpha)
    active = options.choice("method", method, ("active", "monte_carlo")) == "active"
    of_the_fit = {"surrogate": surrogate, "kernel": kernel, "trend": trend, "design": design}
    refining: dict[str, Any] = {"learning": learning, "stop": stop, "tolerance": tolerance}
    refining |= {"batch": batch, "look_elsewhere": look_elsewhere, "reach": reach}
    options.refuse({"n": n} if active else of_the_fit | refining, f"method={method!r}")
    limit_state = lower(problem)
    frozen = freeze(limit_state)
    if active:
        named = "auto" if surrogate is None else surrogate
        model, fitted = read_surrogate(named, kernel, trend, interpolating=True)
        machine = ActiveQuantile(alpha=alpha, surrogate=model, max_calls=max_calls, **refining)
        driven = drive(machine, key, frozen, Given(design, fitted, progress=progress))
        result, level = driven.method.result_and_level(driven.state)
        result = driven.accounted(result)
    else:
        G, tail = CountedLimitState.of(frozen, progress=progress), min(alpha, 1 - alpha)
        n = _sample_size(n, max_calls, tail)
        ranks = (math.ceil(np.nan_to_num(bdtrik(p, n, alpha))) for p in (0.025, 0.975))
        figures, level = _simulate(key, G, n, (math.ceil(alpha * n), *ranks), tail * n)
        result = QuantileResult(method="quantile", alpha=alpha, **figures)
    report(result, frozen)
    if not options.is_traced(limit_state):
        return result
    shift = tie((jnp.zeros(()), level), limit_state, _level_shift)[0]
    ends = {name: getattr(result, name) + shift for name in ("value", "lower", "upper")}
    return result._replace(**ends)


def _sample_size(n: int | None, max_calls: int | None, tail: float) -> int:
    budget = _MOST_SAMPLES if max_calls is None else options.count("max_calls", max_calls, 2)
    if n is not None:
        return options.count("n", n, 2, min(budget, _MOST_SAMPLES))
    if tail * _MOST_SAMPLES < _FEWEST_TAIL_POINTS:
        raise ValueError("alpha is too extreme for method='monte_carlo': use method='active'")
    return min(max(10**4, math.ceil(_DEFAULT_TAIL_POINTS / tail)), budget, _MOST_SAMPLES)


@recipe
def _simulate(
    key: jax.Array, G: CountedLimitState, n: int, ranks: tuple[int, ...], in_tail: float
) -> tuple[dict[str, Any], jax.Array]:
    """Order statistics, whose bounds hold for any distribution of g."""
    block = min(n, max(1, _BLOCK_ELEMENTS // G.dim))

    def run(state: tuple, size: int = block) -> tuple[tuple, jax.Array]:
        stream, G = state
        values, G = G.evaluate(_block(key, (size, G.dim), stream))
        G.report()
        return (peek(stream) + np.int32(1), G), values

    state, values = scan(run, (np.int32(0), G), n // block)
    (_, G), rest = run(state, n % block) if n % block else (state, np.zeros(0))
    median = G.limit_state.inputs.basic_from_normal(np.zeros(G.dim))
    return _ranked(key, values, rest, G.tally, median, ranks, in_tail)


_block = compiled(normal)


@compiled
def _ranked(
    key: jax.Array, blocks: Any, rest: Any, tally: Any, median: Any, ranks: Any, in_tail: float
) -> tuple[dict[str, Any], jax.Array]:
    """The values of these ranks, and the points whose ranks are near the first."""
    values, (middle, below, above), dim = jnp.append(blocks, rest), ranks, len(median)
    order = jnp.argsort(values)
    ranked = jnp.concatenate([jnp.array([-jnp.inf]), values[order], jnp.array([jnp.inf])])
    reach = min(LEVEL_POINTS // 2, min(middle - 1, len(values) - middle) // 3)
    stream, row = jnp.divmod(order[middle - 1 - reach : middle + reach, None], blocks.shape[1])
    troubles = {
        Status.INVALID_INPUTS: jnp.isnan(median).any(),
        Status.MODEL_ERROR: tally.halted,
        Status.UNRELIABLE: in_tail < _FEWEST_TAIL_POINTS,
    }
    void = troubles[Status.INVALID_INPUTS] | tally.halted
    ends = jnp.where(void, jnp.nan, ranked[np.array([middle, below, above + 1])])
    figures = dict(zip(("value", "lower", "upper"), ends, strict=True))
    figures |= {"code": first_status(troubles), "tally": tally}
    return figures, normal_at(key, row * dim + jnp.arange(dim), stream)


def _level_shift(
    values: tuple[jax.Array, jax.Array], perturbation: Perturbation
) -> tuple[jax.Array, jax.Array]:
    """A quantile moves as g does, on average over the points where g equals it."""
    level, limit_state, tangent = values[1], perturbation.limit_state, perturbation.tangent
    moving, fixed = eqx.partition(limit_state, perturbation.moves)

    def mean(moving: LimitState) -> jax.Array:
        return jax.vmap(eqx.combine(moving, fixed))(level).mean()

    slopes = parameter_differentiator(moving, fixed)(mean)(moving)
    factor = require_true_slopes(Parameters(moving, fixed), level, np.ones(len(level)))
    return contract(slopes, tangent, factor), jnp.zeros_like(level)
