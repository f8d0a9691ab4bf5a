"""Users' runs, which come as dicts or arrays, as one row a point."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.inputs import Inputs
from jaxrel.surrogates.process import MOST_RUNS

Columns: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]
"""The name and shape of each entry of a dict."""

# Φ underflows beyond this.
_NORMAL_REACH = 37.0


def real_array(name: str, value: Any) -> Any:
    """A floating-point array, in NumPy unless it is traced."""
    try:
        array = jnp.asarray(value) if options.is_traced(value) else np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array of numbers") from None
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype} values")
    return array.astype(jnp.result_type(float))


def join(x: Mapping[str, Any], columns: Columns, what: str = "x") -> Any:
    """The entries of a dict side by side on the last axis."""
    if set(x) != set(dict(columns)):
        raise ValueError(f"{what} must have the keys {list(dict(columns))}, not {list(x)}")
    parts = []
    for name, shape in columns:
        part = real_array(f"{what}[{name!r}]", x[name])
        batch = part.shape[: part.ndim - len(shape)]
        if part.shape != batch + shape:
            raise ValueError(f"the shape of {what}[{name!r}] must end in {shape}, not {part.shape}")
        parts.append(part.reshape(*batch, math.prod(shape)))
    if len({part.shape[:-1] for part in parts}) > 1:
        raise ValueError(f"the entries of {what} hold different numbers of points")
    return (jnp if options.is_traced(parts) else np).concatenate(parts, axis=-1)


def split(rows: Any, columns: Columns) -> dict[str, Any]:
    """The inverse of ``join``."""
    entries, start = {}, 0
    for name, shape in columns:
        entries[name] = rows[..., start : start + math.prod(shape)].reshape(rows.shape[:-1] + shape)
        start += math.prod(shape)
    return entries


def with_width(x: Any, width: int) -> Any:
    """Points of ``width`` variables; for one variable a flat array holds one point a value."""
    rows = real_array("x", x)
    rows = rows[..., None] if width == 1 and rows.ndim < 2 else rows
    if rows.shape[-1:] != (width,):
        raise ValueError(f"the last axis of x must have length {width}, not shape {rows.shape}")
    return rows


def columns_of(inputs: Inputs) -> Columns:
    """The entries that ``g`` receives, in the order of the inputs."""
    return tuple((str(entry.name), entry.shape) for entry in inputs.layout.entries)


def width_of(columns: Columns) -> int:
    """The number of values in one point."""
    return sum(math.prod(shape) for _, shape in columns)


def basic_rows(inputs: Inputs, x: Any) -> Any:
    """The random variables of points given as ``g`` gets them, or as a matrix in their order."""
    if isinstance(x, Mapping):
        return inputs.basic(x)
    columns, rows = columns_of(inputs), real_array("x", x)
    if rows.shape[-1:] == (width_of(columns),):
        return inputs.basic(split(rows, columns) if inputs.layout.named else rows)
    return with_width(rows, inputs.dim)


def normal_rows(inputs: Inputs, basic: jax.Array | np.ndarray) -> Any:
    """Standard normal coordinates that stay finite on the edge of a support, and beyond it."""
    u = inputs.basic_to_normal(basic)
    return (u if options.is_traced(u) else np.asarray(u)).clip(-_NORMAL_REACH, _NORMAL_REACH)


def same_variables(fitted: Inputs, given: Inputs) -> None:
    """Refuse to use a surrogate on inputs other than its own; their parameters may differ."""
    if fitted.labels != given.labels:
        raise ValueError(
            f"surrogate was fitted to the variables {list(fitted.labels[:12])}, "
            f"but the problem has {list(given.labels[:12])}"
        )


def check_runs(rows: Any, y: Any, undefined_allowed: bool = False) -> None:
    """Refuse runs that no surrogate can be fitted to."""
    if rows.ndim != 2 or rows.shape[1] == 0:
        raise ValueError(f"x must hold one row of variables a run, not shape {rows.shape}")
    if y.shape[:1] != rows.shape[:1]:
        raise ValueError(f"x has {len(rows)} runs, but y has shape {y.shape}")
    if len(y) > MOST_RUNS:
        raise ValueError(f"a surrogate takes at most {MOST_RUNS:,} runs, not {len(y):,}")
    for name, array in [("x", rows)] if undefined_allowed else [("x", rows), ("y", y)]:
        if not options.is_traced(array) and not np.isfinite(array).all():
            raise ValueError(
                f"{name} is not finite in run {np.argwhere(~np.isfinite(array))[0, 0]}"
            )


def responses(y: Any) -> Any:
    """One value a run, from a vector or a single column."""
    y = real_array("y", y)
    if y.ndim != 1 and y.shape[1:] != (1,):
        raise ValueError(f"y must hold one number a run, not shape {y.shape}")
    return y.reshape(-1)
