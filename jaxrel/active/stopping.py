"""When to stop refining a surrogate."""

import abc
import dataclasses
from collections.abc import Callable, Collection
from typing import Any, ClassVar, NamedTuple

import jax

from jaxrel import options
from jaxrel.runtime.namespace import is_on_host, xp


class Steps(NamedTuple):
    """A row for each fit of the surrogate. A column that the method lacks is None.

    Under ``jit`` the columns have a fixed length, and begin with rows of zeros.
    """

    calls: Any
    estimate: Any
    """What the surrogate's mean gives."""
    lower: Any
    upper: Any
    """What the edges of its 95% band give."""
    pf_epsilon: Any = None
    alpha_loo: Any = None
    """The leave-one-out estimate of Meta-IS's correction factor."""
    correction_runs: Any = None
    """The runs that the correction is expected to need."""
    unsure: Any = None
    """The probability of the points where |μ|/σ < 2."""
    scale: Any = None
    """What a band is narrow beside: pf, or for a quantile the deviation of g."""
    design_size: Any = None


def with_row(history: Steps | None, row: Steps) -> Steps:
    """The history with one more row. Under ``jit`` its first row makes way."""
    if history is None:
        return jax.tree.map(lambda value: xp.asarray(value)[None], row)
    start = 0 if is_on_host() else 1
    return jax.tree.map(lambda column, value: xp.append(column[start:], value), history, row)


def restated(history: Steps, figures: dict[str, Any]) -> Steps:
    """The history with more precise figures in its last row."""
    columns = {name: xp.append(getattr(history, name)[:-1], new) for name, new in figures.items()}
    return history._replace(**columns)


class StoppingRule(abc.ABC):
    """What ``stop=`` takes. A plain function of the history will do."""

    needs: ClassVar[tuple[str, ...]] = ()
    """The columns that it reads, beyond those that every method has."""

    @abc.abstractmethod
    def __call__(self, history: Steps) -> Any:
        """Whether to stop, given the columns of ``result.history`` so far."""


@dataclasses.dataclass(frozen=True)
class NarrowBounds(StoppingRule):
    """``"bounds"``: (upper − lower) / scale ≤ tolerance (Schöbi, Sudret and Marelli, 31 and 34)."""

    tolerance: float = 0.05
    times: int = 2
    """For this many fits running, since one can be narrow by luck."""

    def __post_init__(self) -> None:
        options.positive("tolerance", self.tolerance)
        options.count("times", self.times)

    def __call__(self, history: Steps) -> Any:
        scale = history.scale
        narrow = (scale > 0) & (history.upper - history.lower <= self.tolerance * scale)
        return len(narrow) >= self.times and narrow[-self.times :].all()


@dataclasses.dataclass(frozen=True)
class SureSigns(StoppingRule):
    """``"u"``: |μ|/σ ≥ 2 at every candidate (Echard, Gayton and Lemaire, "AK-MCS")."""

    needs = ("unsure",)

    def __call__(self, history: Steps) -> Any:
        return _is_tested(history) & (history.unsure[-1] == 0) & (history.estimate[-1] > 0)


@dataclasses.dataclass(frozen=True)
class StableCorrection(StoppingRule):
    """``"leave_one_out"``: α_LOO is near 1 (Dubourg, Deheeger and Sudret, section 4.2)."""

    factor: float = 10.0
    least_runs: int = 30
    """Both are the paper's."""
    needs = ("alpha_loo",)

    def __call__(self, history: Steps) -> Any:
        alpha = history.alpha_loo[-1]
        near_one = (alpha >= 1 / self.factor) & (alpha <= self.factor)
        return near_one & (history.design_size[-1] >= self.least_runs)


@dataclasses.dataclass(frozen=True)
class CheapCorrection(StoppingRule):
    """``"cheap_correction"``: the correction needs at most ``runs``, or a share of the design."""

    runs: int = 20
    """A correction takes this many in any case."""
    design_share: float = 0.5
    """The total is least about where the correction costs half as much as the design."""
    needs = ("correction_runs",)

    def __call__(self, history: Steps) -> Any:
        needed = history.correction_runs[-1]
        is_cheap = (needed <= self.runs) | (needed <= self.design_share * history.design_size[-1])
        return _is_tested(history) & is_cheap


def _is_tested(history: Steps) -> Any:
    """Whether a prediction has met a run; until then nothing vouches for the variance."""
    return len(history.calls) > 1 and history.design_size[-2] > 0


_RULES = {
    "bounds": NarrowBounds(),
    "u": SureSigns(),
    "leave_one_out": StableCorrection(),
    "cheap_correction": CheapCorrection(),
}


def read_stop(
    stop: Any, columns: Collection[str], tolerance: float | None = None
) -> Callable[[Steps], Any]:
    """The rule that ``stop`` stands for, in an analysis whose history has these ``columns``."""
    if tolerance is not None:
        if not (isinstance(stop, str) and stop == "bounds"):
            raise ValueError("tolerance belongs to stop='bounds'")
        return NarrowBounds(tolerance)
    rule = options.part("stop", stop, _RULES)
    for column in set(getattr(rule, "needs", ())) - set(columns):
        raise ValueError(f"stop={rule!r} reads {column}, which this method or surrogate lacks")
    return rule
