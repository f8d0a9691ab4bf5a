"""FORM at every design point."""

import jax

from jaxrel import options
from jaxrel.estimators.approximation.first_order import approximate, first_order
from jaxrel.estimators.approximation.results import FormResult
from jaxrel.estimators.approximation.search import (
    MAX_ITERATIONS,
    MAX_POINTS,
    find_design_points,
    search_limits,
)
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem
from jaxrel.progress import shows_progress


@shows_progress
def multi_form(
    key: jax.Array,
    problem: Problem,
    *,
    n_starts: int | None = None,
    max_points: int = MAX_POINTS,
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    max_calls: int | None = None,
    step: float | None = None,
    progress: bool = False,
) -> FormResult:
    """pf ≈ P(⋃ₖ {αₖ · u ≥ βₖ}) over the distinct design points, found from random starts.

    A cut set of a system stands as the intersection of its components' half-spaces at their joint
    design point. ``bounds`` are those of Ditlevsen, "Narrow reliability bounds for structural
    systems". No search can prove that it has found every design point.

    Args:
        key: A JAX random key.
        problem: The limit state and its inputs.
        n_starts: The search of a cut set ends when this many starts in a row find nothing new.
            The default is 16, shared among a system's cut sets with at least 4 for each.
        max_points: The most design points kept, beside one for each further cut set.
        tolerance: As for ``form``.
        max_iterations: As for ``form``.
        max_calls: The most evaluations of ``g``, over all searches.
        step: As for ``form``.
        progress: Show a line of progress.

    >>> import jax, jaxrel as rel
    >>> result = rel.multi_form(jax.random.key(0), rel.catalog.get("parabola").problem)
    >>> [round(float(beta), 2) for beta in result.betas]
    [2.91, 3.09]
    """
    key = options.as_key(key)
    limits = search_limits(max_iterations, max_calls, tolerance, step)

    def run(limit_state: LimitState) -> FormResult:
        search = find_design_points(key, limit_state, limits, n_starts, max_points, progress)
        return first_order(limit_state, search, limits.step, "multi_form")

    return approximate(run, problem)
