"""What the evaluation layer asks of a model, be it a JAX function or an outside solver."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax

from jaxrel.runtime.modules import Module


class Runs(NamedTuple):
    """A model's answer for a batch of points."""

    values: jax.Array
    """Shape (points, components); NaN where the model gave no value."""
    evaluated: jax.Array | int
    """How many points got a value, those found in a store included."""
    reused: jax.Array | int
    """How many of those were found in a store."""
    halted: jax.Array | bool = False
    """The model gave up on the batch, for the reason in its ``last_error``."""


class Model(Module):
    """``g`` with its parameters bound, as a pytree whose leaves are arrays."""

    differentiable: ClassVar[bool]
    """Whether it is written in JAX. If not, an eager analysis calls ``run`` as plain Python."""

    @property
    @abc.abstractmethod
    def n_components(self) -> int:
        """How many values the model returns for one point."""

    @abc.abstractmethod
    def run(self, x: Any, active: jax.Array) -> Runs:
        """Evaluate a batch of physical points; those not ``active`` may be skipped."""

    @abc.abstractmethod
    def at(self, x: Any) -> jax.Array:
        """The components' values at one point, for autodiff."""

    @property
    def footprint(self) -> int:
        """The number of elements in the largest array that JAX holds for one point."""
        return 1

    @property
    def workers(self) -> int:
        """How many runs can be made at the same time."""
        return 1

    @property
    def hides_components(self) -> bool:
        """Whether the problem is a system, but the model gives only its combined value."""
        return False

    @property
    def recognised(self) -> str | None:
        """In words, the system whose components it returns, if that was found in a formula."""
        return None

    def release(self) -> None:
        """The analysis is over: close what was held open for it."""

    def last_error(self) -> BaseException | None:
        """What to raise if the model itself halted the analysis."""
        return None


class ExternalModel(abc.ABC):
    """A ``g`` that JAX cannot trace, and that makes its own ``Model``."""

    @abc.abstractmethod
    def bind(self, problem: Any) -> Model:
        """The model that runs ``problem``."""
