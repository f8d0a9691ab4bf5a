"""Which cases of a store an analysis may reuse at once, and which only after a comparison.

A case is trusted if fn looks as it did then, and either the user's tag or this analysis's own
runs say that the solver behind it is the same.
"""

import collections
import math
import re
import uuid
from typing import Any

import numpy as np

from jaxrel.model.store.database import Case, Database
from jaxrel.model.store.identity import Definition, digest_of

_VERSION = "<fn>"
# The command line makes these tags. That of a file is nobody's word for what the file reads.
_FILE_TAG, _FORMULA_TAG = re.compile("file [0-9a-f]{12}"), re.compile("formula [0-9a-f]{12}")
_AGREEMENTS = 2


class Comparisons:
    """What one analysis has learnt, over all its params and designs, of the solver's versions."""

    def __init__(self) -> None:
        self.version = uuid.uuid4().hex
        """The name under which it stores its own runs."""
        self.agreements = collections.defaultdict[str, float](float, {self.version: math.inf})


class Ledger:
    """The cases that have the tag, the params and the design of ``rbdo`` that are ``wanted``."""

    def __init__(
        self, database: Database, wanted: Case, definition: Definition, comparisons: Comparisons
    ) -> None:
        self._wanted, self._definition, self._comparisons = wanted, definition, comparisons
        stored = database.cases(wanted.params)
        tagged = [case for case in stored.values() if case.tag == wanted.tag]
        self.written = {name for case in tagged for name in case.settings.get("writes", ())}
        """The names in fn that its own runs are known to change, such as a counter's."""
        self._cases = {n: case for n, case in reversed(stored.items()) if self._may_serve(case)}
        self.trusted = [number for number in self._cases if self._is_trusted(number)]
        self.unchecked = [number for number in self._cases if number not in self.trusted]
        self.own = self.trusted[0] if self.trusted else 0
        """The case that takes the new runs, once it has been entered."""
        self.failures_stand = True
        """False once a run that had failed has given a value."""

    def enter(self, database: Database) -> None:
        """Make a case for the new runs, if none is trusted."""
        if self.own:
            return
        version = self._comparisons.version
        if any(_version(case) == version for case in self._cases.values()):
            version = uuid.uuid4().hex  # fn has changed in the midst of the analysis.
        design = self._wanted.design | self._definition.floats | {_VERSION: version}
        case = self._wanted._replace(design=design, settings={"holds": self._definition.digests})
        self.own = database.enter(case)
        self._cases[self.own] = case
        self.trusted.append(self.own)

    def looks_the_same(self, number: int) -> bool:
        """Whether a case records what fn held, and it holds that now."""
        return "holds" in self._cases[number].settings and not self.has_changed(number)

    def has_changed(self, number: int) -> bool:
        """Whether fn is seen to differ from what made a case, in more than its runs write."""
        recorded = self._cases[number].settings.get("holds", {})
        return not self._definition.changed(recorded) <= self.written

    def has_its_numbers(self, number: int) -> bool:
        """Whether a case has a tag and no version, and fn has the numbers that it records."""
        case = self._cases[number]
        recorded = {name: digest_of(np.array(value)) for name, value in case.settings.items()}
        return bool(case.tag) and _version(case) is None and not self._definition.changed(recorded)

    def count_agreement(self, number: int) -> None:
        """One run of a case has been repeated, and agrees."""
        self._comparisons.agreements[_version(self._cases[number])] += 1

    def accept(self, database: Database, number: int) -> None:
        """A case has proved to be of this solver. From here on one case holds the runs of both."""
        self.unchecked.remove(number)
        if not self.looks_the_same(number):
            # It stays as it is, for the function that made it.
            database.copy_runs(number, self.own)
            return
        database.move_runs(self.own, number)
        self.own = number
        self.trusted.append(number)
        self._comparisons.version = version = _version(self._cases[number])
        self._comparisons.agreements[version] += _AGREEMENTS

    def reject(self, number: int) -> None:
        """A case has proved to be of another solver."""
        self.unchecked.remove(number)
        if self.looks_the_same(number):
            self._comparisons.agreements[_version(self._cases[number])] = -math.inf

    def note_writes(self, database: Database, names: set[str]) -> None:
        """Record more names that fn's own runs change."""
        self.written |= names
        if self.own:
            self._cases[self.own].settings["writes"] = sorted(self.written)
            database.enter(self._cases[self.own])

    def _may_serve(self, case: Case) -> bool:
        """Two designs can agree wherever another mode governs, so no run makes up for a float."""
        wanted, written = self._wanted, self.written
        # A case with no version may have the digest of the same formula, taken in another way.
        formulas = all(_FORMULA_TAG.fullmatch(tag) for tag in (case.tag, wanted.tag))
        if case.tag != wanted.tag and not (formulas and _version(case) is None):
            return False
        floats = {name: own for name, own in self._definition.floats.items() if name not in written}
        if any(case.design.get(name, own) != own for name, own in floats.items()):
            return False
        return case.design.get("rbdo") == wanted.design.get("rbdo")

    def _is_trusted(self, number: int) -> bool:
        case = self._cases[number]
        has_word = case.tag != "" and not _FILE_TAG.fullmatch(case.tag)
        proved = self._comparisons.agreements[_version(case)] >= _AGREEMENTS
        return self.looks_the_same(number) and (has_word or proved)


def _version(case: Case) -> Any:
    return case.design.get(_VERSION)
