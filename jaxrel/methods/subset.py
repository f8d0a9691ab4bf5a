"""Subset simulation with adaptive conditional sampling."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrel import options
from jaxrel.methods.driver import analyse
from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem
from jaxrel.runtime.compiling import compiled, recipe
from jaxrel.runtime.progress import shows_progress
from jaxrel.sampling.draws import split
from jaxrel.sampling.goal import Plan, counted, read_goal, read_population
from jaxrel.sampling.history import MAX_LEVELS, History, SimulationResult
from jaxrel.sampling.moves import ConditionalSampling, Move, read_move
from jaxrel.sampling.passes import Pass, pool_passes
from jaxrel.sampling.population import (
    LOG_SMALLEST_PROBABILITY,
    Population,
    first_population,
    log_indicator,
)
from jaxrel.sampling.splitting import descend, order_statistic

# Au and Beck's choice, near the least error for the calls.
LEVEL_PROBABILITY = 0.1
# Enough ancestors survive six levels of this size to give an error.
_POPULATION = 10_000


@shows_progress
def subset(
    key: jax.Array,
    problem: Problem,
    *,
    n: int | None = None,
    target_cov: float | None = None,
    max_calls: int | None = None,
    level_probability: float = LEVEL_PROBABILITY,
    move: str | Move = "conditional",
    gradient: str = "auto",
    progress: bool = False,
    devices: Any = None,
) -> SimulationResult:
    """Subset simulation: pf = Π P(g < bⱼ | g < bⱼ₋₁), with thresholds that fall to 0.

    It uses only the order of ``g``'s values, and works in any dimension. The error comes from the
    points' ancestry, so it includes the correlation between levels. See Au and Beck, "Estimation
    of small failure probabilities in high dimensions by subset simulation", and Papaioannou, Betz,
    Zwirglmaier and Straub, "MCMC algorithms for Subset Simulation".

    Args:
        key: A JAX random key.
        problem: The limit state and its inputs.
        n: The points a level, 10,000 by default, rounded down to a whole number of chains.
        target_cov: Add independent passes until the standard error over pf is this small; 0.05
            without ``n``.
        max_calls: The most evaluations of ``g``.
        level_probability: The share of a level that seeds the next, from 0.01 to 0.5.
        move: A ``parts.Move``, or ``"conditional"`` or ``"mixture"`` with chains of
            1 / ``level_probability`` steps.
        gradient: How ``jax.grad`` differentiates pf: ``"auto"``, ``"score"`` or ``"pathwise"``.
        progress: Show a line of progress.
        devices: A count, ``"all"`` or a list of JAX devices, which share the evaluations of ``g``.

    >>> import jax, jaxrel as rel
    >>> result = rel.subset(jax.random.key(0), rel.catalog.get("capacity-demand").problem)
    >>> round(float(result.beta))
    4
    """
    key = options.as_key(key)
    share = options.number("level_probability", level_probability)
    if not 0.01 <= share <= 0.5:
        raise ValueError(f"level_probability must lie from 0.01 to 0.5, not {level_probability}")

    chosen = read_move(move, chain_length=round(1 / share))

    def run(limit_state: LimitState) -> SimulationResult:
        dim, goal = limit_state.dim, read_goal(limit_state, n, target_cov, max_calls)
        plan = Plan.of(goal, dim, read_population(n, _POPULATION, dim, goal, chosen.chain_length))
        G, seeds = counted(limit_state, goal, progress, devices), max(1, round(share * plan.n))
        return subset_simulation(key, G, plan, chosen, seeds)

    return analyse(run, problem, gradient, max_calls, slopes=chosen.uses_slopes)


@recipe
def subset_simulation(
    key: jax.Array, G: CountedLimitState, plan: Plan, move: Move | None = None, seeds: int = 0
) -> SimulationResult:
    """Independent passes, each down to the first level in which ``seeds`` points fail."""
    chosen = move or ConditionalSampling()
    G = G.balanced(reserved=plan.n)

    def make_pass(key: jax.Array, G: CountedLimitState) -> tuple[Pass, CountedLimitState]:
        first_key, level_key = split(key)
        population, G = first_population(first_key, G, plan.n)
        levels = _Levels.start(seeds or max(1, round(LEVEL_PROBABILITY * plan.n)))
        population, levels, G = descend(level_key, G, population, chosen, levels)
        return levels.last(population), G

    return pool_passes(key, G, make_pass, plan)[0]._replace(method="subset")


class _Levels(NamedTuple):
    """The thresholds so far. Each is the quantile that leaves ``seeds`` points below it."""

    seeds: jax.Array
    threshold: jax.Array
    history: History

    @staticmethod
    @compiled
    def start(seeds: int) -> "_Levels":
        return _Levels(jnp.asarray(seeds, jnp.int32), jnp.full((), jnp.nan, float), History.empty())

    @compiled
    def visit(self, population: Population, calls: Any) -> tuple["_Levels", jax.Array]:
        value, log_probability = population.points.value, population.log_probability
        longer = self.history.append(self.threshold, log_probability, calls, population.acceptance)
        is_first = jnp.isnan(self.threshold)
        history = jax.tree.map(lambda a, b: jnp.where(is_first, a, b), self.history, longer)
        # Keeping only what lies strictly below the next value is unbiased, ties included. If the
        # lowest values are one plateau, that plateau is the level.
        threshold = order_statistic(value, self.seeds)
        bound = jnp.where(value.min() == threshold, threshold, jnp.nextafter(threshold, -jnp.inf))
        goes_on = (
            (jnp.sum(value <= 0) < self.seeds)
            & (value.min() < value.max())
            & (log_probability > LOG_SMALLEST_PROBABILITY)
            & (history.n_levels < MAX_LEVELS - 1)
        )
        return _Levels(self.seeds, threshold, history), jnp.where(goes_on, bound, -jnp.inf)

    @compiled
    def last(self, population: Population) -> Pass:
        """pf = Π P(g < bⱼ | g < bⱼ₋₁) times the share of the last level that fails."""
        failed = population.points.value <= 0
        log_terms = population.log_probability + log_indicator(failed)
        return Pass(population, log_terms, self.history, failed.sum() >= self.seeds, True)
