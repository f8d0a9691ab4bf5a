"""Every problem here has two standard normals, so that the tests share their compilations."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel


@pytest.fixture
def planar():
    """Make a problem in two standard normals."""
    return lambda g, **options: rel.Problem(g, [rel.Normal(mean=0.0, std=1.0)] * 2, **options)


@pytest.fixture
def linear(planar):
    """Make the linear problem with a given reliability index."""
    return lambda beta: planar(lambda u: beta - 0.6 * u[0] - 0.8 * u[1])


@pytest.fixture
def branches(planar):
    """The four-branch function with k = 6, as a series system."""

    def g(u):
        across, along = u[0] - u[1], (u[0] + u[1]) / 2**0.5
        curved, straight = 3 + 0.1 * across**2, 6 / 2**0.5
        return jnp.array([curved - along, curved + along, straight + across, straight - across])

    return planar(g, system="series")


@pytest.fixture
def holds():
    """Assert that a result converged, and that the truth is within 3.9 standard errors of it."""

    def check(result, truth):
        low, high = result.interval(0.9999)
        assert result.converged
        assert low <= truth <= high

    return check


@pytest.fixture
def grid():
    return np.stack(np.meshgrid(*[np.linspace(-5, 5, 6)] * 2), axis=-1).reshape(-1, 2)
