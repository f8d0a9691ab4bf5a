"""The first-order reliability method."""

from typing import Any

from jaxrel.methods.approximation import Approximation, approximate, assemble
from jaxrel.model.problem import Problem
from jaxrel.runtime.progress import shows_progress
from jaxrel.search.components import into_corners
from jaxrel.search.hlrf import MAX_ITERATIONS, Limits
from jaxrel.search.multistart import find_design_point
from jaxrel.search.results import FormResult
from jaxrel.search.slopes import Slopes


@shows_progress
def form(
    problem: Problem,
    *,
    start: Any = None,
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    max_calls: int | None = None,
    step: float | None = None,
    look_around: bool | None = None,
    progress: bool = False,
) -> FormResult:
    """pf ≈ Φ(−β), where β is the distance to the limit state in standard normal space.

    The search follows Rackwitz and Fiessler, "Structural reliability under combined random load
    sequences", with a line search and a quasi-Newton metric. It checks that it ended on the limit
    state at a minimum of the distance, and gives NaN if not. It finds one design point, or one for
    each cut set of a system; ``multi_form`` looks for more. A ``min``, ``max`` or ``abs`` in the
    formula shows it modes that others mask, and leads it into a corner.

    Args:
        problem: The limit state and its inputs.
        start: A point such as ``g`` receives. The default is the origin of standard normal space.
        tolerance: The search ends when its next step is this short, relative to β or to 1. The
            default suits the precision and g's noise: 1e-7 with exact gradients in float64.
        max_iterations: The most points that one search tries.
        max_calls: The most evaluations of ``g``.
        step: Take finite differences with this step, in standard deviations. They are the default
            only for a ``g`` that JAX cannot differentiate, with 0.001 (0.02 in float32) or as much
            more as its noise calls for.
        look_around: Try 64 points on and around the sphere of radius β, and search again from
            failures that the design point does not account for. The default is to do so, except
            for a ``BlackBox`` or from a given ``start``.
        progress: Show a line of progress.

    >>> import jaxrel as rel
    >>> result = rel.form(rel.catalog.get("capacity-demand").problem)
    >>> print(f"{result.beta:.4f} {result.design_point['R']:.1f}")
    4.2426 4.0
    """
    limits = Limits.read(max_iterations, tolerance)

    def run(slopes: Slopes) -> Approximation:
        search, slopes = into_corners(
            lambda slopes: find_design_point(slopes, limits, start, look_around), slopes
        )
        return assemble(Approximation, search, slopes, method="form")

    return approximate(run, problem, max_calls, step, progress)
