"""When a simulation stops and where it runs: the options that the methods share."""

import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from jaxrel import options
from jaxrel.model.base import Model, Runs
from jaxrel.model.limit_state import LimitState
from jaxrel.sharding import map_rows, parse_devices

DEFAULT_TARGET = 0.05
SMALLEST_POPULATION = 10
_BUDGET, _BLACK_BOX_BUDGET, _LARGEST_DEFAULT_BUDGET = 10**7, 10**6, 10**9
_LARGEST_POPULATION = 2**27
_LEVELS_IN_A_BUDGET = 20


class Goal(NamedTuple):
    """The precision wanted, infinite for one pass, and the calls allowed."""

    target_cov: Any
    max_calls: Any


def read_goal(limit_state: LimitState, n: Any, target_cov: Any, max_calls: Any) -> Goal:
    """Check ``target_cov`` and ``max_calls``, and fill in their defaults."""
    if target_cov is not None:
        target = options.positive("target_cov", target_cov)
    else:
        target = DEFAULT_TARGET if n is None else math.inf
    if max_calls is not None:
        return Goal(target, options.count("max_calls", max_calls))
    if target == math.inf:
        return Goal(target, options.largest_count())
    budget = _BLACK_BOX_BUDGET
    if limit_state.model.differentiable:
        budget = round(_BUDGET * np.clip(DEFAULT_TARGET / target, 1, 100) ** 2)
    asked = 0 if n is None else 100 * options.count("n", n)
    return Goal(
        target, min(max(min(budget, _LARGEST_DEFAULT_BUDGET), asked), options.largest_count())
    )


def read_population(
    n: Any, default: int, dim: int, goal: Goal, multiple: int = 1, batches: int = 1
) -> int:
    """The points a level, rounded down to a multiple. A small budget shrinks the default."""
    least = max(SMALLEST_POPULATION, multiple)
    most = max(least, _LARGEST_POPULATION // dim)
    if n is None:
        modest = min(goal.max_calls // batches, 100)
        fitting = max(goal.max_calls // _LEVELS_IN_A_BUDGET, modest, least)
        # Two digits are kept, so that similar budgets share a compilation.
        step = 10 ** (len(str(fitting)) - 2)
        size = max(least, min(default, most, fitting // step * step))
    else:
        size = options.count("n", n, least, most)
    if batches * size > goal.max_calls:
        raise ValueError(
            f"max_calls must be at least {batches * size:,} for levels of n = {size:,} points, "
            f"not {goal.max_calls:,}"
        )
    return size // multiple * multiple


def read_devices(limit_state: LimitState, devices: Any) -> Mesh | None:
    """The mesh for ``devices=``."""
    if devices is not None and not limit_state.model.differentiable:
        raise ValueError(
            "devices spreads a JAX limit state; to run a BlackBox in parallel, give it an executor"
        )
    return parse_devices(devices)


def kept_failures(goal: Goal, dim: int) -> int:
    """The length of a failure sample whose own noise is below the target's."""
    wanted = 2000 if goal.target_cov > 0.03 and goal.target_cov != math.inf else 20_000
    return min(wanted, max(2000, 2**19 // dim))


class Plan(NamedTuple):
    """The fixed settings of a method with levels."""

    n: int
    batches_kept: int
    """How many batches of ``n`` the failure sample has room for."""
    progress: bool

    @classmethod
    def of(cls, goal: Goal, dim: int, n: int, progress: bool) -> "Plan":
        """The plan for levels of ``n`` points."""
        one_pass = goal.target_cov == math.inf
        return cls(n, 1 if one_pass else max(1, kept_failures(goal, dim) // n), progress)


def spread(limit_state: LimitState, mesh: Mesh | None) -> LimitState:
    """The limit state with each batch of ``g`` divided among the devices."""
    if mesh is None:
        return limit_state
    return eqx.tree_at(lambda s: s.model, limit_state, _SpreadModel(limit_state.model, mesh))


class _SpreadModel(Model):
    model: Model
    mesh: Mesh = eqx.field(static=True)
    differentiable: ClassVar[bool] = True

    @property
    def n_components(self) -> int:
        return self.model.n_components

    def at(self, x: Any) -> jax.Array:
        return self.model.at(x)

    def run(self, x: Any, active: jax.Array) -> Runs:
        # Rows that do not divide evenly run apart, since padding would spend calls.
        even = len(active) // self.mesh.size * self.mesh.size
        parts = []
        if even:
            rows = jax.tree.map(lambda leaf: leaf[:even], (x, active))
            parts.append(map_rows(self.mesh, lambda r, m: m.run(*r).values, rows, self.model))
        if even < len(active):
            rows = jax.tree.map(lambda leaf: leaf[even:], (x, active))
            parts.append(self.model.run(*rows).values)
        return Runs(jax.numpy.concatenate(parts), len(active), 0)
