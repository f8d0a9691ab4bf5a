"""Which analysis gives a constraint's β, for each ``method`` of ``rbdo``."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxrel import options
from jaxrel.design.analysis import Analysis
from jaxrel.design.anywhere import SurrogateAnywhere
from jaxrel.design.augmented_space import MOST_PARAMETERS, AugmentedSpace, SurrogateAnalysis
from jaxrel.design.budget import Budget
from jaxrel.design.by_form import FormAnalysis
from jaxrel.design.by_sis import SisAnalysis
from jaxrel.design.constraint import Constraint, Recognised
from jaxrel.design.each import BatchedForm, FormBatch
from jaxrel.design.own_analysis import OwnAnalysis
from jaxrel.design.parameters import limit_state_parameters
from jaxrel.design.response import Response
from jaxrel.design.space import Space
from jaxrel.design.surface import MetaIsAnalysis
from jaxrel.model.base import ExternalModel
from jaxrel.model.problem import Problem

# With up to so many as its own variables, one surrogate for all designs takes the fewest runs.
_FEW_PARAMETERS = 3
# At β = 3 these are errors of 0.015, 0.003 and 0.01 in β: small beside FORM's own error, as small
# as a cheap g allows, and what an expensive one can afford.
_DEFAULT_COV = {"form": 0.05, "sis": 0.01, "meta_is": 0.03}


class Choices(NamedTuple):
    """The method, and what of it the user has fixed."""

    method: str
    is_given: bool
    """If not, sampling may stand in where FORM fails."""
    target_cov: float | None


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
                return _sampling_method(problem)
            raise ValueError(f"FORM misses the steps of {steps}: use method='sis' or 'meta_is'")
    return "form"


def analyses_of(
    choices: Choices,
    key: jax.Array,
    members: list[Constraint],
    space: Space,
    budget: Budget,
    violation: Callable[[np.ndarray], float],
    has_target: bool,
    x: np.ndarray,
) -> list[Analysis]:
    """One for each member of a constraint. They share its budget, and what runs they can.

    ``x`` is the first design that they will be asked about.
    """
    whole: Constraint = getattr(members[0], "whole", members[0])
    method, start = choices.method, space.design(x)
    cov = choices.target_cov or _DEFAULT_COV[method]

    def each(kind: Callable[..., Analysis], **own: object) -> list[Analysis]:
        return [kind(key, member, space, cov, budget, **own) for member in members]

    def sampler(member: Constraint, x: np.ndarray) -> Analysis:
        own = choices._replace(method=_sampling_method(member.problem(space.design(x))))
        return analyses_of(own, key, [member], space, budget, violation, has_target, x)[0]

    def by_form(kind: Callable[..., FormAnalysis], **own: object) -> list[Analysis]:
        own["look_around"] = False if budget.is_checked else None
        own["sharpens_check"] = choices.target_cov is None
        is_black_box = isinstance(whole.problem(start).g, ExternalModel)
        may_sample = not choices.is_given and not (is_black_box and space.size > MOST_PARAMETERS)
        samplers = [functools.partial(sampler, m) if may_sample else None for m in members]
        return [
            kind(key, member, space, cov, budget, make_sampler=make, **own)
            for member, make in zip(members, samplers, strict=True)
        ]

    if whole.analysis is not None:
        if np.isfinite(budget.remaining):
            raise ValueError("max_calls does not apply to a Constraint with its own analysis")
        return each(OwnAnalysis)
    if method == "form":
        if whole.each and (response := Response.of(whole, start)):
            batch = FormBatch(response, space, budget, look_around=not budget.is_checked)
            return by_form(BatchedForm, batch=batch)
        return by_form(FormAnalysis)
    if not whole.each:
        whole = Recognised.of(whole, start)
        members = [whole]
    if method == "sis":
        return each(SisAnalysis)
    common = SisAnalysis(key, whole, space, cov, budget)
    parameters = limit_state_parameters(common, MOST_PARAMETERS)
    if parameters.sum() > _FEW_PARAMETERS and (response := Response.of(whole, start)):
        return each(MetaIsAnalysis, response=response)
    shared = AugmentedSpace(common, parameters, violation, x)
    return each(SurrogateAnalysis if has_target else SurrogateAnywhere, shared=shared)


def _sampling_method(problem: Problem) -> str:
    return "meta_is" if isinstance(problem.g, ExternalModel) else "sis"
