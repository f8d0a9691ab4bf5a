"""Lanczos' method: the extreme eigenvalues of a Hessian, from its products with vectors."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxrel.gradients.autodiff import unit
from jaxrel.runtime.loops import while_loop
from jaxrel.runtime.namespace import put, xp
from jaxrel.search.geometry import generic_directions, reject

Product = Callable[[Any, Any], tuple[Any, Any]]
"""Takes a vector and a state, and gives the image and the new state."""


class Spectrum(NamedTuple):
    """A symmetric operator, taken to be a multiple of the identity outside a few axes."""

    values: Any
    """In rising order; those with no axis come last, and equal ``rest``."""
    axes: Any
    """Orthonormal rows, then rows of zeros."""
    rest: Any
    """The mean of the other eigenvalues."""


class Krylov(NamedTuple):
    """Orthonormal rows and an operator's images of them; rows of zeros fill both up."""

    basis: Any
    images: Any
    count: Any
    closed: Any
    """The last image lay in the span of the rows."""
    complete: Any
    """Another row would show nothing new."""

    @property
    def unused(self) -> Any:
        """The rows of zeros."""
        return xp.arange(len(self.basis)) >= self.count

    def projected(self) -> Any:
        """The operator on those rows."""
        matrix = self.basis @ self.images.T
        return (matrix + matrix.T) / 2


def lanczos(
    product: Product,
    state: Any,
    normals: Any,
    size: int,
    tolerance: float,
    restarts: bool,
    may_extend: Callable[[Any, Any], Any] = lambda count, state: np.True_,
) -> tuple[Krylov, Any]:
    """Up to ``size`` rows of a Krylov space, across the orthonormal rows ``normals``.

    Such a space holds one vector of each eigenspace. With ``restarts``, a new one is begun when it
    closes, until one closes at once.
    """
    dim = normals.shape[1]
    starts, room = generic_directions(size, dim), _room(normals)

    def extend(loop: tuple) -> tuple:
        space, rest, state = loop
        vector = unit(xp.where(space.closed, _across(starts[space.count], normals, space), rest))
        image, state = product(vector, state)
        space = Krylov(*put(space[:2], space.count, (vector, image)), *space[2:])
        rest, count = _across(image, normals, space), space.count + 1
        # A random vector has only 1/√dim of its length along any one axis.
        closes = xp.linalg.norm(rest) < tolerance / math.sqrt(dim)
        complete = (closes & (space.closed | (not restarts))) | (count >= room)
        return space._replace(count=count, closed=closes, complete=complete), rest, state

    def going(loop: tuple) -> Any:
        space, _, state = loop
        return ~space.complete & (space.count < size) & may_extend(space.count, state)

    empty = xp.zeros((size, dim))
    start = Krylov(empty, empty, np.int64(0), np.True_, room <= 0), xp.zeros(dim), state
    space, _, state = while_loop(going, extend, start)
    return space, state


def leading_spectrum(
    product: Product, state: Any, normals: Any, size: int, probes: int, tolerance: float
) -> tuple[Spectrum, Any]:
    """The largest eigenvalues across ``normals``, in at most size + probes products.

    Random probes give the trace of what Lanczos' method leaves (Meyer, Musco, Musco and Woodruff,
    "Hutch++").
    """
    space, state = lanczos(product, state, normals, size, tolerance, restarts=True)
    starts = generic_directions(size + probes, normals.shape[1])[size:]

    def probe(loop: tuple) -> tuple:
        index, total, state = loop
        vector = unit(_across(starts[index], normals, space))
        image, state = product(vector, state)
        return index + 1, total + vector @ image, state

    wanted = xp.where(space.count < _room(normals), xp.where(space.complete, 1, probes), 0)
    start = np.int64(0), xp.zeros(()), state
    _, total, state = while_loop(lambda loop: loop[0] < wanted, probe, start)
    rest, matrix, unused = total / xp.maximum(wanted, 1), space.projected(), space.unused
    values, vectors = xp.linalg.eigh(matrix + xp.diag(unused * (1 + abs(matrix).sum())))
    axes = ~unused[:, None] * (vectors.T @ space.basis)
    return Spectrum(xp.where(unused, rest, values), axes, rest), state


def _room(normals: Any) -> Any:
    return normals.shape[1] - normals.any(axis=1).sum()


def _across(vector: Any, normals: Any, space: Krylov) -> Any:
    for _ in range(2):  # Once leaves rounding errors that grow.
        vector = reject(reject(vector, normals), space.basis)
    return vector
