"""Gaussian mixtures in standard normal space, of a family that suits 2 dimensions and 1,000.

A component has its own scale for each coordinate and one more along its mean, the direction in
which a failure region is thin. That is 2d + 1 numbers, where a full covariance would need d²/2.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrel.runtime.compiling import compiled
from jaxrel.sampling.draws import normal, split, uniform

# The defensive shares. Together they leave the fit 70% of the draws, which bounds their cost where
# the fit is good, and each bounds the weights where it is not.
_TWIN_SHARE, _WIDE_SHARE = 0.22, 0.08
# The part of the shares that is spread evenly over the components.
_EVEN_SHARE = 0.1


class Mixture(NamedTuple):
    """Component k draws means + scales · (z + (stretch − 1) (a·z) a), with a its unit ``axes``."""

    shares: jax.Array
    means: jax.Array
    scales: jax.Array
    axes: jax.Array
    stretch: jax.Array

    @compiled
    def sample(self, key: jax.Array, n: int) -> jax.Array:
        """``n`` independent points."""
        pick_key, draw_key = split(key)
        bounds = jnp.cumsum(self.shares)
        picks = jnp.sum(bounds[:-1, None] < uniform(pick_key, (n,)) * bounds[-1], axis=0)
        z, axes = normal(draw_key, (n, self.means.shape[1])), self.axes[picks]
        z = z + ((self.stretch[picks] - 1) * jnp.sum(axes * z, axis=1))[:, None] * axes
        return self.means[picks] + self.scales[picks] * z

    def or_standard(self, condition: jax.Array) -> "Mixture":
        """This mixture, or φ itself if the condition holds."""
        standard = self._replace(means=0.0, scales=1.0, stretch=1.0)  # type: ignore[arg-type]
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), standard, self)

    def log_ratios(self, u: jax.Array) -> jax.Array:
        """log(share · density / φ) with a row for each component and a column for each point."""
        precision, direction = self.scales**-2, self.axes / self.scales
        pull = precision * self.means
        constant = jnp.log(self.shares / self.stretch) - jnp.sum(
            jnp.log(self.scales) + pull * self.means / 2, axis=1
        )
        along = inner(direction, u) - jnp.sum(direction * self.means, axis=1, keepdims=True)
        quadratic = inner(jnp.hstack([pull, (1 - precision) / 2]), jnp.hstack([u, u**2]))
        return constant[:, None] + quadratic + (1 - self.stretch[:, None] ** -2) / 2 * along**2

    @compiled
    def log_ratio(self, u: jax.Array) -> jax.Array:
        """log(q / φ) at each point, the negative of its log importance weight."""
        ratios = self.log_ratios(u)
        top = ratios.max(axis=0)
        return top + jnp.log(jnp.exp(ratios - top).sum(axis=0))


@compiled
def defend(fitted: Mixture) -> Mixture:
    """A proposal whose importance weights have no heavy tail near the fitted components.

    A fit to a failure region is narrower than φ, which alone gives the weights an infinite
    variance. Each component gets a twin at least as wide as φ, and one wide component covers every
    direction (Hesterberg, "Weighted average importance sampling and defensive mixture
    distributions"). Small components are given more than their share, in case it was underrated.
    """
    dim, used = fitted.means.shape[1], (fitted.shares > 0).astype(float)
    shares = (1 - _EVEN_SHARE) * fitted.shares + _EVEN_SHARE * used / used.sum()
    twins = fitted._replace(
        shares=_TWIN_SHARE * shares,
        scales=jnp.maximum(fitted.scales, 1) * (1 + 1 / dim) ** 0.5,
        stretch=jnp.ones_like(shares),
    )
    reach = jnp.sum(fitted.shares[:, None] * (fitted.means**2 + fitted.scales**2)) / dim
    origin = jnp.zeros((1, dim))
    wide = Mixture(
        jnp.full(1, _WIDE_SHARE), origin, origin + jnp.maximum(reach, 1) ** 0.5, origin, jnp.ones(1)
    )
    main = fitted._replace(shares=(1 - _TWIN_SHARE - _WIDE_SHARE) * shares)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), main, twins, wide)


def inner(rows: jax.Array, other_rows: jax.Array) -> jax.Array:
    """Every inner product."""
    return rows @ other_rows.T
