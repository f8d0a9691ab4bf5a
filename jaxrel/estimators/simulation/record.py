"""The result of a simulation, with its history by level."""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxrel.result import Result
from jaxrel.sampling.population import take
from jaxrel.status import Status

R = TypeVar("R", bound=Result)

MAX_LEVELS = 64


class History(NamedTuple):
    """A row for each level. Rows from ``n_levels`` on, and what a method lacks, are NaN."""

    threshold: jax.Array
    """The value of g that bounds the level or, for a smoothed level, its width σ."""
    probability: jax.Array
    """The level's estimated probability; the last level is failure itself."""
    acceptance: jax.Array
    """The share of the level's Markov moves that were accepted."""
    calls: jax.Array
    """The calls made by the end of the level."""

    @classmethod
    def empty(cls) -> "History":
        """A history with no level."""
        return cls(*jnp.full((4, MAX_LEVELS), jnp.nan))

    @property
    def n_levels(self) -> jax.Array:
        """How many rows are filled."""
        return jnp.sum(~jnp.isnan(self.calls), axis=-1)

    def append(
        self, threshold: Any, log_probability: Any, calls: Any, acceptance: Any = jnp.nan
    ) -> "History":
        """The history with one more level."""
        row = jnp.arange(MAX_LEVELS) == self.n_levels
        entries = (threshold, jnp.exp(log_probability), acceptance, calls)
        return History(*(jnp.where(row, new, old) for new, old in zip(entries, self, strict=True)))

    def amend(self, log_probability: Any, calls: Any) -> "History":
        """The history with another estimate in its last row."""
        row = jnp.arange(MAX_LEVELS) == self.n_levels - 1
        return self._replace(
            probability=jnp.where(row, jnp.exp(log_probability), self.probability),
            calls=jnp.where(row, calls, self.calls),
        )


class SimulationResult(Result):
    """An estimate by simulation. ``history`` follows the first pass, and ends with the estimate."""

    _: dataclasses.KW_ONLY
    history: History

    def _figures(self) -> dict[str, Any]:
        return super()._figures() | {"levels": self.history.n_levels}


def first_status(troubles: dict[Status, jax.Array]) -> jax.Array:
    """The code of the first status whose condition holds, or of ``CONVERGED``."""
    code = jnp.asarray(Status.CONVERGED.value, int)
    for status, holds in reversed(troubles.items()):
        code = jnp.where(holds, status.value, code)
    return code


def either(condition: jax.Array, chosen: R, other: R) -> R:
    """``chosen`` if the condition holds, else ``other``; the shorter failure sample is padded."""
    rows = max(len(jax.tree.leaves(result.failures)[0]) for result in (chosen, other))

    def padded(result: R) -> R:
        # Whole rows are repeated, so that the padding stays inside the inputs' support.
        sample: Any = result.failures
        index = jnp.arange(rows)
        longer = take(sample, index % len(sample.weights))
        weights = jnp.where(index < len(sample.weights), longer.weights, 0.0)
        return result._replace(method=other.method, failures=longer._replace(weights=weights))

    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), padded(chosen), padded(other))
