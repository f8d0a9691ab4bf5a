"""What a study keeps in the store beside its runs: its settings, and the points that it wants."""

import json
from typing import Any, NamedTuple

import numpy as np

from jaxrel.model.store.database import Database, Run

STUDY = {"<study>": True}
"""The design of a case whose runs were told."""


class State(NamedTuple):
    """A row of the table ``studies``."""

    settings: dict[str, Any]
    base: int = 0
    """How many of its first runs are the ``design=`` of its method."""
    result: bytes | None = None
    checkpoint: bytes | None = None


class Asked(NamedTuple):
    """The rows of the table ``asked``, oldest first."""

    ids: np.ndarray
    points: np.ndarray
    wanted: np.ndarray
    """Whether the method is waiting for it, or was when it last ran."""


class Requests:
    """The study of one case."""

    def __init__(self, database: Database, case: int) -> None:
        self._database, self._execute, self._case = database, database._execute, case

    def state(self) -> State | None:
        """None until it has begun."""
        row = self._execute(
            "SELECT settings, base, result, checkpoint FROM studies WHERE case_id = ?", [self._case]
        ).fetchone()
        return row and State(json.loads(row[0]), *row[1:])

    def asked(self) -> Asked:
        """Every point that it has asked for."""
        variables = self._database.variables
        rows = self._execute(
            "SELECT id, inputs, wanted FROM asked WHERE case_id = ? ORDER BY id", [self._case]
        ).fetchall()
        points = [variables.from_plain(json.loads(row[1])) for row in rows]
        ids, wanted = (np.array([row[i] for row in rows], int) for i in (0, 2))
        return Asked(ids, np.reshape(points, (-1, variables.width)), wanted > 0)

    def waiting(self, runs: list[Run]) -> tuple[np.ndarray, np.ndarray]:
        """The ids and the points that are wanted, and not among these runs."""
        asked, told = self.asked(), {run.point.tobytes() for run in runs}
        rows = [i for i in np.flatnonzero(asked.wanted) if asked.points[i].tobytes() not in told]
        return asked.ids[rows], asked.points[rows]

    def summary(self) -> dict[str, Any]:
        """How far it has come."""
        runs, state = self._database.runs([self._case]), self.state()
        assert state is not None
        waiting, failed = len(self.waiting(runs)[0]), sum(run.error is not None for run in runs)
        step = f"waiting for {waiting}" if waiting else "done" if state.result else "ready to ask"
        counts = {"told": len(runs), "failed": failed, "waiting": waiting}
        return {"method": state.settings["method"], **counts, "state": step}

    def forget_progress(self) -> None:
        """Drop what was computed from the told values, within the caller's transaction."""
        self._execute(
            "UPDATE studies SET result = NULL, checkpoint = NULL WHERE case_id = ?", [self._case]
        )

    def enter(self, state: State, wanted: np.ndarray) -> None:
        """Replace its state and the points that it waits for, in one step."""
        with self._database.transaction():
            self._execute(
                "INSERT OR REPLACE INTO studies VALUES (?, ?, ?, ?, ?)",
                (self._case, json.dumps(state.settings), *state[1:]),
            )
            self._execute("UPDATE asked SET wanted = 0 WHERE case_id = ?", [self._case])
            for text in map(self._database.variables.to_text, wanted):
                self._execute(
                    """INSERT INTO asked VALUES (NULL, ?, ?, 1)
                    ON CONFLICT (case_id, inputs) DO UPDATE SET wanted = 1""",
                    (self._case, text),
                )


def studies(database: Database) -> dict[str, Requests]:
    """A store's studies by their tags."""
    own = {
        case.tag: Requests(database, n)
        for n, case in database.cases().items()
        if case.design == STUDY
    }
    return {tag: requests for tag, requests in own.items() if requests.state()}
