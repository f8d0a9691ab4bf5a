"""An importance density for integrating a surrogate: spheres on its failure region's clusters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from jaxrel.estimators.active.classifier import as_type
from jaxrel.sampling.draws import normal, uniform
from jaxrel.sampling.kmeans import kmeans, squared_distances

_CLUSTER_COUNTS = (1, 2, 4, 8, 16)
_MOST_CLUSTERS = _CLUSTER_COUNTS[-1]
_DEFENSIVE_SHARE = 0.08
# A cluster's variance is drawn toward 1 as if by this many more dimensions. In few dimensions that
# covers the tail beyond the limit state; in many, it follows the radius of the failure region.
_PRIOR_DIMENSIONS = 4


class Proposal(NamedTuple):
    """A mixture of isotropic normals, among which are the inputs and a wider copy of them."""

    shares: Any
    centres: Any
    variances: Any

    @classmethod
    def standard(cls, dim: int) -> "Proposal":
        """φ itself."""
        size = _MOST_CLUSTERS + 2
        return cls(*map(as_type, (np.arange(size) == 0, np.zeros((size, dim)), np.ones(size))))

    def sample(self, key: jax.Array, n: int) -> jax.Array:
        picks = uniform(key, (n, 1), stream=1) > jnp.cumsum(self.shares)[:-1]
        component = picks.sum(axis=1)
        noise = normal(key, (n, self.centres.shape[1]))
        return self.centres[component] + jnp.sqrt(self.variances)[component, None] * noise

    def log_weight(self, u: jax.Array) -> jax.Array:
        """log φ(u) / q(u)."""
        squared = squared_distances(u, self.centres) / self.variances
        log_q = jnp.log(self.shares) - (u.shape[1] * jnp.log(self.variances) + squared) / 2
        return -jnp.sum(u**2, axis=1) / 2 - logsumexp(log_q, axis=1)


def fit_proposal(
    key: jax.Array, u: jax.Array, weights: jax.Array, held_out: jax.Array
) -> tuple[Proposal, jax.Array]:
    """The mixture with the least mean of φ/q over the held-out points, and that mean."""
    dim = u.shape[1]
    taught, tested = (w / w.sum() for w in (weights * ~held_out, weights * held_out))

    def attempt(k: jax.Array) -> tuple[Proposal, jax.Array]:
        centres, clusters = kmeans(key, u, taught, k, _MOST_CLUSTERS)
        members = jax.nn.one_hot(clusters, _MOST_CLUSTERS) * taught[:, None]
        shares = members.sum(axis=0)
        scatter = jnp.sum(members * squared_distances(u, centres), axis=0) / (shares + 1e-30)
        wide = jnp.maximum(taught @ jnp.sum(u**2, axis=1) / dim, 1.0)
        proposal = Proposal(
            jnp.append(jnp.full(2, _DEFENSIVE_SHARE), (1 - 2 * _DEFENSIVE_SHARE) * shares),
            jnp.concatenate([jnp.zeros((2, dim)), centres]),
            jnp.append(
                jnp.array([1.0, wide]), (scatter + _PRIOR_DIMENSIONS) / (dim + _PRIOR_DIMENSIONS)
            ),
        )
        return proposal, tested @ jnp.exp(proposal.log_weight(u))

    proposals, costs = jax.lax.map(attempt, jnp.array(_CLUSTER_COUNTS))
    best = jnp.argmin(costs)
    return jax.tree.map(lambda leaf: leaf[best], (proposals, costs))
