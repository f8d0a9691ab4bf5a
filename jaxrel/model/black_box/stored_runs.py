"""``load_runs``: a store's runs as arrays, as a DataFrame, or as the start of an analysis."""

import dataclasses
import json
import os
from typing import Any

import numpy as np

from jaxrel.errors import import_extra
from jaxrel.model.black_box.box import BlackBox, make_job
from jaxrel.model.problem import Problem
from jaxrel.model.store.database import Database, as_path, open_store
from jaxrel.model.store.identity import Case, to_json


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
    _cases: tuple[Case, ...]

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
        if (cases := len(set(self._cases))) > 1:
            raise ValueError(
                f"these runs are of {cases} different tags or designs, and no surrogate fits them "
                "all: choose with load_runs(problem), or with tag= and params="
            )
        return self.x, self.y

    def to_dataframe(self) -> Any:
        """A row a run: the inputs, ``g``, ``error``, ``duration``, ``tag`` and ``params``.

        A column's name gains an underscore if an input already has it.
        """
        pandas = import_extra("pandas", "pandas")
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
            the runs of its own tag and design.
        tag: With a path, keep the runs of this tag.
        params: With a path, keep the runs made with these parameters.
    """
    wanted = {"tag": tag, "params": None if params is None else to_json(params)}
    if tag is not None and not isinstance(tag, str):
        raise TypeError(f"tag must be text, not {tag!r}")
    if not isinstance(source, Problem):
        with open_store(as_path(source)) as database:
            return _read(database, wanted)
    if tag is not None or params is not None:
        raise ValueError("a problem has its own tag and params: give them only with a path")
    if not isinstance(source.g, BlackBox) or source.g.store is None:
        raise ValueError("the problem's g must be a BlackBox with a store")
    job, numbers = make_job(source.g, source)
    with open_store(source.g.store) as database:
        database.check_variables(job.variables)
        return _read(database, job.case(job.arguments(numbers))._asdict())


def _read(database: Database, wanted: dict[str, str | None]) -> StoredRuns:
    variables, cases = database.variables(), database.cases()
    kept = {
        number
        for number, case in cases.items()
        if all(value in (None, getattr(case, field)) for field, value in wanted.items())
    }
    if cases and not kept:
        asked = " and ".join(f"{k} {v!r}" for k, v in wanted.items() if v not in (None, "{}"))
        tags = ", ".join(sorted({repr(case.tag) for case in cases.values()}))
        raise ValueError(f"{database.path} has no runs with {asked}; its tags are {tags}")
    runs = [(cases[number], run) for number, run in database.runs() if number in kept]
    widths = {len(run.value) for _, run in runs if run.error is None and run.value is not None}
    if len(widths) > 1:
        raise ValueError(
            f"{database.path} holds runs with different numbers of components: choose with tag="
        )
    y = np.full((len(runs), max(widths, default=1)), np.nan)
    rows = np.empty((len(runs), variables.width))
    for i, (_, run) in enumerate(runs):
        rows[i] = database.point(variables, run)
        if run.value is not None and len(run.value) == y.shape[1]:
            y[i] = run.value
    return StoredRuns(
        x=variables.point(rows),
        y=y[:, 0] if y.shape[1] == 1 else y,
        error=tuple(run.error for _, run in runs),
        duration=np.array([run.duration for _, run in runs], float),
        _cases=tuple(case for case, _ in runs),
    )
