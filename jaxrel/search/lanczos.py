"""The few largest curvatures of a limit state, from products of its Hessian with vectors."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxrel.gradients.autodiff import unit
from jaxrel.runtime.loops import while_loop
from jaxrel.runtime.namespace import put, xp
from jaxrel.search.geometry import generic_directions, reject


class Spectrum(NamedTuple):
    """A symmetric operator, taken to be a multiple of the identity outside a few axes."""

    values: Any
    """In rising order; those with no axis come last, and equal ``rest``."""
    axes: Any
    """Orthonormal rows, then rows of zeros."""
    rest: Any
    """The mean of the other eigenvalues."""


def leading_spectrum(
    product: Callable[[Any, Any], tuple[Any, Any]],
    state: Any,
    normals: Any,
    size: int,
    probes: int,
    tolerance: float,
) -> tuple[Spectrum, Any]:
    """Lanczos' method across the orthonormal rows ``normals``, in at most size + probes products.

    ``product(vector, state)`` gives the image and the new state. A Krylov space holds one vector of
    each eigenspace, so when it closes a new one is begun, until one closes at once. Random probes
    then give the trace of what is left (Meyer, Musco, Musco and Woodruff, "Hutch++").
    """
    dim = normals.shape[1]
    starts, room = generic_directions(size + probes, dim), dim - normals.any(axis=1).sum()

    def across(vector: Any, basis: Any) -> Any:
        for _ in range(2):  # Once leaves rounding errors that grow.
            vector = reject(reject(vector, normals), basis)
        return vector

    def extend(loop: tuple) -> tuple:
        count, _, closed, rest, basis, images, state = loop
        vector = unit(xp.where(closed, across(starts[count], basis), rest))
        image, state = product(vector, state)
        basis, images = put((basis, images), count, (vector, image))
        rest = across(image, basis)
        # A random vector has only 1/√dim of its length along any one axis.
        closes = xp.linalg.norm(rest) < tolerance / math.sqrt(dim)
        return count + 1, closed & closes, closes, rest, basis, images, state

    def probe(loop: tuple) -> tuple:
        index, total, state = loop
        vector = unit(across(starts[size + index], basis))
        image, state = product(vector, state)
        return index + 1, total + vector @ image, state

    empty, zero = xp.zeros((size, dim)), np.int64(0)
    loop = zero, np.False_, np.True_, xp.zeros(dim), empty, empty, state
    count, even, _, _, basis, images, state = while_loop(
        lambda loop: (loop[0] < xp.minimum(size, room)) & ~loop[1], extend, loop
    )
    wanted = xp.where(count < room, xp.where(even, 1, probes), 0)
    _, total, state = while_loop(lambda loop: loop[0] < wanted, probe, (zero, xp.zeros(()), state))
    rest, matrix, unused = total / xp.maximum(wanted, 1), basis @ images.T, xp.arange(size) >= count
    matrix = (matrix + matrix.T) / 2 + xp.diag(unused * (1 + abs(matrix).sum()))
    values, vectors = xp.linalg.eigh(matrix)
    axes = ~unused[:, None] * (vectors.T @ basis)
    return Spectrum(xp.where(unused, rest, values), axes, rest), state
