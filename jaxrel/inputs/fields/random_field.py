"""Random fields, as one entry of `Inputs`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel import options
from jaxrel.inputs.adapters import as_marginal
from jaxrel.inputs.arrays import (
    Parameter,
    as_float,
    as_parameter,
    as_points,
    fails,
    known,
    namespace,
)
from jaxrel.inputs.marginals.base import Marginal
from jaxrel.runtime.compiling import compiled

from .karhunen_loeve import KERNELS, LANDMARKS, expand

# Spreading the landmarks takes a pass over the points for each of them.
_MOST_POINTS = 1_000_000
# 8 MB of scores at a time.
_BLOCK_VALUES = 2**20


class RandomField(eqx.Module):
    """A random field at fixed points, by its truncated Karhunen-Loève expansion.

    The field is x(s) = F⁻¹(Φ(v(s))) with v(s) = Σ √λₖ φₖ(s) uₖ, where F is ``marginal`` and
    (λₖ, φₖ) are the leading eigenpairs of the correlation of v. ``g`` receives its values at the
    points. Ghanem and Spanos, "Stochastic finite elements: a spectral approach".

    Args:
        marginal: The distribution at a point: `Normal` for a Gaussian field, `LogNormal` for a
            lognormal one, or any other. Its parameters may have one value a point.
        points: Coordinates, of shape (n,) or (n, axes).
        length: The correlation length, or one for each axis.
        kernel: The correlation of v at d = distance / length: ``"squared_exponential"`` for
            exp(−d²), ``"exponential"`` for exp(−d), ``"matern32"``, ``"matern52"``, or a function.
            Kriging's kernel of the first name is exp(−d²/2); the Matérn kernels are the same.
        terms: The number of terms to keep.
        variance_share: In place of ``terms``, the least share of the variance to keep.
        weights: The length, area or volume that each point stands for; equal by default.
        restore_variance: Scale v to unit variance at every point, so that the field has exactly
            ``marginal`` there. Its correlation at a distance is then a little too high.

    >>> import numpy as np, jaxrel as rel
    >>> modulus = rel.LogNormal(mean=210e3, cov=0.1)
    >>> field = rel.RandomField(modulus, points=np.linspace(0, 10, 50), length=4.0, terms=4)
    >>> print(field.dim, f"{field.truncation_error:.3f}")
    4 0.007
    """

    marginal: Marginal
    modes: Parameter
    """Shape (points, terms): v = modes @ u."""
    _kept_variance: Parameter
    _weights: Parameter

    def __init__(
        self,
        marginal: Any,
        *,
        points: ArrayLike,
        length: ArrayLike,
        kernel: str | Callable[[Any], Any] = "squared_exponential",
        terms: int | None = None,
        variance_share: float | None = None,
        weights: ArrayLike | None = None,
        restore_variance: bool = False,
    ) -> None:
        self.marginal = as_marginal(marginal, "RandomField: marginal")
        scaled = _scaled_points(points, length)
        if self.marginal._has_steps():
            raise TypeError("RandomField: marginal must be continuous; round the field inside g")
        if self.marginal._shape not in ((), (len(scaled),)):
            raise ValueError(
                f"RandomField: marginal must be one variable or one for each of the {len(scaled)} "
                f"points, got shape {self.marginal._shape}"
            )
        if (terms is None) == (variance_share is None):
            raise TypeError("RandomField takes exactly one of terms= and variance_share=")
        if terms is not None:
            terms = options.count("RandomField: terms", terms, most=min(len(scaled), LANDMARKS))
        elif not 0 < options.number("RandomField: variance_share", variance_share) <= 1:
            raise ValueError(f"RandomField: variance_share must be in (0, 1], not {variance_share}")
        if not callable(kernel):
            kernel = KERNELS[options.choice("RandomField: kernel", kernel, KERNELS)]
        elif (at_zero := known(kernel(np.zeros(1)))) is not None and abs(at_zero - 1) > 1e-6:
            raise ValueError(f"RandomField: kernel must be 1 at distance 0, got {at_zero}")
        if not isinstance(restore_variance, bool):
            raise TypeError("RandomField: restore_variance must be True or False")
        self._weights = _read_weights(weights, len(scaled))
        modes = expand(kernel, scaled, self._weights, terms, variance_share)
        self._kept_variance = kept = (modes**2).sum(1)
        if restore_variance and fails(kept >= 1e-12):
            raise ValueError("RandomField: some points have no variance to restore: add terms")
        self.modes = modes / kept[:, None] ** 0.5 if restore_variance else modes

    @property
    def dim(self) -> int:
        """The number of terms, each a standard normal coordinate."""
        return self.modes.shape[1]

    @property
    def shape(self) -> tuple[int, ...]:
        """(points,)."""
        return self.modes.shape[:1]

    @property
    def pointwise_error(self) -> Parameter:
        """At each point, the share of the variance of v that the dropped terms hold."""
        return namespace(self._kept_variance).maximum(1 - self._kept_variance, 0.0)

    @property
    def truncation_error(self) -> Parameter:
        """The weighted mean of `pointwise_error`, which is 1 − Σ λₖ."""
        return (self._weights * self.pointwise_error).sum()

    def from_normal(self, u: ArrayLike) -> Array:
        """The values at the points, for coefficients ``u`` on the last axis."""
        return self.marginal._apply("from_normal", self._scores(as_points(u, "u", self.dim)))

    def to_normal(self, x: ArrayLike) -> Array:
        """The coefficients of values ``x``; by least squares, if no coefficients give them."""
        return self._to_normal(as_points(x, "x", *self.shape))

    def __repr__(self) -> str:
        return f"RandomField({self.marginal!r}, points={self.shape[0]}, terms={self.dim})"

    @compiled
    def _scores(self, u: Parameter) -> Array:
        return u @ as_float(self.modes).T

    @compiled
    def _to_normal(self, x: Array) -> Array:
        # The modes are close to orthogonal, so the normal equations lose no digits.
        weighted = self.modes.T * as_float(self._weights)
        gram = jax.scipy.linalg.cho_factor(weighted @ self.modes)
        return self.marginal._apply("to_normal", x) @ jax.scipy.linalg.cho_solve(gram, weighted).T

    def _beyond(self, u: Array, limit: Array) -> Array:
        """Whether the score at any point exceeds the limit, for a few realisations at a time."""
        beyond = jax.lax.map(
            lambda row: (jnp.abs(self._scores(row)) > limit).any(),
            u.reshape(-1, self.dim),
            batch_size=max(1, _BLOCK_VALUES // self.shape[0]),
        )
        return beyond.reshape(u.shape[:-1])


def _scaled_points(points: ArrayLike, length: ArrayLike) -> Parameter:
    """The points as rows, in units of the correlation length."""
    rows = as_parameter(points, "RandomField: points")
    rows = rows[:, None] if rows.ndim == 1 else rows
    if rows.ndim != 2 or not rows.size or len(rows) > _MOST_POINTS:
        raise ValueError(
            f"RandomField: points must have shape (n,) or (n, axes) with n from 1 to "
            f"{_MOST_POINTS:,}, got {np.shape(points)}"
        )
    if fails(abs(rows) < np.inf):
        raise ValueError("RandomField: points must be finite")
    lengths = as_parameter(length, "RandomField: length")
    if lengths.shape not in ((), rows.shape[1:]):
        raise ValueError(
            f"RandomField: length must be one number or one for each of the {rows.shape[1]} axes, "
            f"got shape {lengths.shape}"
        )
    valid = (lengths > 0) & (lengths < np.inf)
    if fails(valid):
        raise ValueError(f"RandomField: length must be positive and finite, got {known(lengths)}")
    return rows / lengths * namespace(lengths).where(valid, 1.0, np.nan)


def _read_weights(weights: ArrayLike | None, n: int) -> np.ndarray:
    values = known(as_parameter(np.ones(n) if weights is None else weights, "RandomField: weights"))
    if values is None or options.is_traced(weights):
        raise TypeError("RandomField: weights must be fixed numbers, not traced ones")
    if values.shape != (n,) or not np.all((values > 0) & (values < np.inf)):
        raise ValueError(f"RandomField: weights must be {n} positive numbers, one for each point")
    return values / values.sum()
