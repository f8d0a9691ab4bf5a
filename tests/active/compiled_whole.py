"""Meta-IS as one program. To compile it takes over a minute, so `.ci/run` calls this by name."""

import jax
import jax.numpy as jnp

import jaxrel as rel
from tests.active.test_machine import g, pf

# The default's choices and its search would compile for minutes; `benchmarks.meta_is` runs those.
PLAIN = rel.parts.AutomaticKriging(variables="normal", warp=False, local_variance=False)


def test_meta_is_under_jit_and_vmap(planar, holds):
    def analysis(key, beta):
        problem = planar(lambda u: g(u, beta))
        return rel.meta_is(key, problem, max_calls=64, surrogate=PLAIN, look_elsewhere=0.0)

    betas = jnp.array([2.0, 4.0])
    results = jax.jit(jax.vmap(analysis))(jax.random.split(jax.random.key(0)), betas)
    for i, beta in enumerate(betas):
        result = jax.tree.map(lambda leaf, i=i: leaf[i], results)
        holds(result, pf(float(beta)))
        assert result.n_calls == result.history.calls[-1] + result.n_correction <= 64
