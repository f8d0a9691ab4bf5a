"""The surrogate that the active methods grow: of a whole limit state, system and all."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.inputs import Inputs
from jaxrel.model.systems import System, combine
from jaxrel.surrogates import tables
from jaxrel.surrogates.base import BAND, Belief, Doubt, Surrogate
from jaxrel.surrogates.process import Process, Runs
from jaxrel.surrogates.warps import Warp


class Emulator(Surrogate):
    """One process for each component, in whichever variables predicted the runs better.

    A process fits its component's warped values, and leaves out runs with no finite value. Where
    the components cannot account for such runs, a *gate* learns where they lie from labels of ±1.
    """

    inputs: Inputs | None
    """None inside the analysis that grows it, where a point is already in its own normal space."""
    _processes: tuple[Process, ...]
    _warp: Warp
    _floors: Any
    """Least deviations. Where a fit is exact, they rank points by distance and not by rounding."""
    _physical: Any
    """For each variable, whether the processes take its physical value or its normal one."""
    _gate_height: Any
    _runs: Runs
    _system: System = eqx.field(static=True)
    _gates: tuple[str, ...] = eqx.field(static=True)
    """What a run with no value means, ``"fail"`` or ``"safe"``, for each of the last processes."""
    kind: str = eqx.field(static=True)

    @property
    def x(self) -> Any:
        """The points that it was fitted to."""
        return self._own_inputs.assemble(np.asarray(self._runs.x)[np.asarray(self._runs.used)])

    @property
    def y(self) -> np.ndarray:
        """The values there, with a column for each component of a system; ±inf where undefined."""
        values = np.asarray(self._runs.y)[np.asarray(self._runs.used)]
        return values[:, 0] if values.shape[1] == 1 else values

    def with_inputs(self, inputs: Inputs) -> "Emulator":
        """A copy that can leave its analysis."""
        return dataclasses.replace(self, inputs=inputs)

    @property
    def _own_inputs(self) -> Inputs:
        assert self.inputs is not None
        return self.inputs

    @property
    def _capacity(self) -> int:
        return len(self._runs.y)

    def _rows(self, x: Any) -> jax.Array:
        return tables.basic_rows(self._own_inputs, x)

    def _rows_at(self, inputs: Inputs, u: jax.Array) -> jax.Array:
        tables.same_variables(self._own_inputs, inputs)
        return inputs.basic_from_normal(u)

    def _features(self, basic: jax.Array) -> jax.Array:
        def mixed() -> jax.Array:
            return jnp.where(self._physical, basic, tables.normal_rows(self._own_inputs, basic))

        return jax.lax.cond(self._physical.all(), lambda: basic, mixed)

    def _moments(self, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        belief = self._combined(*self._outputs(self._features(rows)), 0.0, Doubt())
        return belief.mean, belief.deviation**2

    def _belief(self, inputs: Inputs, u: jax.Array, threshold: Any, doubt: Doubt) -> Belief:
        return self._combined(*self._outputs(self._features_at(inputs, u)), threshold, doubt)

    def _components(self, inputs: Inputs, u: jax.Array, count: int) -> jax.Array:
        if count != len(self._floors):
            return super()._components(inputs, u, count)
        return self._warp.invert(self._outputs(self._features_at(inputs, u))[0][:, :count])

    def _features_at(self, inputs: Inputs, u: jax.Array) -> jax.Array:
        if self.inputs is not None:
            return self._features(self._rows_at(inputs, u))

        def mixed() -> jax.Array:
            return jnp.where(self._physical, inputs.basic_from_normal(u), u)

        return jax.lax.cond(self._physical.any(), mixed, lambda: u)

    def _outputs(self, features: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The mean and the variance, noise included, with a column for each process."""

        # Padding costs as much as runs do, so most of it is left out.
        rows = len(self._processes[0].points)
        sizes = [rows // 3, 2 * rows // 3, rows] if rows == self._capacity else [rows]
        branches = [lambda process, n=n: process.shortened(n)(features) for n in sizes]
        shortest = jnp.sum(self._runs.used.sum() > np.array(sizes[:-1]))

        def moments(process: Process) -> tuple[jax.Array, jax.Array]:
            mean, variance = jax.lax.switch(shortest, branches, process)
            return mean, variance + process.nugget * process.variance

        if len(self._processes) == 1:
            return jax.tree.map(lambda a: a[:, None], moments(self._processes[0]))
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *self._processes)
        return jax.tree.map(jnp.transpose, jax.lax.map(moments, stacked))

    @jax.jit
    def _left_out(self) -> Belief:
        """The belief at each run, from the other runs."""
        mean, variance = zip(*(process.left_out for process in self._processes), strict=True)
        return self._combined(jnp.stack(mean, 1), jnp.stack(variance, 1), 0.0, Doubt())

    def _combined(
        self, mean: jax.Array, variance: jax.Array, threshold: Any, doubt: Doubt
    ) -> Belief:
        n = len(self._floors)
        centre, deviation = mean[:, :n], doubt.deviation(variance[:, :n] + self._floors**2)
        band = (centre + k * deviation for k in (0.0, -BAND, BAND))
        parts = [self._warp.invert(value) - threshold for value in band]
        z = (centre - self._warp(threshold)) / deviation
        belief = Belief(*(combine(self._system, part) for part in (*parts, z)))
        for column, meaning in enumerate(self._gates, n):
            label, unsure = mean[:, column], Doubt().deviation(variance[:, column])
            heights = (self._gate_height * (label + k * unsure) for k in (0.0, -BAND, BAND))
            govern = jnp.minimum if meaning == "fail" else jnp.maximum
            belief = jax.tree.map(govern, belief, Belief(*heights, label / unsure))  # type: ignore[call-arg]
        return belief

    def __repr__(self) -> str:
        runs = "" if isinstance(self._runs.used, jax.core.Tracer) else f", {len(self.y)} runs"
        return f"Surrogate({self.kind!r}{runs})"
