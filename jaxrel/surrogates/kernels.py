"""Stationary correlation functions."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxrel import options
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.tracing import TracedFunction, trace

# The floor keeps the derivative of the square root finite where two points coincide.
_LEAST_SQUARE = 1e-30


class Kernel(eqx.Module):
    """What ``kernel=`` takes. A plain function of ``r``, written with ``jax.numpy``, will do."""

    @abc.abstractmethod
    def __call__(self, r: jax.Array) -> jax.Array:
        """The correlation at a distance ``r``, in units of length scale. It is 1 at 0."""


class SquaredExponential(Kernel):
    """exp(−r²/2), for a g with every derivative. A ``RandomField`` of this name has exp(−r²)."""

    def __call__(self, r: jax.Array) -> jax.Array:
        return jnp.exp(-(r**2) / 2)


class Matern32(Kernel):
    """(1 + √3 r) exp(−√3 r), for a g with one derivative."""

    def __call__(self, r: jax.Array) -> jax.Array:
        return (1 + 3**0.5 * r) * jnp.exp(-(3**0.5) * r)


class Matern52(Kernel):
    """(1 + √5 r + 5r²/3) exp(−√5 r), for a g with two derivatives."""

    def __call__(self, r: jax.Array) -> jax.Array:
        return (1 + 5**0.5 * r + 5 / 3 * r**2) * jnp.exp(-(5**0.5) * r)


class _Given(Kernel):
    """The user's function as it stands at this call, so that no stale program is reused."""

    function: TracedFunction

    def __call__(self, r: jax.Array) -> jax.Array:
        return jnp.vectorize(lambda r: self.function(r))(r)


KERNELS = {
    "matern52": Matern52(),
    "matern32": Matern32(),
    "squared_exponential": SquaredExponential(),
}


def kernel_name(kernel: Kernel) -> str:
    """Its alias, or ``"custom"``."""
    return next((name for name, own in KERNELS.items() if type(own) is type(kernel)), "custom")


def read_kernel(kernel: Any) -> Kernel:
    """The kernel that a name, a `Kernel` or a function stands for."""
    kernel = options.part("kernel", kernel, KERNELS)
    if isinstance(kernel, _Given) or kernel_name(kernel) != "custom":
        return kernel
    given = _Given(trace_part("kernel", kernel, ()))
    if given.function.shape != ():
        raise ValueError("kernel must return one correlation for each distance")
    values = _apply(given, np.linspace(_LEAST_SQUARE**0.5, 8.0, 64))
    if not options.is_traced(values):
        values = np.asarray(values, float)
        if not abs(values[0] - 1) < 1e-5:
            raise ValueError(f"kernel must be a correlation, 1 at r = 0, not {values[0]:.6g}")
        matrix = scipy.linalg.toeplitz(values)
        if not np.isfinite(values).all() or np.linalg.eigvalsh(matrix)[0] < -1e-4:
            raise ValueError("kernel must be positive definite, and is not, even along a line")
    return given


def trace_part(name: str, function: Any, shape: tuple[int, ...]) -> TracedFunction:
    """Trace the user's function of one real array."""
    example = jax.ShapeDtypeStruct(shape, jnp.result_type(float))
    try:
        return trace(
            lambda x: jnp.asarray(function(x), example.dtype), example, wraps=(name, function)
        )
    except jax.errors.JAXTypeError as error:
        raise TypeError(f"{name} must be written with jax.numpy, and no Python if") from error


@compiled
def _apply(kernel: Kernel, r: Any) -> Any:
    return kernel(r)


class Sites(NamedTuple):
    """What is observed of a process, in units of length scale."""

    points: jax.Array
    directions: Any = None
    """Where a row of these is not zero, it is the derivative along that row, and not the value."""


def is_value(directions: Any) -> Any:
    """Which rows are values, and not derivatives."""
    return (directions == 0).all(axis=1)


def check_differentiable(kernel: Kernel) -> None:
    """Refuse a kernel whose process has no gradient."""
    if kernel_name(kernel) == "custom":
        near = _apply(kernel, np.array([0.01, 0.02]))
        # From its peak, a kernel with two derivatives falls four times as far in twice the way.
        if not options.is_traced(near) and not 3.5 < (1 - near[1]) / (1 - near[0]) < 4.5:
            raise ValueError("to fit gradients, kernel must be twice differentiable at r = 0")


def covariance(kernel: Kernel, a: jax.Array, b: Sites, along: Any = None) -> jax.Array:
    """Of the value at each row of ``a``, or the derivative ``along`` a direction, with each site.

    Morris, Mitchell and Ylvisaker, "Bayesian design and analysis of computer experiments: use of
    derivatives in surface prediction".
    """
    r = jnp.sqrt(jnp.maximum(squared_distances(a, b.points), _LEAST_SQUARE))
    if b.directions is None:
        return kernel(r)

    def slope(r: jax.Array) -> jax.Array:
        return jax.jvp(kernel, (r,), (jnp.ones_like(r),))[1]

    def bend(r: jax.Array) -> jax.Array:
        return jax.jvp(slope, (r,), (jnp.ones_like(r),))[1]

    # Nearer than this, k'(r) / r is mostly rounding, and its limit k''(0) is closer.
    apart = r > jnp.finfo(r.dtype).eps ** (1 / 3)
    divisor = jnp.where(apart, r, 1.0)
    ratio = jnp.where(apart, slope(r) / divisor, bend(jnp.full((), _LEAST_SQUARE**0.5)))
    toward = a @ b.directions.T - (b.points * b.directions).sum(1)
    of_values = is_value(b.directions) * kernel(r) - ratio * toward
    if along is None:
        return of_values
    away = (a * along).sum(1)[:, None] - along @ b.points.T
    crossed = apart * (bend(r) - ratio) / divisor**2 * away * toward
    of_slopes = ratio * (is_value(b.directions) * away - along @ b.directions.T) - crossed
    return is_value(along)[:, None] * of_values + of_slopes


def squared_distances(a: Any, b: Any) -> Any:
    """From each row of ``a`` to each of ``b``."""
    if a.shape[1] <= 4:
        # A few differences fuse with the kernel into one loop; many are faster as a product.
        return sum((a[:, i, None] - b[:, i]) ** 2 for i in range(a.shape[1]))
    return ((a * a).sum(1)[:, None] + (b * b).sum(1) - 2 * a @ b.T).clip(min=0.0)
