"""When a simulation stops and where it runs: the options that the methods share."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxrel import options
from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import LimitState
from jaxrel.runtime.devices import parse_devices

DEFAULT_TARGET = 0.05
SMALLEST_POPULATION = 10
# About a minute of a cheap formula, or of a black box that is only a Python function.
_BUDGET, _BLACK_BOX_BUDGET, _LARGEST_DEFAULT_BUDGET = 10**7, 10**6, 10**9
# Numbers in one level: a gigabyte.
_LARGEST_POPULATION = 2**27
# A budget must reach to pf = 1e-15 and leave some batches for the estimate.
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


def mixture_population(dim: int) -> int:
    """The default points a level for independent draws: enough to fit a mixture to."""
    return max(2000, 30 * dim)


def conditional_population(dim: int) -> int:
    """The default points a level for local steps, whose chains are strongly correlated."""
    return min(max(4000, 50 * dim), 10_000)


def kept_failures(goal: Goal, dim: int) -> int:
    """The length of a failure sample whose own noise is below the target's."""
    wanted = 2000 if goal.target_cov > 0.03 and goal.target_cov != math.inf else 20_000
    return min(wanted, max(2000, 2**19 // dim))


class Plan(NamedTuple):
    """The settings of a method with levels."""

    n: int
    batches_kept: int
    """How many batches of ``n`` the failure sample has room for."""
    target_cov: Any
    one_pass: Any

    @classmethod
    def of(cls, goal: Goal, dim: int, n: int) -> "Plan":
        """The plan for levels of ``n`` points."""
        one_pass = goal.target_cov == math.inf
        kept = 1 if one_pass else max(1, kept_failures(goal, dim) // n)
        return cls(n, kept, goal.target_cov, np.bool_(one_pass))


def counted(limit_state: LimitState, goal: Goal, progress: bool, devices: Any) -> CountedLimitState:
    """G for an analysis with that budget, each of whose batches is divided among the devices."""
    if devices is not None and not limit_state.model.differentiable:
        raise ValueError(
            "devices spreads a JAX limit state; to run a BlackBox in parallel, give it an executor"
        )
    limit_state = dataclasses.replace(limit_state, mesh=parse_devices(devices))
    return CountedLimitState.of(limit_state, goal.max_calls, progress)
