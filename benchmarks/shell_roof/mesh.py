"""A cylindrical panel of spline elements, on end diaphragms and with free straight edges.

x runs along the axis and y along the arc, from the crown. The displacements u, v, w are axial,
tangential and outward. Each is a product of B-splines in x and y, smooth enough for thin-shell
theory, so integrals over the surface split into matrix products and need no loop over elements.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.interpolate import BSpline

DEGREE = 4
# The five-point Lobatto rule. Its points include the free edges, where the stress peaks.
_NODES = (1 + np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1])) / 2
_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180

# A displacement and its derivatives, such as "w_xy".
Term = str


class Axis(NamedTuple):
    """Integration points along one direction, and the splines there."""

    points: np.ndarray
    weights: np.ndarray
    splines: np.ndarray  # (derivative, point, spline)


def _axis(span: float, elements: int) -> Axis:
    edges, size = np.linspace(-span / 2, span / 2, elements + 1), span / elements
    points = np.append((edges[:-1, None] + size * _NODES[:-1]).ravel(), edges[-1])
    weights = np.append(np.tile(_WEIGHTS[:-1], elements), _WEIGHTS[-1]) * size
    weights[4:-1:4] *= 2
    basis = BSpline(np.pad(edges, DEGREE, "edge"), np.eye(elements + DEGREE), DEGREE)
    return Axis(points, weights, np.array([basis(points, order) for order in range(3)]))


class Mesh:
    """The integration grid, and the maps between it and the vector of unknowns."""

    def __init__(
        self, radius: float, length: float, half_angle: float, elements: tuple[int, int]
    ) -> None:
        self.radius = radius
        self.x, self.y = _axis(length, elements[0]), _axis(2 * half_angle * radius, elements[1])
        self.areas = np.outer(self.x.weights, self.y.weights)
        self.angles = self.y.points / radius
        self.points = np.stack(np.meshgrid(self.x.points, self.y.points, indexing="ij"), -1)
        self._sizes = [np.prod([s.shape[1] for s in self._splines(name)]) for name in "uvw"]
        self.size = int(sum(self._sizes))

    def _splines(self, term: Term) -> tuple[np.ndarray, np.ndarray]:
        along = self.x.splines[term.count("x")]
        # A diaphragm holds v and w, and only the first and last splines reach the ends.
        return along if term[0] == "u" else along[:, 1:-1], self.y.splines[term.count("y")]

    def evaluate(self, terms: Sequence[Term], unknowns: Array) -> Array:
        """Each term on the grid."""
        parts = dict(zip("uvw", jnp.split(unknowns, np.cumsum(self._sizes)[:-1]), strict=True))
        pairs = [(parts[term[0]], *self._splines(term)) for term in terms]
        return jnp.stack([x @ own.reshape(x.shape[1], -1) @ y.T for own, x, y in pairs])

    def vector(self, pressures: np.ndarray) -> np.ndarray:
        """The load vector of pressures on the grid, along u, v and w."""
        pairs = zip(pressures * self.areas, map(self._splines, "uvw"), strict=True)
        return np.concatenate([(x.T @ force @ y).ravel() for force, (x, y) in pairs])

    def matrix(self, terms: Sequence[Term], density: Array) -> Array:
        """The matrix of the quadratic form ∫ Σ density[s, t] · terms[s] · terms[t] dA.

        ``density`` is symmetric in s and t, and the terms of each displacement stand together.
        """
        own = [[s for s, term in enumerate(terms) if term[0] == name] for name in "uvw"]
        density = density * self.areas

        def block(rows: list[int], columns: list[int]) -> Array:
            first, second = ([self._splines(terms[s]) for s in side] for side in (rows, columns))
            along, across = (
                np.einsum("spi,tpk->stpik", [f[axis] for f in first], [f[axis] for f in second])
                for axis in (0, 1)
            )
            part = density[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
            strips = jnp.einsum("stpq,stqjl->stpjl", part, across)
            entries = jnp.einsum("stpik,stpjl->ijkl", along, strips)
            return entries.reshape(entries.shape[0] * entries.shape[1], -1)

        upper = {(a, b): block(own[a], own[b]) for a in range(3) for b in range(a, 3)}
        return jnp.block(
            [[upper[a, b] if a <= b else upper[b, a].T for b in range(3)] for a in range(3)]
        )
