"""Max-affine regression: the greatest, or the least, of a few planes.

A limit state that hides several failure modes has a crease where they meet. Among dozens of
variables a stationary kernel cannot resolve a crease from any affordable design, while planes need
about two runs for each variable and mode. Their uncertainty is that of the fit's linearisation.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxrel.surrogates.process import LeaveOneOut, correlation_of

# Planes that miss a mode misfit three or four times as much as those that do not.
_ASTRAY = 2.0


class Planes(NamedTuple):
    """level + scale · (the blurred minimum of the planes), with its variance."""

    coefficients: Any
    blur: Any
    level: Any
    scale: Any
    whitening: Any
    """A square root of the covariance of the coefficients, over that of the noise."""
    noise: Any

    def __call__(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        value, slopes = _linearised(u, self.coefficients, self.blur, jnp)
        leverage = jnp.sum((slopes @ self.whitening) ** 2, axis=1)
        return self.level + self.scale * value, self.noise * (1 + leverage)

    def correlation(self, u: jax.Array) -> jax.Array:
        """Between the rows of ``u``."""
        shares = _linearised(u, self.coefficients, self.blur, jnp)[1] @ self.whitening
        return correlation_of(jnp.eye(len(u)) + shares @ shares.T)


class _Fold(NamedTuple):
    """The planes after each stage, and their errors at the runs that they were not fitted to."""

    planes: list[np.ndarray]
    errors: np.ndarray
    misfit: float
    """The RMS error of the last stage at the runs that it was fitted to."""


@dataclasses.dataclass(frozen=True)
class MaxAffine:
    """Planes that take the place of kriging if they predict held-out runs clearly better."""

    planes: int = 8
    """Those that no mode needs drift out of the way."""
    variables: range = range(8, 251)
    """Among fewer, kriging resolves a crease; among more, the covariance is too costly."""
    runs_a_variable: int = 4
    """Two modes need this many."""
    good_enough: float = 0.05
    """Kriging whose error is this share of the values' deviation is left alone."""
    gain: float = 0.75
    """The share of kriging's error to get under; the best of many stages gains a bit by chance."""
    folds: int = 8
    stages: tuple = ((0.4, 0.6), (0.3, 0.2), (0.2, 0.06), (0.1, 0.02), (0.05, 0.005))
    """(Blur of the creases, variance of the noise): from a fit with few minima to a sharp one."""
    prior_variance: float = 2.0
    """Of a plane's whole slope. A mode is somewhat steeper than the standardised values."""
    attempts: int = 4
    """The most starts for a fold whose planes miss a mode."""

    def _challenge(
        self, u: np.ndarray, y: np.ndarray, rival: float
    ) -> tuple[Planes, LeaveOneOut] | None:
        """Planes fitted to the runs, if they beat the RMS error of a rival."""
        u, y = u.astype(np.float64), y.astype(np.float64)
        (n, dim), level, scale = u.shape, y.mean(), y.std()
        suitable = dim in self.variables and n >= self.runs_a_variable * dim
        if not (suitable and rival > self.good_enough * scale > 0):
            return None
        rows, standard = np.column_stack([np.ones(n), u]), (y - level) / scale
        first = {sign: self._fold(rows, sign * standard, 0) for sign in (1.0, -1.0)}
        sign = min(first, key=lambda sign: _rms(first[sign].errors).min())
        if _rms(first[sign].errors).min() > rival / scale:
            return None

        values = sign * standard
        folds = [first[sign], *(self._fold(rows, values, i) for i in range(1, self.folds))]
        # A fit in a poor local minimum would hide what the others gain. Its own runs show it.
        for attempt in range(1, self.attempts):
            usual = min(fold.misfit for fold in folds)
            for i in [i for i, fold in enumerate(folds) if fold.misfit > _ASTRAY * usual]:
                again = self._fold(rows, values, i, attempt)
                folds[i] = min(folds[i], again, key=lambda fold: fold.misfit)
        by_stage = np.empty((len(self.stages), n))
        for i, fold in enumerate(folds):
            by_stage[:, i :: self.folds] = fold.errors
        stage = int(_rms(by_stage).argmin())
        errors, (blur, noise) = by_stage[stage], self.stages[stage]
        if _rms(errors) > self.gain * rival / scale:
            return None
        best = min(folds, key=lambda fold: _rms(fold.errors[stage]))
        planes = self._descend(rows, values, best.planes[stage], blur, noise)

        slopes = _linearised(u, planes, blur, np)[1]
        precision = slopes.T @ slopes + noise * dim / self.prior_variance * np.eye(planes.size)
        factor = scipy.linalg.cholesky(precision)
        whitening = scipy.linalg.solve_triangular(factor, np.eye(len(factor)))
        inflation = 1 / (1 - np.sum((slopes @ whitening) ** 2, axis=1))
        variance = scale**2 * np.mean(errors**2 / inflation)
        fitted = Planes(planes, blur, level, sign * scale, whitening, variance)
        return fitted, LeaveOneOut(y - sign * scale * errors, variance * inflation)

    def _fold(self, rows: np.ndarray, y: np.ndarray, fold: int, attempt: int = 0) -> _Fold:
        held = np.arange(len(y)) % self.folds == fold
        # Nearly level planes that differ a little, so that each can take a mode of its own.
        rng = np.random.default_rng(fold + attempt * self.folds)
        planes = rng.normal(size=(rows.shape[1], self.planes))
        planes *= 0.2 / np.sqrt(len(planes))
        planes[0] = 1.0
        stages, errors = [], []
        for blur, noise in self.stages:
            stages.append(planes := self._descend(rows[~held], y[~held], planes, blur, noise))
            errors.append(y[held] - _soft_least(rows[held] @ planes, blur, np)[0])
        misfit = _rms(y[~held] - _soft_least(rows[~held] @ planes, blur, np)[0])
        return _Fold(stages, np.array(errors), misfit)

    def _descend(
        self, rows: np.ndarray, y: np.ndarray, planes: np.ndarray, blur: float, noise: float
    ) -> np.ndarray:
        import scipy.optimize  # It takes a quarter of a second, and is seldom needed.

        ridge = noise * (rows.shape[1] - 1) / self.prior_variance

        def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
            own = flat.reshape(planes.shape)
            value, shares = _soft_least(rows @ own, blur, np)
            gradient = rows.T @ (shares * (value - y)[:, None])
            gradient[1:] += ridge * own[1:]
            return (np.sum((value - y) ** 2) + ridge * np.sum(own[1:] ** 2)) / 2, gradient.ravel()

        found = scipy.optimize.minimize(
            objective, planes.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": 60}
        )
        return found.x.reshape(planes.shape)


def _soft_least(heights: Any, blur: Any, xp: Any) -> tuple[Any, Any]:
    """The blurred minimum of each row, and each plane's share in it."""
    least = heights.min(axis=1, keepdims=True)
    shares = xp.exp((least - heights) / blur)
    total = shares.sum(axis=1, keepdims=True)
    return (least - blur * xp.log(total))[:, 0], shares / total


def _linearised(u: Any, planes: Any, blur: Any, xp: Any) -> tuple[Any, Any]:
    """The blurred minimum at each point, and its derivatives in the coefficients."""
    rows = xp.concatenate([xp.ones_like(u[:, :1]), u], axis=1)
    value, shares = _soft_least(rows @ planes, blur, xp)
    return value, (rows[:, :, None] * shares[:, None, :]).reshape(len(u), -1)


def _rms(errors: np.ndarray) -> Any:
    return np.sqrt(np.mean(errors**2, axis=-1))
