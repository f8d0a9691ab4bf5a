"""A black box bound to a problem: all that the host needs to run a batch."""

import contextlib
import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrel.model.black_box.closure import Held
from jaxrel.model.black_box.executors import Pool
from jaxrel.model.black_box.interrupts import Watch
from jaxrel.model.store.database import open_store
from jaxrel.model.store.identity import Case, to_json
from jaxrel.model.store.variables import Variables
from jaxrel.model.systems import System, as_real_array, check_output_shape, combine


@dataclasses.dataclass
class Job:
    """The side of one analysis that stays out of compiled code."""

    fn: Callable[..., Any]
    vectorized: bool
    pool: Pool | None
    store: Path | None
    tag: str
    components: int | None
    variables: Variables
    system: System
    on_nan: str
    params: Any
    """The problem's ``params``, with a `Slot` for each number that arrives with a batch."""
    design: Any
    held: Held
    watch: Watch = dataclasses.field(default_factory=Watch)
    error: BaseException | None = None
    """What stopped the last batch."""
    warned: bool = False
    _open: list[contextlib.ExitStack] = dataclasses.field(default_factory=list)

    def hold_store(self) -> None:
        """Keep the store open between batches: its last close takes milliseconds to flush."""
        if self.store is not None and not self._open:
            holder = contextlib.ExitStack()
            holder.enter_context(open_store(self.store, self.variables))
            self._open.append(holder)

    def release_store(self) -> None:
        """Leave the store as one complete file."""
        while self._open:
            self._open.pop().close()

    def arguments(self, numbers: list[np.ndarray]) -> tuple[Any, ...]:
        """What follows the point in a call of ``fn``."""
        if self.params is None:
            return ()

        def fill(leaf: Any) -> Any:
            return widen(numbers[leaf.index]) if isinstance(leaf, Slot) else leaf

        return (jax.tree.map(fill, self.params),)

    def case(self, arguments: tuple[Any, ...]) -> Case:
        """The identity of the runs that are made with these arguments."""
        design = self.held.fixed | ({} if self.design is None else {"rbdo": self.design})
        return Case(self.tag, to_json(arguments[0] if arguments else None), to_json(design))

    def check(self, returned: Any, points: int) -> np.ndarray:
        """What ``fn`` returned for some points, with shape (points, components)."""
        values = as_real_array(returned, np)
        if self.vectorized and values.shape[:1] != (points,):
            raise ValueError(
                f"with vectorized=True, fn must return one value a point along the first axis: "
                f"it was given {points} points and returned shape {values.shape}"
            )
        shape = values.shape[1:] if self.vectorized else values.shape
        if shape in ((), (1,)) and not self.vectorized and np.isnan(values).all():
            return np.full((1, self.components or 1), np.nan)
        self.check_shape(shape)
        return values.reshape(points, -1)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Refuse one point's values if they do not suit the problem."""
        check_output_shape(self.system, shape)
        if self.components not in (None, size := shape[0] if shape else 1):
            raise ValueError(f"components is {self.components}, but fn returned {size} values")

    def shown(self, values: np.ndarray) -> np.ndarray:
        """A system of unknown size appears to the estimators as its combined limit state."""
        if self.components is not None or values.shape[1] == 1:
            return values
        return combine(self.system, values, np)[:, None]


@dataclasses.dataclass(frozen=True)
class Slot:
    """The place in ``params`` of an array that passes through compiled code."""

    index: int


def widen(value: Any) -> Any:
    """A NumPy copy, in float64 if it is real; a scalar if it has no axes."""
    array = np.asarray(value)
    return array.astype(float if array.dtype.kind == "f" else array.dtype)[()]
