"""The one loop that grows a design: fit, assess, choose, run."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel import options
from jaxrel.errors import warn
from jaxrel.estimators.active import designs
from jaxrel.estimators.active.classifier import Classifier
from jaxrel.model.limit_state import LimitState
from jaxrel.progress import update
from jaxrel.result import Tally
from jaxrel.sampling.draws import split
from jaxrel.status import Status
from jaxrel.surrogates.base import Belief, Doubt, Surrogate
from jaxrel.surrogates.emulator import Emulator
from jaxrel.surrogates.learner import KINDS, Design, Learner
from jaxrel.surrogates.pck import PCKriging

MOST_VARIABLES = 1000
MOST_BATCH = 256
MOST_DESIGN = 3072
LEAST_CALLS = 6

_DEFAULT_REFINEMENT = 500
_REMEMBERED = 8
_LEAST_DOUBT, _MOST_DOUBT = 1.0, 4.0
_NEAR = 4.0
_SAME_VALUE = 1e-3


class Steps(NamedTuple):
    """A row for each fit of the surrogate."""

    calls: Any
    estimate: Any
    """What the surrogate's mean gives."""
    lower: Any
    upper: Any
    """What the edges of its 95% band give."""


class Assessment(NamedTuple):
    """What a method makes of one fit."""

    bounds: tuple[float, float, float]
    """The estimate, and its lower and upper values."""
    done: bool
    choose: Callable[[int], tuple[np.ndarray, Belief | None]]
    """That many new points, with the belief there about g."""
    sees_failure: bool = True
    hints_failure: bool = True


def read_surrogate(surrogate: Any) -> tuple[str, Surrogate | None]:
    """The kind of surrogate to grow, and the fitted one to start from."""
    if isinstance(surrogate, Surrogate):
        kind = "pck" if isinstance(surrogate, PCKriging) else getattr(surrogate, "kind", "kriging")
        return kind, surrogate
    if not isinstance(surrogate, str):
        raise TypeError(
            "surrogate must be 'kriging', 'pck', or a fitted one from kriging.fit, pck.fit or an "
            f"earlier result, not {type(surrogate).__name__}"
        )
    return options.choice("surrogate", surrogate, KINDS), None


def read_budget(max_calls: Any, limit_state: LimitState) -> int:
    """``max_calls`` for a method that spends every run on its design."""
    if max_calls is None:
        return designs.wide_size(limit_state.dim) + _DEFAULT_REFINEMENT
    return options.count("max_calls", max_calls, LEAST_CALLS)


def read_batch(batch: Any, limit_state: LimitState) -> int:
    """``batch``, which follows the model's workers unless it is given."""
    return (
        limit_state.model.workers if batch is None else options.count("batch", batch, 1, MOST_BATCH)
    )


def is_compiled(arguments: Any) -> bool:
    """Whether this runs under ``jit``, where even constants give tracers, or under ``vmap``."""
    return options.is_traced((arguments, split(jax.random.key(0))))


def require_host(name: str, arguments: Any, remedy: str = "") -> None:
    """Refuse to grow a design under ``jit`` or ``vmap``."""
    if is_compiled(arguments):
        raise TypeError(
            f"{name} grows its design in a Python loop, so it cannot run under jit or vmap; call "
            f"it outside them (an eager jax.grad works){remedy}"
        )


