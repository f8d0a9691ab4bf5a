"""The Karhunen-Loève modes of a correlation function on a set of points."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from jaxrel.inputs.arrays import Parameter, as_float, known, namespace

# A dense eigenproblem of this size takes a second or two, and grows as its cube.
LANDMARKS = 2000
# The modes then fill 1.6 GB.
MOST_ENTRIES = 200_000_000
# Points at a time, whose correlations with the landmarks fill 32 MB.
_BLOCK = 2000
# Eigenvalues below this share of the largest are rounding error.
_NEGLIGIBLE = 1e-13

Kernel = Callable[[Parameter], Parameter]

# Kriging has the same Matérn kernels, but its squared exponential is exp(−d²/2).
KERNELS: dict[str, Kernel] = {
    "squared_exponential": lambda d: namespace(d).exp(-d * d),
    "exponential": lambda d: namespace(d).exp(-d),
    "matern32": lambda d: (1 + 3**0.5 * d) * namespace(d).exp(-(3**0.5) * d),
    "matern52": lambda d: (1 + 5**0.5 * d + 5 / 3 * d * d) * namespace(d).exp(-(5**0.5) * d),
}


def _inner(a: Parameter, b: Parameter) -> Parameter:
    """a @ b.T, in full precision: by default a GPU or a TPU rounds float32 factors."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b.T
    return jnp.inner(as_float(a), as_float(b), precision="highest")


def _correlation(kernel: Kernel, first: Parameter, second: Parameter) -> Parameter:
    xp = namespace(first, second)
    squares: Any = sum((first[:, None, k] - second[None, :, k]) ** 2 for k in range(first.shape[1]))
    apart = squares > 0
    values = kernel(xp.where(apart, xp.sqrt(xp.where(apart, squares, 1.0)), 0.0))
    return values if isinstance(values, jax.core.Tracer) else np.asarray(values, np.float64)


