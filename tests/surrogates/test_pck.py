import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import jaxrel as rel
from jaxrel.surrogates.lars import rank_columns
from jaxrel.surrogates.polynomials import Chaos, candidates, orthonormal

NORMALS = [rel.Normal(mean=0.0, std=1.0)] * 2


@pytest.mark.parametrize(
    ("marginal", "classical"),
    [
        (
            rel.Normal(mean=3.0, std=2.0),
            lambda k, x: special.eval_hermitenorm(k, (x - 3) / 2) / special.factorial(k) ** 0.5,
        ),
        (
            rel.Uniform(low=0.0, high=4.0),
            lambda k, x: special.eval_legendre(k, x / 2 - 1) * (2 * k + 1) ** 0.5,
        ),
        (rel.Exponential(mean=2.0), lambda k, x: (-1) ** k * special.eval_laguerre(k, x / 2)),
    ],
)
def test_polynomials_are_the_classical_ones(marginal, classical):
    x = np.linspace(0.1, 3.9, 7)[:, None]
    chaos = orthonormal(rel.Inputs([marginal]), physical=True).with_terms(candidates(1, 8, 9))
    np.testing.assert_allclose(chaos(x), classical(np.arange(9), x), atol=1e-7)


def test_products_are_orthonormal_for_marginals_with_no_classical_family():
    inputs = rel.Inputs([rel.LogNormal(mean=5.0, cov=0.2), rel.Gumbel(mean=1e11, cov=0.1)])
    nodes, weights = special.roots_hermitenorm(60)
    u = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    chaos = orthonormal(inputs, physical=True).with_terms(candidates(2, 5, 100))
    values = chaos(np.asarray(inputs.from_normal(u)))
    gram = values.T @ (np.outer(weights, weights).reshape(-1, 1) * values) / (2 * np.pi)
    np.testing.assert_allclose(gram, np.eye(len(gram)), atol=1e-6)


@pytest.mark.parametrize("dim", [1, 3, 100, 1000])
def test_the_candidates_are_distinct_bounded_and_hold_every_linear_term(dim):
    degrees = Chaos(np.zeros((8, dim)), None, candidates(dim, 8, 4096)).degrees()
    assert len({row.tobytes() for row in degrees}) == len(degrees) <= 4096
    assert np.sum(degrees.sum(axis=1) == 1) == dim
    assert np.all(np.sum(degrees**0.75, axis=1) <= 8**0.75 + 1e-9)


@given(st.integers(0, 999))
def test_lars_ranks_as_tiny_forward_steps_do(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((200, 8)) + 0.3 * rng.standard_normal((200, 1))
    columns = (matrix - matrix.mean(axis=0)) / matrix.std(axis=0) / 200**0.5
    y = columns @ rng.permutation([8.0, -4.0, 2.0, 1.0, 0, 0, 0, 0])
    residual, order = y.copy(), []
    while len(order) < 4:
        correlations = residual @ columns
        best = int(np.abs(correlations).argmax())
        order += [best] * (best not in order)
        residual -= 0.005 * np.sign(correlations[best]) * columns[:, best]
    assert rank_columns(matrix, y, 4) == order


def test_lars_passes_over_constant_and_repeated_columns():
    x = np.random.default_rng(0).standard_normal((20, 2))
    ranked = rank_columns(np.c_[np.ones(20), x, x[:, 0]], 3 * x[:, 0] + x[:, 1], 4)
    assert ranked in ([1, 2], [3, 2])
    assert rank_columns(x, np.ones(20), 2) == []


@pytest.mark.parametrize("selection", ["optimal", "sequential"])
def test_a_sparse_expansion_is_recovered(selection):
    x = np.random.default_rng(0).standard_normal((40, 2))
    y = 1 + 2 * x[:, 0] + 0.5 * (x[:, 1] ** 2 - 1) / 2**0.5 - 0.25 * x[:, 0] * x[:, 1]
    model = rel.pck.fit(x, y, NORMALS, selection=selection)
    terms = zip(map(tuple, model.degrees), model.coefficients, strict=True)
    found = {degrees: value for degrees, value in terms if abs(value) > 1e-6}
    assert found == pytest.approx({(0, 0): 1, (1, 0): 2, (0, 2): 0.5, (1, 1): -0.25})


def test_it_picks_the_space_in_which_the_model_is_simple_and_beats_kriging(key):
    inputs = rel.Inputs(
        {"a": rel.LogNormal(mean=1.0, cov=0.5), "b": rel.LogNormal(mean=2.0, cov=0.5)}
    )
    x, new = inputs.sample(key, 30), inputs.sample(jax.random.key(1), 200)

    def model(x):
        return np.log(x["a"]) ** 3 + np.log(x["b"])

    fitted = rel.pck.fit(x, model(x), inputs)
    errors = [
        np.std(m.predict(new)[0] - model(new)) for m in (fitted, rel.kriging.fit(x, model(x)))
    ]
    assert fitted.space == "normal"
    assert errors[0] < 0.1 * errors[1]
    assert rel.pck.fit(x, x["a"] * x["b"], inputs).space == "physical"


def test_the_band_allows_for_terms_that_fit_by_chance():
    covered = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        (a, b), x = rng.normal(size=(2, 2)), rng.normal(size=(210, 2))
        y = np.exp(x @ a / 3) - x @ b
        mean, variance = rel.pck.fit(x[:10], y[:10], NORMALS, space="normal").predict(x[10:])
        covered.append(np.mean(np.abs(mean - y[10:]) < 1.96 * np.sqrt(variance)))
    assert np.mean(covered) > 0.88


def test_bad_input():
    x = np.zeros((5, 2))
    dependent = rel.Inputs(NORMALS, correlation=[[1, 0.5], [0.5, 1]])
    with pytest.raises(ValueError, match="with dependent inputs, space"):
        rel.pck.fit(x, x[:, 0], dependent, space="physical")
    with pytest.raises(ValueError, match="last axis of x must have length 2"):
        rel.pck.fit(np.zeros((5, 3)), x[:, 0], NORMALS)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda y: rel.pck.fit(x, y, NORMALS))(x[:, 0])
