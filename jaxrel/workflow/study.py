"""An analysis whose runs are made elsewhere, days apart if need be."""

import contextlib
import inspect
import io
import os
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxrel import options
from jaxrel.errors import ModelError
from jaxrel.model.black_box.box import BlackBox
from jaxrel.model.black_box.job import Job
from jaxrel.model.problem import Problem
from jaxrel.model.store.database import RETURNED_NAN, Case, Database, Run, as_path
from jaxrel.model.store.identity import to_json
from jaxrel.model.store.requests import STUDY, Requests, State
from jaxrel.workflow import archive
from jaxrel.workflow.replay import Replay, Wanted, nearest

# Of each variable's size: a point that has been through single precision.
_ROUNDED = 1e-6


class Study:
    """A method with no callable: ``ask`` gives the points that it wants, and ``tell`` their values.

    All its state is in the store, so the same call opens it again in any process. Its result is
    that of the method on a ``BlackBox`` with the same key.

    Args:
        key: A JAX random key.
        inputs: ``Inputs``, or the dict or list of marginals to make them from.
        method: Any method that takes a problem, or its name.
        store: The path of a SQLite file.
        tag: The solver's version. A store has one study for each tag.
        system, on_nan: As for ``Problem``.
        components, network_store: As for ``BlackBox``.
        settings: The method's own options, such as ``target_cov`` and ``batch``.

    >>> import tempfile, jax, jaxrel as rel
    >>> inputs = {"R": rel.Normal(mean=7.0, std=1.0), "S": rel.Normal(mean=1.0, std=1.0)}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     study = rel.Study(jax.random.key(0), inputs, "form", store=f"{folder}/runs.sqlite")
    ...     while not study.done:
    ...         x = study.ask()
    ...         study.tell(x, x["R"] - x["S"])
    ...     print(f"{study.result.beta:.3f}")
    4.243
    """

    def __init__(
        self,
        key: jax.Array,
        inputs: Any,
        method: Any = "meta_is",
        *,
        store: str | os.PathLike[str],
        tag: str = "",
        system: Any = None,
        on_nan: str = "error",
        components: int | None = None,
        network_store: bool = False,
        **settings: Any,
    ) -> None:
        self._key, self._method, self._settings = (
            options.as_key(key),
            _read_method(method),
            settings,
        )
        self._accepted = inspect.signature(self._method).parameters
        keyed = {"key": key} if "key" in self._accepted else {}
        inspect.signature(self._method).bind(problem=None, **keyed, **settings)
        if system is not None and components is None:
            raise ValueError("a study of a system needs components=, the values that a run gives")
        self._box: Any = {"tag": tag, "components": components}
        box = BlackBox(print, True, store=as_path(store), network_store=network_store, **self._box)
        self._problem = Problem(box, inputs, None, system, on_nan)
        self._job, self._result = Job(box, self._problem), None
        about: dict[str, Any] = {
            "key": jax.random.key_data(self._key).tolist(),
            "system": self._problem.system,
        }
        about |= {"on_nan": on_nan, "components": components, "options": settings}
        self._about = {name: to_json(value) for name, value in about.items()}
        self._about |= {"method": self._method.__name__, "inputs": _signature(self._problem.inputs)}
        with self._open() as (_, requests):
            state = requests.state()
            if state is None or state.settings != self._about:
                # With other settings, it goes on from the runs that it has.
                requests.enter(State(self._about, state.base if state else 0), np.zeros(0))

    @property
    def done(self) -> bool:
        """Whether the method has ended. If every point has been told, it takes its next step."""
        return len(self._waiting()[0]) == 0

    @property
    def result(self) -> Any:
        """The method's result, once it is `done`."""
        if count := len(self._waiting()[0]):
            raise ValueError(f"the study has no result yet: it waits for {count} runs from ask()")
        return self._result

    def ask(self) -> Any:
        """The wanted points that are not yet told, shaped like the inputs with a leading axis."""
        return self._job.variables.point(self._waiting()[1])

    def tell(self, x: Any, y: Any) -> None:
        """Store the values at some of the points that were asked for: all of them, or else none.

        Args:
            x: The points, as ``ask`` gave them, in any order.
            y: The value at each, or a row of components; NaN for a run that failed.
        """
        variables = self._job.variables
        try:
            points = np.asarray(variables.flatten(x), float)
            fits = points.shape[1] == variables.width and np.isfinite(points).all()
        except (KeyError, IndexError, TypeError, ValueError):
            fits = False
        if not fits:
            raise ValueError(f"x must hold points of {variables} along a leading axis, as from ask")
        with self._open() as (_, requests):
            asked = requests.asked()
        if np.any((rows := nearest(asked.points, points, _ROUNDED)) < 0):
            raise ValueError(f"point {np.argmax(rows < 0)} of x was never asked for")
        self._store(asked.points[rows], y, [f"point {i} of x" for i in range(len(rows))])

    def __repr__(self) -> str:
        with self._open() as (_, requests):
            return "Study({method}: {told} runs told, {failed} failed; {state})".format(
                **requests.summary()
            )

    @contextlib.contextmanager
    def _open(self) -> Iterator[tuple[Database, Requests]]:
        with self._job.open_store(format_2=True) as database:
            self._case = database.enter(Case(self._box["tag"], "null", STUDY, {}))
            yield database, Requests(database, self._case)

    def _store(self, points: np.ndarray, y: Any, places: list[str], rounding: Any = 0.0) -> None:
        """Keep values at points that were asked for. A repeat may differ by ``rounding``."""
        values = self._job.check(y, len(points))[0] if len(points) else points
        new: dict[bytes, Run] = {}
        slack = np.broadcast_to(rounding, values.shape)
        with self._open() as (database, _), database.transaction():
            for place, point, value, own in zip(places, points, values, slack, strict=True):
                old = new.get(point.tobytes()) or next(
                    iter(database.runs([self._case], point)), None
                )
                # A failure that stops the study may be mended.
                if old is None or (old.error and self._problem.on_nan == "error"):
                    error = RETURNED_NAN if np.isnan(value).any() else None
                    new[point.tobytes()] = Run(self._case, point, value, error, 0.0)
                elif not np.isclose(old.value, value, 0, own, equal_nan=True).all():
                    raise ValueError(
                        f"{place} was told as {old.value.squeeze()}, and now as {value.squeeze()}: "
                        "nothing was stored"
                    )
            database.write([*new.values()])

    def _waiting(self) -> tuple[np.ndarray, np.ndarray]:
        """The ids and the points that are wanted; there are none only if there is a result."""
        while True:
            with self._open() as (database, requests):
                runs, state = database.runs([self._case]), requests.state()
                waiting = requests.waiting(runs)
            if state is None or state.settings != self._about:
                raise ValueError(
                    "the study was opened with other settings meanwhile: open it again"
                )
            if self._result is None and state.result:
                self._result = archive.read(io.BytesIO(state.result), "the study's result", {})[0]
            if len(waiting[0]) or self._result is not None:
                return waiting
            self._advance(runs, state)

    def _advance(self, runs: list[Run], state: State) -> None:
        variables, own = self._job.variables, self._problem
        points = np.reshape([run.point for run in runs], (len(runs), variables.width))
        values = np.reshape([run.value for run in runs], (len(runs), self._box["components"] or 1))
        values = values if own.system is not None else values[:, 0]
        replay, key = Replay(variables, points, values, state.checkpoint), self._key
        settings: dict[str, Any] = {}
        if state.base:
            settings["design"] = variables.point(points[: state.base]), values[: state.base]
            key = jax.random.fold_in(key, state.base)
        settings |= {"key": key} if "key" in self._accepted else {}
        problem = Problem(
            BlackBox(replay, True, **self._box), own.inputs, None, own.system, own.on_nan
        )
        learns = "design" in self._accepted and "design" not in self._settings
        try:
            found = replay.run(
                lambda: self._method(problem=problem, **self._settings, **settings), learns
            )
        except ModelError as error:
            error.add_note("Tell that point's value, or open the study with on_nan=.")
            raise
        state, wanted = state._replace(checkpoint=replay.checkpoint), points[:0]
        if not isinstance(found, Wanted):
            self._result = found
            state = state._replace(result=archive.packed(found, transient=False), checkpoint=None)
        elif learns and not (replay.resumed or replay.used[state.base :].all()):
            # Another version or processor has left the path that these runs were made on.
            state = State(self._about, len(runs))
        else:
            wanted = found.points
        with self._open() as (_, requests):
            requests.enter(state, wanted)


def _read_method(method: Any) -> Any:
    found = getattr(sys.modules["jaxrel"], method, None) if isinstance(method, str) else method
    if not callable(found) or "problem" not in inspect.signature(found).parameters:
        raise ValueError(
            f"method must be one that takes a problem, such as 'meta_is', not {method!r}"
        )
    return found


def _signature(inputs: Any) -> str:
    """Tells inputs apart by two of their points, in so few digits that rounding seldom does."""
    points = inputs.basic_from_normal(np.cos(np.outer([1, 2], np.arange(1, inputs.dim + 1))))
    return to_json([f"{value:.5g}" for value in np.ravel(points)[:1000]])
