"""What a surrogate is: something to fit to runs, which then predicts with a variance."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxrel.inputs import Inputs
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.devices import map_rows, parse_devices
from jaxrel.runtime.modules import Module
from jaxrel.runtime.namespace import xp
from jaxrel.surrogates.warps import IDENTITY, Warp

BAND = 1.96
"""Half the width of the 95% band, in deviations."""
SURE = 2.0
"""The |μ|/σ from which a point's sign counts as known (Echard, Gayton and Lemaire, "AK-MCS")."""

BATCH = 512
"""A small batch of predictions is padded to this, so that all share one program."""

# The correlations of a block with the runs then fit a processor's cache.
_BLOCK_ELEMENTS = 2**18
# Their covariance takes half a gigabyte.
_MOST_JOINT = 8192


class Predictor(abc.ABC):
    """A model that has been fitted to runs."""

    @abc.abstractmethod
    def predict(self, x: Any) -> tuple[Any, Any]:
        """The mean and the variance of g at each row of ``x``."""


class Surrogate(abc.ABC):
    """What ``surrogate=`` takes. Any object with this method will do, in JAX or not."""

    @abc.abstractmethod
    def fit(self, x: Any, y: Any) -> Predictor:
        """A `Predictor`, which may be this object, for finite values ``y`` at the rows of ``x``.

        ``x`` has a column for each random variable, in physical units and in the order of
        ``inputs.labels``. A system has each component fitted in turn, and the predictor copied.
        """


class Calibration(NamedTuple):
    """How far to distrust a surrogate's deviation σ: it becomes √((factor σ)² + slack²)."""

    factor: Any = 1.0
    slack: Any = 0.0


class Prediction(NamedTuple):
    """What a surrogate holds of g − threshold at each point."""

    mean: Any
    lower: Any
    upper: Any
    """With ``lower``, a 95% band."""
    z: Any
    """The mean in deviations: the probability of failure there is π = Φ(−z)."""
    level: Any
    """What splitting descends on: ``lower``, but with a system's components on one scale."""

    @property
    def deviation(self) -> Any:
        return (self.upper - self.lower) / (2 * BAND)

    def scores(self, values: Any) -> Any:
        """The errors in deviations. Across a jump, those that ``z`` implies exceed the band's."""
        return (values - self.mean) / xp.fmax(self.deviation, self.mean / self.z)


@compiled
def banded(
    mean: Any, variance: Any, threshold: Any, calibration: Calibration, warp: Warp = IDENTITY
) -> Prediction:
    """The prediction that follows from the moments of ``warp(g)``."""
    tiny = jnp.finfo(variance.dtype).tiny
    deviation = jnp.sqrt(calibration.factor**2 * variance + calibration.slack**2 + tiny)
    middle, lower, upper = (warp.invert(mean + k * deviation) - threshold for k in (0, -BAND, BAND))
    return Prediction(middle, lower, upper, (mean - warp(threshold)) / deviation, lower)


class FittedSurrogate(Module, Predictor):
    """One of jaxrel's own fitted models, which keeps its runs."""

    @property
    @abc.abstractmethod
    def x(self) -> Any:
        """The points that it was fitted to."""

    @property
    @abc.abstractmethod
    def y(self) -> Any:
        """The values there."""

    @property
    @abc.abstractmethod
    def description(self) -> str:
        """The model in words."""

    def predict(
        self, x: Any, *, devices: Any = None, full_cov: bool = False
    ) -> tuple[jax.Array, jax.Array]:
        """The mean and the variance at physical points, which have any leading axes.

        Large samples are processed in blocks, shared among ``devices`` if they are given. With
        ``full_cov``, the covariance matrix of up to 8,192 points takes the place of the variance.
        """
        rows = self._rows(x)
        if full_cov and (rows.ndim != 2 or len(rows) > _MOST_JOINT):
            raise ValueError(
                f"full_cov needs one leading axis of at most {_MOST_JOINT:,} points, not shape "
                f"{rows.shape[:-1]}"
            )
        mean, variance = self._predict(rows, parse_devices(devices))
        if not full_cov:
            return mean, variance
        with jax.default_matmul_precision("highest"):
            correlation = self._correlation(jnp.asarray(rows))
        return mean, correlation * jnp.outer(variance**0.5, variance**0.5)

    @compiled
    def _predict(self, rows: jax.Array, mesh: Mesh | None) -> tuple[jax.Array, jax.Array]:
        moments = map_rows(mesh, _in_blocks, rows.reshape(-1, rows.shape[-1]), self)
        return jax.tree.map(lambda a: a.reshape(rows.shape[:-1]), moments)

    @abc.abstractmethod
    def _rows(self, x: Any) -> jax.Array:
        """The user's points as an array whose last axis holds the variables."""

    @abc.abstractmethod
    def _rows_at(self, inputs: Inputs, u: Any) -> jax.Array:
        """The same for a batch of standard normal points of ``inputs``."""

    @abc.abstractmethod
    def _moments(self, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The mean and the variance of one block."""

    @abc.abstractmethod
    def _correlation(self, rows: jax.Array) -> jax.Array:
        """Of the errors at the rows."""

    @property
    @abc.abstractmethod
    def _capacity(self) -> int:
        """The number of runs, padding included."""

    def _check_refinable(self, inputs: Inputs) -> None:
        """Refuse inputs whose variables are not its own."""
        self._rows_at(inputs, np.zeros((1, inputs.dim)))

    def _prediction(
        self, inputs: Inputs, u: jax.Array, threshold: Any, calibration: Calibration
    ) -> Prediction:
        return banded(*self._predict(self._rows_at(inputs, u), None), threshold, calibration)

    def _components(self, inputs: Inputs, u: jax.Array, count: int) -> list[jax.Array] | None:
        """The predicted value of each of a system's ``count`` components, if it has them."""
        return None


def _in_blocks(rows: jax.Array, surrogate: FittedSurrogate) -> tuple[jax.Array, jax.Array]:
    n, block = len(rows), max(256, _BLOCK_ELEMENTS // surrogate._capacity)
    if n <= block:
        return surrogate._moments(rows)
    blocks = jnp.pad(rows, ((0, -n % block), (0, 0)), mode="edge").reshape(-1, block, rows.shape[1])
    moments = jax.lax.map(lambda block: surrogate._moments(block), blocks)
    return jax.tree.map(lambda a: a.reshape(-1)[:n], moments)
