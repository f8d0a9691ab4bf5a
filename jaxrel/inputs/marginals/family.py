"""The bases of the parametric families."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array

from jaxrel.inputs.arrays import (
    Parameter,
    as_float,
    as_parameter,
    fails,
    known,
    nan_unless,
)
from jaxrel.runtime.modules import replace

from .base import Marginal, Rule
from .law import Law


class Family(Marginal):
    """A marginal whose leaves are its parameters, exactly as they were given.

    The names in ``given`` say which parametrisation is in use. Conversion to native parameters
    happens inside each compiled method, so a gradient in a leaf is one in the user's parameter.
    """

    given: dict[str, Parameter]

    _positive: ClassVar[tuple[str, ...]] = ("std", "scale", "shape", "rate", "dof", "sigma")
    _moves_support: ClassVar[tuple[str, ...]] = ("shift", "low", "high")

    def __check_init__(self) -> None:
        self._check()

    @classmethod
    def _of(cls, **values: Any) -> Self:
        """Build from any parametrisation, whatever the signature of ``__init__``."""
        marginal = object.__new__(cls)
        object.__setattr__(marginal, "given", cls._gather(**values))
        marginal._check()
        return marginal

    @classmethod
    def _gather(cls, **values: Any) -> dict[str, Parameter]:
        given = {
            name: as_parameter(value, f"{cls.__name__}: {name}")
            for name, value in values.items()
            if value is not None or name != "shift"
        }
        shapes = {name: value.shape for name, value in given.items()}
        try:
            np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise ValueError(f"{cls.__name__}: the shapes {shapes} do not broadcast") from None
        return given

    @classmethod
    def _gather_moments(cls, mean: Any, std: Any, cov: Any, **others: Any) -> dict[str, Parameter]:
        if (std is None) == (cov is None):
            raise TypeError(f"{cls.__name__} takes mean= with exactly one of std= and cov=")
        if cov is None:
            return cls._gather(mean=mean, std=std, **others)
        given = cls._gather(mean=mean, cov=cov, **others)
        if fails((given["cov"] > 0) & (given["cov"] < np.inf)):
            cov = known(given["cov"])
            raise ValueError(f"{cls.__name__}: cov must be positive and finite, got {cov}")
        if fails(given["mean"] != 0):
            raise ValueError(f"{cls.__name__}: cov has no meaning for a mean of 0; give std")
        given["std"] = abs(given["mean"]) * given.pop("cov")
        return given

    @property
    def _shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(np.shape(value) for value in self.given.values()))

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value}" for name, value in self._parameters().items())
        return f"{self._family()}({values})"

    def _get(self, *names: str) -> tuple[Array, ...]:
        return tuple(as_float(self.given[name]) for name in names)

    def _checked_moments(self) -> tuple[Array, ...]:
        if not {"mean", "std"} <= self.given.keys():
            return super()._checked_moments()
        valid = self._valid() & np.ones(self._shape, bool)
        return jax.device_put(tuple(nan_unless(valid, self.given[k]) for k in ("mean", "std")))

    def _rules(self) -> Iterator[Rule]:
        for name, value in self.given.items():
            if name in self._positive:
                yield Rule(name, (value > 0) & (value < np.inf), "be positive and finite")
            else:
                yield Rule(name, abs(value) < np.inf, "be finite")
        if "low" in self.given:
            yield Rule("low", self.given["low"] < self.given["high"], "be less than high")

    def _parameters(self) -> dict[str, Parameter]:
        return dict(self.given)

    def _with_parameters(self, values: Mapping[str, Parameter]) -> Self:
        return replace(self, given=dict(values))

    def _needs_pathwise(self) -> Self:
        return self._with_parameters({name: name in self._moves_support for name in self.given})

    def _is_stackable(self) -> bool:
        return True

    def _trusted_range(self) -> Parameter:
        return np.inf


class LocationScale(Family):
    """x = loc + scale · y, where the standard member y may have a shape parameter k."""

    _standard_law: ClassVar[Callable[..., Law]]
    _standard_moments: ClassVar[Callable[..., tuple]]
    """The law of y, and its mean and deviation, as functions of k."""

    def _native(self) -> tuple[Any, ...]:
        """loc, scale and k."""
        k = next((as_float(self.given[key]) for key in ("shape", "dof") if key in self.given), None)
        if "loc" in self.given:
            return *self._get("loc", "scale"), k
        mean, std = self._get("mean", "std")
        centre, spread = self._standard_moments(k)
        return mean - std * (centre / spread), std / spread, k

    def _moments(self) -> tuple[Array, Array]:
        loc, scale, k = self._native()
        centre, spread = self._standard_moments(k)
        return loc + scale * centre, scale * spread

    def _law(self) -> Law:
        loc, scale, k = self._native()
        return self._standard_law(k).affine(loc, scale).within(-np.inf, np.inf, loc + scale)
