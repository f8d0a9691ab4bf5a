"""A limit state written in JAX."""

from typing import Any, ClassVar

import jax

from jaxrel.model.base import Model, Runs
from jaxrel.model.problem import Problem
from jaxrel.model.systems import as_real_array, check_output_shape
from jaxrel.model.tracing import TracedFunction, trace

_BLOCK_ELEMENTS = 2**22
_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class JaxModel(Model):
    """A traced ``g``, vectorised over blocks small enough to bound its memory."""

    function: TracedFunction
    differentiable: ClassVar[bool] = True

    @property
    def n_components(self) -> int:
        return self.function.shape[0]

    def at(self, x: Any) -> jax.Array:
        return self.function(x)

    def run(self, x: Any, active: jax.Array) -> Runs:
        n = len(active)
        limit = max(1, _BLOCK_ELEMENTS // self.function.footprint)
        if n <= limit:
            return Runs(jax.vmap(self.at)(x), n, 0)
        # A block that divides the batch leaves no remainder to compile g a second time for.
        block = next((size for size in range(limit, limit // 4, -1) if n % size == 0), limit)
        return Runs(jax.lax.map(self.at, x, batch_size=block), n, 0)


def trace_model(problem: Problem, example: Any) -> JaxModel:
    """Trace the problem's ``g`` on a point shaped like ``example``, and check what it returns."""
    arguments = () if problem.params is None else (problem.params,)

    def components(x: Any) -> jax.Array:
        value = as_real_array(problem.g(x, *arguments))
        check_output_shape(problem.system, value.shape)
        return value.reshape(-1)

    try:
        return JaxModel(trace(components, example))
    except _NOT_TRACEABLE as error:
        raise TypeError(
            "JAX cannot trace g: it calls NumPy, math or float() on an input, or branches on one "
            "with a Python `if`. Write it with jax.numpy and jnp.where, or wrap it as "
            "jaxrel.BlackBox(g)"
        ) from error
