"""The gradient of a finished estimate under the user's names, with its standard error."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.gradients.attachment import NoDerivativeError, Perturbation, tie
from jaxrel.gradients.rule import GRADIENTS, log_pf_tangent
from jaxrel.gradients.table import Sensitivity, label_of
from jaxrel.gradients.terms import SCATTER_ROWS, relative_variance, spread
from jaxrel.inputs import Inputs
from jaxrel.inputs.arrays import replace
from jaxrel.inputs.parameters import _AfterNumbers
from jaxrel.model.limit_state import lower
from jaxrel.model.problem import Problem
from jaxrel.result import Result

Values = dict[Any, Any]

_PARAMS = _AfterNumbers("params")


def sensitivity(result: Result, problem: Problem, method: str = "auto") -> Sensitivity:
    """∂pf/∂θ and the elasticity (θ/pf) ∂pf/∂θ for each parameter θ, from a finished analysis.

    The score, ∂pf = pf · E[∂ log f(X) | failure], needs no call of ``g`` (Dubourg and Sudret,
    "Meta-model-based importance sampling for reliability sensitivity analysis"). The pathwise
    estimator also sees constants, ``params`` and bounds of a support. A parameter whose derivative
    cannot be had is left out, and listed in ``unavailable`` with the reason.

    Args:
        result: An estimate of ``problem``. That of an approximation has no standard error.
        problem: The problem that was analysed.
        method: ``"auto"``, ``"score"`` or ``"pathwise"``.

    >>> import jax, jaxrel as rel
    >>> problem = rel.catalog.get("capacity-demand").problem
    >>> found = rel.sensitivity(rel.form(problem), problem)
    >>> print(f"{found.gradient['R']['mean']:.3e} {found.elasticity['R']['std']:.2f}")
    -3.481e-05 9.46
    """
    options.choice("method", method, GRADIENTS)
    _check(result, problem, method)
    result, everything = _frozen(result), _parameters(problem)
    reason = "it is not a real number"
    error = NoDerivativeError("the problem has no parameter to differentiate")
    for values in _narrowing(everything, problem.inputs):
        try:
            rows = _derivatives(result, problem, values, method)
        except NoDerivativeError as refusal:
            error, reason = refusal, str(refusal)
            continue
        return _summarise(result, everything, values, rows, method, reason)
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


def _frozen(result: Result) -> Result:
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if options.is_traced(leaf) else leaf, result
    )


def _parameters(problem: Problem) -> Values:
    values: Values = problem.inputs.parameters()
    if problem.params is None:
        return values
    if _PARAMS in values:
        raise ValueError("an input named 'params' would hide the derivatives of params: rename it")
    return values | {_PARAMS: problem.params}


def _narrowing(everything: Values, inputs: Inputs) -> Iterator[Values]:
    """All real parameters; then those of the distribution; then those that the score sees."""
    real = {name: eqx.filter(own, eqx.is_inexact_array_like) for name, own in everything.items()}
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


def _derivatives(result: Any, problem: Problem, values: Values, method: str) -> Values:
    """For each parameter the rows of `total_and_scatter`; for an approximation, only the first."""
    sampled = not hasattr(result, "log_pf_tangent")

    def rule(carried: tuple, perturbation: Perturbation) -> tuple:
        _, result = carried
        if sampled:
            rows = log_pf_tangent(result, perturbation, method, scatter=True)
        else:
            rows = result.log_pf_tangent(perturbation)[None]
        return rows, jax.tree.map(jnp.zeros_like, eqx.filter(result, eqx.is_inexact_array))

    def rows(values: Values) -> jax.Array:
        of_inputs = {name: own for name, own in values.items() if name is not _PARAMS}
        params = problem.params
        if params is not None and _PARAMS in values:
            params = eqx.combine(values[_PARAMS], params)
        inputs = problem.inputs.with_parameters(of_inputs)
        limit_state = lower(Problem(problem.g, inputs, params, problem.system, problem.on_nan))
        return tie((jnp.zeros(SCATTER_ROWS if sampled else 1), result), limit_state, rule)[0]

    return jax.jacrev(rows)(jax.tree.map(lambda value: jnp.asarray(value, float), values))


def _summarise(
    result: Result, everything: Values, values: Values, rows: Values, method: str, reason: str
) -> Sensitivity:
    def in_order(tree: Values) -> Values:
        return {
            name: {key: tree[name][key] for key in own} if isinstance(own, dict) else tree[name]
            for name, own in values.items()
        }

    def labels(tree: Values) -> list[str]:
        paths = jax.tree.flatten_with_path(tree)[0]
        return [label_of(path) for path, leaf in paths if eqx.is_array_like(leaf)]

    values = in_order(jax.tree.map(lambda value: jnp.asarray(value, float), values))
    figures = _figures(rows, values, result.log_pf, result.cov)
    present = set(labels(values))
    missing = tuple(label for label in labels(everything) if label not in present)
    return Sensitivity(
        **{name: in_order(tree) for name, tree in figures.items()},
        value=values,
        pf=result.pf,
        source=f"{result.method}, {method}",
        unavailable=missing,
        reason=reason if missing else "",
    )


@jax.jit
def _figures(rows: Values, values: Values, log_pf: jax.Array, cov: jax.Array) -> dict[str, Values]:
    pf = jnp.exp(log_pf)

    def deviation(variance: jax.Array) -> jax.Array:
        return jnp.where(jnp.isnan(cov), jnp.nan, jnp.sqrt(jnp.maximum(variance, 0)))

    def scaled(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Rows near 1 and their unit, for a parameter of size 1e-19 has slopes that overflow."""
        size = jnp.maximum(jnp.abs(rows).max(axis=0), jnp.finfo(rows.dtype).tiny)
        return (rows if len(rows) > 1 else rows.repeat(3, axis=0)) / size, size

    def stderr(rows: jax.Array) -> jax.Array:
        rows, size = scaled(rows)
        return pf * size * deviation(relative_variance(rows, cov))

    def elasticity_stderr(rows: jax.Array, value: jax.Array) -> jax.Array:
        rows, size = scaled(rows)
        return jnp.abs(value) * size * deviation(spread(rows))

    return {
        "gradient": jax.tree.map(lambda rows: pf * rows[0], rows),
        "stderr": jax.tree.map(stderr, rows),
        "elasticity": jax.tree.map(lambda rows, value: value * rows[0], rows, values),
        "elasticity_stderr": jax.tree.map(elasticity_stderr, rows, values),
    }
