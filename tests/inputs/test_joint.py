import pickle

import jax
import numpy as np
import pytest
import scipy.stats

import jaxrel as rel

NORMAL = rel.Normal(mean=0.0, std=1.0)
VARIABLES = {
    "R": rel.LogNormal.from_log(mu=0.0, sigma=1.0),
    "span": 4,
    "loads": rel.Normal(mean=np.array([10.0, 20.0]), cov=0.1),
    "gap": rel.Uniform(low=0.0, high=2.0),
    "S": rel.Normal(mean=5.0, std=3.0),
}
U = np.array([1.0, -1.0, 2.0, 0.0, 0.5])


def test_a_dict_and_a_list_give_the_same_values():
    named, listed = rel.Inputs(VARIABLES), rel.Inputs(list(VARIABLES.values()))
    assert named.labels == ("R", "loads[0]", "loads[1]", "gap", "S")
    assert listed.labels == ("x[0]", "x[2]", "x[3]", "x[4]", "x[5]")
    expected = [np.e, 4, 9, 24, 1, 6.5]
    np.testing.assert_allclose(np.hstack(list(named.from_normal(U).values())), expected)
    np.testing.assert_allclose(listed.from_normal(U), expected)
    density = scipy.stats.norm.logpdf(U[[0, 1, 2, 4]]).sum() - np.log(np.e * 2 * 2 * 3)
    for inputs in (named, listed):
        np.testing.assert_allclose(inputs.to_normal(inputs.from_normal(U)), U, atol=1e-12)
        assert inputs.log_prob(inputs.from_normal(U)) == pytest.approx(density)


def test_parameters_go_out_and_back_in_under_their_names():
    inputs = rel.Inputs(list(VARIABLES.values()), correlation={(2, 5): 0.6})
    slopes = jax.jit(jax.grad(lambda p: inputs.with_parameters(p).from_normal(U)[5]))
    slopes = slopes(inputs.parameters())
    assert slopes[4] == pytest.approx({"mean": 1.0, "std": -0.6 + 0.8 * 0.5})
    assert slopes["correlation"] == pytest.approx({"x[2], x[5]": 3 * (-1 - 0.75 * 0.5)})
    with pytest.raises(ValueError, match=r"input 4 of the list.*std must be positive"):
        inputs.with_parameters({4: {"std": -1.0}})
    with pytest.raises(ValueError, match="no parameter 'sigma'"):
        inputs.with_parameters({4: {"sigma": 1.0}})


def test_the_score_is_flagged_as_blind_to_supports_and_constants():
    flags = rel.Inputs(VARIABLES, copula=rel.ClaytonCopula(theta=1.0)).needs_pathwise()
    assert [set(stack.given.values()) for stack in flags.stacks] == [{False}, {False}, {True}]
    assert flags.constants is True and jax.tree.leaves(flags.dependence) == [False]


def test_the_printed_table():
    field = rel.RandomField(NORMAL, points=[0.0, 100.0], length=1.0, terms=1, weights=[3, 1])
    copula = rel.ClaytonCopula(theta=2.0, variables="loads")
    inputs = rel.Inputs(VARIABLES | {"E": field}, correlation={("S", "R"): 0.25}, copula=copula)
    assert str(inputs).splitlines() == [
        "input     family                                     mean      std",
        "R         LogNormal                               1.64872   2.1612",
        "span      constant                                      4        0",
        "loads[2]  Normal                                 10 to 20   1 to 2",
        "gap       Uniform                                       1  0.57735",
        "S         Normal                                        5        3",
        "E[2]      Normal field, 1 terms, 25.00% dropped         0        1",
        "correlation: (S, R) 0.25",
        "ClaytonCopula on loads[0], loads[1]: theta 2",
    ]
    assert "940 more" in str(rel.Inputs([NORMAL] * 1000))


def test_a_thousand_variables_make_no_longer_a_program_than_ten():
    def length(n):
        families = [rel.Normal, rel.LogNormal, rel.Gumbel]
        inputs = rel.Inputs([families[i % 3](mean=1.0 + i, cov=0.1) for i in range(n)])
        return jax.jit(rel.Inputs.from_normal).lower(inputs, np.zeros(n)).as_text().count("\n")

    assert length(1000) < 1.2 * length(10)


def test_inputs_can_be_pickled():
    inputs = rel.Inputs(VARIABLES)
    assert pickle.loads(pickle.dumps(inputs)).from_normal(U)["S"] == 6.5


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: rel.Inputs({"a": 1.0}), ValueError, "at least one random variable"),
        (lambda: rel.Inputs({"a": "normal"}), TypeError, "input 'a' must be a marginal"),
        (lambda: rel.Inputs({"a": NORMAL, "k": np.nan}), ValueError, "input 'k'.*NaN"),
        (lambda: rel.Inputs({1: NORMAL}), TypeError, "must be strings"),
        (lambda: rel.Inputs(3.0), TypeError, "dict or a list"),
        (lambda: rel.Inputs(VARIABLES).from_normal(np.zeros(6)), ValueError, "length 5"),
        (
            lambda: rel.Inputs(VARIABLES).to_normal({"R": 1.0}),
            ValueError,
            "lacks the input 'loads'",
        ),
        (lambda: rel.Inputs(VARIABLES).sample(jax.random.key(0), -1), ValueError, "n must"),
    ],
)
def test_bad_inputs_are_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.parametrize("count", [3, 17])
def test_like_marginals_keep_their_own_parameters_in_any_batch(count):
    scales, u = np.arange(1.0, count + 1), np.random.default_rng(0).normal(size=(2, count, count))
    inputs = rel.Inputs([rel.LogNormal.from_log(mu=0.0, sigma=1 / s) for s in scales])
    np.testing.assert_allclose(inputs.from_normal(u), np.exp(u / scales), rtol=1e-12)
    assert inputs.from_normal(u[0, :0]).shape == (0, count)
