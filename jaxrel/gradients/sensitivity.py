"""The gradient of a finished estimate under the user's names, with its standard error."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.gradients.at_points import calls_to_check
from jaxrel.gradients.attachment import Cost, NoDerivativeError, Perturbation, freeze, tie_counted
from jaxrel.gradients.error import variances
from jaxrel.gradients.parameters import Parameters, along
from jaxrel.gradients.plan import GRADIENTS, Budget
from jaxrel.gradients.rule import complaint, sampled_gradient
from jaxrel.gradients.table import Sensitivity, label_of
from jaxrel.gradients.terms import batches_for
from jaxrel.inputs import Inputs
from jaxrel.inputs.parameters import _AfterNumbers
from jaxrel.model.limit_state import lower
from jaxrel.model.problem import Problem
from jaxrel.result import Result
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.modules import replace

Values = dict[Any, Any]

_PARAMS = _AfterNumbers("params")


class _Derivatives(NamedTuple):
    """For each parameter `Gradient.rows`; for an approximation, the derivative."""

    rows: Values
    cost: Cost
    complaint: str
    """Why some are NaN."""


def sensitivity(
    result: Result, problem: Problem, method: str = "auto", *, max_calls: int | None = None
) -> Sensitivity:
    """∂pf/∂θ and the elasticity (θ/pf) ∂pf/∂θ for each parameter θ, from a finished analysis.

    The score, ∂pf = pf · E[∂ log f(X) | failure], needs no call of ``g`` (Dubourg and Sudret,
    "Meta-model-based importance sampling for reliability sensitivity analysis"). The pathwise
    estimator also sees constants, ``params`` and bounds of a support. Each parameter gets the
    estimate with the least error. One whose derivative cannot be had is left out, and listed in
    ``unavailable`` with the reason.

    Args:
        result: An estimate of ``problem``. That of an approximation has no standard error.
        problem: The problem that was analysed.
        method: ``"auto"``, ``"score"`` or ``"pathwise"``.
        max_calls: The most evaluations of ``g`` to make here; the result's ``n_calls`` counts them.

    >>> import jax, jaxrel as rel
    >>> problem = rel.catalog.get("capacity-demand").problem
    >>> found = rel.sensitivity(rel.form(problem), problem)
    >>> print(f"{found.gradient['R']['mean']:.3e} {found.elasticity['R']['std']:.2f}")
    -3.481e-05 9.46
    """
    options.choice("method", method, GRADIENTS)
    budget = Budget(None if max_calls is None else options.count("max_calls", max_calls, least=0))
    _check(result, problem, method)
    result, everything = freeze(result), _parameters(problem)
    reason = "it is not a real number"
    error = NoDerivativeError("the problem has no parameter to differentiate")
    for values in _narrowing(everything, problem.inputs):
        try:
            found = _derivatives(result, problem, values, method, budget)
        except NoDerivativeError as refusal:  # It comes before any call.
            error, reason = refusal, str(refusal)
        else:
            return _summarise(result, everything, values, found, method, reason)
    raise error


def _check(result: Any, problem: Any, method: str) -> None:
    if not isinstance(result, Result):
        raise TypeError(f"result must be an estimate of pf, not {type(result).__name__}")
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jaxrel.Problem, not {type(problem).__name__}")
    if jnp.ndim(result.log_pf):
        raise ValueError("result must be one estimate, not a batch: use jax.vmap")
    points = result.failures or getattr(result, "modes", None)
    if points is not None and points.u.shape[-1] != problem.inputs.dim:
        raise ValueError(
            f"result belongs to another problem: it has {points.u.shape[-1]} random variables, "
            f"and this one has {problem.inputs.dim}"
        )
    if method == "score" and result.failures is None:
        raise ValueError(f"method='score' needs a failure sample, and {result.method} has none")


def _parameters(problem: Problem) -> Values:
    values: Values = problem.inputs.parameters()
    if problem.params is None:
        return values
    if _PARAMS in values:
        raise ValueError("an input named 'params' would hide the derivatives of params: rename it")
    return values | {_PARAMS: problem.params}


def _narrowing(everything: Values, inputs: Inputs) -> Iterator[Values]:
    """All real parameters; then those of the distribution; then those that the score sees."""
    real = {
        name: jax.tree.map(_as_real, eqx.filter(own, eqx.is_inexact_array_like))
        for name, own in everything.items()
    }
    others = {entry.name for entry in inputs.layout.entries if entry.kind != "marginal"}
    of_distribution = {
        name: own for name, own in real.items() if name not in others and name is not _PARAMS
    }
    flags = jax.tree.map(
        lambda leaf, missed: np.full(np.shape(leaf), float(missed)), inputs, inputs.needs_pathwise()
    )
    missed = replace(flags, dependence=(), coupled=()).parameters()
    seen = {
        name: {key: v for key, v in own.items() if not np.any(missed.get(name, {}).get(key, 0))}
        for name, own in of_distribution.items()
    }
    tried = 0
    for values in (real, of_distribution, seen):
        if (size := len(jax.tree.leaves(values))) not in (0, tried):
            tried = size
            yield {name: own for name, own in values.items() if jax.tree.leaves(own)}


def _as_real(value: Any) -> jax.Array:
    real = jnp.result_type(float)
    return (
        value.astype(real) if options.is_traced(value) else jax.device_put(np.asarray(value, real))
    )


def _derivatives(
    result: Any, problem: Problem, values: Values, method: str, budget: Budget
) -> _Derivatives:
    sampled, complaints = not hasattr(result, "log_pf_tangent"), [""]

    def rule(carried: tuple, perturbation: Perturbation) -> tuple[tuple, Cost]:
        blank, result = carried
        floats = eqx.filter(result, eqx.is_inexact_array)
        still = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), floats)
        parameters = Parameters.of(perturbation.limit_state, perturbation.moves)
        if not sampled:  # An approximation has a rule of its own.
            cost = _at_design_points(result, parameters, budget)
            return (result.log_pf_tangent(perturbation), still), cost
        chosen = sampled_gradient(result, parameters, method, budget, batches=len(blank) - 2)
        if not options.is_traced(chosen.starved):
            complaints.append(complaint(chosen, method))
        rows = along(chosen.gradient.rows(), jax.tree.leaves(perturbation.tangent))
        return (rows, still), (chosen.calls, chosen.gradient_calls)

    def rows(values: Values) -> tuple[Any, Cost]:
        of_inputs = {name: own for name, own in values.items() if name is not _PARAMS}
        params = problem.params
        if params is not None and _PARAMS in values:
            params = eqx.combine(values[_PARAMS], params)
        inputs = problem.inputs.with_parameters(of_inputs)
        limit_state = lower(Problem(problem.g, inputs, params, problem.system, problem.on_nan))
        batches = batches_for(sum(leaf.size for leaf in jax.tree.leaves(values)))
        blank = np.zeros(2 + batches if sampled else (), jnp.result_type(float))
        (tied, _), cost = tie_counted((blank, result), limit_state, rule)
        return tied, cost

    found, cost = jax.jacrev(rows, has_aux=True)(values)
    return _Derivatives(found, cost, complaints[-1])


def _at_design_points(result: Any, parameters: Parameters, budget: Budget) -> Cost:
    """The cost of an approximation's derivative, which must fit the budget."""
    takes_gradients = hasattr(result, "modes") and result.step is None
    points = len(result.modes.u) if takes_gradients else 0
    calls = points + calls_to_check(parameters)
    if budget.max_calls is not None and calls > budget.max_calls:
        raise ValueError(f"max_calls must allow the {calls:,} calls at the design points")
    return np.int32(calls), np.int32(points)


