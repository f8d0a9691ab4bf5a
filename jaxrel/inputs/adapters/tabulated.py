"""Other libraries' discrete distributions, as a list of their values."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np

from jaxrel.inputs.arrays import Parameter, known, namespace
from jaxrel.inputs.marginals.discrete import MOST_VALUES, Discrete

# The tail at a score of 30, to which jaxrel's own families are held.
_LOG_NEGLIGIBLE = -460.0


class Tabulated(Discrete):
    """Its probabilities carry the derivatives of whatever they were computed from."""

    name: str = eqx.field(static=True)

    def __init__(self, values: Any, probabilities: Any, name: str) -> None:
        super().__init__(values=values, probabilities=probabilities)
        self.name = name

    def __repr__(self) -> str:
        return self.name

    def _family(self) -> str:
        return self.name

    def _parameters(self) -> dict[str, Parameter]:
        return {}

    def _with_parameters(self, values: Mapping[str, Parameter]) -> Self:
        return self


def tabulate(
    log_mass: Callable[[Any], Any], low: Any, high: Any, centre: Any, shape: tuple, name: str
) -> Tabulated:
    """A distribution on the whole numbers, in a window that grows until it holds both tails."""
    ends = [known(end) for end in (low, high, centre)]
    if shape:
        raise TypeError(f"{name} is a batch: list its members one by one")
    traced = TypeError(
        f"{name} has traced parameters, and no end: use Poisson, Binomial or Discrete"
    )
    if any(end is None for end in ends):
        raise traced
    low, high, centre = map(float, ends)  # type: ignore[arg-type]
    for reach in (2**8, 2**12, 2**16, MOST_VALUES // 2 - 1):
        values = np.arange(max(low, centre - reach), min(high, centre + reach) + 1)
        logs, is_open = log_mass(values), values[[0, -1]] != [low, high]
        if (seen := known(logs)) is None:
            if is_open.any():
                raise traced
            return Tabulated(values, jax.numpy.exp(logs), name)
        if (seen[[0, -1]][is_open] < _LOG_NEGLIGIBLE).all() and np.exp(seen).sum() > 0.5:
            kept = np.flatnonzero(seen > _LOG_NEGLIGIBLE)
            masses = jax.numpy.exp(logs[kept]) if namespace(logs) is not np else np.exp(seen[kept])
            return Tabulated(values[kept], masses / masses.sum(), name)
    raise ValueError(f"{name} spreads over more than {reach:,} values: use a continuous marginal")
