"""Cornell's index, the mean of g over its deviation: a guide where an analysis gives no β.

It is taken at fixed points, so it is smooth in the design, and has a slope even where all fail.
"""

import dataclasses
import math
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from jaxrel.design.budget import Budget
from jaxrel.design.index import INACTIVE, Index
from jaxrel.design.space import Space
from jaxrel.gradients.autodiff import traces
from jaxrel.model.limit_state import LimitState, Points, lower
from jaxrel.model.problem import Problem
from jaxrel.model.systems import System, combine
from jaxrel.runtime.compiling import compiled
from jaxrel.search.design_points import REACH
from jaxrel.search.geometry import generic_directions
from jaxrel.search.look import points_around

# They give the deviation of g within a fifth, which is enough to show the way.
_POINTS = 32
# The index has no noise, so its differences need only clear single precision.
_STEP = 1e-3
# For a design at which every run fails and some give no value: worse than any that has values.
_HOPELESS = -1e4


@dataclasses.dataclass
class Cornell:
    """Guesses at one constraint's index."""

    problem_at: Callable[[np.ndarray], Problem]
    space: Space
    budget: Budget
    traced: Callable[[object], LimitState] | None = None
    """The limit state of a design that JAX is tracing; without it, the slope takes differences."""

    def guess(
        self, x: np.ndarray, target: float, sampled: Callable[[float], Index | None]
    ) -> Index:
        """The index at x, unless ``sampled``, which is told the guess, has a better one."""
        problem = self.problem_at(x)
        index, points = self._at_fixed_points(problem)
        if index > target + INACTIVE and self._is_safe_within(problem, target + INACTIVE):
            return Index.idle(len(x))
        if math.isnan(index):
            by_share = _by_share(points, len(x))
            return sampled(by_share.beta) or by_share
        return sampled(index) or Index(index, self._slope(x), 0.0, guessed=True)

    def if_runs_die(self, x: np.ndarray) -> Index | None:
        """The guess at x if a run there counts as failed for giving no value, and else None."""
        index, points = self._at_fixed_points(self.problem_at(x))
        return _by_share(points, len(x)) if math.isnan(index) else None

    def _is_safe_within(self, problem: Problem, beta: float) -> bool:
        points = self.budget.points_of(problem, points_around(beta, problem.inputs.dim))
        return bool(np.all(np.asarray(points.value) > 0))

    def _slope(self, x: np.ndarray) -> np.ndarray:
        slope = self._by_autodiff(x)
        if slope is not None and np.isfinite(slope).all():
            return slope

        def index_at(x: np.ndarray) -> float:
            return self._at_fixed_points(self.problem_at(x))[0]

        return np.nan_to_num(self.space.differences(index_at, x, _STEP))

    def _by_autodiff(self, x: np.ndarray) -> np.ndarray | None:
        traced, design = self.traced, self.space.design(x)
        if traced is None or lower(self.problem_at(x)).needs_host:
            return None
        gradient = jax.grad(lambda design: _traced_index(traced(design)))
        if not traces(gradient, design):
            return None
        self.budget.require(_POINTS)
        self.budget.tally = self.budget.tally.add(_POINTS, gradients=_POINTS)
        return self.space.slopes(gradient(design))

    def _at_fixed_points(self, problem: Problem) -> tuple[float, Points]:
        points = self.budget.points_of(problem, _fixed_points(problem.inputs.dim))
        return _index_of(points, problem.system), points


def _fixed_points(dim: int) -> np.ndarray:
    half = np.asarray(generic_directions(_POINTS // 2, dim))
    return np.vstack([half, -half])


def _by_share(points: Points, size: int) -> Index:
    """With no slope: the runs that give a value are the safest, and theirs leads the wrong way."""
    beta = float(ndtri(np.mean(np.asarray(points.value) > 0)))
    return Index(max(beta, _HOPELESS), np.zeros(size), 0.0, guessed=True)


def _index_of(points: Points, system: System) -> float:
    """NaN if a run with no value counts as failed. One that counts as safe is left out."""
    value = np.asarray(points.value)
    if np.isneginf(value).any():
        return math.nan
    components = np.asarray(points.components) if points.components.size else value[:, None]
    rows = np.isfinite(components).all(axis=1)
    return float(_standardised(components[rows], system, np)) if rows.any() else math.inf


@compiled
def _traced_index(limit_state: LimitState) -> jax.Array:
    components = jax.vmap(limit_state.components)(jnp.asarray(_fixed_points(limit_state.dim)))
    return _standardised(components, limit_state.system, jnp)


def _standardised(components: jax.Array | np.ndarray, system: System, xp: ModuleType) -> jax.Array:
    """Each component has an index of its own, which has no units, and those are combined."""
    mean, variance = components.mean(axis=0), components.var(axis=0)
    varies = variance > 0
    indices = mean / xp.sqrt(xp.where(varies, variance, 1.0))
    # Far out it can be a million, which would outweigh every other constraint.
    indices = REACH * xp.arcsinh(indices / REACH)
    constant = xp.where(mean > 0, -_HOPELESS, _HOPELESS)
    return combine(system, xp.where(varies, indices, constant), xp)