def _landmarks(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points spread by farthest-point selection, each with the weight of those nearest to it."""
    chosen, owner = [0], np.zeros(len(points), int)
    nearest, axes = np.full(len(points), np.inf), np.ascontiguousarray(points.T)
    while len(chosen) <= LANDMARKS and nearest.max() > 0:
        squares: Any = sum((axis - axis[chosen[-1]]) ** 2 for axis in axes)
        closer = squares < nearest
        nearest[closer], owner[closer] = squares[closer], len(chosen) - 1
        chosen.append(int(nearest.argmax()))
    return np.array(chosen[:-1]), np.bincount(owner, weights)


class _Spectrum(NamedTuple):
    values: np.ndarray  # falling
    vectors: np.ndarray


def _decompose(matrix: np.ndarray) -> _Spectrum:
    if not np.isfinite(matrix).all():
        raise ValueError("RandomField: kernel returns values that are not finite")
    values, vectors = scipy.linalg.eigh(matrix, driver="evd")
    # A kernel that was computed in float32 is this far from positive definite.
    if values[0] < -1e-5 * values[-1]:
        raise ValueError("RandomField: kernel is not positive definite on these points")
    return _ordered(values, vectors)


def _ordered(values: Parameter, vectors: Parameter) -> _Spectrum:
    # LAPACK leaves the signs open; fixing them makes a key give the same field everywhere.
    flipped = _inner(vectors.T, np.cos(np.arange(len(values)) ** 1.5)) < 0
    return _Spectrum(values[::-1], namespace(vectors).where(flipped, -vectors, vectors)[:, ::-1])


def _leading(matrix: Parameter, spectrum: _Spectrum | None, terms: int) -> Parameter:
    """The first eigenvectors, each divided by the root of its eigenvalue."""
    if spectrum is not None and not isinstance(matrix, jax.core.Tracer):
        return spectrum.vectors[:, :terms] / np.sqrt(spectrum.values[:terms])
    if spectrum is None:
        spectrum = _ordered(*jnp.linalg.eigh(jax.lax.stop_gradient(matrix)))
    return _follow(matrix, jnp.asarray(spectrum.values), jnp.asarray(spectrum.vectors), terms)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _follow(matrix: Array, values: Array, vectors: Array, terms: int) -> Array:
    """Φ Λ^(−1/2) with its first derivative in the matrix, finite where kept eigenvalues repeat.

    JAX's own rule divides by every gap, and a symmetric domain has gaps of zero. Among close kept
    modes any rotation gives the same field in distribution, so there the modes do not rotate.
    """
    return vectors[:, :terms] / jnp.sqrt(values[:terms])


@_follow.defjvp
def _follow_jvp(terms: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, values, vectors = primals
    root, gap = jnp.sqrt(values[:terms]), values[:terms] - values[:, None]
    kept = (jnp.arange(len(values)) < terms)[:, None]
    # Dividing by a gap under 1% would amplify float32's rounding past use.
    close = kept & (jnp.abs(gap) < 0.01 * values[:terms])
    own = jnp.sqrt(jnp.abs(values))[:, None]
    # A cut between two equal eigenvalues has no derivative.
    gap = jnp.where(jnp.abs(gap) > 1e-9 * values[:terms], gap, jnp.nan)
    rate = jnp.where(close, -1 / (own * root * (own + root)), 1 / (root * gap))
    coupling = _inner(_inner(vectors[:, :terms].T, tangents[0]), vectors.T)
    return _follow(*primals, terms), _inner(vectors, rate.T * coupling)


def expand(
    kernel: Kernel, points: Parameter, weights: np.ndarray, terms: int | None, share: float | None
) -> Parameter:
    """The modes √λₖ φₖ at the points, as columns; ``points`` are in correlation lengths.

    Past `LANDMARKS` points the eigenproblem is solved on that many, and Nyström's formula
    carries its solution to the rest.
    """
    anchors, masses = points, weights
    if len(points) > LANDMARKS:
        chosen, masses = _landmarks(_fixed(points, f"more than {LANDMARKS:,} points"), weights)
        anchors = points[chosen]
    roots = np.sqrt(masses)
    matrix = roots[:, None] * _correlation(kernel, anchors, anchors) * roots
    value = known(matrix) if share is None else _fixed(matrix, "variance_share=")
    spectrum = None if value is None else _decompose(value.astype(np.float64))
    available = len(anchors)
    if spectrum is not None:
        available = int(np.sum(spectrum.values > _NEGLIGIBLE * spectrum.values[0]))

    def modes(count: int) -> Parameter:
        if count * len(points) > MOST_ENTRIES:
            raise ValueError(f"RandomField: points times terms may be at most {MOST_ENTRIES:,}")
        shapes = roots[:, None] * _leading(matrix, spectrum, count)
        blocks = (points[start : start + _BLOCK] for start in range(0, len(points), _BLOCK))
        parts = [_inner(_correlation(kernel, block, anchors), shapes.T) for block in blocks]
        return namespace(*parts).concatenate(parts)

    if terms is not None:
        if terms > available:
            raise ValueError(
                f"RandomField: terms is {terms}, but only {available} modes carry any variance"
            )
        return modes(terms)
    assert spectrum is not None and share is not None
    count = min(int(np.searchsorted(np.cumsum(spectrum.values), share)) + 1, available)
    while True:
        found = modes(count)
        held = np.cumsum(weights @ _fixed(found, "variance_share=") ** 2)
        if held[-1] >= share - 1e-9:
            return found[:, : int(np.searchsorted(held, share - 1e-9)) + 1]
        if count == available:
            raise ValueError(
                f"RandomField: all {count} modes hold {held[-1]:.6f} of the variance, less than "
                f"variance_share={share}"
            )
        count = min(2 * count, available)


def _fixed(value: Any, reason: str) -> np.ndarray:
    if (array := known(value)) is None:
        raise TypeError(f"RandomField: with {reason}, jit and vmap cannot trace length or points")
    return array
