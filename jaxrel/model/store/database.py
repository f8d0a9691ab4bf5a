"""Formats 1 and 2 of the store; docs/black-box.md describes them."""

import contextlib
import hashlib
import json
import os
import sqlite3
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrel.model.store.identity import to_json
from jaxrel.model.store.variables import Variables

FORMAT = 2
"""The newest. A store stays in format 1, which every release reads, until it needs what 2 adds."""
RETURNED_NAN = "returned NaN"
_APPLICATION_ID = int.from_bytes(b"JREL")
_BUSY_SECONDS = 60.0
COSTLY_SECONDS = 0.05
"""A run this long takes several times as long as a flush to a slow disk."""
_SCHEMA = (
    f"PRAGMA application_id = {_APPLICATION_ID}",
    "PRAGMA user_version = 1",
    """CREATE TABLE variables (
        position INTEGER PRIMARY KEY, name TEXT NOT NULL, shape TEXT NOT NULL,
        named INTEGER NOT NULL)""",
    """CREATE TABLE cases (
        id INTEGER PRIMARY KEY, tag TEXT NOT NULL, params TEXT NOT NULL, design TEXT NOT NULL,
        settings TEXT NOT NULL, UNIQUE (tag, params, design))""",
    """CREATE TABLE runs (
        id INTEGER PRIMARY KEY, case_id INTEGER NOT NULL REFERENCES cases, digest BLOB NOT NULL,
        inputs TEXT NOT NULL, value TEXT, error TEXT, duration REAL NOT NULL,
        finished REAL NOT NULL, UNIQUE (case_id, digest))""",
)
_TO_FORMAT_2 = (
    "ALTER TABLE runs ADD COLUMN gradient TEXT",
    """CREATE TABLE studies (
        case_id INTEGER PRIMARY KEY REFERENCES cases, settings TEXT NOT NULL,
        base INTEGER NOT NULL, result BLOB, checkpoint BLOB)""",
    """CREATE TABLE asked (
        id INTEGER PRIMARY KEY, case_id INTEGER NOT NULL REFERENCES cases, inputs TEXT NOT NULL,
        wanted INTEGER NOT NULL, UNIQUE (case_id, inputs))""",
    "PRAGMA user_version = 2",
)


class Case(NamedTuple):
    """One version of a model at one design: a row of the table ``cases``."""

    tag: str
    params: str
    design: dict[str, Any]
    """The function's version and bound floats, and the design that ``rbdo`` made it for."""
    settings: dict[str, Any]


class Run(NamedTuple):
    """A row of the table ``runs``."""

    case: int
    point: np.ndarray
    value: np.ndarray
    """Each component; a single NaN if the call raised."""
    error: str | None
    duration: float
    gradient: Any = None
    """A row for each component, if the run has one."""


