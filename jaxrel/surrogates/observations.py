"""The rows of a fit: the value of each run, then derivatives along the directions that matter.

A gradient adds as many rows as there are variables, and a fit costs the cube of its rows. So one
run gives its whole gradient, which fixes a linear trend, and the others give as many of the
gradients' principal directions as there is room for.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.inputs import Inputs
from jaxrel.runtime.compiling import compiled_quickly
from jaxrel.runtime.namespace import outside, xp
from jaxrel.surrogates import process
from jaxrel.surrogates.active_subspace import principal_directions
from jaxrel.surrogates.process import Runs
from jaxrel.surrogates.warps import Warp

# Every prediction costs the square of the rows. Past the first number, a run gives only the few
# directions that matter, and past the second, fewer still.
_EASY_ROWS, _MOST_ROWS, _FEW_DIRECTIONS = 384, 768, 4
# Its multiples fall evenly over [0, 1), however many there are.
_GOLDEN = 0.6180339887


def capacity_for(n_rows: int) -> int:
    """Designs are padded to 96, 192, 384, ... rows, and compile only at those sizes."""
    return 96 * 2 ** int((n_rows - 1) // 96).bit_length()


def directions_within(rows: int, n_runs: int, dim: int) -> int:
    """How many derivatives each run after the first can give, in a fit of that many rows."""
    return min(dim, max(0, (max(rows, 2 * dim) - n_runs - dim) // max(n_runs - 1, 1)))


def slope_rows(n_runs: int, dim: int, directions: int) -> tuple[np.ndarray, np.ndarray]:
    """The run, and the number of the direction, of each derivative."""
    run, column = np.nonzero((np.arange(dim) < directions) | (np.arange(n_runs)[:, None] == 0))
    return run, column


class Observations(NamedTuple):
    """One entry a row. Rows that only pad the arrays have NaN for ``y``."""

    run: np.ndarray
    u: np.ndarray
    x: np.ndarray
    y: np.ndarray
    """The value of the row's run."""
    slopes: np.ndarray
    """NaN in the rows that are values."""
    du: Any = None
    dx: Any = None
    """The direction of each derivative, in normal and in physical variables."""

    @classmethod
    def of(cls, inputs: Inputs, u: Any, x: Any, y: Any, gradients: Any) -> "Observations":
        """From padded runs. ``gradients`` are in u and on the host, NaN where unknown; or None."""
        y = xp.where(xp.isfinite(y), y, xp.nan)
        known: Any = (
            [] if gradients is None else np.flatnonzero(np.isfinite(y + gradients.sum(axis=1)))
        )
        if not len(known):
            return cls(np.arange(len(y)), u, x, y, np.full(len(y), np.nan))
        n, dim = np.flatnonzero(np.isfinite(y))[-1] + 1, u.shape[1]
        easy, most = (
            directions_within(rows - n + len(known), len(known), dim)
            for rows in (_EASY_ROWS, _MOST_ROWS)
        )
        which, column = slope_rows(len(known), dim, min(most, max(easy, _FEW_DIRECTIONS)))
        run = np.append(np.arange(n), known[which])
        along = principal_directions(gradients[known]).T[column]
        spare = capacity_for(len(run)) - len(run)
        du = np.pad(along, ((n, spare), (0, 0)))
        slopes = np.sum(gradients[run[n:]] * along, axis=1)
        slopes = np.pad(slopes, (n, spare), constant_values=np.nan)
        y, run = np.pad(y[run], (0, spare), constant_values=np.nan), np.pad(run, (0, spare))
        return cls(run, u[run], x[run], y, slopes, du, outside(_carried, inputs, u[run], du))

    def runs(self, space: Any, warp: Warp) -> Runs:
        """As a fit takes them, in the variables that are physical where ``space`` says."""
        y, directions = warp.of(self.y, self.slopes), None
        used = xp.isfinite(y) & xp.isfinite(self.y)
        if self.du is not None:
            # A transform that is flat here leaves no direction to take a derivative along.
            directions = np.nan_to_num(np.where(space, self.dx, self.du), posinf=0, neginf=0)
            used &= np.isnan(self.slopes) | directions.any(axis=1)
        return Runs(xp.where(space, self.x, self.u), xp.where(used, y, 0.0), used, directions)

    def left_out(self, fitted: process.Process) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Runs, with the error and precision of each one's value when all its rows are left out.

        The run that gives its whole gradient stays in, as the trend may rest on it.
        """
        precision, weights = fitted.residual_precision(), np.asarray(fitted.weights)[:, 0]
        rows = np.flatnonzero(np.diag(precision) > 0)
        whole = self.run[np.argmin(np.isnan(self.slopes))]
        runs = np.setdiff1d(self.run[rows[np.isnan(self.slopes[rows])]], whole)
        errors, variances = np.zeros((2, len(runs)))
        for i, run in enumerate(runs):
            own = rows[self.run[rows] == run]
            covariances = np.linalg.pinv(precision[np.ix_(own, own)], 1e-14, hermitian=True)[0]
            errors[i], variances[i] = covariances @ weights[own], abs(covariances[0])
        return runs, errors, 1 / variances

    def sample(self, size: int) -> Any:
        """The rows of runs from all through the design, if there are more rows than ``size``."""
        rank = xp.where(xp.isfinite(self.y), self.run * _GOLDEN % 1, 1.0)
        return xp.argsort(rank, stable=True)[:size] if len(rank) > size else None


@compiled_quickly
def _carried(inputs: Inputs, u: Any, du: Any) -> jax.Array:
    return jax.jvp(inputs.basic_from_normal, (u,), (du,))[1]
