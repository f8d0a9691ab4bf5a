import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.active.classification import Classifier
from jaxrel.active.integration import by_splitting, explore, to_target
from jaxrel.surrogates.base import Calibration


@pytest.mark.parametrize("beta", [1.0, 4.5])
def test_splitting_and_the_mixture_give_the_augmented_probability(beta, key, grid):
    """With μ = β − u₀ and a constant deviation s, E[π] = Φ(−β / √(1 + s²))."""
    inputs, s = rel.Inputs([rel.Normal(mean=0.0, std=1.0)] * 2), 0.1
    fitted = rel.kriging.fit(grid, beta - grid[:, 0], trend="linear")
    classifier, bell = (
        Classifier(fitted, inputs, Calibration(slack=s)),
        rel.parts.MarginCorrection(),
    )
    split = by_splitting(jax.random.key(1), classifier, bell, 20)
    mixed = to_target(jax.random.key(2), classifier, explore(key, classifier, bell, 4), 0.01)
    shifts = {"mean": 0.0, "lower": 1.96 * s, "upper": -1.96 * s}
    truths = {name: stats.norm.sf(beta + shift) for name, shift in shifts.items()}
    for found in (split, mixed):
        for name, truth in (truths | {"augmented": stats.norm.sf(beta / np.hypot(1, s))}).items():
            error = getattr(found.errors, name)
            assert abs(getattr(found.probabilities, name) - truth) < 4.5 * error < 0.4 * truth
    assert mixed.errors.augmented <= 0.01 * mixed.probabilities.augmented
    assert beta < 2 or not mixed.by_splitting
