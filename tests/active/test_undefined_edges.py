"""A g that has no value where it fails, so that a fit would extrapolate its limit state."""

import jax
import jax.numpy as jnp
import pytest
from scipy import stats

import jaxrel as rel

PLANE = [rel.Normal(mean=0.0, std=1.0)] * 2

pytestmark = pytest.mark.filterwarnings("ignore::jaxrel.ConvergenceWarning")


def assert_holds(result, true):
    low, high = result.interval(0.999)
    assert low < true < high


# With these keys, every run without a value lies where the fit predicts a failure.
@pytest.mark.parametrize("seed", [4, 7])
def test_a_solver_that_gives_up_long_before_the_limit_state(seed):
    def g(u):
        load = u.sum() / 2**0.5
        return jnp.where(load > 2.5, jnp.nan, 4 - load)

    result = rel.ak_mcs(jax.random.key(seed), rel.Problem(g, PLANE, on_nan="fail"), max_calls=30)
    assert_holds(result, stats.norm.sf(2.5))


@pytest.mark.parametrize("seed", [4, 9])
def test_a_limit_state_just_short_of_the_edge(seed):
    problem = rel.Problem(lambda u: jnp.sqrt(2 + u[0]) - 0.1, PLANE, on_nan="fail")
    result = rel.meta_is(jax.random.key(seed), problem)
    assert result.converged
    assert_holds(result, stats.norm.cdf(-1.99))
