"""A design of any shape as a vector of numbers near 1."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

# The history keeps every design, which at this size is 8 MB a step.
MAX_VARIABLES = 1_000_000
_VALUES_SHOWN = 20
# In x. With no bound, a variable is sought from a tenth of its start to ten times it.
_SPAN_INWARD, _SPAN_OUTWARD = 0.45, 4.5


class Space:
    """The designs within bounds. The optimiser's x is (design − start) / scale."""

    def __init__(self, start: Any, bounds: Any) -> None:
        self._structure: Any
        leaves, self._structure = jax.tree.flatten(start)
        self._shapes = [np.shape(leaf) for leaf in leaves]
        self._start = self._vector("start", start)
        if not 0 < self._start.size <= MAX_VARIABLES:
            raise ValueError(
                f"start must hold 1 to {MAX_VARIABLES:,} numbers, not {self._start.size:,}"
            )
        low, high = self._read_bounds(bounds, start)
        self._require(np.isfinite(self._start), "start must be finite")
        self._require(low <= high, "the lower bound must not exceed the upper")
        inside = (low <= self._start) & (self._start <= high)
        self._require(inside, "start must lie within bounds=(low, high)", low, high)
        # A variable's scale is twice its start, kept between 1% and all of the width of its bounds.
        size, width = 2 * np.abs(self._start), high - low
        bounded = np.isfinite(width) & (width > 0)
        width = np.where(bounded, width, 1.0)
        fitted = np.where(size > 0, np.clip(size, width / 100, width), width)
        self.lacks_scale = (size == 0) & np.isinf(high - low)
        """The variables of which neither the start nor the bounds give the size."""
        self._limits = low, high
        self.rescale(np.where(bounded, fitted, np.where(size > 0, size, 1.0)))

    def rescale(self, scale: np.ndarray) -> None:
        """Set the unit of each x, before any x but 0 is in use."""
        self.scale = scale
        self.low, self.high = ((limit - self._start) / scale for limit in self._limits)

    @property
    def size(self) -> int:
        """The number of design variables."""
        return self._start.size

    @property
    def leaf_of(self) -> np.ndarray:
        """For each variable, the leaf of the design that holds it."""
        return np.repeat(np.arange(len(self._shapes)), [math.prod(s) for s in self._shapes])

    @property
    def span(self) -> tuple[np.ndarray, np.ndarray]:
        """Finite ends for each variable, between which to look for other designs."""
        below = np.where(self._start > 0, _SPAN_INWARD, _SPAN_OUTWARD)
        above = np.where(self._start < 0, _SPAN_INWARD, _SPAN_OUTWARD)
        low = np.where(np.isfinite(self.low), self.low, -below)
        return low, np.where(np.isfinite(self.high), self.high, above)

    def around(self, x: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
        """The box of that radius about x, within the bounds."""
        return np.maximum(self.low, x - radius), np.minimum(self.high, x + radius)

    def holding(self, x: np.ndarray, held: np.ndarray) -> Self:
        """The same space, with the variables that are ``held`` bound to their values at x."""
        narrowed = copy.copy(self)
        narrowed.low, narrowed.high = np.where(held, x, self.low), np.where(held, x, self.high)
        return narrowed

    def names(self, chosen: np.ndarray) -> str:
        """The variables of a mask, for a message."""
        rows = np.flatnonzero(chosen)
        shown = ", ".join(f"design{self._place(i)}" for i in rows[:_VALUES_SHOWN])
        return shown + ", ..." * (len(rows) > _VALUES_SHOWN)

    def values(self, x: np.ndarray) -> np.ndarray:
        """The design's numbers at x, which rounding never takes past a bound."""
        return np.clip(self._start + self.scale * x, *self._limits)

    def design(self, x: np.ndarray) -> Any:
        """The design at x; x may have leading axes."""
        return jax.device_put(self._tree(self.values(x).astype(jnp.result_type(float))))

    def slopes(self, gradient: Any, batch: tuple[int, ...] = ()) -> np.ndarray:
        """A gradient in the design's own shape as one in x."""
        leaves = [np.reshape(leaf, (*batch, -1)) for leaf in jax.tree.leaves(gradient)]
        return np.concatenate(leaves, axis=-1) * self.scale

    def describe(self, x: np.ndarray) -> str:
        """The design at x, for a message."""
        if self.size > _VALUES_SHOWN:
            return np.array2string(self.values(x), separator=", ", threshold=_VALUES_SHOWN)
        return str(jax.tree.map(lambda leaf: leaf.round(10).tolist(), self._tree(self.values(x))))

    def differences(
        self, function: Callable[..., Any], x: np.ndarray, step: float | None = None
    ) -> np.ndarray:
        """The Jacobian of ``function`` by central differences that stay within the bounds.

        The default step is the best for a function whose only noise is rounding.
        """
        step = step or float(jnp.finfo(jnp.result_type(float)).eps) ** (1 / 3)
        columns = []
        for i in range(self.size):
            shift = step * (np.arange(self.size) == i)
            ahead, behind = np.minimum(x + shift, self.high), np.maximum(x - shift, self.low)
            span = ahead[i] - behind[i]
            columns.append((function(ahead) - function(behind)) / span if span else 0 * function(x))
        return np.stack(columns, axis=-1)

    def _tree(self, vector: np.ndarray) -> Any:
        parts = np.split(vector, np.cumsum([math.prod(s) for s in self._shapes])[:-1], axis=-1)
        pairs = zip(parts, self._shapes, strict=True)
        return self._structure.unflatten([p.reshape(vector.shape[:-1] + s) for p, s in pairs])

    def _vector(self, name: str, tree: Any) -> np.ndarray:
        """The numbers of a tree like the design, or of one number that stands for them all."""
        if np.isscalar(tree) or getattr(tree, "shape", None) == ():
            leaves = [tree] * len(self._shapes)
        elif jax.tree_util.treedef_is_leaf(self._structure):
            leaves = [tree]
        else:
            try:
                leaves = self._structure.flatten_up_to(tree)
            except ValueError:
                # Lists, tuples and vectors of scalars stand for one another.
                if isinstance(tree, dict) or np.shape(tree) != (len(self._shapes),):
                    raise ValueError(f"{name} must be shaped like start, not {tree!r}") from None
                leaves = list(tree)
        parts = [np.zeros(0)]
        for leaf, shape in zip(leaves, self._shapes, strict=True):
            array = np.asarray(leaf)
            if array.dtype.kind not in "iuf":
                raise TypeError(f"{name} must hold real numbers, not {leaf!r}")
            if array.shape not in ((), shape):
                raise ValueError(f"{name} must be shaped like start: {shape}, not {array.shape}")
            parts.append(np.broadcast_to(array, shape).ravel())
        return np.concatenate(parts).astype(np.float64)

    def _read_bounds(self, bounds: Any, start: Any) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(bounds, dict) and isinstance(start, dict):
            if unknown := [name for name in bounds if name not in start]:
                raise ValueError(f"bounds names {unknown}, which start does not have")
            pairs = {name: _ends(bounds.get(name)) for name in start}
            low, high = ({name: pair[side] for name, pair in pairs.items()} for side in (0, 1))
        else:
            low, high = _ends(bounds)
        return self._vector("the lower bound", low), self._vector("the upper bound", high)

    def _require(self, holds: np.ndarray, demand: str, *bounds: np.ndarray) -> None:
        if holds.all():
            return
        i = int(np.argmin(holds))
        limits = f", outside [{bounds[0][i]:g}, {bounds[1][i]:g}]" if bounds else ""
        raise ValueError(f"{demand}: see start{self._place(i)} = {self._start[i]:g}{limits}")

    def _place(self, i: int) -> str:
        """The subscripts that lead to a variable."""
        paths = jax.tree.flatten_with_path(self._tree(self._start))[0]
        leaf = self.leaf_of[i]
        index = np.unravel_index(i - np.argmax(self.leaf_of == leaf), self._shapes[leaf])
        return jax.tree_util.keystr(paths[leaf][0]) + "".join(f"[{j}]" for j in index)


def _ends(pair: Any) -> tuple[Any, Any]:
    if pair is None:
        return -np.inf, np.inf
    if not isinstance(pair, Sequence | np.ndarray | jax.Array) or len(pair) != 2:
        raise TypeError(
            "bounds must be a pair (low, high), each a number or shaped like start; for a dict "
            f"design it may be a dict of such pairs. It cannot hold {pair!r}"
        )
    return -np.inf if pair[0] is None else pair[0], np.inf if pair[1] is None else pair[1]
