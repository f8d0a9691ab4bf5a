"""How the values of a system's components combine into one limit state."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any, TypeAlias

import jax.numpy as jnp

System: TypeAlias = str | tuple[tuple[int, ...], ...] | None


def parse_system(system: Any) -> System:
    """Check ``system=`` and make it hashable."""
    if system is None or (isinstance(system, str) and system in ("series", "parallel")):
        return system
    listed = isinstance(system, Iterable) and not isinstance(system, str)
    sets = [tuple(cut) if isinstance(cut, Iterable) else () for cut in system] if listed else []
    if not sets or not all(
        cut and all(isinstance(i, Integral) and int(i) >= 0 for i in cut) for cut in sets
    ):
        raise ValueError(
            "system must be 'series', 'parallel' or a list of cut sets, each a list of component "
            f"indices such as [[0, 1], [2]], not {system!r}"
        )
    return tuple(tuple(int(i) for i in cut) for cut in sets)


def cut_sets(system: System, n_components: int) -> tuple[tuple[int, ...], ...]:
    """The sets of components whose joint failure fails the system."""
    if isinstance(system, tuple):
        return system
    if system == "parallel":
        return (tuple(range(n_components)),)
    return tuple((i,) for i in range(n_components))


def combine(system: System, components: Any, xp: Any = jnp) -> Any:
    """The system's value from its components' on the last axis: at most 0 when it fails."""
    if components.shape[-1] == 1:
        return components[..., 0]
    if isinstance(system, tuple):
        worst = [components[..., list(cut)].max(axis=-1) for cut in system]
        return xp.stack(worst, axis=-1).min(axis=-1)
    return components.max(axis=-1) if system == "parallel" else components.min(axis=-1)


def check_output_shape(system: System, shape: tuple[int, ...]) -> None:
    """Refuse a result of g whose shape does not suit ``system``."""
    if system is None and shape not in ((), (1,)):
        raise ValueError(
            f"g must return one number for one point, not an array of shape {shape}; if it returns "
            "one value a component, pass system='series', 'parallel' or cut sets"
        )
    if len(shape) > 1 or shape == (0,):
        raise ValueError(f"with system=, g must return one value a component, not shape {shape}")
    n_components = shape[0] if shape else 1
    highest = max(max(cut) for cut in cut_sets(system, n_components))
    if highest >= n_components:
        raise ValueError(
            f"system names component {highest}, but g returns {n_components} values "
            "(components count from 0)"
        )


def as_real_array(value: Any, xp: Any = jnp) -> Any:
    """What g returned as an array of floats; ``xp`` is ``jax.numpy`` or NumPy."""
    expected = "g must return a real number that is at most 0 on failure, such as capacity - demand"
    if value is None or isinstance(value, str | dict):
        raise TypeError(f"{expected}, not {type(value).__name__}")
    array = xp.asarray(value)
    if array.dtype.kind in "bc":
        raise TypeError(f"{expected}, not a {'boolean' if array.dtype == bool else 'complex one'}")
    if array.dtype.kind in "OSU":
        raise TypeError(f"{expected}, not {value!r:.80}")
    return array.astype(float)
