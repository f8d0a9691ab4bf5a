"""The parameters of `Inputs` under the user's names, out of the stacks and back into them."""

from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from jaxrel.runtime.modules import replace

from .arrays import Parameter, as_parameter, flatten_together, labelled
from .dependence.base import Dependence
from .dependence.coupling import parameter_names
from .dependence.nataf import Nataf
from .fields.random_field import RandomField
from .layout import Entry, Name, describe
from .marginals.base import Marginal
from .stacking import Structure, check_constant, stack_variables

Joint = TypeVar("Joint", bound=Structure)
Parameters = dict[Name, dict[str, Parameter]]


class _AfterNumbers(str):
    """A key that sorts after the positions of a list's inputs, as JAX needs of a dict's keys."""

    def __lt__(self, other: Any) -> bool:
        return isinstance(other, str) and str(self) < str(other)

    def __gt__(self, other: Any) -> bool:
        return not isinstance(other, str) or str(self) > str(other)


def _of_dependence(inputs: Structure, model: Any) -> dict[str, Parameter]:
    if model.live is not None:
        return {}
    if not isinstance(model, Nataf):
        return dict(model.given)
    pearson: Any = model.pearson(inputs.stacks, inputs.layout)
    pearson = pearson if isinstance(pearson, jax.core.Tracer) else np.asarray(pearson, np.float64)
    if model.pairs is None:
        return {"upper": pearson}
    labels = [inputs.layout.labels[column] for column in model.columns]
    return {f"{labels[i]}, {labels[j]}": pearson[k] for k, (i, j) in enumerate(model.pairs)}


def _of_variable(variable: Any) -> dict[str, Parameter]:
    marginal = variable.marginal if isinstance(variable, RandomField) else variable
    return marginal._parameters() if isinstance(marginal, Marginal) else {"value": variable}


def read_parameters(inputs: Structure) -> Parameters:
    """See `Inputs.parameters`."""
    found = {entry.name: _of_variable(inputs._variable(entry)) for entry in inputs.layout.entries}
    for name, model in zip(parameter_names(inputs.dependence), inputs.dependence, strict=True):
        found[name if inputs.layout.named else _AfterNumbers(name)] = _of_dependence(inputs, model)
    return {name: values for name, values in found.items() if values}


def _overlay(inputs: Structure, changes: Mapping[Any, Mapping[str, Any]]) -> Parameters:
    """The present parameters with the changes laid over them, in the same shapes."""
    values = read_parameters(inputs)
    for name, new in changes.items():
        if name not in values:
            raise ValueError(f"there are no parameters under {name!r}; choose from {list(values)}")
        label = describe(name)
        if not isinstance(new, Mapping):
            raise TypeError(f"{label} takes a dict with keys among {list(values[name])}")
        for key, value in new.items():
            if key not in values[name]:
                raise ValueError(f"{label} has no parameter {key!r}, only {list(values[name])}")
            value, shape = as_parameter(value, f"{label}: {key}"), np.shape(values[name][key])
            if value.shape not in ((), shape):
                raise ValueError(f"{label}: {key} must have shape {shape}, got {value.shape}")
            values[name][key] = value if value.shape == shape else value + np.zeros(shape)
    return values


def _changed(inputs: Structure, entry: Entry, values: dict[str, Parameter]) -> Any:
    if entry.kind == "marginal":
        return inputs.stacks[entry.block]._with_parameters(values)
    if entry.kind == "field":
        marginal = inputs.fields[entry.block].marginal._with_parameters(values)
        with labelled(describe(entry.name)):
            marginal._check()
        return replace(inputs.fields[entry.block], marginal=marginal)
    check_constant(values["value"], describe(entry.name))
    return values["value"]


def _refit(
    inputs: Structure, model: Any, own: tuple[int, ...], values: dict[str, Parameter]
) -> Dependence:
    if model.live is not None:
        return model
    if isinstance(model, Nataf):
        pearson = flatten_together(list(values.values()), list(map(np.shape, values.values())))
        return model.fitted(inputs.stacks, inputs.layout, pearson)
    return replace(model, given=values)._joining([inputs.layout.labels[column] for column in own])


def write_parameters(inputs: Joint, changes: Mapping[Any, Mapping[str, Any]]) -> Joint:
    """See `Inputs.with_parameters`."""
    values, layout = _overlay(inputs, changes), inputs.layout
    variables = {e.name: _changed(inputs, e, values.get(e.name, {})) for e in layout.entries}
    _, stacks, constants, fields = stack_variables(variables)
    try:
        for stack in stacks:
            stack._check()
    except ValueError:
        # Only now is it worth going through them one by one, to name the culprit.
        for entry in layout.of_kind("marginal"):
            with labelled(describe(entry.name)):
                variables[entry.name]._check()
        raise
    inputs = replace(inputs, stacks=stacks, constants=constants, fields=fields)
    models = zip(parameter_names(inputs.dependence), inputs.dependence, inputs.coupled, strict=True)
    dependence = tuple(
        _refit(inputs, model, own, values.get(name, {})) for name, model, own in models
    )
    return replace(inputs, dependence=dependence, layout=layout.noting(variables))
