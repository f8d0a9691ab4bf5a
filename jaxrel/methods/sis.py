"""Sequential importance sampling."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.methods.driver import analyse
from jaxrel.methods.subset import subset_simulation
from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem
from jaxrel.runtime.compiling import compiled, recipe
from jaxrel.runtime.loops import peek, when
from jaxrel.runtime.progress import shows_progress
from jaxrel.sampling import goal as sizes
from jaxrel.sampling.draws import split
from jaxrel.sampling.goal import Plan, counted, read_goal, read_population
from jaxrel.sampling.history import SimulationResult
from jaxrel.sampling.importance import FreshSample
from jaxrel.sampling.moves import MixtureMove, Move, read_move
from jaxrel.sampling.passes import Pass, pool_passes
from jaxrel.sampling.tempering import WEIGHT_COV, Level, read_overlap, temper
from jaxrel.status import Status

# Up to here a mixture's proposals are accepted often enough to beat local steps.
_LOW_DIMENSION = 12
# Beyond this, the noise in a fitted mean gives importance weights a heavy tail.
HIGHEST_MIXTURE_DIMENSION = 200


class SisResult(SimulationResult):
    """An estimate by sequential importance sampling."""

    _: dataclasses.KW_ONLY
    used_subset: jax.Array
    """Whether no mixture fitted the failure region, so that subset simulation gave the estimate."""

    def _figures(self) -> dict[str, Any]:
        return super()._figures() | {"used_subset": self.used_subset}


@shows_progress
def sis(
    key: jax.Array,
    problem: Problem,
    *,
    n: int | None = None,
    target_cov: float | None = None,
    max_calls: int | None = None,
    move: str | Move = "auto",
    weight_cov: float = WEIGHT_COV,
    estimate: str = "auto",
    gradient: str = "auto",
    progress: bool = False,
    devices: Any = None,
) -> SisResult:
    """Sequential importance sampling through the levels hⱼ(u) ∝ Φ(−G(u)/σⱼ) φ(u).

    The levels of Papaioannou, Papadimitriou and Straub, "Sequential importance sampling for
    structural reliability analysis", find the failure region. The estimate is then the mean of
    1[G ≤ 0] φ/q over fresh draws from a mixture q fitted to it, which is unbiased. With local
    moves and ``estimate="auto"``, a region that no mixture fits is left to subset simulation, and
    above 200 dimensions the estimate is the levels' own, with an error from the points' ancestry.

    Args:
        key: A JAX random key.
        problem: The limit state and its inputs.
        n: The points a level and in each batch of the final sample, rounded down to tens. The
            default grows with the dimension from 2,000.
        target_cov: Sample until the standard error over pf is this small; 0.05 without ``n``.
        max_calls: The most evaluations of ``g``.
        move: How chains move: ``"mixture"``, by independent draws from a fitted mixture, or
            ``"conditional"``, by local steps; or a ``parts.Move``. ``"auto"`` takes the first up to
            12 dimensions.
        weight_cov: The coefficient of variation of the weights between levels.
        estimate: ``"fresh"``, the importance sample; or ``"levels"``, the paper's Π Sⱼ times the
            last level's mean of 1[G ≤ 0] / Φ(−G/σ), which is biased low for small ``n``.
        gradient: How ``jax.grad`` differentiates pf: ``"auto"``, ``"score"`` or ``"pathwise"``.
        progress: Show a line of progress.
        devices: A count, ``"all"`` or a list of JAX devices, which share the evaluations of ``g``.

    >>> import jax, jaxrel as rel
    >>> result = rel.sis(jax.random.key(0), rel.catalog.get("capacity-demand").problem)
    >>> round(float(result.beta), 1)
    4.2
    """
    key = options.as_key(key)
    options.choice("estimate", estimate, ("auto", "fresh", "levels"))
    if not isinstance(move, Move):
        options.choice("move", move, ("auto", "mixture", "conditional"))
    overlap = read_overlap(weight_cov)

    def run(limit_state: LimitState) -> SisResult:
        dim, goal = limit_state.dim, read_goal(limit_state, n, target_cov, max_calls)
        by_dimension = "mixture" if dim <= _LOW_DIMENSION else "conditional"
        chosen = read_move(by_dimension if isinstance(move, str) and move == "auto" else move)
        local = not isinstance(chosen, MixtureMove)
        default = sizes.conditional_population(dim) if local else sizes.mixture_population(dim)
        plan = Plan.of(goal, dim, read_population(n, default, dim, goal, chosen.chain_length, 2))
        too_many = local and dim > HIGHEST_MIXTURE_DIMENSION
        by_levels = estimate == "levels" or (estimate == "auto" and too_many)
        if by_levels and local and isinstance(move, str):
            # Smooth weights compound along a short chain's lineage, so these are as long as can be.
            lengths = (k for k in (100, 50, 40, 25, 20) if plan.n % k == 0 and plan.n >= k * k)
            chosen = read_move("conditional", chain_length=next(lengths, chosen.chain_length))
        G, fallback = counted(limit_state, goal, progress, devices), local and estimate == "auto"
        return sequential(key, G, plan, overlap, chosen, by_levels, fallback)

    return analyse(
        run, problem, gradient, max_calls, slopes=isinstance(move, Move) and move.uses_slopes
    )


@recipe
def sequential(
    key: jax.Array,
    G: CountedLimitState,
    plan: Plan,
    overlap: float,
    move: Move,
    by_levels: bool,
    fallback: bool,
) -> SisResult:
    """The levels, then one of the two estimates, then subset simulation if that fell short."""
    level_key, final_key, subset_key = split(key, 3)
    G = G.balanced(reserved=2 * plan.n)

    def resample_and_move(*arguments: Any) -> tuple:
        population, G = move.advance(*arguments)
        return population, np.zeros(plan.n), G

    def make_pass(key: jax.Array, G: CountedLimitState) -> tuple[Pass, CountedLimitState]:
        level, G = temper(key, G, plan.n, overlap, resample_and_move)
        return _published_estimate(level, overlap), G

    def try_subset(result: SisResult) -> SisResult:
        return _better(result, subset_simulation(subset_key, G.with_tally(result.tally), plan))

    if by_levels:
        first, G = pool_passes(level_key, G, make_pass, plan, few_chains=True)
    else:
        level, G = temper(level_key, G, plan.n, overlap, resample_and_move)
        # Where one draw has a relative variance above 200, subset simulation is the safer estimate.
        fresh = FreshSample(tolerable=200.0) if fallback else FreshSample()
        # Ancestry says little after independent proposals, so a cautious error is taken.
        level_cov = 0.25 if isinstance(move, MixtureMove) else level.cov()
        first, G = fresh.estimate(final_key, G, level, plan, level_cov)
    result = _labelled(first, np.False_)
    if not fallback:
        return result
    return when(peek(result.code) != Status.CONVERGED.value, try_subset, result)


def _labelled(result: SimulationResult, used_subset: Any) -> SisResult:
    return SisResult(**vars(result._replace(method="sis")), used_subset=used_subset)


@compiled
def _published_estimate(level: Level, overlap: float) -> Pass:
    """Π Sⱼ times the last level's mean of 1[G ≤ 0] / Φ(−G/σ)."""
    population, probability = level.population, level.history.probability
    log_terms = population.log_probability + level.reweight(level.log_failed)[0]
    # Where g is far flatter near the origin than near failure, a level's probability plunges, and
    # its mass lies beyond the points that were meant to measure it.
    sound = ~jnp.any(probability <= 1e-3 * jnp.append(1.0, probability[:-1]))
    arrived = level.overlap(level.log_failed) >= overlap
    return Pass(population, log_terms, level.history, arrived, sound)


@compiled
def _better(first: SisResult, passes: SimulationResult) -> SisResult:
    """The first estimate, or the subset simulation that was run because it fell short."""
    ran, nothing = passes.tally.calls > first.tally.calls, jnp.isneginf(first.log_pf)
    # The search for other modes can find a region that subset simulation is led away from.
    floor = first.log_pf + jnp.log(jnp.maximum(1 - 2 * first.cov, 0))
    ceiling = jnp.where(jnp.isneginf(passes.log_pf), -jnp.inf, passes.log_pf + 3 * passes.cov)
    used = ran & ~(floor > ceiling) & (passes.converged | (passes.cov < first.cov) | nothing)
    second = _labelled(passes, used)
    result = jax.tree.map(lambda a, b: jnp.where(used, a, b), second, first)
    code = jnp.where(ran & (floor > ceiling), Status.UNRELIABLE.value, result.code)
    history = first.history.amend(result.log_pf, passes.tally.calls)
    return result._replace(code=code, tally=passes.tally, history=history)
