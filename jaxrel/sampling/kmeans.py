"""Weighted K-means."""

import functools

import jax
import jax.numpy as jnp

from jaxrel.sampling.draws import uniform

_SWEEPS = 10


def squared_distances(points: jax.Array, centres: jax.Array) -> jax.Array:
    """From each point, in rows, to each centre."""
    squared = (points**2).sum(1)[:, None] + (centres**2).sum(1) - 2 * points @ centres.T
    return jnp.maximum(squared, 0.0)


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


@functools.partial(jax.jit, static_argnames="most")
def kmeans(
    key: jax.Array, points: jax.Array, weights: jax.Array, k: jax.Array | int, most: int
) -> tuple[jax.Array, jax.Array]:
    """``most`` centres, of which the first ``k`` are in use, and the cluster of each point."""

    def assign(centres: jax.Array) -> jax.Array:
        distances = jnp.where(jnp.arange(most) < k, squared_distances(points, centres), jnp.inf)
        return distances.argmin(axis=1)

    def sweep(_: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        clusters = assign(state[0])
        shares = jax.nn.one_hot(clusters, most) * weights[:, None]
        mass = shares.sum(0)[:, None]
        return jnp.where(mass > 0, shares.T @ points / mass, state[0]), clusters

    centres = seed_centres(key, points, weights, k, most)
    return jax.lax.fori_loop(0, _SWEEPS, sweep, (centres, jnp.zeros(len(points), int)))
