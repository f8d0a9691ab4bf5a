import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.sampling.reservoir import Reservoir


def test_each_batch_keeps_its_share_of_the_weight(key):
    n, weights = 20_000, np.array([1.0, 0.0, 3.0, 2.0, 4.0])
    reservoir, offer = Reservoir.empty(jnp.zeros(n), batches=2), jax.jit(Reservoir.offer)
    for batch, log_weight in enumerate(np.asarray(jnp.log(weights)) - 900):
        rows = np.full(n, float(batch)), np.full(n, log_weight)
        reservoir = offer(reservoir, key, batch, *rows)
    labels, kept = np.asarray(reservoir.particles, int), np.asarray(reservoir.weights)
    shares = np.bincount(labels, kept) / kept.sum()
    np.testing.assert_allclose(shares, weights / weights.sum(), atol=4 * 0.5 / n**0.5)
