"""Kriging beside OpenTURNS: the fit, and the mean with the variance at many points."""

import time
from typing import Any

import jax.numpy as jnp
import numpy as np
import openturns as ot
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

import jaxrel as rel
from benchmarks import harness

DIM, RUNS, POINTS = 10, 300, 10**6
# OpenTURNS' time is linear in its blocks, of which this size is its fastest.
_OPENTURNS_BLOCK, _OPENTURNS_POINTS = 1000, 50_000


def log_likelihood(x: np.ndarray, y: np.ndarray, lengths: Any) -> float:
    """The profiled likelihood of Matérn 5/2 with a constant trend, the same for both sides."""
    r = 5**0.5 * cdist(x / lengths, x / lengths)
    factor = cho_factor((1 + r + r**2 / 3) * np.exp(-r) + 1e-12 * np.eye(len(y)))
    weights = cho_solve(factor, np.ones(len(y)))
    residual = y - weights @ y / weights.sum()
    variance = residual @ cho_solve(factor, residual) / len(y)
    return -len(y) * (np.log(2 * np.pi * variance) + 1) / 2 - np.log(np.diag(factor[0])).sum()


def _openturns_fit(x: np.ndarray, y: np.ndarray) -> Any:
    kernel, basis = ot.MaternModel([1.0] * DIM, 2.5), ot.ConstantBasisFactory(DIM).build()
    fitter = ot.GaussianProcessFitter(x, y[:, None], kernel, basis)
    # The fastest optimiser tried that reaches the maximum; the default stops short.
    fitter.setOptimizationAlgorithm(ot.NLopt("LD_LBFGS"))
    fitter.setOptimizationBounds(ot.Interval([0.01] * DIM, [500.0] * DIM))
    fitter.run()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    return regression.getResult()


def _openturns_predict(fitted: Any, points: np.ndarray) -> float:
    conditional, start = ot.GaussianProcessConditionalCovariance(fitted), time.perf_counter()
    for block in np.array_split(points, max(1, len(points) // _OPENTURNS_BLOCK)):
        sample = ot.Sample(block)
        conditional.getConditionalMean(sample)
        conditional.getConditionalMarginalVariance(sample)
    return time.perf_counter() - start


def compare(quick: bool) -> list[dict[str, Any]]:
    """The seconds that each side takes."""
    ot.Log.Show(ot.Log.NONE)
    runs, n = (50, 2000) if quick else (RUNS, POINTS)
    rng = np.random.default_rng(0)
    x, points = rng.uniform(-1, 1, (runs, DIM)), rng.uniform(-1, 1, (n, DIM))
    y = np.sin(x @ np.linspace(0.2, 1.0, DIM)) + x[:, 0] * x[:, 1]

    ours = harness.timed(lambda: rel.kriging.fit(x, y))
    theirs = harness.timed(lambda: _openturns_fit(x, y), repeats=0)
    lengths = ours.value.length_scales, theirs.value.getCovarianceModel().getScale()
    own, other = (log_likelihood(x, y, np.array(scales)) for scales in lengths)
    on_device = jnp.asarray(points)
    predicted = harness.timed(lambda: ours.value.predict(on_device), repeats=1)
    timed_points = min(n, _OPENTURNS_POINTS)
    works = {
        f"Kriging fit, {runs} runs (log likelihood {own:.2f} against {other:.2f})": (
            ours,
            theirs.first,
        ),
        f"Kriging mean and variance at {n:,} points": (
            predicted,
            _openturns_predict(theirs.value, points[:timed_points]) * n / timed_points,
        ),
    }
    return [
        {
            "work": work,
            "jaxrel_first": timing.first,
            "jaxrel": timing.compiled,
            "openturns": seconds,
        }
        for work, (timing, seconds) in works.items()
    ]
