"""The seeds of weighted K-means."""

import jax
import jax.numpy as jnp

from jaxrel.sampling.draws import uniform


def seed_centres(
    key: jax.Array, points: jax.Array, weights: jax.Array, k: jax.Array | int, most: int
) -> jax.Array:
    """``most`` rows, of which the first ``k`` are points that lie apart.

    Arthur and Vassilvitskii, "k-means++: the advantages of careful seeding".
    """
    picks = uniform(key, (most,))

    def seed(i: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        centres, nearest = state
        cumulative = jnp.cumsum(weights * jnp.where(i == 0, 1.0, nearest))
        centre = points[jnp.argmax(cumulative >= picks[i] * cumulative[-1])]
        return centres.at[i].set(centre), jnp.minimum(nearest, ((points - centre) ** 2).sum(1))

    unseeded = (jnp.zeros((most, points.shape[1])), jnp.full(len(points), jnp.inf))
    return jax.lax.fori_loop(0, k, seed, unseeded)[0]
