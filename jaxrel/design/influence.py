"""Which design variables reach g itself, and not only the distribution of its inputs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.design.constraint import Constraint
from jaxrel.design.space import Space
from jaxrel.estimators.approximation.geometry import generic_directions
from jaxrel.model.limit_state import LimitState, lower
from jaxrel.result import Tally

_NUDGE = 0.01
_TEST_POINTS = 2


def reaches_g(constraint: Constraint, space: Space, count: Callable[[Tally], None]) -> np.ndarray:
    """For each variable, whether its leaf of the design may change g at a fixed physical point."""
    origin = np.zeros(space.size)
    first = lower(constraint.problem(space.design(origin)))
    leaves, structure = jax.tree.flatten(space.design(origin))
    reaches = np.ones(len(leaves), bool)

    def follow(i: int, leaf: jax.Array) -> None:
        design = jax.tree.unflatten(structure, [*leaves[:i], leaf, *leaves[i + 1 :]])
        limit_state = lower(constraint.problem(design))
        inputs = limit_state.inputs
        reaches[i] = options.is_traced((limit_state.model, inputs.constants, inputs.fields))

    @functools.cache
    def values(leaf: int | None) -> np.ndarray:
        nudges = np.where(space.high >= _NUDGE, _NUDGE, np.maximum(space.low, -_NUDGE))
        moved = lower(constraint.problem(space.design(nudges * (space.leaf_of == leaf))))
        found, tally = _at_test_points(moved, first)
        found = np.asarray(found)
        moved.model.release()
        moved.raise_if_halted(tally)
        count(tally)
        return found

    for i, leaf in enumerate(leaves):
        try:
            # A black box can take the design by a route that no tracing sees, such as a file.
            if first.model.differentiable or np.array_equal(values(i), values(None)):
                # Under vmap, exactly the values that depend on the leaf are traced.
                jax.vmap(functools.partial(follow, i))(leaf[None])
        except (TypeError, ValueError):
            continue
    return reaches[space.leaf_of]


@jax.jit
def _at_test_points(moved: LimitState, first: LimitState) -> tuple[Any, Tally]:
    x = first.inputs.from_normal(generic_directions(_TEST_POINTS, first.dim))
    runs = moved.model.run(x, jnp.ones(_TEST_POINTS, bool))
    tally = Tally.empty(first.dim).add(calls=runs.evaluated, reused=runs.reused)
    return runs.values, tally._replace(halted=tally.halted | runs.halted)
