"""Which cases of a store are a function's own, and which are of versions that may agree with it."""

import json
import re
import uuid
from typing import Any, NamedTuple

from jaxrel.model.store.database import Case, Database, Run
from jaxrel.model.store.identity import held_numbers, to_json

_NAME = "<fn>"
# A store without fingerprints may have digested the command line's formula in another way.
_FORMULA = re.compile("^formula [0-9a-f]{12}$")


class Version(NamedTuple):
    """What can be seen of a function at one moment: its fingerprint and its bound floats."""

    digest: str
    complete: bool
    floats: dict[str, Any]


class Ledger:
    """One version's view of a store, for one tag, one set of params and one design of ``rbdo``."""

    def __init__(
        self, database: Database, version: Version, tag: str, params: str, rbdo: Any
    ) -> None:
        marked = {} if rbdo is None else {"rbdo": json.loads(to_json(rbdo))}
        stored = reversed(database.cases().items())
        cases = {n: case for n, case in stored if case.design.get("rbdo") == marked.get("rbdo")}
        named = [case for case in cases.values() if _NAME in case.design]
        # A function that has only counted or logged its own runs keeps the name it began with.
        names = (c.design[_NAME] for c in named if c.settings.get("left as") == version.digest)
        name = next(names, version.digest) if version.complete else uuid.uuid4().hex
        written = {key for case in named for key in case.settings.get("writes", ())}
        fixed = {key: value for key, value in version.floats.items() if key not in written}
        self._case = Case(tag, params, version.floats | marked | {_NAME: name}, {})
        self._floats = version.floats
        self.own: int | None = None
        self.others: dict[int, Case] = {}
        """The cases whose runs can be taken over on evidence, the newest first."""
        self.borrowed: dict[int, list[Run]] = {}
        """The runs that were taken over from each."""
        for number, case in cases.items():
            formulas = _NAME not in case.design and _FORMULA.match(tag) and _FORMULA.match(case.tag)
            if case.params != params or not (case.tag == tag or formulas):
                continue
            if case.design.get(_NAME) == name:
                self.own, self._case = number, case
            elif all(case.design.get(key, value) == value for key, value in fixed.items()):
                self.others[number] = case

    def enter(self, database: Database) -> int:
        """The number of the version's own case, which is made if there is none."""
        if self.own is None:
            self.own = database.enter(self._case)
        return self.own

    def leave(self, database: Database, version: Version) -> None:
        """Note the state in which its own runs have left the function."""
        writes = {key for key, value in version.floats.items() if self._floats.get(key) != value}
        notes = self._case.settings
        notes["writes"] = sorted({*writes, *notes.get("writes", ())})
        notes["left as"] = version.digest if version.complete else None
        database.enter(self._case)


def matches_unnamed(case: Case, fn: Any) -> bool:
    """Whether a case has no fingerprint, and ``fn`` has every number that it does record."""
    held = {name: value for name, value, _ in held_numbers(fn)}
    same = (to_json(held.get(key, value)) == to_json(value) for key, value in case.settings.items())
    return case.design.keys() <= {"rbdo", *held} and all(same)
