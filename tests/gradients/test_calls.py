"""A derivative's evaluations of g are counted, and max_calls bounds them."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel

SEEN = []


def note(x):
    SEEN.append(np.size(x))
    return x


@jax.custom_jvp
def noted(x):
    return jax.pure_callback(note, x, x, vmap_method="expand_dims")


noted.defjvp(lambda primals, tangents: (noted(*primals), tangents[0]))


def problem(limit):
    return rel.Problem(lambda x, p: p - noted(x[0]), [rel.Normal(mean=0.0, std=1.0)], limit)


def estimate(limit, **options):
    result = rel.monte_carlo(jax.random.key(0), problem(limit), n=2000, **options)
    return result.pf, (result.n_calls, result.n_gradient_calls)


def calls_made(function):
    SEEN.clear()
    found = jax.block_until_ready(function())
    return found, sum(SEEN)


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit])
def test_the_result_counts_the_calls_of_its_gradient_within_max_calls(wrap):
    differentiated = wrap(jax.grad(lambda limit: estimate(limit, max_calls=30_000), has_aux=True))
    (gradient, (calls, gradients)), made = calls_made(lambda: differentiated(1.0))
    # The compiler may leave out the value where only a gradient is wanted.
    assert 2000 < calls - gradients <= made <= calls <= 30_000
    assert gradient == pytest.approx(-stats.norm.pdf(1), rel=0.15)


def test_sensitivity_counts_its_own():
    result = rel.monte_carlo(jax.random.key(0), problem(1.0), n=2000)
    found, made = calls_made(lambda: rel.sensitivity(result, problem(1.0), max_calls=28_000))
    assert 0 < found.n_calls - found.n_gradient_calls <= made <= found.n_calls <= 28_000
    assert f"{int(found.n_calls):,} more calls of g" in repr(found)


def test_a_budget_that_is_spent_is_an_error_and_no_call_is_made():
    SEEN.clear()
    with pytest.raises(ValueError, match="raise max_calls"):
        jax.grad(lambda limit: estimate(limit, max_calls=2300)[0])(1.0)
    assert sum(SEEN) == 2000
