"""Parameters as arrays: NumPy while they are concrete, JAX once they are traced."""

import dataclasses
from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# A NumPy array, a JAX array or a tracer: code that is typed with it serves all three.
Parameter = Any
Module = TypeVar("Module", bound=eqx.Module)

PlainModule: Any = eqx.Module
"""Seen as a dataclass, a subclass would lose its inherited ``__init__`` in users' type checkers."""


def as_float(value: Any) -> Array:
    """The value as a JAX array of the default float type."""
    return jnp.asarray(value, dtype=float)


def as_parameter(value: Any, name: str) -> Parameter:
    """A float array that stays in NumPy, which costs no dispatch, unless it is traced."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return as_float(value)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number or an array of them, got {value!r}")
    return array.astype(np.float64)


def known(value: Parameter) -> np.ndarray | None:
    """The value if it can be read now, as under an eager ``grad``; None under ``jit``."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def namespace(*values: Parameter) -> ModuleType:
    """``jax.numpy`` if any value is traced, otherwise NumPy."""
    return jnp if any(isinstance(value, jax.core.Tracer) for value in values) else np


def flatten_together(values: Sequence[Parameter], shapes: Sequence[tuple[int, ...]]) -> Parameter:
    """Broadcast each value to its shape and join them all in one vector."""
    xp = namespace(*values)
    if not any(shapes):
        return xp.asarray(list(values)).reshape(len(values))
    parts = zip(values, shapes, strict=True)
    return xp.concatenate([namespace(v).broadcast_to(v, shape).ravel() for v, shape in parts])


def nan_unless(valid: Parameter, value: Array) -> Array:
    """NaN where not valid. A product, so that derivatives are NaN there too and not zero."""
    return value * jnp.where(valid, 1.0, jnp.nan)


def standardise(value: Array, scale: Array) -> Array:
    """value / scale. JAX's rule for a quotient squares the scale, which float32 cannot hold."""
    unit = jax.lax.stop_gradient(scale)
    return (value / unit) / (scale / unit)


def replace(module: Module, **changes: Any) -> Module:
    """A copy with some fields changed, without running the constructor or its checks."""
    copy = object.__new__(type(module))
    for field in dataclasses.fields(module):
        object.__setattr__(copy, field.name, changes.get(field.name, getattr(module, field.name)))
    return copy