def _without_missing(values: Values, rows: Values) -> tuple[Values, Values]:
    """Both, less the parameters that have no estimate. Under ``jit`` those stay, as NaN."""
    if options.is_traced(rows):
        return values, rows
    exists = jax.tree.map(lambda own: bool(np.isfinite(own).all()), rows)

    def pruned(tree: Values) -> Values:
        kept = {name: eqx.filter(own, exists[name]) for name, own in tree.items()}
        for name in kept.keys() - {_PARAMS}:
            kept[name] = {key: kept[name][key] for key in tree[name] if exists[name][key]}
        return {name: own for name, own in kept.items() if jax.tree.leaves(own)}

    return pruned(values), pruned(rows)


def _summarise(
    result: Result,
    everything: Values,
    asked: Values,
    found: _Derivatives,
    method: str,
    reason: str,
) -> Sensitivity:
    values, rows = _without_missing(asked, found.rows) if found.complaint else (asked, found.rows)
    if not values:
        raise NoDerivativeError(found.complaint)
    if len(jax.tree.leaves(values)) < len(jax.tree.leaves(asked)):
        reason = found.complaint

    def in_order(tree: Values) -> Values:
        return {
            name: {key: tree[name][key] for key in own} if isinstance(own, dict) else tree[name]
            for name, own in values.items()
        }

    def labels(tree: Values) -> list[str]:
        paths = jax.tree.flatten_with_path(tree)[0]
        return [label_of(path) for path, leaf in paths if eqx.is_array_like(leaf)]

    leaves, structure = jax.tree.flatten(values)
    figures = _figures(jax.tree.leaves(rows), leaves, result.log_pf, result.cov)
    present = set(labels(values))
    missing = tuple(label for label in labels(everything) if label not in present)
    return Sensitivity(
        **{name: in_order(jax.tree.unflatten(structure, own)) for name, own in figures.items()},
        value=in_order(values),
        pf=result.pf,
        source=f"{result.method}, {method}",
        unavailable=missing,
        reason=reason if missing else "",
        n_calls=found.cost[0],
        n_gradient_calls=found.cost[1],
    )


@compiled
def _figures(rows: list, values: list, log_pf: jax.Array, cov: jax.Array) -> dict[str, list]:
    pf = jnp.exp(log_pf)

    def of_parameter(rows: jax.Array, value: jax.Array) -> dict[str, jax.Array]:
        rows = rows[None] if rows.ndim == value.ndim else rows
        # A parameter of size 1e-19 has slopes whose squares overflow.
        unit = jnp.maximum(jnp.abs(rows).max(axis=0), jnp.finfo(rows.dtype).tiny)
        errors: Any = [unit * jnp.nan] * 2
        if len(rows) > 1:
            errors = [unit * jnp.sqrt(jnp.maximum(v, 0)) for v in variances(rows / unit, cov)]
        of_log_pf, of_pf = (jnp.where(jnp.isnan(cov), jnp.nan, error) for error in errors)
        return {
            "gradient": pf * rows[0],
            "stderr": pf * of_pf,
            "elasticity": value * rows[0],
            "elasticity_stderr": jnp.abs(value) * of_log_pf,
        }

    found = list(map(of_parameter, rows, values))
    return {name: [figures[name] for figures in found] for name in found[0]}
