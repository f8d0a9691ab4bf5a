"""A problem made from another's model: its values shifted or chosen, or its variables changed.

A black box still runs, stores and finds its runs as the user's own problem.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxrel import options
from jaxrel.model.base import ExternalModel, Model, Runs
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem

Function = Callable[[Any], Any]


class OwnRuns(NamedTuple):
    """A ``design=`` that jaxrel itself took from the model, and so need not compare with it."""

    x: Any
    y: np.ndarray


def restate(limit_state: LimitState, outputs: Function) -> Problem:
    """The problem whose components are ``outputs`` of the model's, along their last axis."""
    if not limit_state.model.differentiable:
        return Relay(limit_state, outputs).problem()
    model: Any = limit_state.model
    own = (limit_state.inputs, None, limit_state.system, limit_state.on_nan)
    return Problem(lambda x: outputs(model.at(x)), *own, recognise=model.may_recognise)


@dataclasses.dataclass(eq=False)
class Relay(ExternalModel):
    """A model as a black box, between a change of its points and one of its values."""

    limit_state: LimitState
    outputs: Function = lambda values: values
    points: Function = lambda x: x
    runs: list[tuple[Any, np.ndarray]] = dataclasses.field(default_factory=list)
    """The points that were asked for and the model's own values; relays may share the list."""

    def __call__(self, x: Any) -> Any:
        raise TypeError("a relayed model runs only inside an analysis")

    def problem(self, inputs: Any = None) -> Problem:
        """Its problem, in the model's own inputs or in those that ``points`` starts from."""
        own = self.limit_state
        return Problem(self, own.inputs if inputs is None else inputs, None, own.system, own.on_nan)

    def design(self) -> OwnRuns | None:
        """The runs so far, as the ``design=`` of a surrogate method."""
        if not self.runs:
            return None
        x, y = jax.tree.map(lambda *parts: np.concatenate(parts), *self.runs)
        return OwnRuns(x, self.outputs(y))

    def bind(self, problem: Problem) -> Model:
        inner = self.limit_state.model
        width = len(self.outputs(np.zeros(inner.n_components)))
        return _Relayed(self, width, inner.workers)


class _Relayed(Model):
    relay: Relay = eqx.field(static=True)
    n_components: int = eqx.field(static=True, default=1)
    workers: int = eqx.field(static=True, default=1)
    differentiable: ClassVar[bool] = False

    def run(self, x: Any, active: Any) -> Runs:
        runs = self.relay.limit_state.model.run(self.relay.points(x), active)
        if options.is_traced(runs):
            return runs._replace(values=self.relay.outputs(runs.values))
        values, active = np.asarray(runs.values), np.asarray(active)
        self.relay.runs.append(jax.tree.map(lambda rows: np.asarray(rows)[active], (x, values)))
        return runs._replace(values=self.relay.outputs(values))

    def at(self, x: Any) -> jax.Array:
        raise TypeError("a BlackBox cannot be differentiated: write g in JAX, or use the score")

    def release(self) -> None:
        self.relay.limit_state.model.release()

    def last_error(self) -> BaseException | None:
        return self.relay.limit_state.model.last_error()


def uses_surrogate(method: Any, limit_state: LimitState) -> bool:
    """What ``method=`` asks for."""
    options.choice("method", method, ("auto", "sampling", "surrogate"))
    return method == "surrogate" or (method == "auto" and not limit_state.model.differentiable)
