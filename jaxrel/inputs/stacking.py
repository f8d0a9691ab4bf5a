"""Join marginals of one kind, so that a thousand of them trace and compile as one."""

import collections
import math
from collections.abc import Hashable, Mapping
from typing import Any

import equinox as eqx
import jax

from jaxrel.runtime.modules import Module

from .adapters import adapt
from .arrays import Parameter, as_parameter, fails, flatten_together, labelled
from .conditional import Conditional, Dependent
from .dependence.base import Dependence
from .dependence.coupling import Columns
from .fields.random_field import RandomField
from .layout import Entry, Layout, Name, describe
from .marginals.base import Marginal


class Structure(Module):
    """What `Inputs` holds: the user's variables sorted by what they are, and their dependence."""

    stacks: tuple[Marginal, ...]
    constants: Parameter
    fields: tuple[RandomField, ...]
    dependence: tuple[Dependence, ...]
    coupled: tuple[Columns, ...] = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)

    def _variable(self, entry: Entry) -> Any:
        """One input by itself: a marginal, a field or a constant."""
        if entry.kind == "field":
            return self.fields[entry.block]
        block = self.constants if entry.kind == "constant" else self.stacks[entry.block]
        if entry.kind == "marginal" and not block._is_stackable():
            return block
        own = slice(entry.offset, entry.offset + entry.size)
        return jax.tree.map(lambda leaf: leaf[own].reshape(entry.shape), block)


def stack_variables(variables: Mapping[Name, Any]) -> tuple[tuple[Entry, ...], tuple, Any, tuple]:
    """The entries of some variables, then their stacks of marginals, constants and fields."""
    entries: list[Entry] = []
    start, position = 0, 0
    blocks: dict[Hashable, int] = {}
    stacks = collections.defaultdict(list)
    fields: list[RandomField] = []
    constants, filled = [], collections.Counter[Hashable]()
    for name, value in variables.items():
        kind: Any
        if isinstance(value, Conditional):
            with labelled(describe(name)):
                value = Dependent(value, entries, named=isinstance(name, str))
        if isinstance(value, Marginal):
            likeness = jax.tree.structure(value) if value._is_stackable() else name
            kind, shape, block = "marginal", value._shape, blocks.setdefault(likeness, len(blocks))
            dim = math.prod(shape)
            stacks[block].append(value)
        elif isinstance(value, RandomField):
            kind, shape, block, dim = "field", value.shape, len(fields), value.dim
            fields.append(value)
        else:
            kind, shape, block, dim = "constant", value.shape, 0, 0
            constants.append(value)
        place = (start, dim, position, block, filled[kind, block])
        entries.append(Entry(name, kind, shape, *place, isinstance(value, Dependent)))
        filled[kind, block] += math.prod(shape)
        start, position = start + dim, position + math.prod(shape)
    joined = flatten_together(constants, [c.shape for c in constants]) if constants else None
    return tuple(entries), tuple(map(_stack, stacks.values())), joined, tuple(fields)


def read_variables(variables: Any) -> dict[Name, Any]:
    """The user's dict or list as marginals, fields and constants, by name or by position."""
    found = {name: _interpret(value, describe(name)) for name, value in _items(variables)}
    if not any(isinstance(value, Marginal | RandomField | Conditional) for value in found.values()):
        raise ValueError("variables must hold at least one random variable, such as a Normal")
    return found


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
    if isinstance(value, RandomField | Conditional):
        return value
    if (marginal := adapt(value, label)) is not None:
        if 0 in marginal._shape:
            raise ValueError(f"{label} is empty: its parameters have shape {marginal._shape}")
        return marginal
    try:
        constant = as_parameter(value, label)
    except TypeError:
        raise TypeError(
            f"{label} must be a marginal, a Conditional, a RandomField, a SciPy, NumPyro or "
            f"TensorFlow Probability distribution, or a number; got {value!r}"
        ) from None
    check_constant(constant, label)
    return constant


def check_constant(constant: Parameter, label: str) -> None:
    """Refuse a constant that is known to be NaN."""
    if fails(constant == constant):
        raise ValueError(f"{label} is a constant that is NaN")


def _stack(marginals: list[Marginal]) -> Marginal:
    if not marginals[0]._is_stackable():
        return marginals[0]
    shapes = [marginal._shape for marginal in marginals]
    return jax.tree.map(lambda *leaves: flatten_together(leaves, shapes), *marginals)
