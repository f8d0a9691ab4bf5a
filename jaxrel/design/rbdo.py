"""Reliability-based design optimisation."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxrel import options
from jaxrel.design.analysis import Analysis, InvalidDesignError
from jaxrel.design.asymptotes import MovingAsymptotes
from jaxrel.design.budget import Budget, BudgetSpentError
from jaxrel.design.checks import optimise_and_check
from jaxrel.design.constraint import Constraint, Objective
from jaxrel.design.deterministic import Deterministic, Smooth
from jaxrel.design.methods import Choices, analyses_of, read_method
from jaxrel.design.optimiser import Iterate, Optimiser
from jaxrel.design.quadratic import MOST_VARIABLES, SequentialQuadratic
from jaxrel.design.restarts import Restarts
from jaxrel.design.result import DesignHistory, DesignResult
from jaxrel.design.scales import measure_scales
from jaxrel.design.space import Space
from jaxrel.design.trust_region import TrustRegion
from jaxrel.errors import ConvergenceWarning, warn
from jaxrel.model.black_box.box import over_many_designs
from jaxrel.result import Result
from jaxrel.runtime.compiling import is_staging
from jaxrel.runtime.progress import shows_progress, update
from jaxrel.status import Status

# SQP learns a Hessian in about as many steps as it has rows, and its work grows with their cube.
_FEW_VARIABLES, _FEW_TARGETS = 16, 100
_OPTIMISERS = {"sqp": SequentialQuadratic(), "mma": MovingAsymptotes()}


@shows_progress
@over_many_designs()
def rbdo(
    key: jax.Array,
    cost: Callable[[Any], Any] | Objective,
    constraints: Any,
    start: Any,
    bounds: Any = None,
    method: str | None = None,
    *,
    target_cov: float | None = None,
    max_calls: int | None = None,
    max_iterations: int = 100,
    check: bool = True,
    optimiser: str | Optimiser | None = None,
    progress: bool = False,
) -> DesignResult:
    """Minimise cost(d) subject to βᵢ(d) ≥ targetᵢ, hⱼ(d) ≥ 0 and bounds on d.

    It finds a local optimum, by a trust-region method on each β and its gradient. Every design is
    analysed with the same random numbers, and the optimum once more with new ones. Where that check
    shows an error in FORM's β, it is corrected and the search goes on. The surrogate over inputs
    and design follows Dubourg and Sudret, "Meta-model-based importance sampling for reliability
    sensitivity analysis".

    Args:
        key: A JAX random key.
        cost: A function of the design, or an ``Objective`` for a cost that depends on pf.
        constraints: ``Constraint`` objects, and functions h of the design whose values must not be
            negative.
        start: The first design: any pytree of real numbers.
        bounds: ``(low, high)``, each a number, None or shaped like ``start``. For a dict design,
            also a dict of such pairs.
        method: ``"form"``, ``"sis"``, or ``"meta_is"`` for an expensive limit state. The default
            is ``"form"``, with sampling where that fails or an input is discrete or has atoms.
        target_cov: The precision of each sampled pf: 0.01 for ``"sis"``, 0.03 for ``"meta_is"``,
            and from 0.01 to 0.05 for the check of ``"form"``, by what it means for the cost.
        max_calls: The most evaluations of each limit state, its check included.
        max_iterations: The most steps tried.
        check: Analyse each constraint independently at the optimum, and correct FORM by it.
        optimiser: ``"sqp"``, ``"mma"`` for the method of moving asymptotes, or a
            ``parts.Optimiser``. The default is ``"sqp"`` up to 16 design variables and 100 targets.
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
    if not isinstance(check, bool):
        raise TypeError(f"check must be True or False, not {check!r}")
    if options.is_traced((key, start, bounds)) or is_staging():
        raise TypeError(
            "rbdo is a loop on the host, and cannot run under jit, vmap or grad; for a compiled "
            "loop, use Optax on jax.grad"
        )
    most_calls = None if max_calls is None else options.count("max_calls", max_calls)
    rounds = options.count("max_iterations", max_iterations, most=100_000)
    space = Space(start, bounds)
    probabilistic, limits = _read_constraints(constraints, space)
    cost, families = (cost.cost, cost._families) if isinstance(cost, Objective) else (cost, [])
    if not callable(cost):
        raise TypeError(f"cost must be a function of the design, not {type(cost).__name__}")
    origin = np.zeros(space.size)
    members = [own._members(space.design(origin)) for own in probabilistic]
    targets = [member.beta for own in members for member in own]
    price = Smooth("cost", cost, space, len(families))
    chosen = read_method(method, probabilistic + families, space)
    if target_cov is not None and chosen == "form" and not check:
        raise ValueError("target_cov sets the precision of sampling, and this call samples nothing")
    cov = None if target_cov is None else options.positive("target_cov", target_cov)
    choices = Choices(chosen, method is not None, cov)
    reserve = _OPTIMISERS["sqp"] if optimiser is None and space.size <= MOST_VARIABLES else None
    optimiser = _read_optimiser(optimiser, space.size, len(targets))
    search_key, check_key = jax.random.split(key)

    def show(iterate: Iterate) -> None:
        margin = iterate.margins.min(initial=np.inf)
        update(progress, iterate.calls, cost=iterate.cost, margin=margin)

    try:
        budgets = [Budget(most_calls, check) for _ in probabilistic + families]
        space.rescale(measure_scales(space, [*zip(probabilistic + families, budgets, strict=True)]))
        fixed = Deterministic(price, limits, space, targets)
        analyses: list[Analysis] = []
        for i, own in enumerate(members + [[family] for family in families]):
            own_key, has_target = jax.random.fold_in(search_key, i), i < len(members)
            shared = space, budgets[i], fixed.violation
            analyses += analyses_of(choices, own_key, own, *shared, has_target, origin)
        search = TrustRegion(fixed, analyses, optimiser, show, rounds, reserve)
        restarts = Restarts(search)
        if check:
            status, checks = optimise_and_check(check_key, search, restarts)
        else:
            status, checks = restarts.run(origin), []
    except BudgetSpentError:
        raise ValueError("max_calls is too small for even the first analysis") from None
    except InvalidDesignError as refusal:
        raise refusal.__cause__ from None  # type: ignore[misc]
    result = _result(f"rbdo ({chosen})", status, search, checks, restarts.notes)
    if status != Status.CONVERGED:
        warn(f"rbdo: {result.message}", ConvergenceWarning)
    return result


