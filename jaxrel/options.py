"""Checks of the arguments that the public functions share."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_tracer(leaf: Any) -> bool:
    """Whether an array has no value yet. ``isinstance`` would take ten times as long."""
    return jax.core.Tracer in type(leaf).__mro__


def is_traced(tree: Any) -> bool:
    """Whether any leaf has no value yet, as under ``jit``, ``vmap`` or ``grad``."""
    return any(map(is_tracer, jax.tree.leaves(tree)))


def largest_count() -> int:
    """The most calls that can be counted in JAX's integers, with room for one more pass."""
    return 2**52 if jax.config.read("jax_enable_x64") else 2**30


def as_key(key: Any) -> jax.Array:
    """One typed key, from a typed key or an old-style ``PRNGKey``."""
    dtype = getattr(key, "dtype", None)
    if dtype == jnp.uint32 and np.ndim(key) > 0:
        key = jax.random.wrap_key_data(key)
    elif dtype is None or not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(
            f"key must be a JAX random key such as jax.random.key(0), not {type(key).__name__}"
        )
    if key.shape != ():
        raise ValueError(f"key must be one key, not an array of shape {key.shape}: use jax.vmap")
    return key


def number(name: str, value: Any) -> float:
    """A real scalar whose value is known before tracing."""
    if is_traced(value):
        raise TypeError(f"{name} must be a fixed number, not a value traced by jit, vmap or grad")
    array = np.asarray(value)
    if array.shape != () or array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number, not {value!r}")
    return float(array)


def count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """A whole number within limits; a float such as ``1e6`` is accepted."""
    real = number(name, value)
    most = largest_count() if most is None else most
    if not math.isfinite(real) or real != int(real) or real < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value}")
    if real > most:
        raise ValueError(f"{name} must be at most {most:,}, not {int(real):,}")
    return int(real)


def positive(name: str, value: Any) -> float:
    """A finite number above zero."""
    real = number(name, value)
    if not 0 < real < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}")
    return real


def fraction(name: str, value: Any) -> float:
    """A number strictly between 0 and 1."""
    real = number(name, value)
    if not 0 < real < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value}")
    return real


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    """One of a few names."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")
    return value


def part(name: str, value: Any, aliases: Mapping[str, Any]) -> Any:
    """A part that is called: the user's own, or the one that an alias stands for."""
    if isinstance(value, type):
        raise TypeError(f"{name} must be an instance, such as {value.__name__}(), not a class")
    return value if callable(value) else aliases[choice(name, value, aliases)]


def refuse(given: Mapping[str, Any], context: str) -> None:
    """Raise if any of these options, which would go unused, is not None."""
    for name, value in given.items():
        if value is not None:
            raise ValueError(f"{name} does not apply to {context}")
