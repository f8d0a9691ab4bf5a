"""How the values of a system's components combine into one limit state."""

import dataclasses
import itertools
import math
from collections.abc import Iterable
from numbers import Integral
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.runtime.compiling import compiled

_MOST_CUT_SETS = 1_024


@dataclasses.dataclass(frozen=True)
class AtLeast:
    """A system that fails when ``k`` or more of its components fail.

    >>> import jaxrel as rel
    >>> rel.Problem(lambda x: 3 - x, [rel.Normal(mean=0.0, std=1.0)] * 4, system=rel.AtLeast(2))
    Problem(g=<lambda>, dim=4, system=AtLeast(k=2), on_nan='error')
    """

    k: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", options.count("k", self.k))


System: TypeAlias = str | AtLeast | tuple[tuple[int, ...], ...] | None


def parse_system(system: Any) -> System:
    """Check ``system=`` and make it hashable."""
    if system is None or (isinstance(system, str) and system in ("series", "parallel")):
        return system
    if isinstance(system, AtLeast):
        return "series" if system.k == 1 else system
    listed = isinstance(system, Iterable) and not isinstance(system, str)
    sets = [tuple(cut) if isinstance(cut, Iterable) else () for cut in system] if listed else []
    if not sets or not all(
        cut and all(isinstance(i, Integral) and int(i) >= 0 for i in cut) for cut in sets
    ):
        raise ValueError(
            "system must be 'series', 'parallel', AtLeast(k) or a list of cut sets, each a list of "
            f"component indices such as [[0, 1], [2]], not {system!r}"
        )
    return tuple(tuple(int(i) for i in cut) for cut in sets)


def cut_sets(system: System, n_components: int) -> tuple[tuple[int, ...], ...]:
    """The sets of components whose joint failure fails the system."""
    if isinstance(system, tuple):
        return system
    if isinstance(system, AtLeast):
        if math.comb(n_components, system.k) > _MOST_CUT_SETS:
            raise ValueError(
                f"{system.k} of {n_components} components make more than {_MOST_CUT_SETS:,} cut "
                "sets, too many to find a design point for each: use estimate, subset or sis"
            )
        return tuple(itertools.combinations(range(n_components), system.k))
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
    if isinstance(system, AtLeast):
        # A sort puts NaN last, where a minimum or a maximum passes it on.
        ranked = xp.sort(components, axis=-1)
        return xp.where(xp.isnan(ranked[..., -1]), xp.nan, ranked[..., system.k - 1])
    return components.max(axis=-1) if system == "parallel" else components.min(axis=-1)


@compiled
def relative_sizes(components: jax.Array, used: jax.Array | np.ndarray) -> jax.Array:
    """Each component's mean magnitude over the ``used`` rows, as a multiple of the smallest.

    Divided by these, the components keep their signs and lose their units, so that a margin in
    N·mm is not hidden by one in metres.
    """
    finite = jnp.isfinite(components) & used[:, None]
    sizes = jnp.mean(jnp.abs(components), axis=0, where=finite)
    known = sizes > 0
    smallest = jnp.min(sizes, where=known, initial=jnp.inf)
    return jnp.where(known, sizes / smallest, 1.0)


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
    if isinstance(system, AtLeast) and system.k > n_components:
        raise ValueError(f"system is {system}, but g returns only {n_components} values")
    highest = max(map(max, system)) if isinstance(system, tuple) else 0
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
