"""The drawn problems' answers, against plain sampling in NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.drawn import KINDS, draw

SAMPLE = 100_000


@pytest.mark.parametrize("kind", KINDS)
def test_a_drawn_problem_has_the_pf_that_it_states(kind):
    case, rng = draw(kind, 0, beta=1.5), np.random.default_rng(0)
    x = {name: law.rvs(SAMPLE, random_state=rng) for name, law in case.laws.items()}
    values = case.g(x, np)
    assert abs(np.mean(values <= 0) - case.pf) < 4 * np.sqrt(case.pf / SAMPLE)
    first = {name: column[0] for name, column in x.items()}
    assert case.g(first, jnp) == pytest.approx(values[0], rel=1e-8)
