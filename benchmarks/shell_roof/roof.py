"""The random roof, in millimetres and megapascals."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxrel as rel
from benchmarks.shell_roof import shell
from benchmarks.shell_roof.mesh import Mesh

RADIUS, LENGTH, HALF_ANGLE = 7600.0, 15200.0, math.radians(40)
THICKNESS, MODULUS, YIELD_STRESS, POISSON = 76.0, 200e3, 390.0, 0.3
LOAD = 0.0865
ELEMENTS, COARSE = (6, 8), (3, 4)
_GUESSES = 4


class Roof:
    """The roof on a mesh of ``elements`` along its axis and its arc."""

    def __init__(self, elements: tuple[int, int] = ELEMENTS) -> None:
        self.mesh = mesh = Mesh(RADIUS, LENGTH, HALF_ANGLE, elements)
        perfect = shell.uniform_section(mesh, MODULUS, THICKNESS, POISSON)
        response = jax.jit(partial(shell.respond, mesh))(perfect)
        self.buckling_loads, self._modes = shell.buckling_modes(*response, _GUESSES)
        radial = jax.jit(jax.vmap(partial(mesh.evaluate, ("w", "w_x", "w_y"))))
        shapes = np.asarray(radial(self._modes.T[:3]))
        peaks = [w.flat[np.argmax(np.abs(w) > (1 - 1e-6) * np.abs(w).max())] for w in shapes[:, 0]]
        self._shapes = shapes / np.reshape(peaks, (3, 1, 1, 1))

        def field(mean: float, cov: float) -> rel.RandomField:
            return rel.RandomField(
                rel.LogNormal(mean=mean, cov=cov),
                points=mesh.points.reshape(-1, 2),
                weights=mesh.areas.ravel(),
                length=3500.0,
                terms=30,
            )

        self.inputs = rel.Inputs(
            {
                "imperfection": rel.Normal(mean=np.zeros(3), std=9.5),
                "modulus": field(MODULUS, 0.03),
                "yield_stress": field(YIELD_STRESS, 0.07),
                "thickness": field(THICKNESS, 0.05),
            }
        )

    def on_grid(self, values: Array) -> Array:
        """A field's values, by position along the axis and the arc."""
        return values.reshape(self.mesh.areas.shape)

    def imperfection(self, x: dict[str, Array]) -> Array:
        """ζ and its two slopes on the grid: a sum of buckling modes, each with a peak of 1."""
        return jnp.tensordot(x["imperfection"], self._shapes, 1)

    def respond(self, x: dict[str, Array]) -> tuple[shell.Solution, Array]:
        """The response of one outcome to a unit load, and the stiffness that it takes away."""
        modulus, thickness = self.on_grid(x["modulus"]), self.on_grid(x["thickness"])
        section = shell.Section(modulus, thickness, self.imperfection(x)[1:], POISSON)
        return shell.respond(self.mesh, section)

    def limit_loads(self, x: dict[str, Array]) -> tuple[Array, Array]:
        """The load at which each point of the grid first yields, and the elastic buckling load."""
        solution, soft = self.respond(x)
        yielding = self.on_grid(x["yield_stress"]) / shell.von_mises(solution)
        return yielding, shell.buckling_load(solution, soft, self._modes)

    def capacities(self, x: dict[str, Array]) -> Array:
        """On the grid, the load q of Merchant and Rankine: 1/q = 1/q_yield + 1/q_buckling."""
        yielding, buckling = self.limit_loads(x)
        return 1 / (1 / yielding + 1 / buckling)

    def problem(self, load: float = LOAD) -> rel.Problem:
        """The roof fails where its capacity is below ``load``."""
        return rel.Problem(lambda x: self.capacities(x).min() - load, self.inputs)
