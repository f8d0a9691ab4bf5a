"""The result of a simulation, with its history by level."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrel.result import Result

# At a tenth a level, that is far past the smallest probability sought.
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
