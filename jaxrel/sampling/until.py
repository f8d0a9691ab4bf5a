"""The one sample-until-target loop, and the weighted sample that most methods grow in it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.loops import while_loop
from jaxrel.sampling.draws import split
from jaxrel.sampling.moments import Moments
from jaxrel.sampling.reservoir import Reservoir

Sample = TypeVar("Sample")


def sample_until(
    key: jax.Array,
    G: Any,
    sample: Sample,
    add_batch: Callable[[jax.Array, Sample, Any], tuple[Sample, Any]],
    unfinished: Callable[[Sample, Any], Any],
    least_calls: Any,
    like_last: bool = False,
) -> tuple[Sample, Any]:
    """Add independent batches to a sample while it is unfinished and the budget allows one more.

    ``add_batch`` gets a new key each time. ``unfinished`` sees scalars as `peek` shows them. A
    batch is taken to cost ``least_calls`` or, with ``like_last``, what the last one did if more.
    The line of progress shows the sample's ``figures()``.
    """

    def going(state: tuple) -> Any:
        _, sample, last_calls, G = state
        affordable = G.can_afford(least_calls) & G.can_afford(last_calls * like_last)
        return affordable & unfinished(sample, G)

    def step(state: tuple) -> tuple:
        (key, batch_key), (_, sample, _, before) = split(state[0]), state
        sample, G = add_batch(batch_key, sample, before)
        if G.progress:
            G.report(**sample.figures())  # type: ignore[attr-defined]
        return key, sample, G.calls - before.calls, G

    _, sample, _, G = while_loop(going, step, (key, sample, np.int64(0), G))
    return sample, G


class WeightedSample(NamedTuple):
    """The sums of independent terms, and a weighted sample of fixed length of their points."""

    batches: jax.Array
    moments: Moments
    kept: Reservoir

    @classmethod
    def empty(cls, example: Any, batches_kept: int = 1) -> "WeightedSample":
        """No terms, and room for that many batches of points like ``example``. Use it in a step."""
        return cls(jnp.zeros((), int), Moments.empty(), Reservoir.empty(example, batches_kept))

    @compiled
    def add(
        self, key: jax.Array, points: Any, log_weights: jax.Array, log_terms: Any = None
    ) -> "WeightedSample":
        """The sample with one more batch, whose terms are its weights unless others are given."""
        moments = self.moments.add(log_weights if log_terms is None else log_terms)
        kept = self.kept.offer(key, self.batches, points, log_weights)
        return WeightedSample(self.batches + 1, moments, kept)

    @compiled
    def figures(self) -> dict[str, jax.Array]:
        """The estimate so far."""
        return {"pf": jnp.exp(self.moments.log_mean), "cov": self.moments.cov}
