"""The running account of a model's evaluations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Tally(NamedTuple):
    """The running account of a model's evaluations."""

    calls: Any
    """Points that got a value, from a run or from a store. Budgets are held against this."""
    reused: Any
    gradients: Any
    nans: Any
    halted: Any
    """No more runs are to be made: a NaN was met under ``on_nan="error"``, or the model gave up."""
    first_nan: Any

    @classmethod
    def empty(cls, dim: int) -> "Tally":
        """The account before any call."""
        zero = np.zeros((), jax.dtypes.canonicalize_dtype(int))
        nowhere = np.zeros(dim, jax.dtypes.canonicalize_dtype(float))
        return cls(zero, zero, zero, zero, np.zeros((), bool), nowhere)

    def add(self, calls: Any = 0, reused: Any = 0, gradients: Any = 0) -> "Tally":
        """The account after more evaluations."""
        return self._replace(
            calls=self.calls + calls,
            reused=self.reused + reused,
            gradients=self.gradients + gradients,
        )

    def then(self, later: "Tally") -> "Tally":
        """The account after the evaluations of another, which began empty."""
        return self.add(later.calls, later.reused, later.gradients)._replace(
            nans=self.nans + later.nans,
            halted=self.halted | later.halted,
            first_nan=jnp.where(self.halted, self.first_nan, later.first_nan),
        )

    def record_nan(self, u: jax.Array, undefined: jax.Array, halt: Any) -> "Tally":
        """The account after the points ``u[undefined]`` gave NaN."""
        found = undefined.sum()
        stops = (found > 0) & halt
        first_nan = jax.lax.cond(
            stops & ~self.halted, lambda: u[jnp.argmax(undefined)], lambda: self.first_nan
        )
        return self._replace(
            nans=self.nans + found, halted=self.halted | stops, first_nan=first_nan
        )
