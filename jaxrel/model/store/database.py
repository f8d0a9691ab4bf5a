"""Format 1 of the store; docs/black-box.md describes it."""

import contextlib
import hashlib
import json
import os
import sqlite3
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrel.model.store.identity import Case
from jaxrel.model.store.variables import Variables

FORMAT = 1
_APPLICATION_ID = int.from_bytes(b"JREL")
_BUSY_SECONDS = 60.0
_WORTH_A_FLUSH_SECONDS = 1.0
_SCHEMA = (
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT}",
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


class Run(NamedTuple):
    """One row of the table ``runs``."""

    inputs: str
    value: np.ndarray | None
    error: str | None
    duration: float


class Database:
    """An open store, for use by one thread at a time."""

    def __init__(self, connection: sqlite3.Connection, path: Path) -> None:
        self._execute, self._connection, self.path = connection.execute, connection, path

    def variables(self) -> Variables:
        """The inputs that the store was made for."""
        rows = self._execute("SELECT name, shape, named FROM variables ORDER BY position")
        names, shapes, named = zip(*rows, strict=True)
        pairs = zip(names, (tuple(json.loads(shape)) for shape in shapes), strict=True)
        return Variables(tuple(pairs), bool(named[0]))

    def check_variables(self, variables: Variables) -> None:
        """Refuse a problem with other inputs."""
        if not variables.same_as(stored := self.variables()):
            raise ValueError(
                f"{self.path} holds runs for {stored}, but this problem has {variables}: "
                "give it a store of its own"
            )

    def cases(self) -> dict[int, Case]:
        """Every case, by its number."""
        rows = self._execute("SELECT id, tag, params, design FROM cases")
        return {number: Case(*case) for number, *case in rows}

    def enter(self, case: Case, settings: str) -> tuple[int, str]:
        """The case's number, and the settings that it was first run with."""
        select = "SELECT id, settings FROM cases WHERE tag = ? AND params = ? AND design = ?"
        if (found := self._execute(select, case).fetchone()) is not None:
            return found
        self._execute("INSERT OR IGNORE INTO cases VALUES (NULL, ?, ?, ?, ?)", (*case, settings))
        return self._execute(select, case).fetchone()

    def find(self, case: int, inputs: str) -> Run | None:
        """The run at exactly that point, if there is one."""
        row = self._execute(
            "SELECT inputs, value, error, duration FROM runs WHERE case_id = ? AND digest = ?",
            (case, _digest(inputs)),
        ).fetchone()
        return None if row is None else self._read(*row)

    def runs(self) -> Iterator[tuple[int, Run]]:
        """Every run with its case's number, oldest first."""
        rows = self._execute("SELECT case_id, inputs, value, error, duration FROM runs ORDER BY id")
        return ((case, self._read(*run)) for case, *run in rows)

    def point(self, variables: Variables, run: Run) -> np.ndarray:
        """The run's inputs as a row."""
        try:
            return variables.from_text(run.inputs)
        except (KeyError, TypeError, ValueError):
            raise ValueError(f"{self.path} is damaged: a run has {run.inputs!r:.80}") from None

    def save(self, case: int, runs: list[Run]) -> None:
        """Commit runs. A run replaces an earlier one at its point only if that one failed."""
        # Any commit survives a killed process; only a flush survives a power cut.
        slow = sum(run.duration for run in runs) >= _WORTH_A_FLUSH_SECONDS
        self._execute(f"PRAGMA synchronous = {'FULL' if slow else 'NORMAL'}")
        now = time.time()
        with self._transaction():
            self._connection.executemany(
                """INSERT INTO runs VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)
                ON CONFLICT (case_id, digest) DO UPDATE SET value = excluded.value,
                    error = excluded.error, duration = excluded.duration,
                    finished = excluded.finished
                WHERE runs.error IS NOT NULL""",
                (
                    (case, _digest(inputs), inputs, _value_text(value), error, duration, now)
                    for inputs, value, error, duration in runs
                ),
            )

    def _read(self, inputs: str, value: str | None, error: str | None, duration: float) -> Run:
        return Run(inputs, None if value is None else self._numbers(value), error, duration)

    def _numbers(self, text: str) -> np.ndarray:
        try:
            return np.array(json.loads(text), float, ndmin=1)
        except (TypeError, ValueError):
            raise ValueError(f"{self.path} is damaged: a run has the value {text!r}") from None

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._connection:
            self._execute("BEGIN IMMEDIATE")
            yield

    def _is_blank(self) -> bool:
        # SQLite takes a file of one byte for an empty one, and would overwrite it.
        return self._scalar("PRAGMA page_count") == 0 and self.path.stat().st_size != 1

    def _create(self, variables: Variables) -> None:
        with self._transaction():
            if self._scalar("SELECT count(*) FROM sqlite_master"):
                return  # Another analysis was first.
            for statement in _SCHEMA:
                self._execute(statement)
            rows: Iterable[Any] = (
                (i, name, json.dumps(shape), variables.named)
                for i, (name, shape) in enumerate(variables.shapes)
            )
            self._connection.executemany("INSERT INTO variables VALUES (?, ?, ?, ?)", rows)

    def _check_format(self) -> None:
        if self._scalar("PRAGMA application_id") != _APPLICATION_ID:
            raise ValueError(f"{self.path} is not a jaxrel store")
        if (version := self._scalar("PRAGMA user_version")) != FORMAT:
            raise ValueError(
                f"{self.path} has store format {version}, and this jaxrel reads format {FORMAT}: "
                "upgrade jaxrel"
            )

    def _use_write_ahead_log(self) -> None:
        """The switch needs the file to itself, and SQLite does not wait for that."""
        deadline = time.monotonic() + _BUSY_SECONDS
        while True:
            try:
                self._execute("PRAGMA journal_mode = WAL")
                return
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                    raise
                time.sleep(0.01)

    def _scalar(self, query: str) -> Any:
        return self._execute(query).fetchone()[0]


def as_path(store: Any) -> Path:
    """An absolute path, which still holds if a solver changes the working directory."""
    if not isinstance(store, str | os.PathLike):
        raise TypeError(f"store must be the path of a file, not {type(store).__name__}")
    if os.fspath(store) in ("", ":memory:"):
        raise ValueError(f"store must be the path of a file, not {store!r}")
    return Path(store).expanduser().absolute()


@contextlib.contextmanager
def open_store(path: Path, variables: Variables | None = None) -> Iterator[Database]:
    """Open a store to read it or, given ``variables``, to add to it. A refusal writes nothing."""
    if path.is_dir():
        raise ValueError(f"{path} is a directory, not a jaxrel store")
    if variables is None and not path.exists():
        raise FileNotFoundError(f"there is no store at {path}")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the store's directory {path.parent} does not exist")
    # A reader of a read-only directory cannot make SQLite's side files, and needs none.
    sealed = variables is None and not os.access(path.parent, os.W_OK)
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
            database = Database(connection, path)
            if variables is not None and database._is_blank():
                database._create(variables)
            database._check_format()
            if variables is not None:
                database.check_variables(variables)
                if not os.access(path, os.W_OK):
                    raise PermissionError(f"the store {path} is read-only")
                database._use_write_ahead_log()
            yield database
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


def _value_text(value: np.ndarray | None) -> str | None:
    """Strict JSON, in which NaN is null and infinity a number that overflows."""
    if value is None:
        return None
    text = json.dumps(value.item() if value.size == 1 else value.tolist())
    return text.replace("NaN", "null").replace("Infinity", "9e999")
