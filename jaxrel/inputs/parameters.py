"""The parameters of `Inputs` under the user's names, out of the stacks and back into them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .arrays import Parameter, as_parameter, flatten_together, replace
from .coupling import parameter_names
from .dependence import Copula, Dependence
from .layout import Entry, Name
from .marginal import Marginal
from .nataf import Nataf
from .stacking import check_constant

if TYPE_CHECKING:
    from .joint import Inputs

Parameters = dict[Name, dict[str, Parameter]]


class _AfterNumbers(str):
    """A key that sorts after the positions of a list's inputs, as JAX needs of a dict's keys."""

    def __lt__(self, other: Any) -> bool:
        return isinstance(other, str) and str(self) < str(other)

    def __gt__(self, other: Any) -> bool:
        return not isinstance(other, str) or str(self) > str(other)


def _of_dependence(inputs: "Inputs", model: Dependence) -> dict[str, Parameter]:
    if not isinstance(model, Nataf):
        return model._parameters()
    pearson: Any = model.pearson(inputs)
    pearson = pearson if isinstance(pearson, jax.core.Tracer) else np.asarray(pearson, np.float64)
    if model.pairs is None:
        return {"upper": pearson}
    labels = [inputs.labels[column] for column in model.columns]
    return {f"{labels[i]}, {labels[j]}": pearson[k] for k, (i, j) in enumerate(model.pairs)}


def _refit(inputs: "Inputs", values: Parameters) -> tuple[Dependence, ...]:
    models: list[Dependence] = []
    names = parameter_names(inputs.dependence)
    for name, model, columns in zip(names, inputs.dependence, inputs.coupled, strict=True):
        if isinstance(model, Nataf):
            own = list(values[name].values())
            models.append(model.fitted(inputs, flatten_together(own, list(map(np.shape, own)))))
        elif isinstance(model, Copula):
            models.append(copula := model._with_parameters(values[name]))
            copula._check(len(columns))
    return tuple(models)


def _cut(stacked: Parameter, entry: Entry) -> Parameter:
    return stacked[entry.offset : entry.offset + entry.size].reshape(entry.shape)


def _own_share(stack: Marginal, values: dict[str, Parameter], entry: Entry) -> dict[str, Parameter]:
    if not stack._is_stackable():
        return values
    return {name: _cut(value, entry) for name, value in values.items()}


def read_parameters(inputs: "Inputs") -> Parameters:
    """See `Inputs.parameters`."""
    stacked = [stack._parameters() for stack in inputs.stacks]
    found: Parameters = {}
    for entry in inputs.layout.entries:
        if entry.kind == "constant":
            found[entry.name] = {"value": _cut(inputs.constants, entry)}
        elif entry.kind == "field":
            found[entry.name] = inputs.fields[entry.block]._parameters()
        elif stacked[entry.block]:
            found[entry.name] = _own_share(inputs.stacks[entry.block], stacked[entry.block], entry)
    for name, model in zip(parameter_names(inputs.dependence), inputs.dependence, strict=True):
        found[name if inputs.layout.named else _AfterNumbers(name)] = _of_dependence(inputs, model)
    return {name: values for name, values in found.items() if values}


def _overlay(inputs: "Inputs", changes: Mapping[Any, Mapping[str, Any]]) -> Parameters:
    """The present parameters with the changes laid over them, in the same shapes."""
    values = read_parameters(inputs)
    for name, new in changes.items():
        if name not in values:
            raise ValueError(f"there are no parameters under {name!r}; choose from {list(values)}")
        label = inputs.layout.describe(name)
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


def _refill(inputs: "Inputs", block: int, entries: list[Entry], values: Parameters) -> Marginal:
    stack = inputs.stacks[block]
    if not stack._parameters():
        return stack
    own = [values[entry.name] for entry in entries]
    joined = own[0]
    if stack._is_stackable():
        shapes = [entry.shape for entry in entries]
        joined = {key: flatten_together([v[key] for v in own], shapes) for key in joined}
    refilled = stack._with_parameters(joined)
    try:
        refilled._check()
    except ValueError:
        # Only now is it worth going through them one by one, to name the culprit.
        for entry, given in zip(entries, own, strict=True):
            try:
                stack._with_parameters(given)._check()
            except ValueError as error:
                raise ValueError(f"{inputs.layout.describe(entry.name)}: {error}") from None
        raise
    return refilled


def write_parameters(inputs: "Inputs", changes: Mapping[Any, Mapping[str, Any]]) -> "Inputs":
    """See `Inputs.with_parameters`."""
    values = _overlay(inputs, changes)
    members: list[list[Entry]] = [[] for _ in inputs.stacks]
    constants, fields = [], []
    for entry in inputs.layout.entries:
        if entry.kind == "marginal":
            members[entry.block].append(entry)
        elif entry.kind == "field":
            try:
                own = values.get(entry.name, {})
                fields.append(inputs.fields[entry.block]._with_parameters(own))
            except ValueError as error:
                raise ValueError(f"{inputs.layout.describe(entry.name)}: {error}") from None
        else:
            constants.append(values[entry.name]["value"])
            check_constant(constants[-1], inputs.layout.describe(entry.name))
    stacks = tuple(_refill(inputs, i, entries, values) for i, entries in enumerate(members))
    joined = flatten_together(constants, [c.shape for c in constants]) if constants else None
    changed = replace(inputs, stacks=stacks, constants=joined, fields=tuple(fields))
    return replace(changed, dependence=_refit(changed, values))
