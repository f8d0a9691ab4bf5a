"""Markov kernels that move many chains at once and leave L(u) φ(u) invariant."""

import abc
import math
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxrel import options
from jaxrel.active.classification import FreeModel
from jaxrel.runtime.compiling import compiled
from jaxrel.sampling.draws import key_array
from jaxrel.sampling.moves import Chains, ConditionalSampling, run_chains

LogFactor: TypeAlias = Callable[[jax.Array], jax.Array]
"""log L at each row of a batch."""


class Sampler(eqx.Module):
    """What ``sampler=`` takes. A plain function with the same arguments will do."""

    steps: int = eqx.field(static=True, default=12)
    """The chains start in balance, so they need only forget which of them shared a seed."""
    traces: ClassVar[bool] = False
    """Whether it traces ``log_factor``, which a surrogate of your own does not allow."""

    def __check_init__(self) -> None:
        options.count("steps", self.steps)

    @abc.abstractmethod
    def __call__(self, key: jax.Array, u: jax.Array, log_factor: LogFactor) -> jax.Array:
        """Move each row of ``u``, and leave the density exp(log_factor(u)) φ(u) invariant."""


class ConditionalSampler(Sampler):
    """``"conditional"``: proposals that leave φ invariant, accepted on the ratio of L."""

    def __call__(self, key: jax.Array, u: jax.Array, log_factor: LogFactor) -> jax.Array:
        G = FreeModel(u.shape[1], lambda u: _Point(u, log_factor(u)))
        # The first spread is that of the paper on conditional sampling.
        start = Chains._make((key, G.observe(u)[0], 0.6, 0.0))
        chains = run_chains(ConditionalSampling(), start, G, _Identity(), self.steps, self.steps)[0]
        return chains.points.u


class _Point(NamedTuple):
    u: jax.Array
    value: jax.Array


class _Identity(NamedTuple):
    def __call__(self, log_factor: jax.Array) -> jax.Array:
        return log_factor


def _potential(log_factor: LogFactor) -> Callable[[jax.Array], jax.Array]:
    return lambda point: point @ point / 2 - log_factor(point[None])[0]


class NoUTurnSampler(Sampler):
    """``"nuts"``: NumPyro's kernel of Hoffman and Gelman, "The No-U-Turn Sampler"."""

    first_step: float = 0.1
    acceptance: float = 0.7
    """The step size moves from the first toward the one that gives this."""
    depth: int = eqx.field(static=True, default=5)
    """Every chain waits for the one with the deepest tree."""
    traces = True

    @compiled
    def __call__(self, key: jax.Array, u: jax.Array, log_factor: LogFactor) -> jax.Array:
        from numpyro.infer.hmc import hmc

        initialise, transition = hmc(_potential(log_factor), algo="NUTS")

        def start(point: jax.Array, chain_key: jax.Array) -> Any:
            fixed = {
                "adapt_step_size": False,
                "adapt_mass_matrix": False,
                "step_size": self.first_step,
            }
            return initialise(point, 0, max_tree_depth=self.depth, rng_key=chain_key, **fixed)

        def step(_: jax.Array, state: Any) -> Any:
            state = jax.vmap(transition)(state)
            # One step size for all chains: tuning each to its own short past would bias it.
            size = state.adapt_state.step_size * jnp.exp(state.accept_prob.mean() - self.acceptance)
            return state._replace(adapt_state=state.adapt_state._replace(step_size=size))

        return jax.lax.fori_loop(0, self.steps, step, jax.vmap(start)(u, key_array(key, len(u)))).z


class SliceSampler(Sampler):
    """``"slice"``: NumPyro's kernel of Neal, "Slice sampling".

    Its directions are random, since those between chains that share a seed are zero.
    """

    trials: int = eqx.field(static=True, default=100)
    """The most steps outward or inward; every chain waits for the slowest."""
    traces = True

    @compiled
    def __call__(self, key: jax.Array, u: jax.Array, log_factor: LogFactor) -> jax.Array:
        from numpyro.infer import ESS

        chains = jnp.concatenate([u, u[: len(u) % 2]])
        with jax.ensure_compile_time_eval():  # The constructor asserts on an array of its own.
            kernel = ESS(
                potential_fn=_potential(log_factor),
                randomize_split=False,
                moves={ESS.RandomMove(): 1.0},
                max_iter=self.trials,
                # NumPyro divides a direction by the root of half the chains; this makes it 2 long.
                init_mu=math.sqrt(len(chains) / 2 / u.shape[1]),
                tune_mu=False,
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Setting n_chains")
            state = kernel.init(key_array(key, len(chains)), 0, chains)
        return jax.lax.fori_loop(0, self.steps, lambda _, s: kernel.sample(s, (), {}), state).z[
            : len(u)
        ]


SAMPLERS = {"conditional": ConditionalSampler(), "nuts": NoUTurnSampler(), "slice": SliceSampler()}
