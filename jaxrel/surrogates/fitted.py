"""A surrogate that is one Gaussian process, and the figures that describe its fit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.surrogates.base import FittedSurrogate
from jaxrel.surrogates.kernels import kernel_name
from jaxrel.surrogates.process import LeaveOneOut, Process, Runs


def rows_for(n_runs: int) -> int:
    """The padded size: at most a quarter above a large design, since a fit costs its cube."""
    step = max(64, 2 ** (n_runs - 1).bit_length() // 8)
    return -(-n_runs // step) * step


class Fitted(FittedSurrogate):
    """What kriging and PC-Kriging share."""

    _process: Process
    _runs: Runs

    @property
    def y(self) -> np.ndarray:
        """The values that it was fitted to."""
        return self._unpadded(self._runs.y)

    @property
    def description(self) -> str:
        """The model in words."""
        return describe(self._process)

    @property
    def length_scales(self) -> jax.Array:
        """The correlation length along each variable."""
        return jnp.exp(self._process.hyper[..., :-1]) * self._process.spread

    @property
    def process_variance(self) -> jax.Array:
        """The variance about the trend, far from every run."""
        return self._process.variance

    @property
    def nugget(self) -> jax.Array:
        """The variance added to each run, relative to the process variance."""
        return self._process.nugget

    @property
    def log_likelihood(self) -> jax.Array:
        """The log density of the values under the fitted model."""
        return self._process.log_likelihood

    def leave_one_out(self) -> LeaveOneOut:
        """The mean and variance at each run without it, for the fitted hyperparameters.

        Dubrule, "Cross validation of kriging in a unique neighborhood".
        """
        return jax.tree.map(self._unpadded, self._process.left_out)

    @property
    def loo_error(self) -> jax.Array:
        """The mean squared leave-one-out error, over the variance of the values."""
        y, used = self._runs.y, self._runs.used
        error = jnp.mean((y - self._process.left_out.mean) ** 2, axis=-1, where=used)
        variance = jnp.var(y, axis=-1, where=used)
        return jnp.where(variance > 0, error / variance, 0.0)

    @property
    def _capacity(self) -> int:
        return len(self._runs.y)

    def _unpadded(self, array: Any) -> np.ndarray:
        return np.asarray(array)[np.asarray(self._runs.used)]

    def __repr__(self) -> str:
        if options.is_traced(self) or np.ndim(self._runs.y) > 1:
            return f"{type(self).__name__}({self.description})"
        figures = f"{len(self.y)} runs, loo_error={self.loo_error:.3g}"
        return f"{type(self).__name__}({self.description}, {figures})"


def describe(process: Process, trend: str | None = None) -> str:
    """A process's kernel and trend in words."""
    return f"{kernel_name(process.kernel)} kernel, {trend or process.trend._name} trend"
