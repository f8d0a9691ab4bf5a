"""Importance sampling in the few directions that matter at each design point."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxrel import options
from jaxrel.gradients.autodiff import length
from jaxrel.methods.driver import analyse
from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem
from jaxrel.runtime.compiling import compiled, recipe
from jaxrel.runtime.loops import while_loop
from jaxrel.runtime.namespace import on_host, put, xp
from jaxrel.runtime.progress import shows_progress
from jaxrel.sampling.checked import Demand, importance_sample
from jaxrel.sampling.draws import split
from jaxrel.sampling.goal import DEFAULT_TARGET, counted, read_goal
from jaxrel.sampling.history import SimulationResult
from jaxrel.sampling.subspace import Paraboloids, SubspaceMixture
from jaxrel.search.curvatures import bending
from jaxrel.search.modes import Modes, as_series, find_modes
from jaxrel.search.multistart import MAX_DIM
from jaxrel.search.slopes import Slopes
from jaxrel.status import Status

_AXES, _PROBES = 15, 4
"""A Gaussian with more axes takes more failures to fit than a 5% error does."""
_STEP = 0.1
"""Of a difference of gradients: long enough to pass over a solver's noise."""
_FLAT = 0.02
"""A smaller curvature changes the variance of a draw by less than a tenth."""


class SubspaceResult(SimulationResult):
    """An estimate by importance sampling in a subspace."""

    _: dataclasses.KW_ONLY
    directions: jax.Array
    """Orthonormal rows in standard normal space, at the nearest design point: α, then the axes of
    the largest curvatures. Rows of zeros fill it up."""
    n_modes: jax.Array
    """The design points that were sampled about."""

    def _figures(self) -> dict[str, Any]:
        figures = super()._figures() | {"n_modes": self.n_modes}
        return {name: value for name, value in figures.items() if name != "levels"}


@shows_progress
def subspace_sampling(
    key: jax.Array,
    problem: Problem,
    *,
    target_cov: float = DEFAULT_TARGET,
    max_calls: int | None = None,
    gradient: str = "auto",
    progress: bool = False,
) -> SubspaceResult:
    """pf = mean of 1[G ≤ 0] φ/q, where q differs from φ only in the directions that matter.

    For a smooth limit state of up to 20,000 variables. At each design point Lanczos' method finds
    the largest curvatures, as in Tong and Stadler, "Large deviation theory-based adaptive
    importance sampling for rare events in high dimensions". The proposal is then fitted to its own
    failures in those directions. The estimate is unbiased, and the status tells of a kink, a jump,
    a wrong gradient, too many modes, or uneven weights.

    Args:
        key: A JAX random key.
        problem: The limit state and its inputs.
        target_cov: The standard error over pf to reach.
        max_calls: The most evaluations of ``g``, the search's included.
        gradient: How ``jax.grad`` differentiates pf: ``"auto"``, ``"score"`` or ``"pathwise"``.
        progress: Show a line of progress.

    >>> import jax, jaxrel as rel
    >>> result = rel.subspace_sampling(jax.random.key(0), rel.catalog.get("bent-100").problem)
    >>> print(f"{result.beta:.1f}", result.n_calls < 2000)
    4.4 True
    """
    key = options.as_key(key)

    def run(limit_state: LimitState) -> SubspaceResult:
        if limit_state.dim > MAX_DIM:
            raise ValueError(
                f"subspace_sampling takes at most {MAX_DIM:,} random variables, not "
                f"{limit_state.dim:,}: use subset"
            )
        goal = read_goal(limit_state, None, options.positive("target_cov", target_cov), max_calls)
        search_key, sample_key = split(key)
        G = counted(as_series(limit_state), goal, progress, None).balanced()
        modes, slopes = find_modes(search_key, Slopes.of(G))
        shape, G = paraboloids(slopes, modes, np.True_)
        demand = Demand.of(goal, G.limit_state)
        result = sample_about(sample_key, G, shape, modes.code, demand, np.True_)
        return result._replace(recognised=G.limit_state.recognised)

    return analyse(run, problem, gradient, max_calls)


@on_host
def paraboloids(slopes: Slopes, modes: Modes, wanted: Any) -> tuple[Paraboloids, Any]:
    """The largest curvatures at each design point, and the new G."""
    (alpha, beta), dim = modes.planes, slopes.G.dim
    size = max(1, min(_AXES, dim - 1))
    calls = (size + _PROBES + 1) * (1 if slopes.exact else 1 + 2 * dim)

    def measure(state: tuple) -> tuple:
        k, shape, slopes = state
        u, member = beta[k] * alpha[k], modes.members[k][None]
        _, gradients, slopes = slopes.linearise(u, member)
        where = u, member, 1 / length(gradients), gradients
        found, slopes = bending(slopes, where, alpha[k][None], _STEP, size, _PROBES, _FLAT)
        order = xp.argsort(xp.where(found.axes.any(axis=1), -abs(found.values), 1), stable=True)
        frame = xp.vstack([alpha[k], found.axes[order]])
        curvatures = xp.hstack([0.0, found.values[order] * frame[1:].any(axis=1), found.rest])
        return k + 1, put(shape, k, Paraboloids(frame, beta[k], curvatures)), slopes

    rows, count = len(beta), xp.isfinite(beta).sum() * wanted
    none = xp.zeros((rows, size + 1, dim)), xp.full(rows, xp.inf, float), xp.zeros((rows, size + 2))
    _, shape, slopes = while_loop(
        lambda state: (state[0] < count) & state[2].affords(calls),
        measure,
        (np.int64(0), Paraboloids(*none), slopes),
    )
    return shape, slopes.G


@recipe
def sample_about(
    key: jax.Array, G: CountedLimitState, shape: Paraboloids, code: Any, demand: Demand, wanted: Any
) -> SubspaceResult:
    """The estimate; ``code`` tells how the search for those design points ended."""
    checked, G = importance_sample(key, G, SubspaceMixture.about(shape), demand, wanted)
    trouble, plain, fields = _described(shape, code)
    return SubspaceResult(
        **vars(checked.result("subspace_sampling", G.tally, trouble, plain)), **fields
    )


@compiled
def _described(shape: Paraboloids, code: Any) -> tuple:
    """With no mode the draws are plain ones, which need no search to have gone well."""
    n_modes = xp.isfinite(shape.beta).sum()
    trouble = xp.where(n_modes > 0, code, Status.CONVERGED.value)
    return trouble, 1.0 * (n_modes == 0), {"directions": shape.frame[0], "n_modes": n_modes}
