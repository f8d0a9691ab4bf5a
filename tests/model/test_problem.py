import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.model.limit_state import lower
from jaxrel.result import Tally

PAIR = [rel.Normal(mean=1.0, std=2.0)] * 2
U = np.array([[0.0, 0.0], [1.0, -1.0], [-1.0, 1.0]])
at_one = jax.jit(lambda limit_state: limit_state(jnp.ones(2)))


def test_new_numbers_in_a_closure_compile_nothing_and_are_never_stale(compilations):
    weights = np.array([1.0, 2.0])

    def make(limit):
        return rel.Problem(lambda x: limit - jax.nn.relu(x) @ weights, PAIR)

    old = make(20.0)
    assert at_one(lower(old)) == 11.0
    with compilations() as compiled:
        assert float(at_one(lower(make(30.0)))) == 21.0
        weights = np.array([0.0, 1.0])
        assert float(at_one(lower(old))) == 17.0
    assert compiled == []


def test_formulas_that_differ_only_inside_are_told_apart():
    variants = {
        9.0: lambda x: x[0] ** 2,
        27.0: lambda x: x[0] ** 3,
        6.0: jax.jit(lambda x: 2.0 * x[0]),
        12.0: jax.jit(lambda x: 4.0 * x[0]),
        4.0: lambda x: jax.lax.fori_loop(0, 1, lambda _, a: a + 1, x[0]),
        5.0: lambda x: jax.lax.fori_loop(0, 2, lambda _, a: a + 1, x[0]),
    }
    assert [at_one(lower(rel.Problem(g, PAIR))) for g in variants.values()] == list(variants)


def test_a_problem_is_a_pytree_with_params():
    problem = rel.Problem(lambda x, p: p["limit"] - x[0], PAIR, params={"limit": 5.0})
    assert jax.jit(lambda problem: lower(problem)(jnp.ones(2)))(problem) == 2.0


@pytest.mark.parametrize(
    ("system", "values"),
    [
        ("series", [0, -1, -1]),
        ("parallel", [1, 3, 3]),
        ([[0, 1], [2]], [0, 0, 0]),
        (rel.AtLeast(2), [1, 0, 0]),
    ],
)
def test_systems_and_the_count_of_calls(system, values):
    problem = rel.Problem(lambda x: jnp.array([x[0], x[1], 0.0]), PAIR, system=system)
    points, tally = lower(problem).evaluate(jnp.asarray(U), Tally.empty(2))
    assert points.value.tolist() == values
    assert points.components.shape == (3, 3)
    assert tally.calls == 3


@pytest.mark.parametrize(("on_nan", "value"), [("fail", -np.inf), ("safe", np.inf)])
def test_on_nan_classes_and_counts(on_nan, value):
    limit_state = lower(rel.Problem(lambda x: jnp.log(x[0]), PAIR, on_nan=on_nan))
    points, tally = limit_state.evaluate(jnp.asarray(U), Tally.empty(2))
    assert (points.value[2], tally.nans, tally.halted) == (value, 1, False)


@pytest.mark.parametrize(
    ("g", "error", "words"),
    [
        (lambda x: np.sin(x[0]), TypeError, "BlackBox"),
        (lambda x: math.sqrt(x[0]), TypeError, "BlackBox"),
        (lambda x: 1.0 if x[0] > 0 else -1.0, TypeError, "BlackBox"),
        (lambda x: x, ValueError, "one number.*system="),
        (lambda x: x[0] > 0, TypeError, "real number.*not a boolean"),
        (lambda x: None, TypeError, "real number.*not NoneType"),
    ],
)
def test_a_g_that_cannot_serve_is_explained(g, error, words):
    with pytest.raises(error, match=words):
        lower(rel.Problem(g, PAIR))


def test_bad_arguments():
    for options in ({"system": "both"}, {"system": [[-1]]}, {"on_nan": "skip"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            rel.Problem(jnp.sum, PAIR, **options)
    with pytest.raises(ValueError, match="names component 2"):
        lower(rel.Problem(lambda x: x, PAIR, system=[[0, 2]]))
    with pytest.raises(ValueError, match="returns only 2 values"):
        lower(rel.Problem(lambda x: x, PAIR, system=rel.AtLeast(3)))
    with pytest.raises(ValueError, match="k must be"):
        rel.AtLeast(0)
    with pytest.raises(TypeError, match="recognise must be"):
        rel.Problem(jnp.sum, PAIR, recognise="no")
    with pytest.raises(TypeError, match="g must be a function"):
        rel.Problem(PAIR, jnp.sum)
