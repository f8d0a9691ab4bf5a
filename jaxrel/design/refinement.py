"""The state machine of active learning, as a search over designs drives it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxrel.active.classification import Classifier
from jaxrel.active.learning import Candidates
from jaxrel.active.machine import Step
from jaxrel.active.state import RUNNING, State
from jaxrel.active.steps import ActiveLearning
from jaxrel.runtime.namespace import off_host
from jaxrel.status import Status
from jaxrel.surrogates.choices import read_surrogate
from jaxrel.surrogates.design import Design

# A batch must be able to cover a few failure regions, and grows so that large fits are few.
_LEAST_BATCH, _BATCH_SHARE = 3, 1 / 16


class Assessment(NamedTuple):
    """What one fit says of one design."""

    figures: dict[str, Any]
    """Its row of the history."""
    candidates: Candidates
    is_exhausted: bool
    """Whether no run can change the figures."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class DesignRefinement(ActiveLearning):
    """Refines a surrogate for one design. Its state is then resumed for the next."""

    assess: Callable[[Classifier], Assessment] | None = None
    last_call: int = 0
    """The count of calls at which it must end."""

    def resume(self, state: State, calls: int) -> State:
        """Fit again, and plan runs or end. The whole search has made that many ``calls``."""
        idle = state.queue._replace(told=state.queue.count)
        return self.advance(state._replace(code=RUNNING, calls=calls, queue=idle))

    def result(self, state: State) -> Assessment:
        """That of the last fit."""
        return state.own

    def refining_budget(self, dim: int) -> int:
        """The calls that the whole search may have made."""
        return self.last_call

    def _steps(self) -> Sequence[Step]:
        return self._fit, self._refine, lambda state: state._replace(code=Status.CONVERGED.value)

    def _plan_first_design(self, state: State, known: Design | None) -> State:
        """It begins with a survey of several designs, which is not the machine's to plan."""
        return state

    def _assess(self, state: State) -> tuple[State, dict[str, Any]]:
        assert self.assess is not None
        assessment = off_host(self.assess, state.classifier())
        return state._replace(own=assessment), assessment.figures

    def _candidates(self, state: State) -> tuple[Candidates, State]:
        return state.own.candidates, state

    def _is_content(self, state: State) -> Any:
        return super()._is_content(state) | state.own.is_exhausted

    def _defaults(self) -> dict[str, Any]:
        kriging = read_surrogate("kriging", None, None)[0]
        return {"surrogate": kriging, "learning": "u", "stop": "bounds", "look_elsewhere": 0.0}

    def _batch_size(self, state: State) -> Any:
        return max(_LEAST_BATCH, int(_BATCH_SHARE * state.size))

    @property
    def _calibrates(self) -> bool:
        # The check of the design corrects a surrogate that is too sure of itself.
        return False
