import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxrel.sampling.mixture import Mixture, defend
from jaxrel.sampling.mixture_fit import fit_mixture

N = 1024
KNOWN = Mixture(
    shares=np.array([0.3, 0.7]),
    means=np.array([[3.0, 1.0], [-2.0, 0.5]]),
    scales=np.array([[0.5, 1.5], [1.0, 0.7]]),
    axes=np.array([[0.6, 0.8], [1.0, 0.0]]),
    stretch=np.array([0.4, 2.0]),
)


def covariances(mixture):
    for scales, axis, stretch in zip(*mixture[2:], strict=True):
        yield np.outer(scales, scales) * (np.eye(2) + (stretch**2 - 1) * np.outer(axis, axis))


def fit(key, u, weights=None):
    weights = np.ones(N) if weights is None else weights
    found = fit_mixture(key, u, weights, np.arange(N, dtype=np.int32))
    return jax.tree.map(np.asarray, found)


def test_draws_and_density_are_those_of_the_stated_covariances(key):
    u = np.asarray(KNOWN.sample(key, 50_000))
    parts = list(zip(KNOWN.shares, KNOWN.means, covariances(KNOWN), strict=True))
    logs = [np.log(p) + stats.multivariate_normal(m, c).logpdf(u) for p, m, c in parts]
    expected = special.logsumexp(logs, axis=0) - stats.norm.logpdf(u).sum(axis=1)
    np.testing.assert_allclose(KNOWN.log_ratio(u), expected, atol=1e-9)
    products = u[:, :, None] * u[:, None]
    second_moment = sum(p * (c + np.outer(m, m)) for p, m, c in parts)
    assert np.all(np.abs(products.mean(axis=0) - second_moment) < 4 * stats.sem(products))


def test_a_defended_mixture_covers_the_whole_of_phi(key):
    proposal = defend(KNOWN)
    weights = np.exp(-np.asarray(proposal.log_ratio(proposal.sample(key, 50_000))))
    assert abs(weights.mean() - 1) < 4 * stats.sem(weights) < 0.05


def test_weights_set_the_shares_of_separate_regions(key):
    centres = np.array([[4.0, 0.0], [-4.0, 0.0], [0.0, 4.0], [0.0, -4.0]])
    region, shares = np.arange(N) // (N // 4), np.array([0.6, 0.3, 0.1, 0.0])
    u = centres[region] + 0.3 * np.random.default_rng(0).normal(size=(N, 2))
    found = fit(key, u, shares[region])
    nearest = np.linalg.norm(found.means[:, None] - centres, axis=2).argmin(axis=1)
    np.testing.assert_allclose(np.bincount(nearest, found.shares, 4), shares, atol=0.01)


def test_one_cloud_is_not_given_every_component(key):
    clouds = np.random.default_rng(0).normal(3.0, size=(9, N, 2))
    assert np.median([np.count_nonzero(fit(key, u).shares) for u in clouds]) <= 2


@pytest.mark.parametrize("distinct", [1, 3])
def test_repeated_points_collapse_no_component(key, distinct):
    u = np.array([[3.0, 0.0], [0.0, 3.0], [0.0, 0.0]])[np.arange(N) % distinct]
    found = fit(key, u)
    assert all(np.isfinite(leaf).all() for leaf in found)
    assert found.shares.sum() == pytest.approx(1) and found.scales.min() > 0.005
