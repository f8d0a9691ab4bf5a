"""The experimental design."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.runtime.namespace import xp


class Design(NamedTuple):
    """Runs of the real model. Rows that only pad the arrays have NaN for a value."""

    u: Any
    basic: Any
    value: Any
    """The system's value; ∓inf where a run with no value counts as failed or as safe."""
    components: Any
    gradients: Any = None
    """In u, shaped (runs, components or 1, variables), with NaN for a run that has none."""

    def __add__(self, more: Any) -> "Design":
        """The runs of both, on the host."""
        joined = Design(*(np.concatenate(pair) for pair in zip(self[:-1], more[:-1], strict=True)))
        if self.gradients is None and more.gradients is None:
            return joined
        shape = (self.gradients if more.gradients is None else more.gradients).shape[1:]
        parts = (
            np.full((part.size, *shape), np.nan) if part.gradients is None else part.gradients
            for part in (self, more)
        )
        return joined._replace(gradients=np.concatenate([*parts]))

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.u)

    @property
    def used(self) -> Any:
        """Which rows are runs."""
        return ~xp.isnan(self.value)

    def padded(self, rows: int) -> "Design":
        """With that many rows."""
        return self.rows(np.arange(rows).clip(max=self.size - 1), np.arange(rows) < self.size)

    def rows(self, index: Any, used: Any) -> "Design":
        """Those rows, of which the ones that are not ``used`` become padding."""
        taken = jax.tree.map(lambda column: column[index], self)
        return taken._replace(
            value=xp.where(used, taken.value, xp.nan),
            components=xp.where(used[:, None], taken.components, xp.nan),
        )
