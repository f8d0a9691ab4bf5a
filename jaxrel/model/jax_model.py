"""A limit state written in JAX."""

import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any

from jaxrel.model.base import Model, Runs
from jaxrel.model.problem import Problem
from jaxrel.model.systems import as_real_array, check_output_shape
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.tracing import TracedFunction, trace

_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class JaxModel(Model):
    """A traced ``g``."""

    function: TracedFunction
    may_recognise: bool = eqx.field(static=True)
    differentiable: ClassVar[bool] = True

    @property
    def n_components(self) -> int:
        return self.function.shape[0]

    def at(self, x: Any) -> jax.Array:
        return self.function(x)

    @property
    def footprint(self) -> int:
        return self.function.footprint

    @compiled
    def run(self, x: Any, active: jax.Array) -> Runs:
        # A callback need not say how it is to be vectorised.
        vectorises = self.function.program.vectorises
        every = jax.vmap(self.at) if vectorises else functools.partial(jax.lax.map, self.at)
        # The branch also keeps XLA from computing g again for each use of its values.
        idle = jnp.full((len(active), self.n_components), jnp.inf, float)
        wanted = active.any()
        values = jax.lax.cond(unvmap_any(wanted), every, lambda _: idle, x)
        return Runs(values, len(active) * wanted, 0)


def trace_model(problem: Problem, example: Any, slopes: bool) -> JaxModel:
    """Trace the problem's ``g`` on a point shaped like ``example``, and check what it returns."""
    arguments = () if problem.params is None else (problem.params,)

    def components(x: Any) -> jax.Array:
        value = as_real_array(problem.g(x, *arguments))
        check_output_shape(problem.system, value.shape)
        return value.reshape(-1)

    try:
        function = trace(components, example, slopes=slopes, wraps=("g", problem.g))
    except _NOT_TRACEABLE as error:
        raise TypeError(
            "JAX cannot trace g: it calls NumPy, math or float() on an input, or branches on one "
            "with a Python `if`. Write it with jax.numpy and jnp.where, or wrap it as "
            "jaxrel.BlackBox(g)"
        ) from error
    return JaxModel(function, problem.recognise)
