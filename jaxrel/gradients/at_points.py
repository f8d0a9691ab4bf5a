"""The check of values for a derivative that JAX takes at a few points, such as design points."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxrel.gradients.attachment import require
from jaxrel.gradients.autodiff import block_size, has_gradients, map_in_blocks, unit
from jaxrel.gradients.parameters import Parameters
from jaxrel.gradients.verification import Probes, calls_a_probe, may_mislead, verify_parameters
from jaxrel.runtime.compiling import compiled
from jaxrel.sampling.draws import normal
from jaxrel.sampling.population import systematic

# Enough for a solver's rounding to average out.
_PROBES = 16
# In standard deviations: how far the probes lie from the points, and from each other.
_SCATTER = 0.1


def require_true_slopes(parameters: Parameters, u: jax.Array, used: ArrayLike) -> ArrayLike:
    """1 if the values near the ``used`` points bear out JAX's derivatives in θ; see `require`."""
    if not calls_to_check(parameters):
        return 1.0
    return require(
        _confirmed(parameters, u, used),
        "JAX's derivative of g contradicts the values of g, as it does through a bisection, a "
        "rounding or a wrong custom rule: differentiate a root with jax.lax.custom_root, or take "
        "the derivative of a sampled pf, which then uses the values",
    )


def calls_to_check(parameters: Parameters) -> int:
    """Those of `require_true_slopes`: none for a formula in which JAX can be trusted."""
    if not (may_mislead(parameters.limit_state) and has_gradients(*parameters)):
        return 0
    return _PROBES * (2 + calls_a_probe(parameters.size))


@compiled
def _confirmed(parameters: Parameters, u: jax.Array, used: ArrayLike) -> jax.Array:
    limit_state = parameters.limit_state
    u = u[systematic(used, _PROBES)]
    u += _SCATTER * unit(normal(jax.random.key(0), u.shape))
    # Along a ray, which near a design point is the normal.
    pairs = jnp.vstack([u, u + _SCATTER * unit(u)])
    here, beyond = jnp.split(map_in_blocks(limit_state, pairs, block_size(limit_state)), 2)
    probes = Probes(u, jnp.abs(beyond - here) / _SCATTER)
    return verify_parameters(parameters, probes).confirmed.all()
