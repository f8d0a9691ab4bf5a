"""The methods that search with ∇g, and how `estimate` chooses among them and falls back."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from benchmarks import heavy_sums

NORMAL = rel.Normal(mean=0.0, std=1.0)
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(100)
WEIGHTS /= WEIGHTS.sum()


def assert_holds(result, truth):
    low, high = result.interval(0.9999)
    assert result.converged and low <= truth <= high


@pytest.mark.parametrize(
    ("name", "choice"),
    [
        ("hidden-mode-20", "subspace_sampling"),
        ("weakest-of-50", "union_sampling"),
        ("meatball", "directional_sampling"),
    ],
)
def test_estimate_chooses_by_the_form_of_the_problem(key, name, choice):
    entry = rel.catalog.get(name)
    result = rel.estimate(key, entry.problem, minimise="calls")
    assert_holds(result, entry.reference)
    assert result.choice == choice
    assert result.n_calls + 3 * result.n_gradient_calls < 5000


@pytest.mark.parametrize(
    ("bend", "choice"), [(0.03, "line_sampling"), (-0.09, "subspace_sampling")]
)
def test_lines_reach_a_tight_target_unless_the_limit_state_bends_far_inward(key, bend, choice):
    def g(u):
        return 4 - u[0] + bend * u[1] ** 2 + 0.01 * u[2:] @ u[2:]

    truth = stats.chi2(18).expect(
        lambda rest: stats.norm.sf(4 + 0.01 * rest + bend * NODES**2) @ WEIGHTS
    )
    result = rel.estimate(key, rel.Problem(g, [NORMAL] * 20), target_cov=0.01, minimise="calls")
    assert_holds(result, truth)
    assert result.choice == choice and (result.n_calls < 5000) == (choice == "line_sampling")


@pytest.mark.parametrize("name", ["rp25", "rp31"])
def test_rays_gather_at_a_corner_or_a_thin_region(key, name):
    entry = rel.catalog.get(name)
    result = rel.estimate(key, entry.problem, minimise="calls")
    assert_holds(result, entry.reference)
    assert result.choice == "directional_sampling" and result.n_calls < 10_000


@jax.custom_jvp
def misleading(u):
    return 4 - u[:10].sum() / 10**0.5


misleading.defjvp(lambda u, du: (misleading(u[0]), du[0][-1]))


def test_a_wrong_gradient_is_noticed_and_the_levels_take_over(key):
    result = rel.estimate(key, rel.Problem(misleading, [NORMAL] * 20), minimise="calls")
    assert_holds(result, stats.norm.sf(4))
    assert result.choice == "sis" and "subspace_sampling was dropped" in result.reason


def test_curvatures_among_many_variables_need_no_matrix():
    dim, bend = 6000, np.linspace(0.05, 0.3, 5)

    def g(u):
        return 3 - u[0] + bend @ u[1:6] ** 2 / 2 + 1e-4 * u[6:] @ u[6:] / 2

    result = rel.sorm(rel.Problem(g, [rel.Normal(mean=np.zeros(dim), std=1.0)]), "breitung")
    exact = np.append(np.full(dim - 6, 1e-4), bend)
    np.testing.assert_allclose(result.curvatures, exact, rtol=0.01)
    assert result.pf == pytest.approx(stats.norm.sf(3) / np.prod(1 + 3 * exact) ** 0.5, rel=0.01)
    assert result.n_gradient_calls < 200


def test_the_directions_are_the_normal_and_the_bend(key):
    def g(u):
        return 4 + 1.25 * (u[0] - u[1]) ** 2 - u.sum() / 20**0.5

    alpha, axis = rel.subspace_sampling(key, rel.Problem(g, [NORMAL] * 20)).directions[:2]
    assert alpha.sum() / 20**0.5 == pytest.approx(1, abs=1e-3)
    assert abs(axis[0] - axis[1]) / 2**0.5 == pytest.approx(1, abs=1e-3)


def test_a_union_needs_a_series_system(key):
    with pytest.raises(ValueError, match="series"):
        rel.union_sampling(key, rel.Problem(lambda u: 2 - u, [NORMAL] * 2, system="parallel"))


def test_langevin_chains_keep_their_level_and_move_more_often(key):
    problem = rel.Problem(lambda u: 5 - 0.6 * u[0] - 0.8 * u[1], [NORMAL] * 2)
    guided, blind = (
        rel.subset(key, problem, n=10_000, move=move)
        for move in (rel.parts.LangevinMove(), "conditional")
    )
    assert_holds(guided, stats.norm.sf(5))
    assert (
        guided.history.acceptance[4] > blind.history.acceptance[4] + 0.1
        and guided.n_gradient_calls > 0
    )
    across = guided.failures.u @ jnp.array([0.8, -0.6])
    assert guided.failures.weights @ across**2 == pytest.approx(1, abs=0.15)
    with pytest.raises(ValueError, match="differentiate"):
        box = rel.Problem(rel.BlackBox(lambda u: 5 - u[:, 0], vectorized=True), [NORMAL] * 2)
        rel.subset(key, box, n=100, move=rel.parts.LangevinMove())


def test_every_one_of_25_heavy_tailed_loads_gets_a_design_point():
    loads = [rel.LogNormal(mean=np.full(25, np.exp(0.5)), cov=np.sqrt(np.e - 1))]
    problem = rel.Problem(lambda x: 131.5 - x.sum(), loads)
    for seed in range(3):
        result = rel.subspace_sampling(jax.random.key(seed), problem)
        assert result.n_modes >= 25
        assert_holds(result, heavy_sums.exact_pf(np.ones(25), 131.5))
