"""G as one JAX function of the design and of a standard normal point."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.design.constraint import Constraint
from jaxrel.design.parameters import traced_limit_state
from jaxrel.gradients.attachment import NoDerivativeError
from jaxrel.gradients.autodiff import block_size, length, map_in_blocks, traces
from jaxrel.inputs import Inputs, Normal
from jaxrel.model.limit_state import LimitState, lower
from jaxrel.model.problem import Problem
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.tracing import TracedFunction, trace


class Response(eqx.Module):
    """The values of a constraint's G: one, or one for each component that has its own target."""

    function: TracedFunction
    dim: int = eqx.field(static=True)
    block: int = eqx.field(static=True)
    on_nan: str = eqx.field(static=True)
    sizes: jax.Array | np.ndarray
    """What the components of a system are divided by, before they are combined."""
    chosen: Any = 0

    @classmethod
    def of(cls, constraint: Constraint, design: Any) -> Self | None:
        """None unless JAX takes its gradient by the design and by the point, in reverse mode."""
        first = lower(constraint.problem(design))
        if first.needs_host or first.inputs.steps:
            return None

        def values(design: Any, u: jax.Array, sizes: jax.Array) -> jax.Array:
            G = dataclasses.replace(traced_limit_state(constraint, design), sizes=sizes)
            return G.components(u) if constraint.each else G(u)[None]

        origin, sizes = np.zeros(first.dim), np.ones(first.model.n_components)
        try:
            function = trace(values, design, origin, sizes)
        except NoDerivativeError:  # The analysis that takes its place tells of it.
            return None
        gradients = jax.vmap(jax.grad(lambda *at: function(*at, sizes)[0], (0, 1)), (None, 0))
        if not traces(gradients, design, np.stack([origin] * 2)):
            return None
        return cls(function, first.dim, block_size(first), first.on_nan, sizes)

    @property
    def n_components(self) -> int:
        return self.function.shape[0]

    def component(self, index: Any) -> Self:
        """The response that `limit_state` and `distances` then speak of."""
        return dataclasses.replace(self, chosen=index)

    def limit_state(self, design: Any) -> LimitState:
        """That of one design, in standard normal inputs."""
        inputs = standard_inputs(self.dim)
        return lower(Problem(lambda u: self(design, u), inputs, None, None, self.on_nan))

    def __call__(self, design: Any, u: jax.Array) -> jax.Array:
        return self.function(design, u, self.sizes)[self.chosen]

    @compiled
    def distances(self, design: Any, u: Any, weights: Any) -> tuple[jax.Array, Any]:
        """G / |∇G| at each point, and Σ weights · ∂G / |∇G| by the design."""

        def at(u: jax.Array) -> tuple[jax.Array, Any]:
            value, (by_design, by_u) = jax.value_and_grad(self, (0, 1))(design, u)
            return jax.tree.map(lambda part: part / length(by_u), (value, by_design))

        distances, gradients = map_in_blocks(at, u, self.block)
        return distances, jax.tree.map(lambda rows: jnp.tensordot(weights, rows, 1), gradients)


def standard_inputs(dim: int) -> Inputs:
    """Inputs whose physical points are their standard normal ones."""
    return Inputs([Normal(mean=np.zeros(dim), std=1.0)])
