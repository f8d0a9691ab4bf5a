"""The running mean of independent positive terms of any size, with its error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

# Under a light tail, the largest term is within this multiple of those that make up the mean.
_LIGHT_TAIL = 2.0
# What it has beyond that is allowed for so many times: on sums of lognormal loads, whose weights
# have as heavy a tail as any that a sampler keeps, fewer leave over a tenth of intervals wrong.
_UNSEEN_TERMS = 4.0


class Moments(NamedTuple):
    """The sums of the terms' first, second and fourth powers, in units of the largest term.

    Terms lie along the last axis, and each of their rows has a mean of its own.
    """

    n_terms: jax.Array
    log_unit: jax.Array
    sums: jax.Array

    @classmethod
    def empty(cls, *rows: int) -> "Moments":
        """The sums of no terms."""
        least = jnp.finfo(jnp.result_type(float)).min
        return cls(jnp.zeros(()), jnp.full(rows, least, float), jnp.zeros((3, *rows)))

    def add(self, log_terms: jax.Array) -> "Moments":
        """The sums with more terms, given by their logarithms."""
        log_unit = jnp.maximum(self.log_unit, log_terms.max(axis=-1))
        old, new = jnp.exp(self.log_unit - log_unit), jnp.exp(log_terms - log_unit[..., None])
        sums = self.sums * _powers(old) + _powers(new).sum(axis=-1)
        return Moments(self.n_terms + log_terms.shape[-1], log_unit, sums)

    @property
    def log_mean(self) -> jax.Array:
        """The logarithm of the mean; −inf if every term is 0."""
        return self.log_unit + jnp.log(self.sums[0] / jnp.maximum(self.n_terms, 1))

    @property
    def effective(self) -> jax.Array:
        """The number of equal terms that would give the same precision."""
        return self.sums[0] ** 2 / jnp.maximum(self.sums[1], 1)

    @property
    def cov(self) -> jax.Array:
        """The mean's standard error over the mean; infinite if every term is 0."""
        # Dividing by effective − 1 undoes the pull of the large terms on their own mean.
        spread = jnp.maximum(1 - self.effective / jnp.maximum(self.n_terms, 1), 0)
        cov = jnp.sqrt(spread / jnp.maximum(self.effective - 1, 0.25))
        return jnp.where(self.sums[0] > 0, cov, jnp.inf)

    @property
    def unseen(self) -> jax.Array:
        """An allowance, as a share of the mean, for a tail of terms too rare to have been drawn.

        A sample that lacks them is low, and shows a small variance too, so it would be the first
        to stop. Its largest term still stands out from those that make up the mean.
        """
        total = jnp.maximum(self.sums[0], 1)
        typical = self.sums[1] / total
        return _UNSEEN_TERMS * jnp.maximum(1 - _LIGHT_TAIL * typical, 0) / total

    @property
    def dof(self) -> jax.Array:
        """Satterthwaite's degrees of freedom for ``cov``: few if a few terms make the variance."""
        return jnp.maximum(2 * self.sums[1] ** 2 / jnp.maximum(self.sums[2], 1), 1)


def _powers(terms: jax.Array) -> jax.Array:
    return jnp.stack([terms, terms**2, terms**4])
