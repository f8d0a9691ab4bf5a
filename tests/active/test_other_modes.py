"""Modes that hide in one output, and surrogates that do not help."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.runtime.namespace import on_host_unless_traced
from jaxrel.surrogates.half_space import fit_half_space

SIX = [rel.Normal(mean=0.0, std=1.0)] * 6
BRITTLE = stats.norm.cdf(4.2) * stats.norm.sf(4.5) + stats.norm.sf(4.2) * stats.norm.sf(-1.5)


def brittle(u):
    """Nothing shows of its chief mode until the last variable passes a far threshold."""
    return 4.5 - u[0] - 6.0 * (u[-1] > 4.2)


def test_a_brittle_mode_is_found_and_survives_saving(key, holds, tmp_path):
    result = rel.meta_is(key, rel.Problem(rel.BlackBox(brittle), SIX))
    holds(result, BRITTLE)
    assert result.n_calls < 300 and "1 hidden mode" in result.surrogate.description
    rel.save(result, tmp_path / "result.jaxrel")
    x = np.outer([3.9, 4.5], np.eye(6)[-1])
    mean, covariance = rel.load(tmp_path / "result.jaxrel").surrogate.predict(x, full_cov=True)
    np.testing.assert_allclose(mean, [4.5, -1.5], atol=0.1)
    assert covariance[0, 1] == 0


def test_a_mode_that_the_first_design_meets_is_not_bent_into_the_fit(key, holds):
    box = rel.BlackBox(lambda u: 3.8 - u[0] - 5.0 * (u[-1] > 3.3))
    result = rel.meta_is(key, rel.Problem(box, SIX))
    holds(
        result, stats.norm.cdf(3.3) * stats.norm.sf(3.8) + stats.norm.sf(3.3) * stats.norm.sf(-1.2)
    )
    assert result.history.design_size[0] < 23 and result.n_calls < 200


def test_a_limit_state_that_is_only_extrapolated_is_visited(key, planar, holds):
    """The first component is fitted exactly, and has no value short of where it should fail."""

    def solver(u):
        return np.array([6.0 - u[0] if u[0] < 5.2 else np.nan, 5.7 + u[1] + 0.3 * np.sin(2 * u[0])])

    problem = planar(rel.BlackBox(solver, components=2), system="series", on_nan="fail")
    result = rel.meta_is(key, problem, max_calls=300)
    second = stats.norm.expect(lambda u: stats.norm.sf(5.7 + 0.3 * np.sin(2 * u)))
    holds(result, stats.norm.sf(5.2) + second)


def test_the_reach_is_kept_and_lowers_the_stated_power(key):
    def analysis(**options):
        points = []
        box = rel.BlackBox(lambda u: points.append(u) or 3.0 - u[0])
        return rel.meta_is(key, rel.Problem(box, SIX), **options), np.array(points)

    (free, far), (limited, near) = analysis(), analysis(reach=2.0)
    assert np.abs(near[:, 1:]).max() < 4.5 < np.abs(far[:, 1:]).max() <= 7.5
    assert limited.search_power < 0.75 and free.search_power > 0.9
    assert f"rule out {free.search_power:.0%}" in str(free)

    normals = np.random.default_rng(0).normal(size=(2000, 6))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    for result, runs in ((free, far), (limited, near)):
        safe, distance = runs[runs[:, 0] < 3], float(result.search_distance)
        shares = [
            np.mean((n @ safe.T >= distance).any(axis=1) | (distance * n[:, 0] >= 3))
            for n in (normals, np.vstack([np.eye(6), -np.eye(6)]))
        ]
        assert result.search_power == pytest.approx(np.mean(shares), abs=0.05)


def test_a_half_space_is_located_within_its_own_deviation():
    rng = np.random.default_rng(0)
    w, u = np.array([0.1, -0.2, 0.0, 0.1, 0.05]), 3 * rng.normal(size=(200, 5))
    found = on_host_unless_traced(fit_half_space)(u, np.where(u @ w >= 1, 1.0, -1.0), 4.0)
    assert np.all(np.abs(found.mean - w) < 4 * np.sqrt(np.diag(found.covariance)))
    assert found.angle < 0.15


class Stubborn:
    """Whatever it is shown, it is sure that failure lies beyond u₀ = 3."""

    def fit(self, x, y):
        return self

    def predict(self, x):
        return 3.0 - x[:, 0], np.full(len(x), 1e-4)


def test_a_run_that_no_fit_explains_keeps_it_from_converging(key, planar):
    problem = planar(rel.BlackBox(lambda u: min(3.0 - u[0], 3.0 + u[0])))
    with pytest.warns(rel.ConvergenceWarning):
        result = rel.meta_is(key, problem, surrogate=Stubborn(), max_calls=150)
    assert result.status == rel.Status.POOR_SURROGATE and result.pf > 0


@pytest.mark.parametrize("seed", range(3))
def test_a_budget_that_is_too_small_leaves_an_interval_that_holds(seed, planar):
    """Failure is a narrow wedge, of which one given run knows."""

    def wedge(u):
        return max(3.0 - u[0], 20 * (abs(u[1]) - 0.1))

    x = np.array([[3.5, 0.0]])
    with pytest.warns(rel.ConvergenceWarning):
        result = rel.meta_is(
            jax.random.key(seed), planar(rel.BlackBox(wedge)), design=(x, [-0.5]), max_calls=50
        )
    low, high = result.interval()
    assert result.pf > 0 and low <= stats.norm.sf(3) * (2 * stats.norm.cdf(0.1) - 1) <= high
