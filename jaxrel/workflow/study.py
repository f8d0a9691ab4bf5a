"""An analysis whose runs are made elsewhere, days apart if need be."""

import contextlib
import functools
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
from jaxrel.model.restated import OwnRuns
from jaxrel.model.store.database import Case, Database, Run, as_path
from jaxrel.model.store.identity import to_json
from jaxrel.model.store.requests import STUDY, Asked, Requests, State
from jaxrel.workflow import archive, telling
from jaxrel.workflow.replay import Matcher, Replay, Wanted

# Enough for the order of magnitude of each variable's deviation.
_PROBES = 16
# Of a variable's deviation: what is left of a point after the transform to normal space and back.
_ROUND_TRIP = 1e-6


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
        self._job = Job(box, self._problem)
        self._result: Any = None
        self._result_runs: list[bytes] | None = None
        about: dict[str, Any] = {
            "key": jax.random.key_data(self._key).tolist(),
            "system": self._problem.system,
        }
        about |= {"on_nan": on_nan, "components": components, "options": settings}
        self._about: dict[str, Any] = {name: to_json(value) for name, value in about.items()}
        defined = archive.digest(self._problem.inputs)
        self._about |= {"method": self._method.__name__, "inputs": defined}
        is_built_in = getattr(sys.modules["jaxrel"], self._method.__name__, None) is self._method
        # A user's code cannot be compared, so the method runs again to show what it now asks for.
        self._must_replay = not (defined and archive.digest(settings) and is_built_in)
        with self._open() as (_, requests):
            state = requests.state() or State({})
            if state.settings != self._about:
                # With other settings, it goes on from the runs that it has.
                result = state.result if self._has_these_inputs(state) else None
                requests.enter(State(self._about, state.base, result), np.zeros(0))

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

    def tell(self, x: Any, y: Any, *, replace: bool = False) -> None:
        """Store the values at some of the points that were asked for: all of them, or else none.

        Args:
            x: The points, as ``ask`` gave them, in any order.
            y: The value at each, or a row of components; NaN for a run that failed.
            replace: Correct values that were told before. The method then runs again.
        """
        variables = self._job.variables
        try:
            points = np.asarray(variables.flatten(x), float)
            fits = points.shape[1] == variables.width and np.isfinite(points).all()
        except (KeyError, IndexError, TypeError, ValueError):
            fits = False
        if not fits:
            raise ValueError(f"x must hold points of {variables} along a leading axis, as from ask")
        if not len(points):
            return
        if any(value is None for value in np.ravel(np.array(y, object))):
            raise TypeError("y holds None: tell NaN for a run that failed, and leave out the rest")
        asked = self._asked().points
        points = asked[telling.asked_rows(asked, points)]
        places = [f"point {i} of x" for i in range(len(points))]
        self._keep(telling.Told(points, self._job.check(y, len(points))[0], places), replace)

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

    def _asked(self) -> Asked:
        with self._open() as (_, requests):
            return requests.asked()

    def _keep(self, told: telling.Told, replace: bool) -> telling.Receipt:
        # A failure that stops the study may be mended.
        mends = self._problem.on_nan == "error"
        with self._open() as (database, _):
            return telling.keep(database, self._case, told, replace, mends)

    def _has_these_inputs(self, state: State) -> bool:
        """Whether a result is this study's, though another version wrote down its inputs."""
        if not state.result or state.settings | {"inputs": self._about["inputs"]} != self._about:
            return False
        inputs = _unpacked(state.result).origin.get("inputs")
        return archive.digest(inputs) == self._about["inputs"]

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
            values = [run.value.tobytes() for run in runs]
            if not self._must_replay:
                if len(waiting[0]) or values == self._result_runs:
                    return waiting
                if state.result:
                    self._result, self._result_runs = _unpacked(state.result), values
                    return waiting
            self._advance(runs, state)

    def _advance(self, runs: list[Run], state: State) -> None:
        variables, own = self._job.variables, self._problem
        points = np.reshape([run.point for run in runs], (len(runs), variables.width))
        values = np.reshape([run.value for run in runs], (len(runs), self._box["components"] or 1))
        values = values if own.system is not None else values[:, 0]
        told = Matcher(points, self._deviations)
        replay = Replay(variables, told, values, state.checkpoint)
        learns = "design" in self._accepted and "design" not in self._settings
        settings, key = dict(self._settings), self._key
        if learns and state.base:
            rows = np.flatnonzero(self._are_possible(points[: state.base]))
            settings["design"] = (
                OwnRuns(variables.point(points[rows]), values[rows]) if len(rows) else None
            )
            key = jax.random.fold_in(key, state.base)
        settings |= {"key": key} if "key" in self._accepted else {}
        problem = Problem(
            BlackBox(replay, True, **self._box), own.inputs, None, own.system, own.on_nan
        )
        try:
            found = replay.run(lambda: self._method(problem=problem, **settings), learns)
        except ModelError as error:
            error.add_note("Tell that point's value, or open the study with on_nan=.")
            raise
        state, wanted = state._replace(result=None, checkpoint=replay.checkpoint), points[:0]
        if not isinstance(found, Wanted):
            self._result, self._result_runs = found, [run.value.tobytes() for run in runs]
            state = state._replace(result=archive.packed(found, transient=False), checkpoint=None)
        elif learns and not (replay.resumed or told.used[state.base :].all()):
            # It has left the path that these runs were made on.
            state = State(self._about, len(runs))
        else:
            wanted = self._as_asked_before(found.points, points)
        with self._open() as (_, requests):
            requests.enter(state, wanted)
        self._must_replay = False

    def _as_asked_before(self, wanted: np.ndarray, told: np.ndarray) -> np.ndarray:
        """A point that is being run keeps its id, though another processor rounds it apart."""
        ended = {point.tobytes() for point in told}
        asked = self._asked().points
        running = asked[[point.tobytes() not in ended for point in asked]]
        rows = Matcher(running, self._deviations)(wanted)
        wanted = wanted.copy()
        wanted[rows >= 0] = running[rows[rows >= 0]]
        return wanted

    def _are_possible(self, points: np.ndarray) -> np.ndarray:
        """Which points the inputs can give, whose bounds or constants may have changed."""
        variables, inputs = self._job.variables, self._problem.inputs
        again = variables.flatten(inputs.from_normal(inputs.to_normal(variables.point(points))))
        precision = np.finfo(again.dtype).eps ** 0.75
        return np.isclose(again, points, precision, _ROUND_TRIP * self._deviations).all(axis=1)

    @functools.cached_property
    def _deviations(self) -> np.ndarray:
        """Of each number in a point, roughly; 1 for a constant."""
        inputs = self._problem.inputs
        u = np.random.default_rng(0).standard_normal((_PROBES, inputs.dim))
        points = self._job.variables.flatten(inputs.from_normal(u))
        return np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 1.0)


def _unpacked(result: bytes) -> Any:
    return archive.read(io.BytesIO(result), "the study's result", {})[0]


def _read_method(method: Any) -> Any:
    found = getattr(sys.modules["jaxrel"], method, None) if isinstance(method, str) else method
    if not callable(found) or "problem" not in inspect.signature(found).parameters:
        raise ValueError(
            f"method must be one that takes a problem, such as 'meta_is', not {method!r}"
        )
    return found
