"""A surrogate for many variables: the least, or the greatest, of a few planes.

A limit state that hides several failure modes has a crease where they meet. Among dozens of
variables a stationary kernel cannot resolve a crease from any affordable design, while planes need
about two runs for each variable and mode. Their uncertainty is that of the fit's linearisation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize

from jaxrel.surrogates.process import LeaveOneOut, Process
from jaxrel.surrogates.trends import Trend

_PLANES = 8
_DIMENSIONS = range(8, 251)
_LEAST_RUNS_A_VARIABLE = 4
_FOLDS = 8
# Errors relative to the values' deviation: a rival this good is left alone, and planes must beat
# it by this factor.
_GOOD_ENOUGH, _GAIN = 0.05, 0.75
# (blur of the creases, variance of the noise): from a smooth fit, which has few local minima, to a
# sharp one.
_STAGES = ((0.4, 0.6), (0.3, 0.2), (0.2, 0.06), (0.1, 0.02), (0.05, 0.005))
_PRIOR_VARIANCE = 2.0
"""Of a plane's whole slope, for standardised values."""
_STEPS = 60


def _soft_least(heights: Any, blur: Any, xp: Any) -> tuple[Any, Any]:
    """The blurred minimum of each row, and each plane's share in it."""
    least = heights.min(axis=1, keepdims=True)
    shares = xp.exp((least - heights) / blur)
    total = shares.sum(axis=1, keepdims=True)
    return (least - blur * xp.log(total))[:, 0], shares / total


class Facets(Trend):
    """The constant, the least of the planes, and its derivatives in their coefficients."""

    planes: Any
    blur: Any

    def __call__(self, x: jax.Array, standard: jax.Array) -> jax.Array:
        return self.basis(standard, jnp)

    def basis(self, u: Any, xp: Any) -> Any:
        rows = xp.concatenate([xp.ones_like(u[:, :1]), u], axis=1)
        value, shares = _soft_least(rows @ self.planes, self.blur, xp)
        slopes = (rows[:, :, None] * shares[:, None, :]).reshape(len(u), -1)
        return xp.concatenate([rows[:, :1], value[:, None], slopes], axis=1)


class _Trial(NamedTuple):
    """The planes after each stage, and their errors at the runs that they were not fitted to."""

    planes: list[np.ndarray]
    errors: np.ndarray


def _descend(rows: np.ndarray, y: np.ndarray, planes: np.ndarray, stage: int) -> np.ndarray:
    blur, noise = _STAGES[stage]
    ridge = noise * (rows.shape[1] - 1) / _PRIOR_VARIANCE

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        own = flat.reshape(planes.shape)
        value, shares = _soft_least(rows @ own, blur, np)
        gradient = rows.T @ (shares * (value - y)[:, None])
        gradient[1:] += ridge * own[1:]
        return (np.sum((value - y) ** 2) + ridge * np.sum(own[1:] ** 2)) / 2, gradient.ravel()

    found = scipy.optimize.minimize(
        objective, planes.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": _STEPS}
    )
    return found.x.reshape(planes.shape)


def _trial(rows: np.ndarray, y: np.ndarray, fold: int) -> _Trial:
    held = np.arange(len(y)) % _FOLDS == fold
    planes = np.random.default_rng(fold).normal(size=(rows.shape[1], _PLANES))
    planes *= 0.2 / np.sqrt(len(planes))
    planes[0] = 1.0
    stages, errors = [], []
    for stage, (blur, _) in enumerate(_STAGES):
        stages.append(planes := _descend(rows[~held], y[~held], planes, stage))
        errors.append(y[held] - _soft_least(rows[held] @ planes, blur, np)[0])
    return _Trial(stages, np.array(errors))


def _rms(errors: np.ndarray) -> Any:
    return np.sqrt(np.mean(errors**2, axis=-1))


def may_help(n_runs: int, dim: int) -> bool:
    """Whether there are enough variables for planes to be needed, and enough runs to fit them."""
    return dim in _DIMENSIONS and n_runs >= _LEAST_RUNS_A_VARIABLE * dim


def challenge(u: np.ndarray, y: np.ndarray, rival: float, capacity: int) -> Process | None:
    """Planes fitted to the runs, if in cross-validation they clearly beat a rival's RMS error."""
    n = len(y)
    u, y = u.astype(np.float64), y.astype(np.float64)
    level, scale = y.mean(), y.std()
    if not (scale > 0 and rival > _GOOD_ENOUGH * scale):
        return None
    rows, standard = np.column_stack([np.ones(n), u]), (y - level) / scale
    first = {sign: _trial(rows, sign * standard, 0) for sign in (1.0, -1.0)}
    sign = min(first, key=lambda sign: _rms(first[sign].errors).min())
    if _rms(first[sign].errors).min() > rival / scale:
        return None

    values = sign * standard
    trials = [first[sign], *(_trial(rows, values, fold) for fold in range(1, _FOLDS))]
    by_stage = np.empty((len(_STAGES), n))
    for fold, trial in enumerate(trials):
        by_stage[:, fold::_FOLDS] = trial.errors
    stage = int(_rms(by_stage).argmin())
    if _rms(by_stage[stage]) > _GAIN * rival / scale:
        return None
    best = min(trials, key=lambda trial: _rms(trial.errors[stage]))
    trend = Facets(_descend(rows, values, best.planes[stage], stage), np.float64(_STAGES[stage][0]))
    return _as_process(trend, u, y, sign * scale, by_stage[stage], _STAGES[stage][1], capacity)


def _as_process(
    trend: Facets,
    u: np.ndarray,
    y: np.ndarray,
    scale: float,
    errors: np.ndarray,
    noise: float,
    capacity: int,
) -> Process:
    """A process with no kernel: noise and the planes' doubt, sized to the held-out errors."""
    n, dim = u.shape
    slopes = trend.basis(u, np)[:, 2:]
    precision = slopes.T @ slopes + noise * dim / _PRIOR_VARIANCE * np.eye(slopes.shape[1])
    factor = scipy.linalg.cholesky(precision)
    whitening = scipy.linalg.solve_triangular(factor, np.eye(len(factor)))
    inflation = 1 / (1 - np.sum((slopes @ whitening) ** 2, axis=1))
    variance = scale**2 * np.mean(errors**2 / inflation)
    trend_weights = scipy.linalg.block_diag([[y.mean()], [scale]], whitening)
    left_out = (
        np.pad(a, (0, capacity - n), "edge") for a in (y - scale * errors, variance * inflation)
    )
    process = Process(
        kernel="squared_exponential",
        trend=trend,
        hyper=jnp.zeros(dim + 1),
        nugget=jnp.zeros(()),
        centre=jnp.zeros(dim),
        spread=jnp.ones(dim),
        points=jnp.zeros((1, dim)),
        whitener=jnp.zeros((1, 1)),
        weights=jnp.zeros((1, trend_weights.shape[1])),
        trend_weights=trend_weights,
        variance=variance,
        log_likelihood=jnp.array(jnp.nan),
        left_out=LeaveOneOut(*left_out),
    )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), process)
