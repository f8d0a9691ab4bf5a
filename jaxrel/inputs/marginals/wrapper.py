"""The base of a marginal that is made from one other."""

import abc
from collections.abc import Mapping
from typing import ClassVar

from jax import Array

from jaxrel.inputs.arrays import Parameter, is_unlimited, readable

from .base import Marginal


class Wrapper(Marginal):
    """It has the parameters of ``marginal`` beside its own, and is computed where that one is."""

    marginal: Marginal

    _own_parameters: ClassVar[tuple[str, ...]]

    @abc.abstractmethod
    def _narrowed(self, limit: Array) -> Array:
        """Its trusted range, from that of the marginal."""

    def _outer_name(self, name: str) -> str:
        """The marginal's parameters keep their names, unless that would hide one."""
        return f"marginal.{name}" if name.rpartition(".")[2] in self._own_parameters else name

    def _inner_parameters(self) -> dict[str, Parameter]:
        return {self._outer_name(name): v for name, v in self.marginal._parameters().items()}

    def _inner_with(self, values: Mapping[str, Parameter]) -> Marginal:
        inner = {name: values[self._outer_name(name)] for name in self.marginal._parameters()}
        return self.marginal._with_parameters(inner)

    def _is_stackable(self) -> bool:
        return self.marginal._is_stackable()

    def _needs_host(self) -> bool:
        return self.marginal._needs_host()

    def _trusted_range(self) -> Parameter:
        limit = self.marginal._trusted_range()
        return limit if is_unlimited(limit) else readable(readable(self)._narrowed(limit))
