"""A researcher's own estimator and move get all that the built-in ones have."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel

STANDARD = [rel.Normal(mean=0.0, std=1.0)] * 2
TRUTH = stats.norm.sf(3)


@rel.estimator
def widened(key, G, *, n=20_000, scale=2.0):
    u = scale * jax.random.normal(key, (n, G.dim))
    values, G = G.evaluate(u)
    log_ratio = G.dim * jnp.log(scale) - 0.5 * (1 - scale**-2) * (u**2).sum(1)
    return rel.parts.weighted_estimate(G, u, values, log_ratio)


@rel.estimator
def until_failures(key, G, *, wanted=20, max_calls=None):
    """Searches in blocks of 50, and then estimates from a fresh sample of 100."""

    def step(state):
        key, seen, G = state
        values, G = G.evaluate(jax.random.normal(key, (50, G.dim)))
        return jax.random.split(key)[0], seen + (values <= 0).sum(), G

    start = (jax.random.fold_in(key, 1), 0, G)
    _, _, G = rel.parts.while_loop(lambda s: (s[1] < wanted) & s[2].can_afford(150), step, start)
    u = jax.random.normal(key, (100, G.dim))
    points, G = G.observe(u)
    return rel.parts.weighted_estimate(G, u, points, 0.0)


def plane(beta=3.0):
    return rel.Problem(lambda u: beta - u[0], STANDARD)


def assert_near(result, truth):
    assert np.all(result.converged)
    assert np.all(np.abs(result.pf / truth - 1) < 4 * result.cov) and np.all(result.cov < 0.1)


def test_an_estimator_under_jit_vmap_and_grad(key):
    result = widened(key, plane(), n=50_000)
    assert_near(result, TRUTH)
    assert (result.method, result.n_calls) == ("widened", 50_000)
    assert jax.jit(lambda k: widened(k, plane(), n=50_000).pf)(key) == pytest.approx(result.pf)
    betas = np.array([2.0, 3.0])
    assert_near(jax.vmap(lambda beta: widened(key, plane(beta)))(betas), stats.norm.sf(betas))
    slope = jax.grad(lambda beta: widened(key, plane(beta), n=50_000).pf)(3.0)
    assert slope == pytest.approx(-stats.norm.pdf(3), rel=5 * float(result.cov))
    assert list(inspect.signature(widened).parameters)[1:4] == ["problem", "n", "scale"]


def test_an_estimator_on_a_black_box_with_a_store_and_in_a_plot(key, tmp_path):
    box = rel.BlackBox(
        lambda u: 2 - u[:, 0], vectorized=True, store=tmp_path / "runs.sqlite", tag="v1"
    )
    first, second = (widened(key, rel.Problem(box, STANDARD), n=2000) for _ in range(2))
    assert_near(first, stats.norm.sf(2))
    assert (first.n_calls, second.n_calls, second.n_reused) == (2000, 0, 2000)
    assert second.pf == first.pf
    figure = rel.plot.summary(first, plane(2.0))
    assert any(axes.collections for axes in figure.axes)


def test_its_loop_keeps_the_budget_and_spares_finished_members_of_a_batch(key):
    runs = []
    box = rel.BlackBox(lambda u, beta: runs.append(len(u)) or beta - u[:, 0], vectorized=True)
    results = jax.vmap(
        lambda beta: until_failures(key, rel.Problem(box, STANDARD, beta), max_calls=1000)
    )(np.array([0.0, 1.0, 5.0]))
    assert results.n_calls[0] < results.n_calls[1] < results.n_calls[2] == 1000
    assert results.n_calls.sum() == sum(runs)


def test_points_give_a_systems_shares(key):
    problem = rel.Problem(lambda u: jnp.stack([-u[0], 9 - u[1]]), STANDARD, system="series")
    np.testing.assert_allclose(until_failures(key, problem).component_shares, [1, 0])


@pytest.mark.parametrize(
    ("body", "error", "message"),
    [
        (lambda key, G: 0.1, TypeError, "must return a result"),
        (lambda key, G: G.evaluate(np.zeros(2)), ValueError, r"shape \(points, 2\)"),
        (
            lambda key, G: rel.parts.weighted_estimate(G, np.zeros((5, 2)), np.zeros(5), 0.0),
            ValueError,
            "counted no call",
        ),
        (
            lambda key, G: rel.parts.weighted_estimate(G, np.zeros((5, 2)), np.zeros(5), [0, 0]),
            ValueError,
            "log_ratio",
        ),
        (lambda key: None, TypeError, r"takes \(key, G\)"),
        (lambda key, G, progress=True: None, TypeError, "progress"),
    ],
)
def test_a_mistaken_estimator_is_told_so(key, body, error, message):
    with pytest.raises(error, match=message):
        rel.estimator(body)(key, plane())


class RandomWalk(rel.parts.MetropolisMove):
    def propose(self, key, u, spread):
        v = u + spread * jax.random.normal(key, u.shape)
        return v, ((u**2).sum(1) - (v**2).sum(1)) / 2


@pytest.mark.parametrize("method", [rel.subset, rel.sis])
def test_a_move_of_ones_own_is_used(key, method):
    result = method(key, plane(), n=2000, target_cov=0.08, move=RandomWalk(acceptance=0.8))
    assert_near(result, TRUTH)
    assert result.history.acceptance[1] > 0.65


@pytest.mark.parametrize("move", ["mixture", "conditional"])
def test_the_published_sis_estimate_is_the_product_of_the_levels(key, move):
    result = rel.sis(key, plane(), n=2000, estimate="levels", move=move)
    levels = int(result.history.n_levels)
    assert result.n_calls == 2000 * levels, "no call follows the last level"
    assert abs(np.log(result.pf / TRUTH)) < 4 * result.cov < 2


@pytest.mark.parametrize("method", [rel.monte_carlo, rel.sis])
def test_jaxs_own_generator(key, method):
    marked = rel.parts.jax_generator(key)
    result = method(marked, plane(2.0))
    assert_near(result, stats.norm.sf(2))
    assert result.pf != method(key, plane(2.0)).pf
    assert np.all(result.failures.u[result.failures.weights > 0, 0] >= 2)
    np.testing.assert_array_equal(jax.random.normal(marked, (3,)), jax.random.normal(key, (3,)))
