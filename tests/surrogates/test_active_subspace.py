import numpy as np

import jaxrel as rel
from jaxrel.surrogates.likelihood import ridges_of

DIM = 6
INPUTS = rel.Inputs([rel.Normal(mean=np.zeros(DIM), std=1.0)])
U, FRESH = np.random.default_rng(0).normal(size=(2, 70, DIM))


def learn(g, trend):
    """The errors at fresh points over the deviation of g, the same as scores, and the axes."""
    model = rel.parts.AutomaticKriging(trend=trend, noisy=False)
    fitted = model.fit(U, g(U), INPUTS)
    mean, variance = fitted.predict(FRESH)
    errors = np.asarray(mean) - g(FRESH)
    ridges = ridges_of(np.asarray(fitted._models[0].model.hyper), DIM)
    assert ("combination" in fitted.description) == ridges.any()
    return errors / g(FRESH).std(), errors / np.sqrt(variance), ridges


def test_a_response_of_two_combinations_is_learnt_along_them():
    planes = np.linalg.qr(np.random.default_rng(1).normal(size=(DIM, 2)))[0]
    errors, scores, axes = learn(
        lambda u: 4 + u @ planes[:, 0] + np.sin(u @ planes[:, 1]), rel.parts.SparseChaos()
    )
    assert errors.std() < 0.02
    assert 0.1 < np.sqrt(np.mean(scores**2)) < 2
    leading = axes[:, 0] / U.std(axis=0)
    assert abs(planes[:, 1] @ leading) / np.linalg.norm(leading) > 0.99


def test_no_ridge_narrows_the_band_where_each_variable_acts_alone():
    _, scores, ridges = learn(lambda u: 9 + np.sin(u).sum(axis=1), "linear")
    assert not ridges.any() and np.sqrt(np.mean(scores**2)) < 2
