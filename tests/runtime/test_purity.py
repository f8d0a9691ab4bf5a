"""A function that tracing would change is refused, and one that it would not is left alone."""

import contextlib
import math
import random
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import jaxrel as rel
from jaxrel.model.limit_state import lower

INPUTS = [rel.Normal(mean=3.0, std=1.0)] * 2
RNG = np.random.default_rng(0)


def or_nominal(compute):
    def g(x):
        try:
            return compute(x)
        except Exception:
            return 2.0 - x[1]

    return g


def suppressed(x):
    with contextlib.suppress(TypeError):
        return math.sqrt(x[0]) - x[1]
    return 2.0 - x[1]


def assigns(x):
    x[0] = 0.0
    return x.sum()


CATCHING = {
    "math": or_nominal(lambda x: math.sqrt(x[0]) - x[1]),
    "if": or_nominal(lambda x: x[0] if x[0] > 5 else x[1]),
    "NumPy": or_nominal(lambda x: np.array([x[0], x[1]], float).sum()),
    "SciPy": or_nominal(lambda x: scipy.special.erf(x[0])),
    "assignment": or_nominal(assigns),
    "suppress": suppressed,
    "inside jit": jax.jit(suppressed),
    "inside scan": lambda x: jax.lax.scan(lambda c, _: (c + suppressed(x), None), 0.0, length=2)[0],
}
DRAWING = {
    "np.random": lambda x: x[0] - x[1] + np.random.normal(),
    "random": lambda x: x[0] - x[1] + random.gauss(),
    "a new generator": lambda x: x[0] - x[1] + np.random.default_rng().normal(),
    "an array": lambda x: x @ np.random.default_rng().normal(size=2),
    "a rare branch": lambda x: x[0] - (9.0 if np.random.rand() < 1e-9 else 1.0),
    "a held generator's branch": lambda x: x[0] - (9.0 if RNG.random() < 1e-9 else 1.0),
    "inside jit": jax.jit(lambda x: x @ np.random.default_rng().normal(size=2)),
}


@pytest.mark.parametrize("name", CATCHING)
def test_a_fallback_for_an_error_of_tracing_is_refused(name):
    lower(rel.Problem(lambda x: 2.0 - x[1], INPUTS))  # The same program, honestly come by.
    with pytest.raises(TypeError, match=r"g catches an error.*test_purity.py, line.*BlackBox"):
        lower(rel.Problem(CATCHING[name], INPUTS))


@pytest.mark.parametrize("name", DRAWING)
def test_a_random_draw_is_refused(name):
    for _ in range(2):
        with pytest.raises(TypeError, match=r"g draws random numbers.*one of the inputs"):
            lower(rel.Problem(DRAWING[name], INPUTS))


def test_noise_is_seen_once_it_is_turned_on():
    def problem(noise):
        return rel.Problem(lambda x: x[0] + (np.random.normal(0, noise) if noise else 0.5), INPUTS)

    kept = lower(problem(0.0))
    with pytest.raises(TypeError, match="random"):
        lower(problem(1.0))
    assert kept.dim == 2


def test_other_functions_of_the_users_are_held_to_it_too(key):
    with pytest.raises(TypeError, match="a Conditional draws"):
        later = rel.Conditional(lambda x: rel.Normal(mean=x["a"] + np.random.normal(), std=1.0))
        rel.Inputs({"a": INPUTS[0], "b": later})
    with pytest.raises(TypeError, match=r"log_likelihood.*catches"):
        rel.update(key, rel.Problem(lambda x: x[0], INPUTS), suppressed)


def test_what_tracing_does_not_change_is_taken():
    def g(x):
        try:
            factor = {}["factor"]
        except KeyError:
            factor = 2.0
        np.random.seed(0)
        weights = np.random.default_rng(0).normal(size=2) + np.random.rand()
        shape = jax.ShapeDtypeStruct((), x.dtype)
        outside = jax.pure_callback(lambda x: x[0], shape, x, vmap_method="sequential")
        return factor * jnp.sin(x) @ weights + outside + rel.Normal(mean=x[0], std=1.0).cdf(x[1])

    before = sys.gettrace()
    assert lower(rel.Problem(g, INPUTS)).dim == 2 and sys.gettrace() is before
