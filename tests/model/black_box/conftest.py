import jax
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.model.limit_state import lower
from jaxrel.result import Tally


@jax.jit
def _evaluate(limit_state, u, active):
    return limit_state.evaluate(u, Tally.empty(u.shape[1]), active)


@pytest.fixture
def inputs():
    """Standard normals, so that a point's values are its coordinates."""
    return {"S": rel.Normal(mean=0.0, std=1.0), "R": rel.Normal(mean=0.0, std=1.0)}


@pytest.fixture
def points():
    """Eight points with S = 0, 1, ..., 7 and R = 5."""
    return np.stack([np.arange(8.0), np.full(8, 5.0)], axis=1)


@pytest.fixture
def evaluate(inputs, points):
    """Evaluate a black box on ``points`` from compiled code, as an estimator does."""

    def run(box, active=(True,) * 8, **problem):
        limit_state = lower(rel.Problem(box, inputs, **problem))
        found, tally = _evaluate(limit_state, points, np.array(active))
        jax.block_until_ready(tally)
        limit_state.model.release()
        limit_state.raise_if_halted(tally)
        return np.asarray(found.value), tally

    run.compilations = _evaluate._cache_size
    return run


@pytest.fixture
def store(tmp_path):
    return tmp_path / "runs.sqlite"
