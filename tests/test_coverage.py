"""Every method's 95% interval, on a seeded slice of the drawn problems. Giving up is a miss.

All have two standard normals, so that they share their compilations.
"""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from benchmarks.drawn import shapes

SMOOTH = shapes.ripple, shapes.resonance
BROKEN = (*SMOOTH, shapes.step, shapes.cliff)
SLICES = {
    "monte_carlo": (BROKEN, 24),
    "subset": (BROKEN, 24),
    "sis": (BROKEN, 24),
    "cross_entropy": (BROKEN, 24),
    "estimate": ((shapes.ripple, shapes.cliff), 24),
    "importance_sampling": (SMOOTH, 20),
    "line_sampling": (SMOOTH, 20),
    "subspace_sampling": (SMOOTH, 20),
    "union_sampling": (SMOOTH, 20),
    "directional_sampling": (BROKEN, 20),
    "meta_is": ((*SMOOTH, shapes.cliff), 9),
    "ak_mcs": (SMOOTH, 6),
    "quantile": (SMOOTH, 6),
}
# On a black box, `estimate` is `meta_is`, and the others spend their time on differences.
OF_FORMULAS = {"estimate", "importance_sampling", "line_sampling"}


def outcome(method, kind, seed):
    """Whether it converged with an interval that holds, and its error in standard errors."""
    rng = np.random.default_rng([seed, 29])
    shape = kind(rng, rng.uniform(2.0, 2.7))
    if method in OF_FORMULAS:
        g = functools.partial(shape.g, xp=jnp)
    else:
        g = rel.BlackBox(functools.partial(shape.g, xp=np), vectorized=True)
    problem = rel.Problem(g, [rel.Normal(mean=0.0, std=1.0)] * 2)
    options, truth = ({"alpha": shape.pf}, 0.0) if method == "quantile" else ({}, shape.pf)
    with warnings.catch_warnings(action="ignore", category=rel.ConvergenceWarning):
        result = getattr(rel, method)(jax.random.key(seed), problem, **options)
    low, high = result.interval()
    score = 1.96 * (2 * truth - low - high) / (high - low)
    return bool(result.converged and low <= truth <= high), float(score)


@pytest.mark.parametrize("method", SLICES)
def test_the_intervals_hold(method):
    kinds, count = SLICES[method]
    outcomes = [outcome(method, kinds[seed % len(kinds)], seed) for seed in range(count)]
    held, scores = np.array(outcomes).T
    assert held.sum() >= stats.binom.ppf(0.002, count, 0.95)
    # This also sees a bias, or error bars that are too small by half, while most still hold.
    assert np.sum(scores**2) < stats.chi2.isf(0.001, count)
