"""The ``G`` that a recipe is given: the limit state, with the account of its calls."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np

from jaxrel import options
from jaxrel.model.limit_state import LimitState, Points
from jaxrel.model.systems import relative_sizes
from jaxrel.runtime import progress
from jaxrel.runtime.loops import Counted, peek, when
from jaxrel.runtime.tally import Tally


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class CountedLimitState(Counted):
    """G(u) = g(inputs.from_normal(u)) on batches of standard normal points; failure is G ≤ 0.

    It is immutable. Each evaluation returns a new one that carries the count of calls, and a
    method must go on with that one.
    """

    limit_state: LimitState
    tally: Tally
    max_calls: Any
    strict: Any
    """Whether a NaN stops the analysis under ``on_nan="error"``; if not, it counts as safe."""
    progress: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, limit_state: LimitState, max_calls: Any = None, progress: bool = False) -> Self:
        """G before any call, with a budget that `can_afford` is held against."""
        budget = options.largest_count() if max_calls is None else max_calls
        budget = budget if options.is_traced(budget) else np.int64(budget)
        return cls(limit_state, Tally.empty(limit_state.dim), budget, np.True_, progress)

    @property
    def dim(self) -> int:
        """The number of standard normal coordinates."""
        return self.limit_state.dim

    @property
    def calls(self) -> Any:
        """The points that have been given a value so far."""
        return peek(self.tally.calls)

    def can_afford(self, calls: Any) -> Any:
        """Whether that many more calls fit ``max_calls``, and the model has not halted."""
        calls, halted, most = peek((calls, self.tally.halted, self.max_calls))
        return (self.calls + calls <= most) & ~halted

    def evaluate(self, u: jax.Array, active: Any = None) -> tuple[jax.Array, Self]:
        """G at each row of ``u``; a row that is not ``active`` gets +inf, and runs no black box."""
        points, G = self.observe(u, active)
        return points.value, G

    def observe(self, u: jax.Array, active: Any = None) -> tuple[Points, Self]:
        """As `evaluate`, with the points and a system's components beside the values."""
        if np.ndim(u) != 2 or np.shape(u)[1] != self.dim:
            raise ValueError(f"u must have shape (points, {self.dim}), not {np.shape(u)}")
        points, tally = self.limit_state.evaluate(u, self.tally, active, self.strict)
        return points, self.with_tally(tally)

    def probe(self, u: jax.Array, active: Any = None) -> tuple[jax.Array, Self]:
        """The components' values at each row, with NaN left in for a search to step back from."""
        components, tally = self.limit_state.probe(u, self.tally, active)
        return components, self.with_tally(tally)

    def balanced(self, reserved: Any = 0) -> Self:
        """G with a system's components on one scale, for a method that follows its values.

        It takes two calls, one deviation to either side of the origin, unless they are among the
        ``reserved`` ones. The origin alone would not do, since a component may be 0 there.
        """
        limit_state = self.limit_state
        if limit_state.shown_components < 2 or limit_state.sizes is not None:
            return self
        direction = np.random.default_rng(0).standard_normal(self.dim)
        u: Any = np.outer([1.0, -1.0], direction / np.linalg.norm(direction))

        def measure(state: tuple[Any, Self]) -> tuple[Any, Self]:
            components, G = state[1].probe(u)
            return relative_sizes(components, np.ones(len(u), bool)), G

        unmeasured: tuple[Any, Self] = np.ones(limit_state.shown_components), self
        sizes, G = when(self.can_afford(len(u) + reserved), measure, unmeasured)
        return G.on(dataclasses.replace(limit_state, sizes=sizes))

    def report(self, **figures: Any) -> None:
        """Show the calls and a few scalars, if the user asked for progress."""
        progress.update(self.progress, self.tally.calls, **figures)

    def on(self, limit_state: LimitState) -> Self:
        """The same account and budget, for another form of the limit state."""
        return dataclasses.replace(self, limit_state=limit_state)

    def with_tally(self, tally: Tally) -> Self:
        """G with another account."""
        return type(self)(self.limit_state, tally, self.max_calls, self.strict, self.progress)
