"""The surrogate of the augmented space, for questions that have no target."""

import math

import numpy as np
from scipy.special import log_ndtr

from jaxrel.design.analysis import mills_ratio
from jaxrel.design.augmented_space import SurrogateAnalysis
from jaxrel.result import Result
from jaxrel.sampling.population import take
from jaxrel.status import Status
from jaxrel.surrogates.base import BAND


class SurrogateAnywhere(SurrogateAnalysis):
    """Refines to ``target_cov`` at any design, and not only near a target."""

    def estimate(self, x: np.ndarray) -> Result:
        """The surrogate's pf at x, with its band counted in the error as `ak_mcs` does."""
        self._space.x = x
        self._refine(self.problem(x).inputs, 0.0)
        row, result = take(self._state.history, -1), self._sample
        if not row.estimate > 0:
            return result._replace(code=np.int32(Status.UNRELIABLE), cov=np.float64(np.inf))
        cov = np.hypot(result.cov, (row.upper - row.lower) / (2 * BAND * row.estimate))
        status = result.status or (cov > self.target_cov and Status.TARGET_NOT_MET)
        failures = result.failures._replace(weights=self._failed / self._failed.sum())
        own = {"log_pf": np.log(row.estimate), "cov": cov, "failures": failures}
        return result._replace(code=np.int32(status), **own)

    def _tolerance(self, low: float, beta: float, high: float, least: float) -> tuple[float, bool]:
        # Sampling takes a third of the error, and 0.8 for the band leaves the squares under 1.
        ratio = mills_ratio(log_ndtr(-beta), beta) if math.isfinite(beta) else 0.0
        return min(0.8 * self.target_cov * ratio, 0.25), False
