"""A program is reused only for the same formula."""

import jax
import jax.numpy as jnp
import pytest

import jaxrel as rel

STANDARD = [rel.Normal(mean=0.0, std=1.0)] * 2


def doubled_forward(slope):
    doubled = jax.custom_jvp(lambda x: 2 * x)
    doubled.defjvp(lambda x, t: (doubled(x[0]), slope * t[0]))
    return doubled


def doubled_reverse(slope):
    doubled = jax.custom_vjp(lambda x: 2 * x)
    doubled.defvjp(lambda x: (doubled(x), None), lambda _, cotangent: (slope * cotangent,))
    return doubled


def beta(g):
    return float(rel.form(rel.Problem(g, STANDARD)).beta)


@pytest.mark.filterwarnings("ignore::jaxrel.ConvergenceWarning")
@pytest.mark.parametrize("define", [doubled_forward, doubled_reverse])
def test_a_mended_derivative_rule_is_used_and_an_equal_one_compiles_nothing(define, compilations):
    def analyse(slope):
        doubled = define(slope)
        return beta(lambda u: 6 - doubled(u[0]) - u[1])

    analyse(1.0)
    assert analyse(2.0) == pytest.approx(6 / 5**0.5)
    with compilations() as compiled:
        analyse(2.0)
    assert compiled == []


@pytest.mark.filterwarnings("ignore::jaxrel.ConvergenceWarning")
def test_a_mended_rule_within_a_rule_is_used_for_curvatures():
    def analyse(slope):
        doubled, square = doubled_forward(slope), jax.custom_jvp(lambda x: x**2)
        square.defjvp(lambda x, t: (square(x[0]), doubled(x[0]) * t[0]))
        return rel.sorm(rel.Problem(lambda u: 3 - u[0] + 0.1 * square(u[1]), STANDARD))

    analyse(1.0)
    assert abs(analyse(2.0).curvatures[0]) == pytest.approx(0.2)


FACTOR = 1.0


def scaled(total, x):
    return total + FACTOR * x, None


@jax.jit
def scaled_sum(u):
    return FACTOR * u.sum()


def add_scaled(i, state):
    return state[0] + FACTOR * state[1][i], state[1]


@pytest.mark.parametrize(
    "g",
    [
        lambda u: 3 - jax.lax.scan(scaled, 0.0, u)[0],
        lambda u: 3 - scaled_sum(u),
        lambda u: 3 - jax.lax.fori_loop(0, 2, add_scaled, (0.0, u))[0],
        lambda u: 3 - FACTOR * jnp.sum(u),
    ],
    ids=["scan", "jit", "fori_loop", "plain"],
)
def test_a_global_that_changes_is_seen(g, monkeypatch, compilations):
    assert beta(g) == pytest.approx(3 / 2**0.5)
    with compilations() as compiled:
        beta(g)
    assert compiled == []
    monkeypatch.setitem(globals(), "FACTOR", 2.0)
    assert beta(g) == pytest.approx(1.5 / 2**0.5)