class Refinement:
    """The state of one analysis. It lives on the host, and only ever gains runs."""

    def __init__(
        self,
        key: jax.Array,
        limit_state: LimitState,
        learner: Learner,
        max_calls: int,
        progress: bool,
    ) -> None:
        if limit_state.dim > MOST_VARIABLES:
            raise ValueError(
                f"a surrogate takes at most {MOST_VARIABLES:,} variables, not {limit_state.dim:,}: "
                "use sis or subset"
            )
        self.limit_state, self.max_calls = limit_state, max_calls
        self.tally = Tally.empty(limit_state.dim)
        self.design: Design
        self.emulator: Emulator
        self.looked_widely = False
        self._key, self._learner, self._progress = key, learner, progress
        self._rows: list[tuple[float, ...]] = []
        self._scores = np.zeros(0)
        self._remembered = _REMEMBERED
        self._fruitless = 0

    def next_key(self) -> jax.Array:
        self._key, key = split(self._key)
        return key

    @property
    def calls(self) -> int:
        return int(self.tally.calls)

    @property
    def history(self) -> Steps:
        calls, *figures = np.array(self._rows).T
        return Steps(calls.astype(int), *figures)

    def restate(self, bounds: tuple[float, float, float]) -> None:
        """Put a more precise estimate, with its bounds, in the last row of the history."""
        self._rows[-1] = (self._rows[-1][0], *bounds)

    def run(self, u: np.ndarray) -> Design:
        """Evaluate g at these points."""
        runs, self.tally = designs.run_batch(self.limit_state, u, self.tally)
        return runs

    def start(self, design: Any, fitted: Surrogate | None, budget: int) -> None:
        """Take the user's runs, and within ``budget`` add the wide points that they lack."""
        known = [] if design is None else [designs.read_design(self.limit_state, design)]
        known += [] if fitted is None else self._runs_of(fitted)
        known = [runs for runs in known if runs.size]
        dim, rng = self.limit_state.dim, np.random.default_rng(_seed(self.next_key()))
        room = max(budget - self.calls, 0)
        wide = designs.wide_design(rng, dim, designs.wide_size(dim))
        if known:
            wide = designs.uncovered(wide, np.concatenate([runs.u for runs in known]))
        self.looked_widely = len(wide) <= room
        if not (self.looked_widely or known):
            wide = designs.wide_design(rng, dim, max(room, 2))
        elif not self.looked_widely:
            wide = wide[:room]
        first, *rest = known + ([self.run(wide)] if len(wide) else [])
        self.design = sum(rest, first)

    def _runs_of(self, fitted: Surrogate) -> list[Design]:
        """A surrogate's runs, once one call has shown that they are runs of this g."""
        limit_state = self.limit_state
        jax.eval_shape(fitted._rows_at, limit_state.inputs, np.zeros((1, limit_state.dim)))
        try:
            runs = designs.read_design(limit_state, (fitted.x, fitted.y))
        except ValueError as error:
            warn(f"the surrogate's runs are not reused ({error})", UserWarning)
            return []
        finite = np.flatnonzero(np.isfinite(runs.value))
        if len(finite):
            nearest = finite[np.abs(runs.value[finite]).argmin()]
            error_size = abs(self.run(runs.u[nearest][None]).value[0] - runs.value[nearest])
            if error_size <= _SAME_VALUE * np.median(np.abs(runs.value[finite])):
                return [runs]
        warn("the surrogate was not fitted to this g, so its runs are not reused", UserWarning)
        return []

    def learn(self, runs: Design, belief: Belief | None) -> None:
        """Add runs to the design, and note how far they fell from what was believed of them."""
        self.design += runs
        if belief is not None:
            scores = (runs.value - belief.mean) / belief.deviation
            # An error far from the margin matters only if it is large enough to change the sign.
            matters = np.abs(belief.z) < np.maximum(_NEAR, np.abs(scores))
            scores = scores[np.isfinite(scores) & (matters | ~matters.any())]
            self._scores = np.append(self._scores, scores * self.doubt.factor)
            self._remembered = max(_REMEMBERED, len(scores))

    @property
    def doubt(self) -> Doubt:
        """The deviations grow if the latest runs lay further from their predictions than they said.

        Those runs were predicted before they were made, and on the margin, so unlike leave-one-out
        errors they owe nothing to the fit.
        """
        recent = np.minimum(self._scores[-self._remembered :] ** 2, (2 * _MOST_DOUBT) ** 2)
        return Doubt(
            np.clip(np.sqrt(recent.mean()), _LEAST_DOUBT, _MOST_DOUBT) if len(recent) else 1.0
        )

    @property
    def is_tested(self) -> bool:
        """Whether any prediction has met a run."""
        return len(self._scores) > 0

    def classifier(self, threshold: float = 0.0, upper: bool = False) -> Classifier:
        return Classifier.of(self.emulator, self.limit_state.inputs, self.doubt, threshold, upper)

    def refine(
        self, assess: Callable[[], Assessment], batch: Callable[[], int], budget: int
    ) -> Status:
        """Refine until ``assess`` is content, or ``budget`` calls are made, and say which."""
        while True:
            self.emulator = self._learner.fit(self.design)
            step = assess()
            self._rows.append((self.calls, *step.bounds))
            names = ("estimate", "lower", "upper")
            update(self._progress, self.calls, **dict(zip(names, step.bounds, strict=True)))
            if step.done:
                return Status.CONVERGED if self.looked_widely else Status.TARGET_NOT_MET
            seen = step.sees_failure or bool(np.any(self.design.value <= 0))
            patience = max(40, 4 * self.limit_state.dim) if step.hints_failure else 6
            count = min(batch(), MOST_BATCH, budget - self.calls, MOST_DESIGN - self.design.size)
            if count <= 0 or (not seen and self._fruitless >= patience):
                return Status.TARGET_NOT_MET if seen else Status.NO_FAILURE
            self._fruitless = 0 if seen else self._fruitless + count
            u, belief = step.choose(count)
            if len(u) == 0:
                return Status.STALLED
            self.learn(self.run(u), belief)


def in_rounds(count: int, workers: int) -> int:
    """``count`` rounded up so that no worker idles."""
    return math.ceil(count / workers) * workers


def _seed(key: jax.Array) -> list[int]:
    return np.asarray(jax.random.key_data(key)).tolist()