def _read_optimiser(optimiser: Any, variables: int, targets: int) -> Optimiser:
    if optimiser is None:
        optimiser = "sqp" if variables <= _FEW_VARIABLES and targets <= _FEW_TARGETS else "mma"
    if isinstance(optimiser, str):
        return _OPTIMISERS[options.choice("optimiser", optimiser, _OPTIMISERS)]
    if not isinstance(optimiser, Optimiser):
        raise TypeError(f"optimiser must be 'sqp', 'mma' or a parts.Optimiser, not {optimiser!r}")
    return optimiser


def _read_constraints(constraints: Any, space: Space) -> tuple[list[Constraint], list[Smooth]]:
    listed = list(constraints) if isinstance(constraints, Iterable) else [constraints]
    probabilistic, limits = [], []
    for i, constraint in enumerate(listed):
        if isinstance(constraint, Constraint):
            probabilistic.append(constraint)
        elif callable(constraint):
            limits.append(Smooth(f"the deterministic constraints[{i}]", constraint, space))
        else:
            raise TypeError(
                f"constraints[{i}] must be a Constraint or a function of the design, not "
                f"{type(constraint).__name__}"
            )
    return probabilistic, limits


def _result(
    method: str, status: Status, search: TrustRegion, checks: list[Result], remarks: list[str]
) -> DesignResult:
    analyses, fixed = search.analyses, search.fixed
    path, budgets = search.path, search.budgets
    costs = np.array([iterate.cost for iterate in path])
    betas = np.array([[index.beta for index in iterate.indices] for iterate in path])
    designs, calls = np.array([i.x for i in path]), np.array([i.calls for i in path])
    total = Budget.unlimited()
    for budget in budgets:
        total.count(budget.tally)
    figures = {
        "code": np.array(status.value),
        "tally": total.tally,
        "cost": costs[-1],
        "beta": betas[-1],
        "target": np.append(fixed.targets, np.full(len(analyses) - len(fixed.targets), np.nan)),
        "calls_by_constraint": np.array([budget.runs for budget in budgets], int),
        "history": DesignHistory(fixed.space.design(designs), costs, betas, calls),  # type: ignore[arg-type]
    }
    subjects: dict[str, list[str]] = {}
    for i, analysis in enumerate(analyses):
        for note in analysis.notes.values():
            subjects.setdefault(note, []).append(str(i))
    notes = [f"Constraint {', '.join(rows)}: {note}" for note, rows in subjects.items()]
    notes += [] if analyses else ["with no Constraint or Objective, no pf was counted or checked"]
    return DesignResult(
        method=method,
        design=fixed.space.design(designs[-1]),
        checks=tuple(checks),
        notes=(*fixed.notes, *remarks, *notes),
        **jax.device_put(figures),
    )
