"""The first-order reliability method."""

from typing import Any

from jaxrel.estimators.approximation.first_order import approximate, first_order
from jaxrel.estimators.approximation.results import FormResult
from jaxrel.estimators.approximation.search import MAX_ITERATIONS, find_design_point, search_limits
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem
from jaxrel.progress import shows_progress


@shows_progress
def form(
    problem: Problem,
    *,
    start: Any = None,
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    max_calls: int | None = None,
    step: float | None = None,
    progress: bool = False,
) -> FormResult:
    """pf ≈ Φ(−β), where β is the distance to the limit state in standard normal space.

    The search follows Rackwitz and Fiessler, "Structural reliability under combined random load
    sequences", with a line search and a quasi-Newton metric. It checks that it ended on the limit
    state at a minimum of the distance, and gives NaN if not. It finds one design point, or one for
    each cut set of a system; ``multi_form`` looks for more.

    Args:
        problem: The limit state and its inputs.
        start: A point such as ``g`` receives. The default is the origin of standard normal space.
        tolerance: The search ends when its next step is this short, relative to β or to 1. The
            default suits the precision: 1e-7 with exact gradients in float64.
        max_iterations: The most points that one search tries.
        max_calls: The most evaluations of ``g``.
        step: Take finite differences with this step, in standard deviations. They are the default
            only for a ``g`` that JAX cannot differentiate, with 0.001 (0.02 in float32).
        progress: Show a line of progress.

    >>> import jaxrel as rel
    >>> result = rel.form(rel.catalog.get("capacity-demand").problem)
    >>> print(f"{result.beta:.4f} {result.design_point['R']:.1f}")
    4.2426 4.0
    """
    limits = search_limits(max_iterations, max_calls, tolerance, step)

    def run(limit_state: LimitState) -> FormResult:
        search = find_design_point(limit_state, start, limits, progress)
        return first_order(limit_state, search, limits.step, "form")

    return approximate(run, problem)
