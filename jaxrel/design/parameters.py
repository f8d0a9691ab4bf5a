"""Which design variables are parameters of the limit state, and not of the distribution alone."""

import functools
from typing import Any

import jax
import numpy as np

from jaxrel import options
from jaxrel.design.analysis import Analysis, InvalidDesignError
from jaxrel.design.constraint import Constraint
from jaxrel.gradients.attachment import NoDerivativeError
from jaxrel.model.limit_state import LimitState, lower
from jaxrel.runtime.tally import Tally
from jaxrel.search.geometry import generic_directions

# Of a variable's scale: enough to show in a solver's printed digits.
_NUDGE = 0.01
# At one point g may happen not to depend on a variable, as where another failure mode governs.
_TEST_POINTS = 2


def traced_limit_state(constraint: Constraint, design: Any) -> LimitState:
    """The limit state of a traced design, whose plain numbers ``make_problem`` has accepted."""
    try:
        return lower(constraint.problem(design))
    except (TypeError, ValueError) as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        raise NoDerivativeError(f"JAX cannot trace make_problem ({cause})") from error


def limit_state_parameters(analysis: Analysis, enough: int = 0) -> np.ndarray:
    """For each variable, whether its leaf of the design may change g at a fixed physical point.

    Once more than ``enough`` do, no run is spent on the rest, which are taken to do so too.
    """
    space, origin = analysis.space, np.zeros(analysis.space.size)
    first = lower(analysis.problem(origin))
    leaves, structure = jax.tree.flatten(space.design(origin))
    reaches = np.ones(len(leaves), bool)

    def follow(i: int, leaf: jax.Array) -> None:
        design = jax.tree.unflatten(structure, [*leaves[:i], leaf, *leaves[i + 1 :]])
        limit_state = traced_limit_state(analysis.constraint, design)
        inputs = limit_state.inputs
        reaches[i] = options.is_traced((limit_state.model, inputs.constants, inputs.fields))

    @functools.cache
    def values(leaf: int | None) -> np.ndarray:
        nudges = np.where(space.high >= _NUDGE, _NUDGE, np.maximum(space.low, -_NUDGE))
        moved = lower(analysis.problem(nudges * (space.leaf_of == leaf)))
        points = first.inputs.from_normal(generic_directions(_TEST_POINTS, first.dim))
        analysis.budget.require(_TEST_POINTS)
        try:
            runs = moved.model.run(points, np.ones(_TEST_POINTS, bool))  # type: ignore[arg-type]
        finally:
            moved.model.release()
        tally = Tally.empty(first.dim).add(runs.evaluated, runs.reused)._replace(halted=runs.halted)
        moved.raise_if_halted(tally)
        analysis.budget.count(tally)
        return np.asarray(runs.values)

    for i, leaf in enumerate(leaves):
        try:
            # Under vmap, exactly the values that depend on the leaf are traced.
            jax.vmap(functools.partial(follow, i))(np.asarray(leaf)[None])  # type: ignore[arg-type]
            # A black box can take the design by a route that no tracing sees, such as a file.
            if not (reaches[i] or first.model.differentiable):
                reaches[i] = True
                if reaches[space.leaf_of[space.leaf_of < i]].sum() <= enough:
                    reaches[i] = not np.array_equal(values(i), values(None))
        except (NoDerivativeError, InvalidDesignError) as error:
            reason = str(error) or "a design next to the start was refused"
            analysis.notes["parameters"] = f"the design is taken to reach g itself, as {reason}"
    return reaches[space.leaf_of]
