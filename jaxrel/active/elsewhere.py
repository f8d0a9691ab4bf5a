"""Look for a failure mode that the surrogate does not know, and follow up a run that hints at one.

A steep mode shows in g only close to where it fails, so among many variables neither a sample of
the inputs nor the first design meets it. But at a random corner of the cube [−c, c]ᵈ, the distance
along any one direction has deviation c, whatever d is. With c above β, a corner or its opposite
lies beyond a given plane at distance β about half the time.
"""

import math
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxrel import options
from jaxrel.active.classification import CHAINS
from jaxrel.active.experiment import MOST_BATCH, generator
from jaxrel.sampling.population import take
from jaxrel.status import Status
from jaxrel.surrogates.automatic import SPARE_RUNS
from jaxrel.surrogates.base import SURE
from jaxrel.surrogates.learner import Design

# Four pairs of corners find such a plane nine times in ten.
_LEAST_CORNERS = 8
# A mode this much further out than β adds under 1% to pf. The reach is held between that of the
# first design and the depth to which a surrogate is integrated.
_MARGIN, _REACHES = 1.5, (5.0, 9.0)
# In deviations: far above a solver's noise, and too short to leave the mode.
_STEP = 0.25
# Among this few variables, kriging resolves a crease by itself.
_FEW_VARIABLES = 3
# More hidden modes than this are a sign of very many.
_MOST_MODES = 4


def read_share(share: Any) -> float:
    """``look_elsewhere``."""
    if not 0 <= (share := options.number("look_elsewhere", share)) < math.inf:
        raise ValueError(f"look_elsewhere must be a share of the runs, 0 or more, not {share}")
    return float(share)


class Lookout:
    """What a refinement has done to find other modes."""

    def __init__(self, share: float) -> None:
        self._share, self._looked = share, False
        self._outliers: list[int] = []
        self._found = 0
        self.trouble: Status | None = None
        """Why a hint was left open."""

    def finds_more(self, loop: Any, pf: float, room: int, finishing: bool) -> bool:
        """Follow up a kink in the runs, or at the end try the corners; true if the design grew."""
        if not self._share or self.trouble:
            return False
        reach, outlier = np.clip(_MARGIN - ndtri(min(pf, 0.5)), *_REACHES), loop.learner.outlier
        last = loop.model.calls + room
        is_new = outlier is not None and outlier not in self._outliers
        # One false alarm shows that this g has outliers by its nature.
        if (
            is_new
            and len(self._outliers) <= self._found
            and loop.design.u.shape[1] > _FEW_VARIABLES
        ):
            self._outliers.append(outlier)
            if self._follow(loop, take(loop.design, [outlier]), reach, last):
                return True
        if self._looked or not finishing:
            return False
        self._looked = True
        count = loop.model.in_rounds(max(_LEAST_CORNERS, self._share * loop.design.size))
        corners = _safe_corners(loop, reach, min(count, last - loop.model.calls))
        if not len(corners):
            return False
        runs = loop.model.try_run(corners)
        if np.any(undefined := runs.value == -np.inf):
            loop.design += take(runs, undefined)
        # A failure that the surrogate half expected lies on the limit state that it knows.
        predicted = loop.classifier().on_host(corners)
        far_below = predicted.mean - runs.value > 2 * SURE * predicted.deviation
        hints = (runs.value <= 0) & ~undefined & ((predicted.z > SURE) | far_below)
        lowest = take(runs, [np.where(hints, runs.value, np.inf).argmin()])
        if hints.any() and self._follow(loop, lowest, reach, last):
            return True
        return bool(undefined.any())

    def _follow(self, loop: Any, hint: Design, reach: float, last: int) -> bool:
        """Run g where the plane through a hint fails soonest, and learn the mode if it is one."""
        experiment, dim = loop.model, hint.u.shape[1]
        slope = _gradient(hint)
        if experiment.calls + dim * (slope is None) + 2 + SPARE_RUNS > last:
            self.trouble = Status.TARGET_NOT_MET
            return False
        runs = hint
        if slope is None:
            steps = -_STEP * np.where(hint.u[0] > 0, 1.0, -1.0)
            runs += experiment.try_run(hint.u + np.diag(steps))
            slope = (runs.value[1:] - hint.value) / steps
        if not (np.isfinite(slope).all() and slope.any()):
            # Failure on a plateau, or beside runs with no value: all that is known is its place.
            return self._learn(loop, hint, None)

        def plane(u: np.ndarray) -> np.ndarray:
            return hint.value + (u - hint.u) @ slope

        test = experiment.try_run(-reach * slope[None] / np.linalg.norm(slope))
        predicted = loop.classifier().on_host(test.u)
        miss = predicted.mean - test.value
        surprises = test.value <= 0 and predicted.z > SURE
        if not (surprises or (test.value <= 0 and abs(plane(test.u) - test.value) < miss / 2)):
            return False
        around = generator(loop.next_key()).standard_normal((1 + SPARE_RUNS, dim))
        around -= np.outer(around @ slope, slope / (slope @ slope))
        return self._learn(loop, runs + test + experiment.try_run(test.u + around), plane)

    def _learn(self, loop: Any, runs: Design, plane: Any) -> bool:
        """Add the runs of a new mode, which has a model of its own unless g has components."""
        self._found, self._looked = self._found + 1, False
        if self._found > _MOST_MODES:
            self.trouble = Status.POOR_SURROGATE
            return False
        old = loop.design
        known = (old.u == runs.u[0]).all(axis=1)
        loop.design += take(runs, (np.arange(runs.size) >= known.any()) & (runs.value < np.inf))
        if plane and not old.components.shape[1] and np.isfinite(runs.value).all():
            earlier = known | ((old.value <= 0) & (plane(old.u) <= 0))
            own = np.append(earlier, np.ones(loop.design.size - old.size, bool))
            loop.learner.add_mode(loop.design, own)
        return True


def _safe_corners(loop: Any, reach: float, count: int) -> np.ndarray:
    """Corners at which the surrogate sees no failure, in opposite pairs as far as they go."""
    rng, dim = generator(loop.next_key()), loop.design.u.shape[1]
    signs = rng.choice([-1.0, 1.0], (max(CHAINS // 2, min(count, MOST_BATCH**2)), dim))
    signs = rng.permutation(np.unique(signs * signs[:, :1], axis=0))
    # Variables that are exactly alike could cancel, or divide by zero.
    pairs = reach * (signs * rng.uniform(0.9, 1.0, signs.shape))[:, None] * [[1.0], [-1.0]]
    safe = loop.classifier().on_host(pairs.reshape(-1, dim)).mean.reshape(-1, 2) > 0
    order = np.argsort(-safe.sum(axis=1), kind="stable")
    return pairs[order][safe[order]][: max(count, 0)]


def _gradient(run: Design) -> np.ndarray | None:
    """That of the component which governs a single run, if it is known."""
    if run.gradients is None:
        return None
    gradient = run.gradients[
        0, np.argmax(run.components == run.value) if run.components.size else 0
    ]
    return gradient if np.isfinite(gradient).all() else None
