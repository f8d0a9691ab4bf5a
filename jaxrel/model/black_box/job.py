"""A black box bound to a problem: all that the host needs to run a batch."""

import contextlib
import json
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.model.black_box.interrupts import Watch
from jaxrel.model.limit_state import example_point
from jaxrel.model.problem import Problem
from jaxrel.model.store.database import Case, Database, open_store
from jaxrel.model.store.identity import Definition, definition_of, is_real, refuse_traced, to_json
from jaxrel.model.store.ledger import Comparisons, Ledger
from jaxrel.model.store.variables import Variables
from jaxrel.model.systems import as_real_array, check_output_shape, combine
from jaxrel.options import is_traced

_LONGEST_WAIT = 4e6  # Seconds; the most that a timer takes on every system.


class Job:
    """The side of one analysis that stays out of compiled code. It holds no traced value."""

    def __init__(self, box: Any, problem: Problem) -> None:
        self.box, self.system, self.on_nan = box, problem.system, problem.on_nan
        if box.components is not None:
            if problem.system is None and box.components > 1:
                raise ValueError(
                    "components needs a Problem with system='series', 'parallel' or sets"
                )
            self.check_shape((box.components,))
        refuse_traced(box.fn)
        self.variables = _variables(problem)
        self.watch = Watch()
        self.error: BaseException | None = None
        """What stopped the last batch."""
        self.gradients: list[np.ndarray] | None = None
        """Those of each batch, while a method is collecting them."""
        leaves, self._structure = jax.tree.flatten(problem.params)
        self._fixed = [None if _is_data(leaf) else leaf for leaf in leaves]
        self._x64 = jnp.result_type(float) == np.float64
        self._definition = Definition({}, {}) if box.store is None else self._look()
        self._comparisons = box._comparisons or Comparisons()
        self._ledgers: dict[str, Ledger] = {}
        self.flushes: bool | None = box.network_store or None
        """Whether the store holds what is worth a flush after each run, once that is known."""

    def begin_again(self) -> None:
        """A compiled analysis is run anew, and the solver may have changed since the last time."""
        self._definition, self._comparisons, self._ledgers = self._look(), Comparisons(), {}

    def arguments(self, data: Any) -> tuple[Any, ...]:
        """What follows the point in a call of ``fn``, given the `params_data` of a batch."""
        given = map(widen, data)
        leaves = [next(given) if leaf is None else _on_host(leaf) for leaf in self._fixed]
        params = jax.tree.unflatten(self._structure, leaves)
        return () if params is None else (params,)

    def call(self, rows: np.ndarray, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        """What `attempt` takes for these points, of which there is one unless it is vectorised."""
        point = self.variables.point(rows if self.box.vectorized else rows[0])
        seconds = self.box.timeout and min(self.box.timeout * len(rows), _LONGEST_WAIT)
        return self.box.fn, (point, *arguments), seconds, self._x64

    def check(self, returned: Any, points: int) -> tuple[np.ndarray, Any]:
        """What ``fn`` returned: values of shape (points, components), and any gradients there."""
        returned, gradient = value_and_gradient(returned) if self.box.gradient else (returned, None)
        if isinstance(returned, tuple) and any(isinstance(part, Mapping) for part in returned):
            raise TypeError("fn returned a gradient beside its value: pass BlackBox(gradient=True)")
        values, vectorized = as_real_array(returned, np), self.box.vectorized
        if vectorized and values.shape[:1] != (points,):
            raise ValueError(
                f"with vectorized=True, fn must return one value a point along the first axis: "
                f"it was given {points} points and returned shape {values.shape}"
            )
        shape = values.shape[1:] if vectorized else values.shape
        if vectorized or shape not in ((), (1,)) or not np.isnan(values).all():
            self.check_shape(shape)
        if gradient is None or np.isnan(values).all():
            return values.reshape(points, -1), None
        rows = self._gradient_rows(gradient, values.shape)
        return values.reshape(points, -1), rows.reshape(points, -1, self.variables.width)

    def _gradient_rows(self, gradient: Any, leading: tuple[int, ...]) -> np.ndarray:
        names = [name for name, _ in self.variables.shapes]
        if not self.variables.named:
            gradient = {"x": gradient}
        elif not isinstance(gradient, Mapping) or set(gradient) != set(names):
            given = list(gradient) if isinstance(gradient, Mapping) else type(gradient).__name__
            raise ValueError(f"the gradient must be a dict with the keys {names}, not {given}")
        parts = []
        for name, shape in self.variables.shapes:
            part = np.asarray(gradient[name])
            if part.dtype.kind not in "iuf" or part.shape != leading + shape:
                raise ValueError(
                    f"the gradient in {name} must be real numbers of shape {leading + shape}, "
                    f"not {part.dtype} of shape {part.shape}"
                )
            parts.append(part.reshape(math.prod(leading), -1))
        return np.concatenate(parts, axis=1, dtype=float)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Refuse one point's values if they do not suit the problem."""
        check_output_shape(self.system, shape)
        if self.box.components not in (None, size := math.prod(shape)):
            raise ValueError(f"components is {self.box.components}, but fn returned {size} values")

    def shown(self, values: np.ndarray) -> np.ndarray:
        """A system of unknown size appears to the estimators as its combined limit state."""
        return values if self.box.components else combine(self.system, values, np)[..., None]

    def shown_gradients(self, values: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """For one point, the gradients of what is `shown`."""
        governing = np.argmax(values == self.shown(values))
        return gradients if self.box.components else gradients[[governing]]

    def open_store(self, format_2: bool = False) -> contextlib.AbstractContextManager[Database]:
        """A connection of the caller's own."""
        format_2 = format_2 or self.box.gradient
        return open_store(self.box.store, self.variables, writes=True, format_2=format_2)

    def ledger(self, database: Database, arguments: tuple[Any, ...]) -> Ledger:
        """The cases that bear on the runs that are made with these arguments."""
        params = to_json(arguments[0] if arguments else None)
        if params not in self._ledgers:
            design = (
                {} if self.box._design is None else {"rbdo": json.loads(to_json(self.box._design))}
            )
            wanted = Case(self.box.tag, params, design, {})
            self._ledgers[params] = Ledger(database, wanted, self._definition, self._comparisons)
        return self._ledgers[params]

    def note_writes(self) -> None:
        """Tell the store what the runs have changed in ``fn``, such as a counter or a log."""
        if not self._ledgers:
            return
        written = self._look().changed(self._definition.digests)
        behind = [ledger for ledger in self._ledgers.values() if not written <= ledger.written]
        if behind:
            with self.open_store() as database:
                for ledger in behind:
                    ledger.note_writes(database, written)

    def _look(self) -> Definition:
        # The text of params names a function or a class, but does not show its code.
        plain = None | int | str | np.ndarray | np.generic | jax.Array
        objects = [leaf for leaf in self._fixed if not isinstance(leaf, plain)]
        return definition_of(self.box.fn, objects)


def value_and_gradient(returned: Any) -> tuple[Any, Any]:
    """The pair that ``fn`` returned. A run that failed may give NaN alone."""
    if isinstance(returned, float | np.floating) and math.isnan(returned):
        return returned, None
    if not isinstance(returned, tuple) or len(returned) != 2:
        raise TypeError(
            f"with gradient=True, fn must return a tuple (value, gradient), not {returned!r:.60}"
        )
    return returned


def params_data(params: Any) -> list[Any]:
    """The leaves of ``params`` that pass through compiled code."""
    data = filter(_is_data, jax.tree.leaves(params))
    return [leaf if is_traced(leaf) else np.asarray(leaf, jnp.result_type(float)) for leaf in data]


def widen(value: Any) -> Any:
    """A NumPy copy, in float64 if it is real; a scalar if it has no axes."""
    array = np.asarray(value)
    return array.astype(float if array.dtype.kind == "f" else array.dtype)[()]


def _is_data(leaf: Any) -> bool:
    return is_real(leaf) or is_traced(leaf)


def _on_host(leaf: Any) -> Any:
    is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.extended)
    return np.asarray(leaf) if isinstance(leaf, jax.Array) and not is_key else leaf


def _variables(problem: Problem) -> Variables:
    example, layout = example_point(problem.inputs), problem.inputs.layout
    if not layout.named:
        return Variables((("x", (math.prod(example.shape),)),), named=False)
    return Variables(tuple((str(e.name), example[e.name].shape) for e in layout.entries), True)
