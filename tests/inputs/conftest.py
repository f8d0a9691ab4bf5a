import jax
import pytest


@pytest.fixture(autouse=True)
def quick_compilation():
    """These tests compile much and run little."""
    previous = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", previous)
