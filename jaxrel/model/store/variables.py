"""Points as rows of a float64 matrix, as what ``g`` receives, and as text."""

import dataclasses
import functools
import json
import math
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Variables:
    """Each input's name and shape, in the user's order. A list of inputs is one named ``x``."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    named: bool

    @functools.cached_property
    def _columns(self) -> list[tuple[str, tuple[int, ...], slice]]:
        ends = np.cumsum([math.prod(shape) for _, shape in self.shapes]).tolist()
        spans = map(slice, [0, *ends], ends)
        return [(*entry, span) for entry, span in zip(self.shapes, spans, strict=True)]

    @property
    def width(self) -> int:
        """The numbers in one point."""
        return self._columns[-1][2].stop

    def flatten(self, x: Any, xp: Any = np) -> Any:
        """A batch of points as a matrix; ``xp`` is NumPy or ``jax.numpy``."""
        parts = [(x[name] if self.named else x, shape) for name, shape in self.shapes]
        return xp.concatenate([xp.reshape(v, (len(v), math.prod(s))) for v, s in parts], axis=1)

    def point(self, rows: np.ndarray) -> Any:
        """One row, or a matrix of them, as ``g`` receives it; a copy, which ``g`` may change."""
        rows = rows.copy()
        if not self.named:
            return rows
        batch = rows.shape[:-1]
        return {name: rows[..., at].reshape(batch + shape)[()] for name, shape, at in self._columns}

    def to_text(self, row: np.ndarray) -> str:
        """One point as JSON with sorted names. Equal points, and only those, give equal text."""
        row = row + 0.0  # Turns −0 into 0.
        values = {name: row[at].reshape(shape).tolist() for name, shape, at in self._columns}
        return json.dumps(values, sort_keys=True, separators=(",", ":"))

    def from_plain(self, values: dict[str, Any]) -> np.ndarray:
        """The inverse of `to_text`, once the text is parsed."""
        parts = [np.array(values[name], float).reshape(shape) for name, shape in self.shapes]
        return np.concatenate([part.ravel() for part in parts])

    def same_as(self, other: "Variables") -> bool:
        """Whether they differ at most in their order."""
        return self.named == other.named and dict(self.shapes) == dict(other.shapes)

    def __str__(self) -> str:
        if not self.named:
            return f"a list of {self.shapes[0][1][0]} inputs"
        names = [f"{name}{list(shape) or ''}" for name, shape in self.shapes[:12]]
        return "the inputs " + ", ".join(names) + (", ..." if len(self.shapes) > 12 else "")
