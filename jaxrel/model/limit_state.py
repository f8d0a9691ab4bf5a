"""G(u) = g(inputs.from_normal(u)): the one function that every method works on."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxrel.errors import ModelError
from jaxrel.inputs import Inputs
from jaxrel.model.base import ExternalModel, Model, Runs
from jaxrel.model.jax_model import trace_model
from jaxrel.model.problem import Problem
from jaxrel.model.systems import System, combine
from jaxrel.options import is_traced
from jaxrel.runtime.compiling import compiled, is_within_step
from jaxrel.runtime.devices import gathered, map_rows
from jaxrel.runtime.loops import peek, scan
from jaxrel.runtime.tally import Tally

_VALUES_SHOWN = 20
# 32 MB an array, which leaves room for the dozens that a solver holds at once.
_BLOCK_ELEMENTS = 2**22


class Points(NamedTuple):
    """Points of standard normal space with the limit state there; ±inf can occur, NaN cannot."""

    u: jax.Array
    value: jax.Array
    components: jax.Array
    """Shape (points, components); the second axis is empty unless the problem is a system."""


# Not an Equinox module, whose methods take 100 µs to bind: this is called at every step.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LimitState:
    """A problem as the estimators see it. Its leaves are every number that it was built from."""

    inputs: Inputs
    model: Model
    system: System = dataclasses.field(metadata={"static": True})
    on_nan: str = dataclasses.field(metadata={"static": True})
    mesh: Mesh | None = dataclasses.field(metadata={"static": True}, default=None)
    """The devices among which each batch is divided."""
    sizes: jax.Array | None = None
    """What a system's components are divided by before they are combined, if anything."""

    @functools.cached_property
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
        components = components if self.sizes is None else components / self.sizes
        # JAX's derivative of a minimum tests equality, and is NaN if XLA rounds its sides apart.
        value = combine(self.system, jax.lax.stop_gradient(components))
        return jnp.where(jnp.isnan(value), value, components[jnp.abs(components - value).argmin()])

    @functools.cached_property
    def footprint(self) -> int:
        """The number of elements in the largest array that one point needs."""
        return max(self.model.footprint, sum(entry.size for entry in self.inputs.layout.entries))

    @property
    def recognised(self) -> str | None:
        """The system in words, if it was found in the formula and not declared."""
        return self.model.recognised

    @property
    def shown_components(self) -> int:
        """The width of ``Points.components``."""
        return 0 if self.system is None else self.model.n_components

    @functools.cached_property
    def needs_host(self) -> bool:
        """Whether evaluating it runs Python: a black box, or another library's distribution."""
        return not self.model.differentiable or self.inputs.needs_host

    def evaluate(
        self, u: jax.Array, tally: Tally, active: Any = None, strict: Any = np.True_
    ) -> tuple[Points, Tally]:
        """G on a batch, counted, with a NaN made -inf under ``on_nan="fail"`` and +inf otherwise.

        Points that are not ``active`` get +inf. A black box skips them; a JAX function cannot, so
        they are counted. Under ``on_nan="error"`` a NaN sets ``tally.halted``, on which every loop
        must stop, unless it is not ``strict``; a black box then makes no further run.
        """
        (value, components), tally = self._call(_evaluate, _fused, u, tally, active, strict)
        return Points(u, value, components), tally

    def probe(self, u: jax.Array, tally: Tally, active: Any = None) -> tuple[jax.Array, Tally]:
        """The components' values on a batch, counted, with NaN left in for a search to avoid."""
        return self._call(_probe, _fused_probe, u, tally, active)

    def _call(
        self, in_steps: Any, fused: Any, u: Any, tally: Tally, active: Any, *rest: Any
    ) -> Any:
        def run(u: Any, active: Any, tally: Tally) -> Any:
            if self.needs_host:
                found = in_steps(self, u, None, tally, active, *rest)
            else:
                # The transform is a step of its own, which a new formula does not compile again.
                basic = Inputs.basic_from_normal(self.inputs, u)
                found = fused(self, u, basic, tally, active, *rest)
            return found if self.mesh is None else gathered(found)

        active = np.ones(len(u), bool) if active is None else active
        return _in_blocks(run, u, active, tally, self._most_rows)

    @functools.cached_property
    def _most_rows(self) -> int:
        return max(self.model.workers, _BLOCK_ELEMENTS // self.footprint)

    def raise_if_halted(self, tally: Tally) -> None:
        """Outside ``jit``, turn a halted tally into a ``ModelError`` that names the point."""
        if not tally.halted:
            return
        raise self.model.last_error() or model_error(self.inputs.from_normal(tally.first_nan))


def _evaluate(
    limit_state: LimitState, u: Any, basic: Any, tally: Tally, active: Any, strict: Any
) -> tuple:
    components, tally = _probe(limit_state, u, basic, tally, active)
    rules = (limit_state.system, limit_state.on_nan, strict, limit_state.sizes)
    return _classified(components, u, tally, active, rules)


@compiled
def _classified(
    components: jax.Array, u: jax.Array, tally: Tally, active: Any, rules: tuple
) -> tuple[tuple[jax.Array, jax.Array], Tally]:
    missing, (system, on_nan, strict, sizes) = jnp.isnan(components), rules
    tally = tally.record_nan(u, missing.any(axis=1) & active, strict & (on_nan == "error"))
    components = jnp.where(missing, -jnp.inf if on_nan == "fail" else jnp.inf, components)
    components = jnp.where(active[:, None], components, jnp.inf)
    shown = components if system is not None else components[:, :0]
    balanced = components if sizes is None else components / sizes
    return (combine(system, balanced), shown), tally


def _in_blocks(run: Any, u: Any, active: Any, tally: Tally, most: int) -> tuple[Any, Tally]:
    """``run`` on blocks of at most so many rows, which bounds memory."""
    if (n := len(u)) <= most:
        return run(u, active, tally)
    # A block that divides the batch leaves no remainder to compile g a second time for.
    size = next((size for size in range(most, most // 4, -1) if n % size == 0), most)

    def block(state: tuple[Any, Tally]) -> tuple[tuple[Any, Tally], Any]:
        found, tally = run(*_rows((u, active), state[0], size), state[1])
        return (state[0] + np.int32(size), tally), found

    (start, tally), blocks = scan(block, (np.int32(0), tally), n // size)
    found = jax.tree.map(lambda leaf: leaf.reshape(n - n % size, *leaf.shape[2:]), blocks)
    if n % size:
        rest, tally = run(*_rows((u, active), start, n % size), tally)
        found = jax.tree.map(lambda *parts: jnp.concatenate(parts), found, rest)
    return found, tally


@compiled
def _rows(arrays: Any, start: Any, size: int) -> Any:
    return jax.tree.map(lambda array: jax.lax.dynamic_slice_in_dim(array, start, size), arrays)


def _probe(
    limit_state: LimitState, u: Any, basic: Any, tally: Tally, active: Any
) -> tuple[jax.Array, Tally]:
    model, inputs = limit_state.model, limit_state.inputs
    x = inputs.from_normal(u) if basic is None else inputs.assemble(basic)
    if not (is_traced((tally, active)) or is_within_step()):
        tally, active = peek(tally), np.asarray(active)
    active = active & ~tally.halted
    if limit_state.mesh is None:
        runs = model.run(x, active)
    else:
        runs = Runs(gathered(_spread(model, x, active, limit_state.mesh)), len(u), 0)
    runs = peek(runs)
    tally = tally._replace(halted=tally.halted | runs.halted)
    return runs.values, tally.add(calls=runs.evaluated, reused=runs.reused)


@compiled
def _spread(model: Model, x: Any, active: jax.Array, mesh: Mesh) -> jax.Array:
    # Rows that do not divide evenly run apart, since padding would spend calls.
    even, parts = len(active) // mesh.size * mesh.size, []
    if even:
        rows = jax.tree.map(lambda leaf: leaf[:even], (x, active))
        parts.append(map_rows(mesh, lambda r, m: m.run(*r).values, rows, model))
    if even < len(active):
        parts.append(model.run(*jax.tree.map(lambda leaf: leaf[even:], (x, active))).values)
    return jnp.concatenate(parts)


_fused, _fused_probe = compiled(_evaluate), compiled(_probe)


def model_error(x: Any, cause: Exception | None = None) -> ModelError:
    """The error for a point at which ``g`` raised ``cause``, or else returned NaN."""
    what = "returned NaN" if cause is None else f"raised {type(cause).__name__} ({cause})"
    error = ModelError(
        f"g {what} at {describe_point(x)}. If such points mean failure pass on_nan='fail' to "
        "Problem; if they are safe, on_nan='safe'"
    )
    error.__cause__ = cause
    return error


def lower(problem: Problem, slopes: bool = True) -> LimitState:
    """The limit state of a problem. Call it once an analysis: it traces ``g``.

    Without ``slopes`` the method promises not to differentiate G in u.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jaxrel.Problem, not {type(problem).__name__}")
    if problem.inputs.dim == 0:
        raise ValueError("inputs must hold at least one random variable, not only constants")
    g = problem.g
    if isinstance(g, ExternalModel):
        model = g.bind(problem)
    else:
        model = trace_model(
            problem, example_point(problem.inputs), slopes or is_traced(problem.inputs)
        )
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
