"""G(u) = g(inputs.from_normal(u)): the one function that every method works on."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.errors import ModelError
from jaxrel.inputs import Inputs
from jaxrel.model.base import ExternalModel, Model
from jaxrel.model.jax_model import trace_model
from jaxrel.model.problem import Problem
from jaxrel.model.systems import System, combine
from jaxrel.result import Tally

_VALUES_SHOWN = 20


class Points(NamedTuple):
    """Points of standard normal space with the limit state there; ±inf can occur, NaN cannot."""

    u: jax.Array
    value: jax.Array
    components: jax.Array
    """Shape (points, components); the second axis is empty unless the problem is a system."""


class LimitState(eqx.Module):
    """A problem as the estimators see it. Its leaves are every number that it was built from."""

    inputs: Inputs
    model: Model
    system: System = eqx.field(static=True)
    on_nan: str = eqx.field(static=True)

    @property
    def dim(self) -> int:
        """The number of standard normal coordinates."""
        return self.inputs.dim

    def components(self, u: jax.Array) -> jax.Array:
        """The components' values at one point, for autodiff: uncounted, and with NaN left in."""
        return self.model.at(self.inputs.from_normal(u))

    def __call__(self, u: jax.Array) -> jax.Array:
        """G at one point, for autodiff: uncounted, and with NaN left in."""
        components = self.components(u)
        if len(components) == 1:
            return components[0]
        # JAX's derivative of a minimum tests equality, and is NaN if XLA rounds its sides apart.
        value = combine(self.system, jax.lax.stop_gradient(components))
        return jnp.where(jnp.isnan(value), value, components[jnp.abs(components - value).argmin()])

    def evaluate(
        self, u: jax.Array, tally: Tally, active: jax.Array | None = None
    ) -> tuple[Points, Tally]:
        """G on a batch, counted, with a NaN made -inf under ``on_nan="fail"`` and +inf otherwise.

        Points that are not ``active`` get +inf. A black box skips them; a JAX function cannot, so
        they are counted. Under ``on_nan="error"`` a NaN sets ``tally.halted``, on which every loop
        must stop; a black box then makes no further run.
        """
        active = jnp.ones(len(u), bool) if active is None else active
        components, tally = self.probe(u, tally, active)
        missing = jnp.isnan(components)
        undefined = missing.any(axis=1) & active
        tally = tally.record_nan(u, undefined, halt=self.on_nan == "error")
        components = jnp.where(missing, -jnp.inf if self.on_nan == "fail" else jnp.inf, components)
        components = jnp.where(active[:, None], components, jnp.inf)
        shown = components if self.system is not None else components[:, :0]
        return Points(u, combine(self.system, components), shown), tally

    def probe(self, u: jax.Array, tally: Tally, active: jax.Array) -> tuple[jax.Array, Tally]:
        """The components' values on a batch, counted, with NaN left in for a search to avoid."""
        runs = self.model.run(self.inputs.from_normal(u), active & ~tally.halted)
        tally = tally._replace(halted=tally.halted | runs.halted)
        return runs.values, tally.add(calls=runs.evaluated, reused=runs.reused)

    def raise_if_halted(self, tally: Tally) -> None:
        """Outside ``jit``, turn a halted tally into a ``ModelError`` that names the point."""
        if not tally.halted:
            return
        raise self.model.last_error() or model_error(self.inputs.from_normal(tally.first_nan))


def model_error(x: Any, cause: Exception | None = None) -> ModelError:
    """The error for a point at which ``g`` raised ``cause``, or else returned NaN."""
    what = "returned NaN" if cause is None else f"raised {type(cause).__name__} ({cause})"
    error = ModelError(
        f"g {what} at {describe_point(x)}. If such points mean failure pass on_nan='fail' to "
        "Problem; if they are safe, on_nan='safe'"
    )
    error.__cause__ = cause
    return error


def lower(problem: Problem) -> LimitState:
    """The limit state of a problem. Call it once an analysis: it traces ``g``."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jaxrel.Problem, not {type(problem).__name__}")
    if problem.inputs.dim == 0:
        raise ValueError("inputs must hold at least one random variable, not only constants")
    g = problem.g
    if isinstance(g, ExternalModel):
        model = g.bind(problem)
    else:
        model = trace_model(problem, example_point(problem.inputs))
    system = None if model.hides_components else problem.system
    return LimitState(problem.inputs, model, system, problem.on_nan)


def example_point(inputs: Inputs) -> Any:
    """The shapes and types of what ``g`` receives."""
    leaves, structure = jax.tree.flatten(inputs)
    shapes = tuple(jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    return _example_point(structure, shapes, jnp.result_type(float))


@functools.lru_cache(maxsize=256)
def _example_point(structure: Any, shapes: tuple[Any, ...], real: np.dtype) -> Any:
    inputs = jax.tree.unflatten(structure, shapes)
    return jax.eval_shape(Inputs.from_normal, inputs, jax.ShapeDtypeStruct((inputs.dim,), real))


def describe_point(x: Any) -> str:
    """A physical point in a message."""

    def show(value: Any) -> str:
        array = np.asarray(value)
        digits: Any = {"float_kind": "{:.8g}".format}
        return np.array2string(
            array, 10**6, separator=", ", threshold=_VALUES_SHOWN, formatter=digits
        )

    if not isinstance(x, dict):
        return f"x = {show(x)}"
    named = [f"{name} = {show(value)}" for name, value in list(x.items())[:_VALUES_SHOWN]]
    return ", ".join(named) + (", ..." if len(x) > _VALUES_SHOWN else "")
