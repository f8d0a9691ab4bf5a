"""Markov kernels that move many chains at once and leave L(u) φ(u) invariant."""

import math
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from jaxrel.sampling import conditional
from jaxrel.sampling.draws import split

LogFactor: TypeAlias = Callable[[jax.Array], jax.Array]
"""log L at each row of a batch."""

_NUTS_STEP, _NUTS_ACCEPTANCE, _NUTS_DEPTH = 0.1, 0.7, 5
_SLICE_TRIALS = 100


def _conditional(key: jax.Array, u: jax.Array, log_factor: LogFactor, steps: int) -> jax.Array:
    def step(state: Any, step_key: jax.Array) -> tuple[Any, None]:
        current, spread = state
        propose_key, accept_key = split(step_key)
        proposed = conditional.propose(propose_key, current[0], spread)
        moved, acceptance = conditional.accept(
            accept_key, current, (proposed, log_factor(proposed)), lambda chains: chains[1]
        )
        return (moved, conditional.adapt(spread, acceptance)), None

    start = ((u, log_factor(u)), jnp.asarray(conditional.INITIAL_SPREAD, u.dtype))
    return jax.lax.scan(step, start, split(key, steps))[0][0][0]


def _potential(log_factor: LogFactor) -> Callable[[jax.Array], jax.Array]:
    return lambda point: point @ point / 2 - log_factor(point[None])[0]


def _nuts(key: jax.Array, u: jax.Array, log_factor: LogFactor, steps: int) -> jax.Array:
    """Hoffman and Gelman, "The No-U-Turn Sampler"."""
    from numpyro.infer.hmc import hmc

    initialise, transition = hmc(_potential(log_factor), algo="NUTS")

    def start(point: jax.Array, chain_key: jax.Array) -> Any:
        fixed = {"adapt_step_size": False, "adapt_mass_matrix": False, "step_size": _NUTS_STEP}
        return initialise(point, 0, max_tree_depth=_NUTS_DEPTH, rng_key=chain_key, **fixed)

    def step(_: jax.Array, state: Any) -> Any:
        state = jax.vmap(transition)(state)
        # One step size for all chains: tuning each to its own short past would bias it.
        size = state.adapt_state.step_size * jnp.exp(state.accept_prob.mean() - _NUTS_ACCEPTANCE)
        return state._replace(adapt_state=state.adapt_state._replace(step_size=size))

    return jax.lax.fori_loop(0, steps, step, jax.vmap(start)(u, split(key, len(u)))).z


def _slice(key: jax.Array, u: jax.Array, log_factor: LogFactor, steps: int) -> jax.Array:
    """Neal, "Slice sampling", along random directions: those between chains can be zero."""
    from numpyro.infer import ESS

    chains = jnp.concatenate([u, u[: len(u) % 2]])
    with jax.ensure_compile_time_eval():  # The constructor asserts on an array of its own.
        kernel = ESS(
            potential_fn=_potential(log_factor),
            randomize_split=False,
            moves={ESS.RandomMove(): 1.0},
            max_iter=_SLICE_TRIALS,
            # NumPyro divides a direction by the root of half the chains; this makes its length 2.
            init_mu=math.sqrt(len(chains) / 2 / u.shape[1]),
            tune_mu=False,
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Setting n_chains")
        state = kernel.init(split(key, len(chains)), 0, chains)
    return jax.lax.fori_loop(0, steps, lambda _, s: kernel.sample(s, (), {}), state).z[: len(u)]


SAMPLERS: dict[str, Callable[[jax.Array, jax.Array, LogFactor, int], jax.Array]] = {
    "conditional": _conditional,
    "nuts": _nuts,
    "slice": _slice,
}
