"""Which analysis gives a constraint's β, for each ``method`` of ``rbdo``."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrel import options
from jaxrel.design.analysis import Analysis
from jaxrel.design.anywhere import SurrogateAnywhere
from jaxrel.design.augmented_space import MOST_PARAMETERS, AugmentedSpace, SurrogateAnalysis
from jaxrel.design.budget import Budget
from jaxrel.design.constraint import Constraint
from jaxrel.design.double_loop import FormAnalysis, SisAnalysis
from jaxrel.design.each import BatchedForm, FormBatch
from jaxrel.design.own_analysis import OwnAnalysis
from jaxrel.design.parameters import limit_state_parameters
from jaxrel.design.response import Response
from jaxrel.design.space import Space
from jaxrel.design.surface import MetaIsAnalysis
from jaxrel.model.base import ExternalModel

# With up to so many as its own variables, one surrogate for all designs takes the fewest runs.
_FEW_PARAMETERS = 3


def read_method(method: str | None, constraints: list[Constraint], space: Space) -> str:
    """``method``, or the one that suits the inputs."""
    if (
        method is not None
        and options.choice("method", method, ("form", "sis", "meta_is")) != "form"
    ):
        return method
    for constraint in constraints:
        problem = constraint.problem(space.design(np.zeros(space.size)))
        if steps := problem.inputs.steps:
            if method is None:
                return "meta_is" if isinstance(problem.g, ExternalModel) else "sis"
            raise ValueError(f"FORM misses the steps of {steps}: use method='sis' or 'meta_is'")
    return "form"


def analyses_of(
    method: str,
    key: jax.Array,
    members: list[Constraint],
    space: Space,
    target_cov: float,
    budget: Budget,
    violation: Callable[[np.ndarray], float],
    has_target: bool,
) -> list[Analysis]:
    """One for each member of a constraint. They share its budget, and what runs they can."""
    whole: Constraint = getattr(members[0], "whole", members[0])
    start = space.design(np.zeros(space.size))

    def each(kind: Any, **own: Any) -> list[Analysis]:
        return [kind(key, member, space, target_cov, budget, **own) for member in members]

    if whole.analysis is not None:
        if np.isfinite(budget.remaining):
            raise ValueError("max_calls does not apply to a Constraint with its own analysis")
        return each(OwnAnalysis)
    if method == "sis":
        return each(SisAnalysis)
    if method == "form":
        look_around = False if budget.is_checked else None
        if whole.each and (response := Response.of(whole, start)):
            batch = FormBatch(response, space, budget, look_around=not budget.is_checked)
            return each(BatchedForm, look_around=look_around, batch=batch)
        return each(FormAnalysis, look_around=look_around)
    common = SisAnalysis(key, whole, space, target_cov, budget)
    parameters = limit_state_parameters(common, MOST_PARAMETERS)
    if parameters.sum() > _FEW_PARAMETERS and (response := Response.of(whole, start)):
        return each(MetaIsAnalysis, response=response)
    shared = AugmentedSpace(common, parameters, violation)
    return each(SurrogateAnalysis if has_target else SurrogateAnywhere, shared=shared)
