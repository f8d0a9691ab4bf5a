import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.estimators.active.classifier import Classifier
from jaxrel.estimators.active.integration import integrate, pilot
from jaxrel.estimators.active.survey import Plan, survey
from jaxrel.surrogates.base import Doubt


@pytest.mark.parametrize("beta", [1.0, 4.5])
def test_splitting_and_the_mixture_give_the_augmented_probability(beta, key, grid):
    """With μ = β − u₀ and a constant deviation s, E[π] = Φ(−β / √(1 + s²))."""
    inputs, s = rel.Inputs([rel.Normal(mean=0.0, std=1.0)] * 2), 0.1
    fitted = rel.kriging.fit(grid, beta - grid[:, 0], trend="linear")
    classifier = Classifier.of(fitted, inputs, Doubt(slack=s))
    first = pilot(key, classifier)
    descents = Plan.of(2, focus=first.focus, builds_ladder=False, least=20, most=20)
    split = survey(jax.random.key(1), classifier, descents, False)
    mixed = integrate(jax.random.key(2), classifier, first, 0.01)
    shifts = {"mean": 0.0, "lower": 1.96 * s, "upper": -1.96 * s}
    truths = {name: stats.norm.sf(beta + shift) for name, shift in shifts.items()}
    for found in (split, mixed):
        for name, truth in (truths | {"augmented": stats.norm.sf(beta / np.hypot(1, s))}).items():
            error = getattr(found.errors, name)
            assert abs(getattr(found.masses, name) - truth) < 4.5 * error < 0.4 * truth
    assert mixed.errors.augmented <= 0.01 * mixed.masses.augmented
    assert beta < 2 or not mixed.descended
