"""The Clopper-Pearson interval, in a form that holds in float32 for a billion trials."""

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp, ndtri

from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.roots import find_root

# Up to this many events, the binomial terms are summed.
_SUMMED = 512


@compiled
def exact_interval(k: jax.Array, n: jax.Array, level: float) -> tuple[jax.Array, jax.Array]:
    """The probabilities that ``k`` events in ``n`` trials do not reject at this level."""
    tail = (1 - level) / 2
    mirrored = 2 * k > n
    rarer = jnp.where(mirrored, n - k, k)
    solve = jnp.vectorize(_solve)
    low = jnp.where(rarer == 0, 0.0, solve(jnp.maximum(rarer - 1, 0), n, 1 - tail))
    high = solve(rarer, n, tail)
    return jnp.where(mirrored, 1 - high, low), jnp.where(mirrored, 1 - low, high)


def _solve(k: jax.Array, n: jax.Array, chance: jax.Array) -> jax.Array:
    """The p for which at most ``k`` events have that chance."""
    k, n, j = k.astype(float), n.astype(float), jnp.arange(_SUMMED, dtype=float)
    ratios = jnp.where((j > 0) & (j <= k), (1 - (j - 1) / n) / j, 1.0)
    log_choices = jnp.cumsum(jnp.log(ratios))

    def excess(p: jax.Array) -> jax.Array:
        log_terms = log_choices + j * jnp.log(n * p) + (n - j) * jnp.log1p(-p)
        summed = jnp.exp(logsumexp(log_terms, where=j <= k)) - chance
        # With more events, Paulson's cube-root form is within 1e-4 of the interval's width.
        a, b = 1 / (9 * (k + 1)), 1 / (9 * (n - k))
        root = jnp.cbrt(p * (n - k) / ((1 - p) * (k + 1)))
        z = ((1 - a) - (1 - b) * root) / jnp.sqrt(a + b * root**2)
        return jnp.where(k < _SUMMED, summed, z - ndtri(chance))

    log_p = find_root(lambda t: -excess(jnp.exp(t)), -64, 0, tolerance=2e-12, implicit=False)
    return jnp.exp(log_p)
