"""Run a method on the values that have been told, until it wants one that has not."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from jaxrel.active.refinement import CHECKPOINTS
from jaxrel.model.store.variables import Variables
from jaxrel.runtime.disk_cache import name_for
from jaxrel.workflow import archive

SAME = 1e-9
"""Of each variable's size. Another processor rounds a point this far from where it was."""


class Wanted(BaseException):
    """The points that a method waits for. It passes through every ``except Exception``."""

    def __init__(self, points: np.ndarray) -> None:
        self.points = points


def nearest(known: np.ndarray, points: np.ndarray, tolerance: float) -> np.ndarray:
    """For each point, its row of ``known``; or −1 if none is within the tolerance."""
    if not len(known):
        return np.full(len(points), -1)
    size = np.abs(known).max(axis=0)
    size = np.where(size > 0, size, 1.0)
    distances, rows = KDTree(known / size).query(points / size, p=np.inf)
    return np.where(distances <= tolerance, rows, -1)


class Replay:
    """The function of a vectorised black box, and the keeper of a refinement's checkpoint."""

    def __init__(
        self, variables: Variables, points: np.ndarray, values: np.ndarray, checkpoint: bytes | None
    ) -> None:
        self._variables, self._points, self._values = variables, points, values
        self.checkpoint, self.resumed = checkpoint, False
        self.used = np.zeros(len(points), bool)

    def __call__(self, x: Any) -> np.ndarray:
        points = self._variables.flatten(x)
        rows = nearest(self._points, points, SAME)
        self.used[rows[rows >= 0]] = True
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
