"""FORM at every design point."""

import jax

from jaxrel import options
from jaxrel.methods.approximation import Approximation, approximate, assemble
from jaxrel.model.problem import Problem
from jaxrel.runtime.progress import shows_progress
from jaxrel.search.components import into_corners
from jaxrel.search.hlrf import MAX_ITERATIONS, Limits
from jaxrel.search.multistart import MAX_POINTS, find_design_points
from jaxrel.search.results import FormResult
from jaxrel.search.slopes import Slopes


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
        max_points: The most design points kept, beside one for each further cut set. Unless it
            is lowered, a recognised series system of up to 128 components has room for one each.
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
    limits = Limits.read(max_iterations, tolerance)

    def run(slopes: Slopes) -> Approximation:
        search, slopes = into_corners(
            lambda slopes: find_design_points(key, slopes, limits, n_starts, max_points), slopes
        )
        return assemble(Approximation, search, slopes, method="multi_form")

    return approximate(run, problem, max_calls, step, progress)
