"""Second derivatives of a result, from its first ones as functions of the problem."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.runtime.compiling import compiled

Nearby = Callable[[Any, Any, Any], Callable[[Any], dict[str, Any]]]
"""From a result and a limit state's moving and fixed leaves: a function of the moving ones that
gives the gradients of some fields, and is right to first order."""

# A second derivative that differences confirm only this roughly is taken to be wrong.
_TOLERANCE = 0.02


@compiled
def hessian_product(
    nearby: Nearby, result: Any, moving: Any, fixed: Any, tangent: Any
) -> tuple[dict[str, Any], jax.Array]:
    """How each field's gradient changes along ``tangent``, and whether that can be trusted.

    A derivative rule written by hand is often right to first order only, and JAX differentiates it
    without a word. So one product is also taken by differences.
    """
    gradients, step = nearby(result, moving, fixed), jnp.finfo(jnp.result_type(float)).eps ** 0.3

    def uneven(leaf: jax.Array) -> jax.Array:
        return step * leaf * jnp.cos(np.arange(1.0, 1 + leaf.size)).reshape(leaf.shape)

    probe = jax.tree.map(uneven, moving)

    def size(tree: Any) -> Any:
        scaled = [jax.tree.map(lambda a, b: abs(a * b).sum(), own, moving) for own in tree.values()]
        return sum(jax.tree.leaves(scaled))

    def shifted(sign: jax.Array) -> Any:
        return gradients(jax.tree.map(lambda a, b: a + sign * b, moving, probe))

    here, product = jax.linearize(gradients, moving)
    change = jax.tree.map(lambda a: (a[0] - a[1]) / 2, jax.vmap(shifted)(jnp.array([1.0, -1.0])))
    miss = size(jax.tree.map(jnp.subtract, product(probe), change))
    sound = miss <= _TOLERANCE * (size(change) + step * size(here))
    products = product(eqx.combine(tangent, jax.tree.map(jnp.zeros_like, moving)))
    return jax.tree.map(lambda leaf: leaf * jnp.where(sound, 1.0, jnp.nan), products), sound
