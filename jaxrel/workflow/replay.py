"""Run a method on the values that have been told, until it wants one that has not."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from jaxrel.active.driver import CHECKPOINTS
from jaxrel.model.store.variables import Variables
from jaxrel.runtime.disk_cache import name_for
from jaxrel.workflow import archive

# Of each variable's deviation. Another processor rounds a point this far from where it was.
_SAME = 1e-9


class Wanted(BaseException):
    """The points that a method waits for. It passes through every ``except Exception``."""

    def __init__(self, points: np.ndarray) -> None:
        self.points = points


class Matcher:
    """Finds the known point that a method means: the equal one, or one that rounding moved.

    A known point stands for no more than one of the method's, however fine its finite differences.
    """

    def __init__(self, known: np.ndarray, deviations: np.ndarray) -> None:
        self._known, self._deviations = known, deviations
        self._rows = {(point + 0.0).tobytes(): row for row, point in enumerate(known)}
        self.used = np.zeros(len(known), bool)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """For each point, its row of the known ones; or −1."""
        keys = [point.tobytes() for point in points + 0.0]  # This turns −0 into 0.
        rows = np.array([self._rows.get(key, -1) for key in keys], int)
        self.used[rows[rows >= 0]] = True
        free, lacking = np.flatnonzero(~self.used), np.flatnonzero(rows < 0)
        if not len(free) or not len(lacking):
            return rows
        tree = KDTree(self._known[free] / self._deviations)
        scaled = points[lacking] / self._deviations
        _, nearest = tree.query(scaled, p=np.inf, distance_upper_bound=_SAME)
        for i, place in zip(lacking, nearest, strict=True):
            if place < len(free) and not self.used[free[place]]:
                self._rows[keys[i]], self.used[free[place]] = free[place], True
            rows[i] = self._rows.get(keys[i], -1)
        return rows


class Replay:
    """The function of a vectorised black box, and the keeper of a refinement's checkpoint."""

    def __init__(
        self, variables: Variables, told: Matcher, values: np.ndarray, checkpoint: bytes | None
    ) -> None:
        self._variables, self._told, self._values = variables, told, values
        self.checkpoint, self.resumed = checkpoint, False

    def __call__(self, x: Any) -> np.ndarray:
        points = self._variables.flatten(x)
        rows = self._told(points)
        if np.any(rows < 0):
            raise Wanted(points[rows < 0])
        return self._values[rows]

    def run(self, analyse: Callable[[], Any], resumable: bool) -> Any:
        """The result, or the points that are `Wanted`."""
        token = CHECKPOINTS.set(self if resumable else None)
        try:
            return analyse()
        except Wanted as wanted:
            return wanted
        finally:
            CHECKPOINTS.reset(token)

    def restore(self) -> Any:
        """The kept state, once, if this very code kept it on such a machine."""
        kept, self.checkpoint = self.checkpoint, self.checkpoint if self.resumed else None
        if self.resumed or kept is None or not kept.startswith(_build()):
            return None
        self.checkpoint, self.resumed = kept, True
        return archive.read(io.BytesIO(kept.removeprefix(_build())), "a checkpoint", {}, True)[0]

    def keep(self, state: Any) -> None:
        """A state that holds a user's part is not kept, and its fits are then repeated."""
        packed = archive.packed(state, transient=True)
        self.checkpoint = packed and _build() + packed


def _build() -> bytes:
    return str(name_for(archive.versions())).encode()
