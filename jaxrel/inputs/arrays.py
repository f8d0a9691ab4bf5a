"""Parameters as arrays: NumPy while they are concrete, JAX once they are traced."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.options import is_traced
from jaxrel.runtime.modules import Module

# A NumPy array, a JAX array or a tracer: code that is typed with it serves all three.
Parameter = Any
Omissible = ArrayLike | None

PlainModule: Any = Module
"""Seen as a dataclass, a subclass would lose its inherited ``__init__`` in users' type checkers."""


def as_float(value: Any) -> Array:
    """The value as a JAX array of the default float type."""
    return jnp.asarray(value, dtype=float)


def is_double() -> bool:
    """Whether JAX is set to float64."""
    return jnp.result_type(float) == np.float64


def as_points(value: Any, name: str = "", width: int | None = None) -> Parameter:
    """The argument of a transform as an array, without running a program to make it one."""
    if isinstance(value, Mapping):
        raise TypeError(f"{name or 'a point'} must be an array, not a dict")
    if not isinstance(value, jax.Array):
        value = as_float(value) if is_traced(value) else np.asarray(value, np.float64)
    if width is not None and value.shape[-1:] != (width,):
        raise ValueError(
            f"the last axis of {name} must have length {width}, got shape {value.shape}"
        )
    return value


def as_parameter(value: Any, name: str) -> Parameter:
    """A float array that stays in NumPy, which costs no dispatch, unless it is traced."""
    if is_traced(value):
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


def fails(condition: Parameter) -> bool:
    """Whether a condition is known to be false somewhere. A traced one must give NaN instead."""
    holds = known(condition)
    return holds is not None and not holds.all()


@contextlib.contextmanager
def labelled(label: str) -> Iterator[None]:
    """Say which input a complaint is about."""
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{label}: {error}") from error


def readable(tree: Any) -> Any:
    """The tree with each leaf in NumPy, where it can be read now."""
    return jax.tree.map(lambda leaf: leaf if (value := known(leaf)) is None else value, tree)


def is_unlimited(trusted_range: Parameter) -> bool:
    """Whether a trusted range is known to be infinite throughout."""
    return not is_traced(trusted_range) and bool(np.isinf(trusted_range).all())


def namespace(*values: Parameter) -> ModuleType:
    """``jax.numpy`` if any value is traced, otherwise NumPy."""
    return jnp if any(isinstance(value, jax.core.Tracer) for value in values) else np


def flatten_together(values: Sequence[Parameter], shapes: Sequence[tuple]) -> Parameter:
    """Broadcast each value to its shape and join them all in one vector."""
    xp = namespace(*values)
    if not any(shapes):
        return xp.asarray(list(values)).reshape(len(values))
    parts = zip(values, shapes, strict=True)
    return xp.concatenate([namespace(v).broadcast_to(v, shape).ravel() for v, shape in parts])


def nan_unless(valid: Parameter, value: Array) -> Array:
    """NaN where not valid. A product, so that derivatives are NaN there too and not zero."""
    return value * namespace(valid, value).where(valid, 1.0, np.nan)


def standardise(value: Array, scale: Array) -> Array:
    """value / scale. JAX's rule for a quotient squares the scale, which float32 cannot hold."""
    unit = jax.lax.stop_gradient(scale) if is_traced(scale) else scale
    return (value / unit) / (scale / unit)


def leaves_reaching(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """A tree of bools: whether ``function(tree, *others)`` is computed from each leaf."""
    jaxpr = jax.make_jaxpr(function)(tree, *others).jaxpr
    needed = {id(variable) for variable in jaxpr.outvars}
    for equation in reversed(jaxpr.eqns):
        if any(id(variable) in needed for variable in equation.outvars):
            needed.update(map(id, equation.invars))
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [id(v) in needed for v in jaxpr.invars[: len(leaves)]])
