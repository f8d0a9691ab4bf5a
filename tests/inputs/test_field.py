import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jaxrel as rel
from jaxrel.inputs.fields import karhunen_loeve

NORMAL = rel.Normal(mean=0.0, std=1.0)
LINE = (np.arange(200) + 0.5) / 100 - 1
SQUARE = np.stack(np.meshgrid(*[np.linspace(0, 1, 6)] * 2), -1).reshape(-1, 2)


def exponential_shares(length, terms):
    """The exact eigenvalues of exp(−|s − t| / length) on [−1, 1], as shares of the variance."""

    def equation(w, k):
        return w - k * np.pi / 2 - np.arctan(1 / (length * w))

    roots = np.array([scipy.optimize.brentq(equation, 1e-9, 1e3, (k,)) for k in range(terms)])
    return length / (1 + (length * roots) ** 2)


def test_eigenvalues_and_error_match_the_exact_expansion():
    field = rel.RandomField(NORMAL, points=LINE, length=0.7, kernel="exponential", terms=6)
    exact = exponential_shares(0.7, 6)
    np.testing.assert_allclose((field.modes**2).mean(0), exact, rtol=2e-3)
    assert field.truncation_error == pytest.approx(1 - exact.sum(), rel=2e-3)


@pytest.mark.parametrize("landmarks", [2000, 100])
def test_a_share_of_variance_on_an_uneven_mesh(landmarks, monkeypatch):
    monkeypatch.setattr(karhunen_loeve, "LANDMARKS", landmarks)
    edges = -np.cos(np.linspace(0, np.pi, 301))
    mesh = {"points": (edges[1:] + edges[:-1]) / 2, "weights": np.diff(edges)}
    field = rel.RandomField(NORMAL, length=0.7, kernel="exponential", variance_share=0.9, **mesh)
    held = np.cumsum(exponential_shares(0.7, 20))
    assert field.dim == np.searchsorted(held, 0.9) + 1
    assert field.truncation_error == pytest.approx(1 - held[field.dim - 1], rel=0.01)


@pytest.mark.parametrize(
    ("kernel", "at_one"),
    [("squared_exponential", 0.367879), ("matern32", 0.483358), ("matern52", 0.523994)],
)
def test_all_terms_give_the_correlation(kernel, at_one):
    field = rel.RandomField(
        NORMAL, points=SQUARE, length=[0.2, 0.4], kernel=kernel, variance_share=1
    )
    matrix = field.modes @ field.modes.T
    np.testing.assert_allclose(matrix[0, [0, 1, 12]], [1, at_one, at_one], atol=1e-6)


def test_a_lognormal_field_as_an_input(key):
    marginal, n = rel.LogNormal(mean=30.0, cov=0.2), 20_000
    field = rel.RandomField(marginal, points=SQUARE, length=0.5, terms=3, restore_variance=True)
    inputs = rel.Inputs({"E": field, "load": NORMAL})
    assert inputs.labels == ("E.term[0]", "E.term[1]", "E.term[2]", "load")
    x = inputs.sample(key, n)
    assert np.abs(np.mean(np.asarray(x["E"]), 0) - 30).max() < 4 * 6 / np.sqrt(n)
    assert np.abs(np.std(np.asarray(x["E"]), 0) - 6).max() < 4 * 6 * 0.82 / np.sqrt(n)
    u = np.array([0.5, -2.0, 1.0, 3.0])
    np.testing.assert_allclose(inputs.to_normal(inputs.from_normal(u)), u)
    doubled = inputs.with_parameters({"E": {"mean": 60.0, "std": 12.0}})
    np.testing.assert_allclose(doubled.from_normal(u)["E"], 2 * inputs.from_normal(u)["E"])
    assert all(jax.tree.leaves(inputs.needs_pathwise().fields))


def test_a_field_is_trusted_while_its_score_at_every_point_is():
    field = rel.RandomField(scipy.stats.laplace(), points=[0, 9], length=1, terms=2, weights=[2, 1])
    inputs = rel.Inputs([NORMAL, field])
    u = np.array([[99.0, 30.0, -30.0], [0.0, 0.0, 60.0]])
    assert inputs.beyond_trusted_range(u).tolist() == [False, True]


def test_derivative_in_the_length_where_eigenvalues_repeat():
    def covariance(length):
        modes = rel.RandomField(NORMAL, points=SQUARE, length=length, terms=4).modes
        return modes @ modes.T

    difference = (covariance(0.50001) - covariance(0.49999)) / 2e-5
    np.testing.assert_allclose(jax.jit(jax.jacrev(covariance))(0.5), difference, atol=1e-7)
    cut = jax.jit(
        jax.grad(lambda a: rel.RandomField(NORMAL, points=SQUARE, length=a, terms=2).modes.sum())
    )
    assert jnp.isnan(cut(0.5))


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"terms": None}, TypeError, "exactly one"),
        ({"terms": 0}, ValueError, "terms must be a whole number"),
        ({"terms": 150}, ValueError, "modes carry any variance"),
        ({"terms": None, "variance_share": 95}, ValueError, "variance_share must be"),
        ({"length": -1.0}, ValueError, "length must be positive"),
        ({"length": [1.0, 2.0]}, ValueError, "each of the 1 axes"),
        ({"points": [0.0, np.nan]}, ValueError, "points must be finite"),
        ({"points": np.zeros((3, 3, 2))}, ValueError, "points must have shape"),
        ({"kernel": "cubic"}, ValueError, "kernel must be one of"),
        ({"kernel": lambda d: 2 * np.exp(-d)}, ValueError, "1 at distance 0"),
        ({"kernel": lambda d: 1.0 * (d < 0.5)}, ValueError, "not positive definite"),
        ({"weights": -np.ones(200)}, ValueError, "200 positive numbers"),
        ({"marginal": rel.Normal(mean=np.ones(3), std=1.0)}, ValueError, "each of the 200"),
    ],
)
def test_bad_fields_are_named(changes, error, words):
    with pytest.raises(error, match=words):
        rel.RandomField(**{"marginal": NORMAL, "points": LINE, "length": 1.0, "terms": 2} | changes)
