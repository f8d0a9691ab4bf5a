"""The state of an analysis that learns a surrogate. It is a pytree, and is never changed."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.active.classification import Classifier
from jaxrel.runtime.namespace import is_on_host, off_host, outside, xp
from jaxrel.sampling.draws import normal, split
from jaxrel.surrogates.base import Calibration, Prediction
from jaxrel.surrogates.design import Design
from jaxrel.surrogates.mode_learner import UNLABELLED
from jaxrel.surrogates.observations import capacity_for

RUNNING = -1
"""In place of a status."""
DRAWS = 2048
"""The rows of every block of normal draws, so that one program makes them all."""


class Purpose(enum.IntEnum):
    """Why a run is made."""

    FIRST = 0
    REFINE = 1
    PROBE = 2
    FOLLOW_UP = 3
    CORRECT = 4


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Side:
    """Whether the event is that g is below the threshold, or above it."""

    is_upper: bool = False

    @property
    def sign(self) -> float:
        return -1.0 if self.is_upper else 1.0


class Ledger(NamedTuple):
    """A row for each run, in the order in which they were made, and then padding."""

    runs: Design
    purpose: Any
    forecast: Prediction
    """What the surrogate held of a run before it was fitted to it."""
    share: Any
    """The margin that it foresaw there, over that at the origin."""
    score: Any
    """Its error in the surrogate's own deviations, or NaN if that says nothing of the margin."""
    label: Any
    """The hidden mode that it belongs to, or 0."""

    @classmethod
    def empty(cls, dim: int, components: int, rows: int) -> "Ledger":
        points, unknown = xp.zeros((rows, dim)), xp.full(rows, xp.nan)
        runs = Design(points, points, unknown, xp.full((rows, components), xp.nan))
        labels = xp.zeros(rows, int)
        forecast = Prediction._make([unknown] * len(Prediction._fields))
        return cls(runs, labels, forecast, share=unknown, score=unknown, label=labels)

    def with_room(self, rows: int) -> "Ledger":
        """On the host, with at least that many rows."""
        extra = capacity_for(rows) - len(self.score)
        if extra <= 0:
            return self
        longer = jax.tree.map(lambda a: np.concatenate([a, a[[-1] * extra]]), self)
        is_old = np.arange(len(longer.score)) < len(self.score)
        return longer._replace(runs=longer.runs.rows(slice(None), is_old))


class Queue(NamedTuple):
    """The runs that are wanted next: the first ``count`` rows of ``u``, past those ``told``."""

    u: Any
    purpose: Any
    count: Any
    told: Any = 0


class State(NamedTuple):
    """What ``init`` gives, and ``ask`` and ``tell`` carry on."""

    key: jax.Array
    fixed_key: jax.Array
    """For draws that must be the same at every step."""
    inputs: Any
    """The `Inputs`; None in a checkpoint, since they may hold the user's code."""
    ledger: Ledger
    queue: Queue
    size: Any = 0
    """The rows of the ledger that are filled."""
    calls: Any = 0
    """What is held against ``max_calls``."""
    code: Any = RUNNING
    is_wide: Any = True
    """Whether the budget allowed the whole first design."""
    noise: Any = 0.0
    learnt: Any = None
    fitted_at: Any = 0
    """The size of the ledger at the last fit."""
    is_screening: Any = False
    """Whether that fit leaves out the runs that failed."""
    factor: Any = 1.0
    """What the surrogate's deviation is multiplied by."""
    threshold: Any = 0.0
    """The value of g at the limit state."""
    side: Side = Side()
    regions: tuple[Any, ...] = ()
    """Of the hidden modes."""
    found: Any = None
    """The last integration of the surrogate."""
    history: Any = None
    search: Any = None
    """Of the search for other modes."""
    own: Any = None
    """What only this method keeps."""

    @property
    def is_idle(self) -> Any:
        """Whether the next step has yet to be decided."""
        return (self.code == RUNNING) & (self.queue.told >= self.queue.count)

    @property
    def fits(self) -> int:
        """The rows of the history."""
        return 0 if self.history is None else len(self.history.calls)

    @property
    def rows(self) -> Any:
        return xp.arange(len(self.ledger.score))

    @property
    def margins(self) -> Any:
        """Of each run: at most 0 where the event occurs."""
        return self.side.sign * (self.ledger.runs.value - self.threshold)

    @property
    def withheld(self) -> Any:
        """Which runs are kept from the fit."""
        return self.is_screening & (self.margins <= 0) & xp.isfinite(self.margins)

    def made_to(self, purpose: Purpose) -> Any:
        """Which rows of the ledger are runs of that purpose."""
        return (self.ledger.purpose == purpose) & (self.rows < self.size)

    def classifier(self) -> Classifier:
        """The last fit, as far as it is trusted."""
        # A step is called many times, and would copy NumPy's arrays at each.
        parts = self.learnt.surrogate, Calibration(self.factor), self.threshold
        surrogate, calibration, threshold = jax.device_put(parts) if is_on_host() else parts
        return Classifier(surrogate, self.inputs, calibration, threshold, self.side.is_upper)

    def margin_shares(self, u: Any) -> Any:
        """The surrogate's mean over that at the origin, with each component on its own scale."""
        bandless = self._replace(factor=0 * self.factor).classifier()
        levels = bandless.at(xp.vstack([0 * u[:1], u])).level
        return xp.where(levels[0] > 0, levels[1:] / levels[0], 0.0)

    def next_key(self) -> tuple[jax.Array, "State"]:
        key, own = off_host(split, self.key)
        return own, self._replace(key=key)

    def draws(self) -> tuple[Any, "State"]:
        """`DRAWS` standard normal points."""
        key, state = self.next_key()
        return outside(normal, key, (DRAWS, self.inputs.dim)), state

    def planning(self, purpose: Purpose, u: Any, count: Any) -> "State":
        """With the first ``count`` rows of ``u`` to be run next."""
        rows = count if is_on_host() else len(self.queue.u)
        u = u[np.arange(rows).clip(max=len(u) - 1)]
        return self._replace(queue=Queue(u, xp.asarray(purpose.value), xp.asarray(count)))

    def with_runs(self, runs: Design, count: Any) -> "State":
        """With the first ``count`` of these in the ledger."""
        ledger = self.ledger.with_room(self.size + count) if is_on_host() else self.ledger
        place = xp.arange(len(ledger.score)) - self.size
        is_new, rows = (place >= 0) & (place < count), place.clip(0, runs.size - 1)

        def written(old: Any, new: Any) -> Any:
            if new is None and old is None:
                return None
            new = xp.nan if new is None else new[rows]
            old = xp.nan if old is None else old
            mask = is_new.reshape(-1, *[1] * (max(xp.ndim(old), xp.ndim(new)) - 1))
            return xp.where(mask, new, old)

        ledger = ledger._replace(
            runs=Design._make(map(written, ledger.runs, runs)),
            purpose=xp.where(is_new, self.queue.purpose, ledger.purpose),
            label=xp.where(is_new, UNLABELLED, ledger.label),
        )
        return self._replace(ledger=ledger, size=self.size + count)
