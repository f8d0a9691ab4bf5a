"""What FORM, SORM and multi-point FORM share: a result made of design points, with derivatives."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.gradients.at_points import require_true_slopes
from jaxrel.gradients.attachment import NoDerivativeError, Perturbation, attach, require
from jaxrel.gradients.autodiff import Calculus, differentiator, unit
from jaxrel.gradients.parameters import Parameters
from jaxrel.inputs import Inputs
from jaxrel.inputs.normal_tails import from_log_tails, log_cdf
from jaxrel.methods.driver import freeze, report, vet
from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import LimitState, lower
from jaxrel.model.problem import Problem
from jaxrel.model.recognition import recognise
from jaxrel.result import FailureSample
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.loops import peek
from jaxrel.search.components import without_corners
from jaxrel.search.design_points import CutSets, DesignPoints, Search
from jaxrel.search.half_spaces import union
from jaxrel.search.implicit import MOST_FOLLOWED, follow, follow_distribution, index_nearby
from jaxrel.search.results import FormResult
from jaxrel.search.slopes import Slopes
from jaxrel.status import Status

A = TypeVar("A", bound="Approximation")


class Approximation(FormResult):
    """A result that is a formula in its design points, and is differentiated through them."""

    _order = 1
    """The highest derivative of g in the formula."""

    def _at(self, points: DesignPoints, inputs: Inputs, cuts: CutSets, _: Any) -> dict[str, Any]:
        """The fields that have a derivative, as functions of the problem and its design points."""
        return first_order(points, inputs, cuts)

    def log_pf_tangent(self, perturbation: Perturbation) -> jax.Array:
        """The tangent of log pf, which `sensitivity` asks of a result with no failure sample."""
        searched = self._as_searched(perturbation.limit_state)
        plain: Any = jax.tree.structure(perturbation.limit_state)
        leaves = plain.flatten_up_to(perturbation.tangent)
        tangent = jax.tree.unflatten(jax.tree.structure(searched), leaves)
        return self._tangents(Perturbation(searched, tangent))["log_pf"]

    def _as_searched(self, limit_state: LimitState) -> LimitState:
        """The limit state whose components the tangent planes belong to."""
        if not _has_corners(self):
            return limit_state
        searched = recognise(limit_state)
        if searched.recognised != self.recognised:
            raise NoDerivativeError("the formula's system is not recognised here: declare system=")
        return searched

    def _tangents(self, perturbation: Perturbation) -> dict[str, Any]:
        factor = require(
            self.modes.found.any() & jnp.isfinite(self.index) & (not self.steps),
            f"{self.method} has no derivative, for it found no design point",
        )
        if self.modes.u.shape[-1] > MOST_FOLLOWED:
            raise NoDerivativeError(
                f"{self.method} has derivatives in up to {MOST_FOLLOWED:,} random variables: "
                "differentiate subspace_sampling"
            )
        moving, fixed = eqx.partition(perturbation.limit_state, perturbation.moves)
        factor *= require_true_slopes(Parameters(moving, fixed), self.modes.u, self.modes.found)
        return _tangents(self, moving, fixed, perturbation.tangent, factor)


def approximate(
    method: Callable[[Slopes], A], problem: Problem, max_calls: Any, step: Any, progress: bool
) -> A:
    """Run an approximation. It sees no derivatives: they come from the optimality conditions."""
    budget = None if max_calls is None else options.count("max_calls", max_calls)
    limit_state = lower(problem)
    frozen = freeze(limit_state)
    result = method(Slopes.of(CountedLimitState.of(frozen, budget, progress), step))
    # The nearest design point stands in for a failure sample while its range is checked.
    nearest: Any = np.eye(1, len(result.modes.used))[0]
    sample = FailureSample(result.modes.u, None, nearest, nearest, nearest)
    result = vet(result, frozen, sample)
    report(result, frozen)
    return attach_derivatives(result, limit_state)


def attach_derivatives(result: A, limit_state: LimitState) -> A:
    """Make a finished approximation a function of the numbers in ``limit_state``."""
    searched = result._as_searched(limit_state)
    return attach(result, searched, type(result)._tangents, index_nearby, ("log_pf", "index"))


def _has_corners(form: FormResult) -> bool:
    """Whether it has a plane for each component of a system that nobody declared."""
    return form.recognised is not None and form.modes.offsets.shape[-1] > 1


def reuse(form: Any, slopes: Slopes) -> tuple[Search, Slopes]:
    """The design points of an earlier result, and its step unless another was given."""
    if not isinstance(form, FormResult):
        raise TypeError(f"form must be a result of form or multi_form, not {type(form).__name__}")
    if form.modes.used.ndim > 1:
        raise ValueError("form must be one result, not a batch: use jax.vmap")
    search = Search(form.modes, form.code, form.origin_fails, form.looked_around, form.left_out)
    search, step = freeze((search, form.step))
    if _has_corners(form):
        search = without_corners(search)
    else:
        slopes = slopes.replace(recognised=form.recognised)
    width = CutSets.of(slopes.G.limit_state).members.shape[1]
    if search.points.normals.shape[1:] != (width, slopes.G.dim):
        raise ValueError(
            "form belongs to another problem: the number of random variables or the system differs"
        )
    if step is not None and slopes.given_step is None:
        slopes = slopes.replace(given_step=step, exact=False)
    code = peek(search.code)
    later = (code == Status.FORMULA_UNDEFINED.value) | (code == Status.BEYOND_TRUSTED_RANGE.value)
    return search._replace(code=code * ~later), slopes


def located(points: DesignPoints, inputs: Inputs) -> dict[str, Any]:
    """The fields of a `DesignPointResult`."""
    return {"modes": points, "physical": inputs.from_normal(points.u), "layout": inputs.layout}


def assemble(
    kind: type[A], search: Search, slopes: Slopes, offsets: Any = None, **fields: Any
) -> A:
    """The result for the tangent planes, or for parallel ones at ``offsets``."""
    problem = slopes.G.limit_state
    # Independent inputs are left out of the step, which then serves every problem.
    inputs = None if problem.inputs.independent else problem.inputs
    points, figures = _figures(search, inputs, CutSets.of(problem), offsets)
    figures |= {"tally": slopes.G.tally, "step": slopes.given_step, "recognised": slopes.recognised}
    return kind(**figures | fields, **located(points, problem.inputs))


@compiled
def _figures(search: Search, *others: Any) -> tuple[DesignPoints, dict[str, Any]]:
    figures = first_order(search.points, *others) | {"cov": jnp.nan}
    figures = jax.tree.map(lambda leaf: jnp.where(search.is_void, jnp.nan, leaf), figures)
    figures |= search.usable()._asdict()
    return figures.pop("points"), figures


def first_order(
    points: DesignPoints, inputs: Inputs | None, cuts: CutSets, offsets: Any = None
) -> dict[str, Any]:
    """The probability behind the tangent planes, or behind parallel ones at ``offsets``."""
    offsets = points.offsets if offsets is None else offsets
    if offsets.size == 1:
        index = jnp.where(points.used[0], offsets[0, 0], jnp.inf)
        log_pf = log_cdf(-index)
        log_bounds, log_modes = jnp.full(2, log_pf), jnp.zeros(1)
    else:
        # If the origin fails, the design points of one limit state bound the safe regions.
        inverted = (len(cuts.members) == 1) & (points.beta[0] < 0)
        sign = jnp.where(inverted, -1.0, 1.0)
        offsets = offsets.at[:, 0].multiply(sign)
        either = points._replace(normals=sign * points.normals, offsets=offsets)
        log_union, log_bounds, log_modes = union(either)
        log_rest = _complement(log_union)
        log_pf = jnp.where(inverted, log_rest, log_union)
        index = -sign * from_log_tails(log_union, log_rest)
        index = jnp.where(jnp.isneginf(points.beta[0]), -jnp.inf, index)
        log_bounds = jnp.where(inverted, _complement(log_bounds)[::-1], log_bounds)
    importance = jax.nn.softmax(jax.lax.stop_gradient(log_modes)) @ _importance(inputs, points)
    importance = jnp.where(points.found[0], importance, jnp.nan)
    return {"log_pf": log_pf, "index": index, "log_bounds": log_bounds, "importance": importance}


def _complement(log_p: jax.Array) -> jax.Array:
    small = log_p < -1
    return jnp.where(small, jnp.log1p(-jnp.exp(log_p)), jnp.log(-jnp.expm1(log_p)))


def _importance(inputs: Inputs | None, points: DesignPoints) -> jax.Array:
    """γ², from each variable's slope of g times its deviation as linearised at the design point.

    With dependence, α² would change with the order of the variables, and γ² does not (Der
    Kiureghian, "First- and second-order reliability methods"). Without, the two are the same.
    """
    if inputs is None or inputs.independent:
        return points.alpha**2

    def gamma(point: DesignPoints) -> jax.Array:
        rows = unit(jax.jacfwd(inputs.basic_from_normal)(point.u))
        return unit(jnp.linalg.pinv(rows.T) @ point.alpha)

    return jax.lax.map(gamma, points) ** 2


@compiled
def _tangents(
    result: Approximation, moving: Any, fixed: Any, tangent: Any, factor: jax.Array
) -> dict[str, Any]:
    frozen: LimitState = eqx.combine(moving, fixed)
    cuts = CutSets.of(frozen)

    def of_the_distribution(moving: Any) -> dict[str, Any]:
        moved = eqx.combine(moving, fixed).inputs
        figures = first_order(follow_distribution(moved, frozen.inputs, result.modes), None, cuts)
        return {name: figures[name] for name in ("log_pf", "index")}

    def of_everything(moving: Any) -> dict[str, Any]:
        live = Calculus.moving(moving, fixed, result._order)
        points = follow(live, Calculus.of(frozen), cuts, result.modes)
        moved = eqx.combine(moving, fixed).inputs
        figures = result._at(points, moved, cuts, live)
        if points.offsets.size > 1:
            # How several design points share the probability is not differentiated.
            del figures["log_bounds"], figures["importance"]
        blank = jax.tree.map(lambda _: None, points)
        shown = blank._replace(u=points.u, normals=points.normals, offsets=points.offsets)
        return figures | {"modes": shown, "physical": moved.from_normal(points.u)}

    exact = result.step is None and differentiator(frozen) is not None
    if not exact:
        _check_only_the_distribution_moves(result, moving)
    tangents = jax.jvp(of_everything if exact else of_the_distribution, (moving,), (tangent,))[1]
    return jax.tree.map(lambda leaf: factor * leaf, tangents)


def _check_only_the_distribution_moves(result: Approximation, moving: Any) -> None:
    if result._order > 1 or result.modes.offsets.size > 1:
        raise NoDerivativeError(
            f"{result.method} has no derivative here: curvatures and several tangent planes move "
            "with higher derivatives of g, which finite differences did not take. Use line_sampling"
        )
    if moving.inputs._is_singular:
        raise NoDerivativeError("with finite differences, a singular correlation allows none")
    if jax.tree.leaves((moving.model, moving.inputs.constants, moving.inputs.fields)):
        raise NoDerivativeError(
            "with finite differences, form has derivatives in the parameters of marginals and "
            "copulas only: those of g, constants and random fields need a g that JAX differentiates"
        )
