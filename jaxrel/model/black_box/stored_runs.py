"""``load_runs``: a store's runs as arrays, as a DataFrame, or as the start of an analysis."""

import collections
import dataclasses
import json
import os
from typing import Any

import numpy as np

from jaxrel.model.black_box.attempt import attempt
from jaxrel.model.black_box.box import BlackBox
from jaxrel.model.black_box.job import Job, params_data
from jaxrel.model.problem import Problem
from jaxrel.model.store.database import Case, Database, Run, as_path, open_store
from jaxrel.model.store.evidence import disagreement, witnesses
from jaxrel.model.store.identity import to_json
from jaxrel.model.store.ledger import Ledger


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class StoredRuns:
    """Runs in the order that they ended. Every field has one entry a run along its first axis."""

    x: Any
    """The points as ``g`` receives them: a dict of arrays, or a matrix."""
    y: np.ndarray
    """Shape (runs,), or (runs, components) for a system; NaN where a run failed."""
    error: tuple[str | None, ...]
    duration: np.ndarray
    """Seconds."""
    gradients: Any
    """Shaped like ``x``, with the components of a system second; NaN for a run that has none.
    None if no run has one."""
    _cases: tuple[Case, ...]
    _models: int

    def __len__(self) -> int:
        return len(self.y)

    def __repr__(self) -> str:
        failed = sum(error is not None for error in self.error)
        return f"StoredRuns({len(self):,} runs, {failed:,} failed, {self.duration.sum():.3g} s)"

    @property
    def tag(self) -> tuple[str, ...]:
        """The tag that each run was made under."""
        return tuple(case.tag for case in self._cases)

    @property
    def params(self) -> tuple[Any, ...]:
        """Each run's ``params`` as plain Python values, or None."""
        return tuple(json.loads(case.params) for case in self._cases)

    @property
    def design(self) -> tuple[Any, np.ndarray]:
        """``(x, y)`` for ``design=``. The runs must be of one tag and one design."""
        if self._models > 1:
            raise ValueError(
                f"these runs are of {self._models} different tags or designs, and no "
                "surrogate fits them all: choose with load_runs(problem), or tag= and params="
            )
        return self.x, self.y

    def to_dataframe(self) -> Any:
        """A row a run: the inputs, ``g``, ``error``, ``duration``, ``tag`` and ``params``.

        A column's name gains an underscore if an input already has it.
        """
        import pandas  # It takes a while, and few need it.

        columns: dict[str, Any] = {}

        def add(name: str, values: Any) -> None:
            while name in columns:
                name += "_"
            columns[name] = values

        inputs = self.x if isinstance(self.x, dict) else {"x": self.x}
        for name, array in [*inputs.items(), ("g", self.y)]:
            for index in np.ndindex(array.shape[1:]):
                add(f"{name}{list(index) or ''}", array[(slice(None), *index)])
        for name in ("error", "duration", "tag", "params"):
            add(name, list(getattr(self, name)))
        return pandas.DataFrame(columns)


def load_runs(
    source: str | os.PathLike[str] | Problem, *, tag: str | None = None, params: Any = None
) -> StoredRuns:
    """Read a store; ``load_runs(problem).design`` starts a new analysis from its runs.

    Args:
        source: The path of a store, or a problem whose ``BlackBox`` has one. A problem selects
            the runs of its own tag and design. As in an analysis, with no tag ``fn`` is called at
            two stored points to find them.
        tag: With a path, keep the runs of this tag.
        params: With a path, keep the runs made with these parameters.
    """
    if tag is not None and not isinstance(tag, str):
        raise TypeError(f"tag must be text, not {tag!r}")
    if not isinstance(source, Problem):
        with open_store(as_path(source)) as database:
            text = None if params is None else to_json(params)
            kept = {
                number: case
                for number, case in database.cases().items()
                if tag in (None, case.tag) and text in (None, case.params)
            }
            return _read(database, _models(database, kept), tag, text)
    if tag is not None or params is not None:
        raise ValueError("a problem has its own tag and params: give them only with a path")
    if not isinstance(source.g, BlackBox) or source.g.store is None:
        raise ValueError("the problem's g must be a BlackBox with a store")
    job = Job(source.g, source)
    arguments = job.arguments(params_data(source.params))
    with open_store(as_path(source.g.store), job.variables) as database:
        ledger = job.ledger(database, arguments)
        found = ledger.trusted + _proved(database, ledger, job, arguments)
        text = to_json(arguments[0] if arguments else None)
        return _read(database, dict.fromkeys(found, 0), source.g.tag, text, " for this fn")