class Database:
    """An open store, for use by one thread at a time. A refusal writes nothing."""

    def __init__(
        self,
        connection: sqlite3.Connection,
        path: Path,
        variables: Variables | None,
        writes: bool,
        format_2: bool,
    ) -> None:
        self._execute, self._connection, self.path = connection.execute, connection, path
        # SQLite takes a file of one byte for an empty one, and would overwrite it.
        new = self._scalar("PRAGMA page_count") == 0 and path.stat().st_size != 1
        if new and variables and writes:
            self._create(variables)
        stored = self._stored_variables()
        self.variables = variables or stored
        if not self.variables.same_as(stored):
            raise ValueError(
                f"{path} holds runs for {stored}, but this problem has {variables}: "
                "give it a store of its own"
            )
        if writes and not os.access(path, os.W_OK):
            raise PermissionError(f"the store {path} is read-only")
        if writes and self._scalar("PRAGMA journal_mode") == "wal":
            self._leave_the_log()
        if format_2 and self._format == 1:
            self._upgrade()

    def cases(self, params: str | None = None) -> dict[int, Case]:
        """Every case, or those with these params, by its number and oldest first."""
        rows = self._execute(
            """SELECT id, tag, params, design, settings FROM cases
            WHERE params = coalesce(?, params) ORDER BY id""",
            [params],
        )
        return {
            number: Case(tag, params, json.loads(design), json.loads(settings))
            for number, tag, params, design, settings in rows
        }

    def enter(self, case: Case) -> int:
        """Add a case, or replace its settings, and give its number."""
        key = case.tag, case.params, to_json(case.design)
        self._execute(
            """INSERT INTO cases VALUES (NULL, ?, ?, ?, ?)
            ON CONFLICT (tag, params, design) DO UPDATE SET settings = excluded.settings""",
            (*key, to_json(case.settings)),
        )
        return self._scalar("SELECT id FROM cases WHERE (tag, params, design) = (?, ?, ?)", *key)

    def has_costly_runs(self) -> bool:
        """Whether any run took long, or was told and so has no duration."""
        query = "SELECT EXISTS (SELECT 1 FROM runs WHERE duration >= ? OR duration = 0)"
        return bool(self._scalar(query, COSTLY_SECONDS))

    def runs(self, cases: list[int], at: np.ndarray | None = None) -> list[Run]:
        """The runs of some cases, oldest first: all of them, or those at exactly one point."""
        digests = [] if at is None else [_digest(self.variables.to_text(at))]
        rows = self._execute(
            f"""SELECT case_id, inputs, value, error, duration, {self._gradient("runs")} FROM runs
            WHERE case_id IN ({", ".join("?" * len(cases))})
            {"AND digest = ?" if digests else "ORDER BY id"}""",
            [*cases, *digests],
        )
        return [self._read(*row) for row in rows]

    def pairs(self, one: int, other: int) -> list[tuple[Run, Run]]:
        """The runs of two cases at each point that both have."""
        rows = self._execute(
            f"""SELECT a.inputs, a.value, a.error, a.duration, {self._gradient("a")},
            b.value, b.error, b.duration, {self._gradient("b")}
            FROM runs a JOIN runs b USING (digest) WHERE a.case_id = ? AND b.case_id = ?""",
            (one, other),
        )
        return [(self._read(one, *row[:5]), self._read(other, row[0], *row[5:])) for row in rows]

    @contextlib.contextmanager
    def transaction(self, flush: bool = True) -> Iterator[None]:
        """What is read inside stays true until what is written inside is in the file.

        That survives a killed process. Only with ``flush`` does the file survive a power cut.
        """
        self._execute(f"PRAGMA synchronous = {'FULL' if flush else 'OFF'}")
        try:
            with self._connection:
                self._execute("BEGIN IMMEDIATE")
                yield
        finally:
            self._execute("PRAGMA synchronous = FULL")

    def move_runs(self, source: int, target: int) -> None:
        """Give a case the runs of another. At a point of both, a run that has a value wins."""
        with self.transaction():
            self._execute(
                """DELETE FROM runs WHERE case_id = ? AND error NOT NULL
                AND digest IN (SELECT digest FROM runs WHERE case_id = ?)""",
                (target, source),
            )
            self._execute(
                "UPDATE OR IGNORE runs SET case_id = ? WHERE case_id = ?", (target, source)
            )
            self._execute("DELETE FROM runs WHERE case_id = ?", [source])

    def copy_runs(self, source: int, target: int) -> None:
        """Give a case the runs of another at the points that it lacks."""
        names = "digest, inputs, value, error, duration, finished" + ", gradient" * (
            self._format > 1
        )
        self._execute(
            f"""INSERT OR IGNORE INTO runs (case_id, {names})
            SELECT ?, {names} FROM runs WHERE case_id = ? ORDER BY id""",
            (target, source),
        )

    def write(self, runs: list[Run], replace: bool = False) -> None:
        """Add runs. Without ``replace``, an earlier one at the point stays unless it failed."""
        columns = ["value", "error", "duration", "finished"] + ["gradient"] * (self._format > 1)
        names, marks = ", ".join(columns), ", ".join("?" * len(columns))
        statement = f"""INSERT INTO runs (case_id, digest, inputs, {names})
            VALUES (?, ?, ?, {marks}) ON CONFLICT (case_id, digest)
            DO UPDATE SET ({names}) = ({marks}) WHERE ? OR error NOT NULL"""
        for run in runs:
            inputs = self.variables.to_text(run.point)
            outcome = [_value_text(run), run.error, run.duration, time.time()]
            outcome += [self._gradient_text(run)] * (self._format > 1)
            key = run.case, _digest(inputs), inputs
            self._execute(statement, (*key, *outcome, *outcome, replace))

    def _gradient(self, table: str) -> str:
        return f"{table}.gradient" if self._format > 1 else "NULL"

    def _gradient_text(self, run: Run) -> str | None:
        if run.gradient is None or run.error or not np.isfinite(run.gradient).all():
            return None
        return f"[{','.join(map(self.variables.to_text, run.gradient))}]"

    def _read(
        self, case: int, inputs: str, value: str | None, error: Any, duration: float, gradient: Any
    ) -> Run:
        row_of = self.variables.from_plain
        try:
            numbers = np.array(json.loads(value or "null"), float, ndmin=1)
            if gradient is not None:
                rows = np.array([row_of(component) for component in json.loads(gradient)])
                gradient = rows.reshape(len(numbers), self.variables.width)
            return Run(case, row_of(json.loads(inputs)), numbers, error, duration, gradient)
        except (KeyError, TypeError, ValueError):
            extra = "" if gradient is None else f" and the gradient {gradient!r:.80}"
            damage = f"a run has the value {value!r:.80}{extra} at {inputs!r:.80}"
            raise ValueError(f"{self.path} is damaged: {damage}") from None

    def _upgrade(self) -> None:
        """Turn format 1 into 2, in one transaction that rewrites no run."""
        with self.transaction():
            if self._scalar("PRAGMA user_version") == 1:  # Or another analysis was first.
                for statement in _TO_FORMAT_2:
                    self._execute(statement)
        self._format = 2

    def _create(self, variables: Variables) -> None:
        with self.transaction():
            if self._scalar("SELECT count(*) FROM sqlite_master"):
                return  # Another analysis was first.
            for statement in _SCHEMA:
                self._execute(statement)
            for i, (name, shape) in enumerate(variables.shapes):
                row = i, name, json.dumps(shape), variables.named
                self._execute("INSERT INTO variables VALUES (?, ?, ?, ?)", row)

    def _stored_variables(self) -> Variables:
        if self._scalar("PRAGMA application_id") != _APPLICATION_ID:
            raise ValueError(f"{self.path} is not a jaxrel store")
        self._format = self._scalar("PRAGMA user_version")
        if not 1 <= self._format <= FORMAT:
            raise ValueError(
                f"{self.path} has store format {self._format}, and this jaxrel reads formats up to "
                f"{FORMAT}: upgrade jaxrel"
            )
        rows = self._execute("SELECT name, shape FROM variables ORDER BY position")
        shapes = tuple((name, tuple(json.loads(shape))) for name, shape in rows)
        return Variables(shapes, bool(self._scalar("SELECT max(named) FROM variables")))

    def _leave_the_log(self) -> None:
        """With SQLite's write-ahead log, the newest runs would lie in a second file."""
        # A switch needs the file to itself, and SQLite does not wait for that.
        deadline = time.monotonic() + _BUSY_SECONDS
        while True:
            try:
                self._execute("PRAGMA journal_mode = DELETE")
                return
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                    raise
                time.sleep(0.01)

    def _scalar(self, query: str, *values: Any) -> Any:
        return self._execute(query, values).fetchone()[0]


