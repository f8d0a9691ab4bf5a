"""Partial factors: design values over characteristic ones."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import numpy as np

from jaxrel import options
from jaxrel.design.analysis import quietly
from jaxrel.errors import ConvergenceWarning, warn
from jaxrel.inputs import Inputs
from jaxrel.inputs.layout import Entry, describe
from jaxrel.methods.form import form
from jaxrel.model.problem import Problem
from jaxrel.result import Outcome, Result
from jaxrel.runtime.tally import Tally


class PartialFactors(Outcome):
    """The factors, which ``result[name]`` gives too, and the values behind them."""

    _: dataclasses.KW_ONLY
    names: tuple = eqx.field(static=True)
    values: tuple
    """For each name, its design value and its characteristic one."""
    beta: Any

    @property
    def factors(self) -> dict[Any, Any]:
        """Each design value over its characteristic one; for a resistance, codes give 1 / it."""
        return {n: own[0] / own[1] for n, own in zip(self.names, self.values, strict=True)}

    @property
    def design_values(self) -> dict[Any, Any]:
        """The coordinates of the design point."""
        return {name: own[0] for name, own in zip(self.names, self.values, strict=True)}

    @property
    def characteristic(self) -> dict[Any, Any]:
        """The characteristic values as numbers."""
        return {name: own[1] for name, own in zip(self.names, self.values, strict=True)}

    def __getitem__(self, name: Any) -> Any:
        return self.factors[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.names)

    def _figures(self) -> dict[str, Any]:
        return {n: getattr(self, n) for n in ("factors", "design_values", "characteristic", "beta")}


def partial_factors(result: Any, problem: Problem, characteristic: Any) -> PartialFactors:
    """The factors that turn characteristic values into the design point, and so give its β.

    A result with no design point gets one from ``form``, started at its likeliest failure.

    Args:
        result: Any estimate of pf, or what ``inverse_form`` returned.
        problem: Its problem.
        characteristic: ``{input: value}``, where a value is a number, an array, or a quantile of
            the input such as ``{"quantile": 0.05}``. A list's inputs go by their position.

    >>> import jaxrel as rel
    >>> problem = rel.catalog.get("capacity-demand").problem
    >>> nominal = {"R": {"quantile": 0.05}, "S": 2.5}
    >>> factors = rel.partial_factors(rel.form(problem), problem, nominal)
    >>> print(f"{factors['R']:.3f} {factors['S']:.3f}")
    0.747 1.600
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jaxrel.Problem, not {type(problem).__name__}")
    if not (hasattr(result, "design_point") or (isinstance(result, Result) and result.failures)):
        raise TypeError(f"result must be an estimate of one pf, not {type(result).__name__}")
    if hasattr(result, "posterior"):
        raise ValueError("a posterior has no design point: give the result for the prior")
    if options.is_traced(result.code) or np.ndim(result.code):
        raise ValueError("result must be one analysis, outside jit and vmap")
    inputs, tally = problem.inputs, Tally.empty(problem.inputs.dim)
    if (dim := len(result.tally.first_nan)) != inputs.dim:
        raise ValueError(f"result has {dim} random variables, but problem has {inputs.dim}")
    nominal = _read_characteristic(inputs, characteristic)
    if not hasattr(result, "design_point"):
        u, failed = np.asarray(result.failures.u), np.asarray(result.failures.weights) > 0
        if not failed.any():
            raise ValueError(f"{result.method} saw no failure, so there are no design values")
        likeliest = u[np.where(failed, np.sum(u**2, axis=1), np.inf).argmin()]
        result = quietly(form, problem, start=inputs.from_normal(likeliest))
        tally = result.tally
    point = result.design_point
    values = tuple(
        (point[e.name] if inputs.layout.named else point[e.positions].reshape(e.shape), value)
        for e, value in nominal.items()
    )
    own = {"names": tuple(entry.name for entry in nominal), "values": values, "beta": result.beta}
    factors = PartialFactors(method="partial_factors", code=result.code, tally=tally, **own)
    if not factors.converged:
        warn(f"partial_factors: {factors.message}", ConvergenceWarning)
    if np.sum(np.abs(getattr(result, "betas", 0.0)) < abs(result.beta) + 0.5) > 1:
        warn("partial_factors: they belong to the likeliest of several design points", UserWarning)
    return factors


def _read_characteristic(inputs: Inputs, characteristic: Any) -> dict[Entry, Any]:
    entries = {entry.name: entry for entry in inputs.layout.entries}
    if not inputs.layout.named and isinstance(characteristic, list | tuple | np.ndarray):
        characteristic = dict(enumerate(characteristic))
    if not isinstance(characteristic, Mapping) or not characteristic:
        raise TypeError(
            "characteristic must be a dict such as {'R': {'quantile': 0.05}, 'S': 2.5}, not "
            f"{characteristic!r:.80}"
        )
    if unknown := [name for name in characteristic if name not in entries]:
        raise ValueError(f"characteristic names {unknown}, not among the inputs {[*entries][:20]}")
    found = {}
    for name, given in characteristic.items():
        entry, subject = entries[name], f"the characteristic value of {describe(name)}"
        if isinstance(given, Mapping) and set(given) == {"quantile"}:
            variable = inputs._variable(entry)
            marginal = variable.marginal if entry.kind == "field" else variable
            if entry.kind == "constant" or entry.conditional:
                raise ValueError(f"{subject} must be a number, as it has no marginal of its own")
            given = marginal.quantile(
                options.fraction(f"the quantile of {name!r}", given["quantile"])
            )
        value = np.asarray(given)
        if value.dtype.kind not in "iuf":
            raise TypeError(f"{subject} must be a number or {{'quantile': p}}, not {given!r:.80}")
        if value.shape not in ((), entry.shape):
            raise ValueError(f"{subject} must have the shape {entry.shape}, not {value.shape}")
        if not (np.isfinite(value) & (value != 0)).all():
            raise ValueError(f"{subject} must be finite and not 0, but is {value}")
        found[entry] = value.astype(float)[()]
    return found
