"""The state machine by hand, and traced whole. `compiled_whole.py` also runs the program."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import parts

INPUTS = [rel.Normal(mean=0.0, std=1.0)] * 2


def g(u, beta=2.5):
    return beta - u[..., 0] + 0.1 * u[..., 1] ** 2


def pf(beta=2.5):
    return stats.norm.expect(lambda u: stats.norm.sf(beta + 0.1 * u**2))


def finish(method, state, at_a_time=None):
    while not method.done(state):
        u, state = method.ask(state)
        state = method.tell(state, u[:at_a_time], g(u[:at_a_time]))
    return state


@pytest.mark.parametrize("kind", [parts.MetaIS, parts.PublishedMetaIS, parts.AKMCS])
def test_ask_and_tell_is_the_method_itself(kind, key, planar, holds):
    method = kind()
    result = method.result(finish(method, method.init(key, INPUTS)))
    holds(result, pf())
    options = {"correction": "published"} if kind is parts.PublishedMetaIS else {}
    called = getattr(rel, result.method)(key, planar(g), **options)
    assert called.n_calls == result.n_calls
    assert called.pf == pytest.approx(float(result.pf), rel=1e-3)


def test_a_state_is_a_pytree_that_no_step_changes(key):
    method = parts.MetaIS()
    u, first = method.ask(method.init(key, INPUTS))
    state = method.tell(first, u, g(u))
    leaves, structure = jax.tree.flatten(state._replace(key=None, fixed_key=None))
    before = [np.array(leaf) for leaf in leaves]
    whole = method.result(finish(method, state))
    np.testing.assert_equal([np.array(leaf) for leaf in leaves], before)

    copy = structure.unflatten(before)._replace(key=state.key, fixed_key=state.fixed_key)
    in_pieces = method.result(finish(method, copy, at_a_time=3))
    assert (in_pieces.pf, in_pieces.n_calls) == (whole.pf, whole.n_calls)


def test_a_first_design_of_many_runs_is_kept_whole(key, linear):
    x = 2 * np.random.default_rng(0).normal(size=(150, 2))
    result = rel.meta_is(key, linear(2.5), design=(x, 2.5 - x @ [0.6, 0.8]))
    np.testing.assert_allclose(result.surrogate.x[:150], x)


def test_what_is_told_is_checked(key):
    method = parts.MetaIS()
    u, state = method.ask(method.init(key, INPUTS))
    with pytest.raises(ValueError, match="the points that ask gave"):
        method.tell(state, u[::-1], g(u[::-1]))
    with pytest.raises(ValueError, match="u must have shape"):
        method.tell(state, u, g(u)[1:])
    with pytest.raises(ValueError, match="holds NaN"):
        method.tell(state, u, np.nan * g(u))
    with pytest.raises(ValueError, match="not done"):
        method.result(state)


@pytest.mark.parametrize(
    ("method", "options"), [("meta_is", {}), ("ak_mcs", {}), ("quantile", {"alpha": 0.01})]
)
def test_every_method_is_traced_whole_once_its_size_is_fixed(method, options, key, planar):
    def analysis(key, **size):
        return getattr(rel, method)(key, planar(g), **options, **size)

    with pytest.raises(TypeError, match="max_calls fixes the size"):
        jax.jit(analysis)(key)
    shapes = jax.eval_shape(lambda key: analysis(key, max_calls=50), key)
    assert shapes.history.calls.shape == (50,)


def test_a_learning_function_sees_the_candidates_and_the_model(key, holds):
    def least_u(mean, std, x, weights, model):
        own, covariance = model.predict({"R": x["R"][:5], "S": x["S"][:5]}, full_cov=True)
        np.testing.assert_allclose(own, mean[:5], atol=1e-6)
        assert covariance.shape == (5, 5) and weights.shape == mean.shape
        seen.append(x["R"].mean())
        return -np.abs(mean) / std

    seen, inputs = [], {"R": rel.Normal(mean=9.0, std=1.0), "S": rel.Normal(mean=5.0, std=1.0)}
    result = rel.ak_mcs(key, rel.Problem(lambda x: x["R"] - x["S"], inputs), learning=least_u)
    holds(result, stats.norm.sf(4 / 2**0.5))
    assert 6 < seen[0] < 9
