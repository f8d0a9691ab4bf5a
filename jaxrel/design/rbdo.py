"""Reliability-based design optimisation."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.design.analysts import (
    SLACK,
    Analyst,
    BudgetSpentError,
    FormAnalyst,
    Index,
    InvalidDesignError,
)
from jaxrel.design.constraint import Constraint
from jaxrel.design.recycling import SurrogateAnalyst
from jaxrel.design.result import DesignHistory, DesignResult
from jaxrel.design.space import Smooth, Space
from jaxrel.design.subproblem import Deterministic
from jaxrel.design.trust_region import Iterate, TrustRegion
from jaxrel.errors import ConvergenceWarning, warn
from jaxrel.progress import shows_progress, update
from jaxrel.result import Result, Tally
from jaxrel.status import Status

_DEFAULT_COV = {"form": 0.05, "sis": 0.01, "meta_is": 0.03}
_MOST_CHECKS = 3


@shows_progress
def rbdo(
    key: jax.Array,
    cost: Callable[[Any], Any],
    constraints: Any,
    start: Any,
    bounds: Any = None,
    method: str = "form",
    *,
    target_cov: float | None = None,
    max_calls: int | None = None,
    max_iterations: int = 100,
    check: bool = True,
    progress: bool = False,
) -> DesignResult:
    """Minimise cost(d) subject to βᵢ(d) ≥ targetᵢ, hⱼ(d) ≥ 0 and bounds on d.

    It finds a local optimum, by a trust-region method on each β and its gradient. Every design is
    analysed with the same random numbers, and the optimum once more with new ones. The surrogate
    over inputs and design follows Dubourg and Sudret, "Meta-model-based importance sampling for
    reliability sensitivity analysis".

    Args:
        key: A JAX random key.
        cost: A function of the design.
        constraints: ``Constraint`` objects, and functions h of the design whose values must not be
            negative.
        start: The first design: any pytree of real numbers.
        bounds: ``(low, high)``, each a number, None or shaped like ``start``. For a dict design,
            also a dict of such pairs.
        method: ``"form"``, ``"sis"``, or ``"meta_is"`` for an expensive limit state.
        target_cov: The precision of each sampled pf: 0.01 for ``"sis"``, 0.03 for ``"meta_is"``
            and 0.05 for the check of ``"form"``.
        max_calls: The most evaluations of each limit state, its check included.
        max_iterations: The most steps tried.
        check: Analyse each constraint independently at the optimum.
        progress: Show a line of progress.

    >>> import jax, jaxrel as rel
    >>> def margin(mean):
    ...     inputs = {"R": rel.Normal(mean=mean, std=1.0), "S": rel.Normal(mean=1.0, std=1.0)}
    ...     return rel.Problem(lambda x: x["R"] - x["S"], inputs)
    >>> safe = rel.Constraint(margin, beta=3.0)
    >>> result = rel.rbdo(jax.random.key(0), lambda mean: mean, [safe], 7.0, check=False)
    >>> print(f"{result.design:.3f}")  # 1 + 3 √2
    5.243
    """
    key = options.as_key(key)
    options.choice("method", method, _DEFAULT_COV)
    if not isinstance(check, bool):
        raise TypeError(f"check must be True or False, not {check!r}")
    if options.is_traced((key, start, bounds, jnp.zeros(()))):
        raise TypeError(
            "rbdo is a loop on the host, and cannot run under jit, vmap or grad; for a compiled "
            "loop, use Optax on jax.grad"
        )
    if target_cov is not None and method == "form" and not check:
        raise ValueError("target_cov sets the precision of sampling, and this call samples nothing")
    cov = _DEFAULT_COV[method] if target_cov is None else options.positive("target_cov", target_cov)
    budget = math.inf if max_calls is None else options.count("max_calls", max_calls)
    rounds = options.count("max_iterations", max_iterations, most=100_000)
    space = Space(start, bounds)
    probabilistic, fixed = _read_functions(cost, constraints, space)

    kind: Any = {"form": FormAnalyst, "sis": Analyst}.get(method)
    kind = kind or functools.partial(SurrogateAnalyst, violation=fixed.violation)
    search_key, check_key = jax.random.split(key)
    try:
        analysts = [
            kind(jax.random.fold_in(search_key, i), constraint, space, cov, budget)
            for i, constraint in enumerate(probabilistic)
        ]
        for analyst in analysts:
            analyst.reserved *= check

        def show(iterate: Iterate) -> None:
            update(progress, iterate.calls, cost=iterate.cost, margin=iterate.margins.min())

        search = TrustRegion(fixed, analysts, show, adaptive=method == "meta_is")
        status, checks = _optimise(check_key, search, analysts, np.zeros(space.size), rounds, check)
    except InvalidDesignError as refusal:
        raise refusal.__cause__ from None  # type: ignore[misc]
    result = _result(f"rbdo ({method})", status, search.path, analysts, checks, space)
    if status != Status.CONVERGED:
        warn(f"rbdo: {result.message}", ConvergenceWarning)
    return result


def _read_functions(
    cost: Any, constraints: Any, space: Space
) -> tuple[list[Constraint], Deterministic]:
    if not callable(cost):
        raise TypeError(f"cost must be a function of the design, not {type(cost).__name__}")
    listed = list(constraints) if isinstance(constraints, Iterable) else [constraints]
    probabilistic, limits = [], []
    for i, constraint in enumerate(listed):
        if isinstance(constraint, Constraint):
            probabilistic.append(constraint)
        elif callable(constraint):
            name = f"constraints[{i}], which is not a Constraint and so is deterministic,"
            limits.append(Smooth(name, constraint, space))
        else:
            raise TypeError(
                f"constraints[{i}] must be a Constraint or a function of the design, not "
                f"{type(constraint).__name__}"
            )
    if not probabilistic:
        raise ValueError("constraints must hold at least one Constraint")
    return probabilistic, Deterministic(Smooth("cost", cost, space), limits, space)


def _optimise(
    key: jax.Array,
    search: TrustRegion,
    analysts: Sequence[Analyst],
    x: np.ndarray,
    max_iterations: int,
    check: bool,
) -> tuple[Status, list[Result]]:
    """Optimise and check; a surrogate that a check corrects gets another turn, and a new check."""
    for left in reversed(range(_MOST_CHECKS)):
        status = search.run(x, max_iterations)
        x, indices = search.path[-1].x, search.path[-1].indices
        if not check:
            return status, []
        keys = jax.random.split(jax.random.fold_in(key, left), len(analysts))
        try:
            checks = [
                a.check(k, x, i.beta) for a, k, i in zip(analysts, keys, indices, strict=True)
            ]
        except BudgetSpentError:
            return Status.TARGET_NOT_MET, []
        if not left or status == Status.TARGET_NOT_MET:
            break
        learnt = [a.learn(x, c, i) for a, c, i in zip(analysts, checks, indices, strict=True)]
        if not any(learnt):
            break
    confirmed = all(map(_confirms, checks, analysts, indices))
    return Status.CHECK_FAILED if status == Status.CONVERGED and not confirmed else status, checks


def _confirms(check: Result, analyst: Analyst, index: Index) -> bool:
    """A precise check must not refute the target, and an imprecise one must still show it met."""
    if check.status == Status.NO_FAILURE and index.beta > analyst.constraint.beta + SLACK:
        return True
    allowed = analyst.leeway * analyst.constraint.pf
    return bool((check.interval(0.999)[0] if check.converged else check.interval()[1]) <= allowed)


def _result(
    method: str,
    status: Status,
    path: list[Iterate],
    analysts: Sequence[Analyst],
    checks: list[Result],
    space: Space,
) -> DesignResult:
    history = DesignHistory(
        design=space.design(np.array([iterate.x for iterate in path])),
        cost=jnp.array([iterate.cost for iterate in path]),
        beta=jnp.array([[index.beta for index in iterate.indices] for iterate in path]),
        calls=jnp.array([iterate.calls for iterate in path]),
    )
    tallies = [analyst.tally for analyst in analysts]
    total: Tally = jax.tree.map(lambda first, *others: sum(others, first), *tallies)
    return DesignResult(
        method=method,
        code=jnp.asarray(status.value),
        tally=total,
        design=space.design(path[-1].x),
        cost=history.cost[-1],
        beta=history.beta[-1],
        target=jnp.array([analyst.constraint.beta for analyst in analysts]),
        checks=tuple(checks),
        calls_by_constraint=jnp.array([tally.calls - tally.reused for tally in tallies]),
        history=history,
    )
