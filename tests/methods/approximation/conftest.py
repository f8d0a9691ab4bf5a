import jax
import jax.numpy as jnp
import pytest

import jaxrel as rel

STANDARD = rel.Inputs([rel.Normal(mean=0.0, std=1.0)] * 2)


def _in_normal_space(name):
    problem = rel.catalog.get(name).problem
    return lambda u: problem.g(problem.inputs.from_normal(u))


SHAPES = {
    name: _in_normal_space(name)
    for name in ("four-branch-7", "parabola", "rp25", "rp28", "rp110", "rp111")
} | {
    "linear": lambda u: 5 - u[0] - u[1],
    "origin fails": lambda u: u[0] - 1,
    "through the origin": lambda u: u[0],
    "never": lambda u: 5000 - u[0],
    "always": lambda u: u[0] - 5000,
    "constant": lambda u: 1 + 0 * u[0],
    "stairs": lambda u: jnp.floor(3.5 - u[0]) + 0.5,
    "jump": lambda u: 3 - u[0] + jnp.where(u[0] < 2.5, 1.0, -1.0),
    "root": lambda u: jnp.sqrt(2 + u[0]) - 0.1,
    "hole": lambda u: jnp.sqrt(2 + u[0]) + 1e-3 * u[1] ** 2 + 1,
    "concave": lambda u: 4 - u[1] - 0.11 * u[0] ** 2,
    "saddle": lambda u: 3 - u[1] - 0.5 * u[0] ** 2,
    "convex": lambda u: 3 - u[1] + 0.1 * u[0] ** 2,
    "convex, origin fails": lambda u: u[1] - 3 - 0.1 * u[0] ** 2,
    "circle": lambda u: 9 - u @ u,
    "disc": lambda u: (u[0] - 3) ** 2 + (u[1] - 1) ** 2 - 0.04,
    "band": lambda u: (u[0] - 3) * (u[0] - 3.2),
    "band around the origin": lambda u: jnp.abs(u[0] - 0.2) - 2,
    "masked": lambda u: jnp.minimum(4.5 - u[0], 8 * (3 - u[1])),
    "cliff": lambda u: jnp.where(u[1] > 3, -1.0, 4.5 - u[0]),
}


@jax.jit
def _any_shape(u, params):
    return params["scale"] * jax.lax.switch(params["shape"], list(SHAPES.values()), u)


@pytest.fixture
def plane():
    """Problems in two standard normals that all share one compilation."""

    def make(name, scale=1.0):
        params = {"shape": jnp.asarray(list(SHAPES).index(name)), "scale": jnp.asarray(scale)}
        return rel.Problem(_any_shape, STANDARD, params=params)

    return make
