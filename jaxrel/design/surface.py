"""Meta-IS for a JAX limit state of many design variables, none of which enters the surrogate.

β moves as the limit state does: ∂β = Σ w ∂G / |∇G| over points of it, weighted by the probability
that crosses there. The surrogate gives a few such points, and the real g its gradient by the
design at each. The same points follow a short step with no new analysis.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.spatial.distance import cdist

from jaxrel.design.analysis import mills_ratio
from jaxrel.design.by_sis import SisAnalysis
from jaxrel.design.index import Index
from jaxrel.design.response import Response, standard_inputs
from jaxrel.gradients.attachment import require
from jaxrel.gradients.autodiff import gradients_at
from jaxrel.gradients.pathwise import boundary_terms
from jaxrel.model.limit_state import lower
from jaxrel.model.problem import Problem
from jaxrel.model.systems import relative_sizes
from jaxrel.result import Result
from jaxrel.sampling.draws import generator
from jaxrel.sampling.kmeans import cluster_centres
from jaxrel.surrogates.base import Calibration

# Each costs a call and a gradient at every step. A mode with a tenth of pf still gets its own.
_POINTS = 12
# In x. The points show nothing of a new failure mode, which a longer way may open.
_FURTHEST = 0.1


class _Surface(NamedTuple):
    """Points of the limit state at an analysed design."""

    x: np.ndarray
    beta: float
    noise: float
    u: np.ndarray
    weights: np.ndarray
    distances: np.ndarray
    """G / |∇G| there: what is left between the points and the real limit state."""


@dataclasses.dataclass
class MetaIsAnalysis(SisAnalysis):
    """By Meta-IS, and checked by it with another key."""

    response: Response = dataclasses.field(kw_only=True)
    _surface: _Surface | None = dataclasses.field(default=None, init=False)

    refines = True

    def __call__(self, x: np.ndarray, looseness: float) -> Index:
        old = self._surface
        if old is not None and looseness and abs(x - old.x).max() <= _FURTHEST:
            self.problem(x)  # make_problem may refuse it.
            distances, slope = self._distances(x, old.u, old.weights)
            shifts = distances - old.distances
            # Shifts that differ from place to place change β at second order.
            error = (1 + abs(old.beta)) / 2 * (old.weights @ shifts**2)
            if error <= looseness and np.isfinite(slope).all():
                return Index(float(old.beta + old.weights @ shifts), slope, old.noise)
        self._surface = None
        return super().__call__(x, looseness)

    def _check(self, key: jax.Array, problem: Problem, rough: bool) -> Result:
        return self._meta_is(key, problem, rough)

    def _gradient(self, x: np.ndarray, result: Any) -> np.ndarray:
        surrogate, inputs = result.surrogate, result.surrogate.inputs

        def mean(u: jax.Array) -> jax.Array:
            # The level has a system's components on one scale, and with no band it is the mean.
            return surrogate._prediction(inputs, u[None], 0.0, Calibration(0.0)).level[0]

        components, weighted = result.failures.components, result.failures.weights != 0
        if components.shape[1] == len(self.response.sizes):
            sizes = relative_sizes(components, weighted)
            self.response = dataclasses.replace(self.response, sizes=sizes)
        predicted = lower(Problem(mean, standard_inputs(inputs.dim)))
        terms = jax.device_get(boundary_terms(predicted, result.failures._replace(x=None)))
        used = terms.coefficients != 0
        require(terms.sound and used.any(), "the surrogate has no slope where it fails")
        steepness = np.linalg.norm(gradients_at(predicted, terms.points), axis=1)
        u, flux = terms.points[used], -(terms.coefficients * steepness)[used]
        centres = cluster_centres(generator(self.key).random(_POINTS), u, abs(flux), _POINTS)
        cells = cdist(u, centres).argmin(axis=1)
        members = cells == np.arange(_POINTS)[:, None]
        masses = members @ abs(flux)
        # An empty cell repeats a point, so that one program serves every design.
        centres = np.tile(u[0], (_POINTS, 1))
        np.divide(members * abs(flux) @ u, masses[:, None], out=centres, where=masses[:, None] > 0)
        weights = masses / masses.sum() * flux.sum() * mills_ratio(result.log_pf, result.beta)
        distances, slope = self._distances(x, centres, weights)
        require(np.isfinite(slope).all(), "g has no slope where it fails")
        beta, noise = float(result.beta), self._noise(result)
        self._surface = _Surface(x, beta, noise, centres, weights, distances)
        return slope

    def _distances(self, x: np.ndarray, u: np.ndarray, weights: np.ndarray) -> tuple[Any, Any]:
        self.budget.require(len(u))
        own = self.response.component(np.int32(self.constraint._component or 0))
        found = own.distances(self.space.design(x), u, weights)
        self.budget.tally = self.budget.tally.add(len(u), gradients=len(u))
        return np.asarray(found[0], np.float64), self.space.slopes(found[1])
