"""Equinox's modules, without the costs that matter between the steps of an eager loop."""

import dataclasses
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx

M = TypeVar("M", bound=eqx.Module)


class Module(eqx.Module):
    """Only its public methods are bound as pytrees, which takes longer than most steps do."""

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            found = object.__getattribute__(self, name)
            if name[0] == "_" or not callable(found):
                return found
            return eqx.Module.__getattribute__(self, name)


def replace(module: M, **changes: Any) -> M:
    """A copy with some fields changed, without running the constructor or its checks."""
    copy, fields = object.__new__(type(module)), {f.name for f in dataclasses.fields(module)}
    if unknown := changes.keys() - fields:
        raise TypeError(f"{type(module).__name__} has no field {unknown.pop()!r}")
    # Equinox tells a field left at its default from one that was set, so neither may change.
    vars(copy).update({name: v for name, v in vars(module).items() if name in fields} | changes)
    return copy