def as_path(store: Any) -> Path:
    """An absolute path, which still holds if a solver changes the working directory."""
    if not isinstance(store, str | os.PathLike):
        raise TypeError(f"store must be the path of a file, not {type(store).__name__}")
    if os.fspath(store) in ("", ":memory:"):
        raise ValueError(f"store must be the path of a file, not {store!r}")
    return Path(store).expanduser().absolute()


@contextlib.contextmanager
def open_store(
    path: Path,
    variables: Variables | None = None,
    *,
    writes: bool = False,
    format_2: bool = False,
) -> Iterator[Database]:
    """Open a store. One that ``writes`` makes it if there is none."""
    if path.is_dir():
        raise ValueError(f"{path} is a directory, not a jaxrel store")
    if not writes and not path.exists():
        raise FileNotFoundError(f"there is no store at {path}")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the store's directory {path.parent} does not exist")
    # A reader of a read-only directory cannot make SQLite's side files, and needs none.
    sealed = not writes and not os.access(path.parent, os.W_OK)
    immutable = "?immutable=1" if sealed and not Path(f"{path}-wal").exists() else ""
    try:
        connection = sqlite3.connect(
            path.as_uri() + immutable,
            timeout=_BUSY_SECONDS,
            isolation_level=None,
            check_same_thread=False,
            uri=True,
        )
        with contextlib.closing(connection):
            yield Database(connection, path, variables, writes, format_2)
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"{path} is damaged: {error}") from error
    except sqlite3.Error as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code == sqlite3.SQLITE_NOTADB:
            raise ValueError(f"{path} is not a jaxrel store") from None
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR):
            raise ValueError(f"{path} is damaged: {error}") from error
        raise OSError(f"the store {path} cannot be used: {error}") from error


def _digest(inputs: str) -> bytes:
    return hashlib.sha256(inputs.encode()).digest()[:16]


def _value_text(run: Run) -> str | None:
    """Strict JSON, in which NaN is null and infinity a number that overflows."""
    if run.error not in (None, RETURNED_NAN):
        return None
    text = json.dumps(run.value.item() if run.value.size == 1 else run.value.tolist())
    return text.replace("NaN", "null").replace("Infinity", "9e999")
