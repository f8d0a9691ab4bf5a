"""Join marginals of one kind, so that a thousand of them trace and compile as one."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .adapters import adapt
from .arrays import Parameter, as_parameter, flatten_together, known
from .field import RandomField
from .layout import Entry, Layout, Name
from .marginal import Marginal


class Stacked(NamedTuple):
    """The user's variables, sorted by what they are."""

    layout: Layout
    stacks: tuple[Marginal, ...]
    constants: Parameter | None
    fields: tuple[RandomField, ...]


def stack_variables(variables: Any) -> Stacked:
    """Read a dict or a list of marginals, fields and constants."""
    named = isinstance(variables, Mapping)
    entries: list[Entry] = []
    kinds: dict[Hashable, int] = {}
    members: list[list[Marginal]] = []
    filled: list[int] = []
    constants: list[Parameter] = []
    fields: list[RandomField] = []
    dim = n_constants = 0
    for name, value in _items(variables):
        value = _interpret(value, f"input {name!r}" if named else f"input {name} of the list")
        if isinstance(value, Marginal):
            kind = jax.tree.structure(value) if value._is_stackable() else name
            block = kinds.setdefault(kind, len(kinds))
            if block == len(members):
                members.append([])
                filled.append(0)
            shape = value.shape
            entry = Entry(name, "marginal", shape, dim, math.prod(shape), block, filled[block])
            members[block].append(value)
            filled[block] += entry.dim
        elif isinstance(value, RandomField):
            entry = Entry(name, "field", value.shape, dim, value.dim, len(fields), 0)
            fields.append(value)
        else:
            entry = Entry(name, "constant", value.shape, dim, 0, 0, n_constants)
            constants.append(value)
            n_constants += entry.size
        entries.append(entry)
        dim += entry.dim
    if dim == 0:
        raise ValueError("variables must hold at least one random variable, such as a Normal")
    return Stacked(
        Layout(tuple(entries), named),
        tuple(_stack(marginals) for marginals in members),
        flatten_together(constants, [c.shape for c in constants]) if constants else None,
        tuple(fields),
    )


def _items(variables: Any) -> list[tuple[Name, Any]]:
    if isinstance(variables, Mapping):
        for name in variables:
            if not isinstance(name, str):
                raise TypeError(f"the names in variables must be strings, got {name!r}")
        return list(variables.items())
    if isinstance(variables, list | tuple):
        return list(enumerate(variables))
    if isinstance(variables, RandomField) or adapt(variables, "variables") is not None:
        return [(0, variables)]
    raise TypeError(
        f"variables must be a dict or a list of marginals, got {type(variables).__name__}"
    )


def _interpret(value: Any, label: str) -> Any:
    if isinstance(value, RandomField):
        return value
    if (marginal := adapt(value, label)) is not None:
        if 0 in marginal.shape:
            raise ValueError(f"{label} is empty: its parameters have shape {marginal.shape}")
        return marginal
    try:
        constant = as_parameter(value, label)
    except TypeError:
        raise TypeError(
            f"{label} must be a marginal, a RandomField, a continuous SciPy, NumPyro or "
            f"TensorFlow Probability distribution, or a number; got {value!r}"
        ) from None
    check_constant(constant, label)
    return constant


def check_constant(constant: Parameter, label: str) -> None:
    """Refuse a constant that is known to be NaN."""
    value = known(constant)
    if value is not None and np.isnan(value).any():
        raise ValueError(f"{label} is a constant that is NaN")


def _stack(marginals: Sequence[Marginal]) -> Marginal:
    if not marginals[0]._is_stackable():
        return marginals[0]
    shapes = [marginal.shape for marginal in marginals]
    return jax.tree.map(lambda *leaves: flatten_together(leaves, shapes), *marginals)