def _proved(database: Database, ledger: Ledger, job: Job, arguments: tuple[Any, ...]) -> list[int]:
    """The unchecked cases that agree with ``fn``, which is called here, and once at a point."""
    known: dict[bytes, Run] = {}

    def agrees(theirs: Run) -> bool:
        if (point := theirs.point.tobytes()) not in known:
            returned, raised, _ = attempt(*job.call(theirs.point[None], arguments))
            values, gradients = (
                (np.full((1, 1), np.nan), None) if raised else job.check(returned, 1)
            )
            gradient = None if gradients is None else gradients[0]
            known[point] = theirs._replace(value=values[0], gradient=gradient)
        return disagreement([(known[point], theirs)]) is None

    def belongs(case: int) -> bool:
        runs = [run for run in database.runs([case]) if not run.error]
        if not runs:
            return False
        first = [run for run in runs if run.point.tobytes() in known]
        first = first or [min(runs, key=lambda run: run.value.min())]
        outermost = len(runs) if ledger.has_changed(case) else 0
        return all(map(agrees, first + witnesses(runs, first, outermost)))

    return [case for case in ledger.unchecked if ledger.has_its_numbers(case) or belongs(case)]


def _models(database: Database, cases: dict[int, Case]) -> dict[int, int]:
    """For each case, the first that is of the same model."""

    def same(one: int, other: int) -> bool:
        holds = cases[one].settings.get("holds")
        if cases[one].tag and holds and holds == cases[other].settings.get("holds"):
            return True
        pairs = database.pairs(one, other)
        return bool(pairs) and disagreement(pairs, failures_count=False) is None

    models: dict[int, int] = {}
    alike = collections.defaultdict[str, list[int]](list)
    for number, case in cases.items():
        earlier = alike[to_json([case.tag, case.params, case.design.get("rbdo")])]
        models[number] = next((models[other] for other in earlier if same(number, other)), number)
        earlier.append(number)
    return models


def _read(
    database: Database, kept: dict[int, int], tag: str | None, params: str | None, whose: str = ""
) -> StoredRuns:
    """The runs of the cases that are ``kept``, each of which is mapped to its model."""
    cases = database.cases()
    if cases and not kept:
        wanted = {"tag": tag, "params": params}
        asked = " and ".join(f"{k} {v!r}" for k, v in wanted.items() if v is not None)
        tags = ", ".join(sorted({repr(case.tag) for case in cases.values()}))
        raise ValueError(f"{database.path} has no runs{whose} with {asked}; its tags are {tags}")
    # A point that was repeated as evidence is listed once.
    latest: dict[tuple[int, bytes], Run] = {}
    for run in database.runs([*kept]):
        key = (kept[run.case], run.point.tobytes())
        if key not in latest or not run.error:
            latest[key] = run
    runs = [*latest.values()]
    widths = {len(run.value) for run in runs if not run.error} or {1}
    if len(widths) > 1:
        raise ValueError(
            f"{database.path} holds runs with different numbers of components: choose with tag="
        )
    blank = np.full(widths.pop(), np.nan)
    y = np.array([run.value if len(run.value) == len(blank) else blank for run in runs])
    points = np.reshape([run.point for run in runs], (-1, database.variables.width))
    gradients = None
    if any(run.gradient is not None for run in runs):
        absent = np.full((len(blank), points.shape[1]), np.nan)
        table = np.array([absent if run.gradient is None else run.gradient for run in runs])
        gradients = database.variables.point(table[:, 0] if len(blank) == 1 else table)
    return StoredRuns(
        x=database.variables.point(points),
        y=y.reshape(-1) if len(blank) == 1 else y,
        error=tuple(run.error for run in runs),
        duration=np.array([run.duration for run in runs], float),
        gradients=gradients,
        _cases=tuple(cases[run.case] for run in runs),
        _models=len({kept[run.case] for run in runs}),
    )
