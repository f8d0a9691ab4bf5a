"""A surrogate's view of one event in standard normal space, and where it needs checking."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.inputs import Inputs, normal_tails
from jaxrel.surrogates.base import Belief, Doubt, Surrogate

MOST_LEVELS = 16
SURE = 2.0
"""The |z| from which a point's sign counts as known (Echard, Gayton and Lemaire, "AK-MCS")."""

# exp(−z² / 2w²) has the width of √(π(1 − π)) with the deviation doubled, and is cheaper.
_MARGIN_WIDTH = 2.6


def as_type(value: Any, dtype: type = float) -> Any:
    """An array of one fixed type, so that a Python number and an array share a compilation."""
    xp: Any = jnp if options.is_traced(value) else np
    return xp.asarray(value, jax.dtypes.canonicalize_dtype(dtype))


class Classifier(NamedTuple):
    """The event g ≤ threshold, or g ≥ threshold if ``upper``."""

    surrogate: Surrogate
    inputs: Inputs
    doubt: Doubt
    threshold: Any
    upper: Any

    @classmethod
    def of(
        cls,
        surrogate: Surrogate,
        inputs: Inputs,
        doubt: Doubt | None = None,
        threshold: Any = 0.0,
        upper: bool = False,
    ) -> "Classifier":
        doubt = Doubt(*map(as_type, doubt or Doubt()))
        return cls(surrogate, inputs, doubt, as_type(threshold), as_type(upper, bool))

    def __call__(self, u: jax.Array) -> Belief:
        belief = self.surrogate._belief(self.inputs, u, self.threshold, self.doubt)
        mirrored = Belief(-belief.mean, -belief.upper, -belief.lower, -belief.z)
        return jax.tree.map(lambda a, b: jnp.where(self.upper, a, b), mirrored, belief)


believe = jax.jit(Classifier.__call__)


class Ladder(NamedTuple):
    """Nested sets {lower ≤ threshold} that lead from all inputs down to the failure region."""

    thresholds: Any
    """Falling; −inf past the last."""
    log_masses: Any
    """The probability of each set, after that of all inputs."""

    @classmethod
    def empty(cls) -> "Ladder":
        return cls(as_type(np.full(MOST_LEVELS - 1, -np.inf)), as_type(np.zeros(MOST_LEVELS)))

    @property
    def n_levels(self) -> jax.Array:
        return 1 + jnp.sum(self.thresholds > -jnp.inf)


class Focus(NamedTuple):
    """The factor m of the density q ∝ m φ from which the real model's runs are drawn.

    It is a bell on the margin, plus a defensive part of total mass ``spare`` that gives each level
    of the ladder an equal share. The published method has m = π instead.
    """

    ladder: Ladder
    spare: Any
    published: Any

    @classmethod
    def of(cls, ladder: Ladder | None = None, spare: Any = 0.0, published: Any = False) -> "Focus":
        return cls(ladder or Ladder.empty(), as_type(spare), as_type(published, bool))

    def __call__(self, belief: Belief) -> jax.Array:
        """log m."""
        level = jnp.sum(belief.lower[:, None] <= self.ladder.thresholds, axis=1)
        share = (
            jnp.log(self.spare / self.ladder.n_levels) - jnp.asarray(self.ladder.log_masses)[level]
        )
        margin = jnp.logaddexp(log_bell(belief.z), share)
        return jnp.where(self.published, normal_tails.log_cdf(-belief.z), margin)


def log_bell(z: Any) -> Any:
    """The margin's part of log m. It stays finite, so that the nearest points can be ranked."""
    return -((z.clip(-1e6, 1e6) / _MARGIN_WIDTH) ** 2) / 2
