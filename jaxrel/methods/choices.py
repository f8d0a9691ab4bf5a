"""The result of ``estimate``, with the words for what it chose and why."""

import dataclasses
import enum
from typing import Any

import jax
import numpy as np

from jaxrel import options
from jaxrel.result import Result, assumptions
from jaxrel.status import Status


class Choice(enum.IntEnum):
    """A method, with the ground for choosing it."""

    COMMON = 0
    SMALL_BUDGET = 1
    RARE = 2
    NO_MIXTURE = 3
    MANY_DIMENSIONS = 4
    BLACK_BOX = 5
    FEW_DIMENSIONS = 6
    ROUND = 7
    SMOOTH = 8
    SERIES = 9
    PARABOLOID = 10


_RARE = "a pilot run saw too few failures for plain sampling"
_EXPLANATIONS = {
    Choice.COMMON: (
        "monte_carlo",
        "a pilot run saw enough failures for plain sampling, which assumes nothing, to be cheap",
    ),
    Choice.SMALL_BUDGET: ("monte_carlo", "max_calls is too small for any other method"),
    Choice.RARE: ("sis", _RARE),
    Choice.NO_MIXTURE: ("subset", f"{_RARE}, and sis could not fit the region"),
    Choice.MANY_DIMENSIONS: ("subset", f"{_RARE}, in too many dimensions for a mixture"),
    Choice.BLACK_BOX: ("meta_is", "g is a black box, so its runs are taken to be expensive"),
    Choice.FEW_DIMENSIONS: ("directional_sampling", f"{_RARE}, and rays cover so few variables"),
    Choice.ROUND: ("directional_sampling", f"{_RARE}, and the limit state surrounds the origin"),
    Choice.SMOOTH: ("subspace_sampling", f"{_RARE}, and g is smooth, with few design points"),
    Choice.PARABOLOID: (
        "line_sampling",
        f"{_RARE}, and the limit state is near a paraboloid",
    ),
    Choice.SERIES: ("union_sampling", f"{_RARE}, and g is a series system of many components"),
}
_SETBACKS = {
    Status.TARGET_NOT_MET: "its search ran out of calls",
    Status.NO_FAILURE: "it found no failure",
    Status.STALLED: "g jumps at the limit state, or its gradient there is zero or wrong",
    Status.UNRELIABLE: "its terms were too uneven, or the limit state too fine for its rays",
    Status.MODEL_ERROR: "g gave NaN far from the mean, and on_nan does not say what that means",
    Status.SEARCH_FAILED: "no design point was reached, as happens at a kink",
    Status.NOT_A_MINIMUM: "the origin fails",
    Status.TOO_MANY_POINTS: "there are too many failure modes",
}


class Estimate(Result):
    """The result of the method that ``estimate`` chose."""

    _: dataclasses.KW_ONLY
    choice_code: jax.Array
    dropped_code: jax.Array
    setback_code: jax.Array
    """The choice that was tried before, and the status for which it was dropped; 0 if none was."""
    history: Any
    """The history of the chosen method."""
    surrogate: Any = None
    search_power: Any = None
    search_distance: Any = None
    """Of a black box, as in the result of `meta_is`."""

    @classmethod
    def of(cls, result: Any, choice: Any, dropped: Any = 0, setback: Any = 0) -> "Estimate":
        """That method's result, without the fields that others lack."""
        shared = {field.name: getattr(result, field.name) for field in dataclasses.fields(Result)}
        shared |= {"method": "estimate", "history": result.history}
        codes = {"choice_code": choice, "dropped_code": dropped, "setback_code": setback}
        return cls(
            **shared, **{name: (np.int32(0) + c).astype(np.int32) for name, c in codes.items()}
        )

    @property
    def choice(self) -> Any:
        """The name of the method that gave the estimate; a list of them for a batch."""
        return self._in_words(lambda choice, *_: _EXPLANATIONS[choice][0])

    @property
    def reason(self) -> Any:
        """Why that method was chosen, and why any other was dropped; a list for a batch."""
        return self._in_words(_reason)

    def _in_words(self, words: Any) -> Any:
        if options.is_traced(self.choice_code):
            return "not known while tracing"
        codes = map(np.asarray, (self.choice_code, self.dropped_code, self.setback_code))
        return np.vectorize(words, [object])(*codes).tolist()

    def _figures(self) -> dict[str, Any]:
        if np.ndim(self.choice_code) == 0:
            figures = super()._figures() | {"choice": self.choice, "reason": self.reason}
            is_learnt = self.search_power is not None
            return figures | assumptions(self.search_power) if is_learnt else figures
        return super()._figures() | {"choice": ", ".join(np.unique(self.choice))}


def _reason(choice: Choice, dropped: Choice, setback: Status) -> str:
    ground = _EXPLANATIONS[choice][1]
    if setback == Status.CONVERGED:
        return ground
    return f"{ground}; {_EXPLANATIONS[dropped][0]} was dropped, because {_SETBACKS[setback]}"
