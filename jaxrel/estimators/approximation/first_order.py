"""From design points to a first-order result, with its derivatives."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.estimators.approximation.implicit import follow, follow_distribution
from jaxrel.estimators.approximation.modes import Modes
from jaxrel.estimators.approximation.planes import union
from jaxrel.estimators.approximation.results import DesignPointResult, FormResult
from jaxrel.estimators.approximation.search import Search, has_points
from jaxrel.estimators.approximation.slopes import cut_table
from jaxrel.estimators.driver import freeze, report, vet
from jaxrel.gradients.attachment import NoDerivativeError, Perturbation, attach, require
from jaxrel.gradients.autodiff import differentiator, unit
from jaxrel.inputs import Inputs
from jaxrel.inputs.normal_tails import from_log_tails, log_cdf
from jaxrel.model.limit_state import LimitState, lower
from jaxrel.model.problem import Problem
from jaxrel.result import FailureSample, Tally
from jaxrel.status import Status

F = TypeVar("F", bound=FormResult)


class Approximation(FormResult):
    """A result that is a formula in its design points, and is differentiated through them."""

    def _at(self, limit_state: LimitState, modes: Modes) -> dict[str, Any]:
        """The fields that have a derivative, as functions of the problem and its design points."""
        return first_order_fields(limit_state, modes)

    def log_pf_tangent(self, perturbation: Perturbation) -> jax.Array:
        """The tangent of log pf, which `sensitivity` asks of a result with no failure sample."""
        return self._tangents(perturbation)["log_pf"]

    def _tangents(self, perturbation: Perturbation) -> dict[str, Any]:
        factor = require(
            self._found.any() & jnp.isfinite(self.index),
            f"{self.method} has no derivative, for it found no design point",
        )
        moving, fixed = eqx.partition(perturbation.limit_state, perturbation.moves)
        return _tangents(self, moving, fixed, perturbation.tangent, factor)


def approximate(method: Callable[[LimitState], Any], problem: Problem) -> Any:
    """Run an approximation. It sees no derivatives: they come from the optimality conditions."""
    limit_state = lower(problem)
    frozen = freeze(limit_state)
    result = method(frozen)
    # The nearest design point stands in for a failure sample while its range is checked.
    nearest: Any = np.eye(1, len(result.modes.used))[0]
    sample = FailureSample(result.modes.u, None, nearest, nearest, nearest)
    result = vet(result._replace(failures=sample), frozen)._replace(failures=None)
    report(result, frozen)
    return attach(result, limit_state, type(result)._tangents)


def reuse(form: Any, limit_state: LimitState) -> Search:
    """The design points of an earlier result, as a search that cost nothing."""
    if not isinstance(form, FormResult):
        raise TypeError(f"form must be a result of form or multi_form, not {type(form).__name__}")
    if form.modes.used.ndim > 1:
        raise ValueError("form must be one result, not a batch: use jax.vmap")
    width = jax.eval_shape(cut_table, limit_state).members.shape[1]
    if form.modes.normals.shape[1:] != (width, limit_state.dim):
        raise ValueError(
            "form belongs to another problem: the number of random variables or the system differs"
        )
    modes, code, origin_fails = jax.lax.stop_gradient((form.modes, form.code, form.origin_fails))
    for harmless in (Status.FORMULA_UNDEFINED, Status.BEYOND_TRUSTED_RANGE):
        code = jnp.where(code == harmless.value, Status.CONVERGED.value, code)
    return Search(modes, code, origin_fails, Tally.empty(limit_state.dim))


def located(search: Search, inputs: Inputs) -> dict[str, Any]:
    """The fields of a `DesignPointResult`."""
    usable = has_points(search.code) & ~search.tally.halted
    modes = search.modes._replace(used=search.modes.used & usable)
    return {"modes": modes, "physical": inputs.from_normal(modes.u), "layout": inputs.layout}


def is_void(search: Search) -> jax.Array:
    """Whether nothing may be built on a search. One that saw no failure still says that much."""
    return (
        ~(has_points(search.code) | (search.code == Status.NO_FAILURE.value)) | search.tally.halted
    )


@functools.partial(jax.jit, static_argnames="method")
def first_order(limit_state: LimitState, search: Search, step: Any, method: str) -> Approximation:
    """The result of FORM at the design points of a search."""
    fields = first_order_fields(limit_state, search.modes)
    return assemble(Approximation, limit_state, search, fields, method=method, step=step)


def assemble(
    kind: type[F], limit_state: LimitState, search: Search, fields: dict[str, Any], **others: Any
) -> F:
    """A result whose figures are all NaN if the search failed."""
    figures = jax.tree.map(lambda leaf: jnp.where(is_void(search), jnp.nan, leaf), fields)
    return kind(
        **figures,
        **located(search, limit_state.inputs),
        **others,
        code=search.code,
        tally=search.tally,
        cov=jnp.asarray(jnp.nan, float),
        origin_fails=search.origin_fails,
    )


def first_order_fields(
    limit_state: LimitState, modes: Modes, planes: Modes | None = None
) -> dict[str, Any]:
    """The probability of ``planes``, which are the tangent planes unless they are given."""
    planes = modes if planes is None else planes
    if modes.offsets.size == 1:
        index = jnp.where(planes.used[0], planes.offsets[0, 0], jnp.inf)
        log_pf = log_cdf(-index)
        log_bounds, log_modes = jnp.full(2, log_pf), jnp.zeros(1)
    else:
        # If the origin fails, the design points of one limit state bound the safe regions.
        inverted = (len(cut_table(limit_state).members) == 1) & (modes.beta[0] < 0)
        sign = jnp.where(inverted, -1.0, 1.0)
        either = planes._replace(normals=sign * planes.normals, offsets=sign * planes.offsets)
        log_union, log_bounds, log_modes = union(either)
        log_rest = _complement(log_union)
        log_pf = jnp.where(inverted, log_rest, log_union)
        index = -sign * from_log_tails(log_union, log_rest)
        index = jnp.where(jnp.isneginf(modes.beta[0]), -jnp.inf, index)
        log_bounds = jnp.where(inverted, _complement(log_bounds)[::-1], log_bounds)
    weights = jax.nn.softmax(jax.lax.stop_gradient(log_modes))
    importance = weights @ _importance(limit_state.inputs, modes)
    known = modes.used[0] & jnp.isfinite(modes.beta[0])
    return {
        "log_pf": log_pf,
        "index": index,
        "log_bounds": log_bounds,
        "importance": jnp.where(known, importance, jnp.nan),
    }


def _complement(log_p: jax.Array) -> jax.Array:
    small = log_p < -1
    return jnp.where(small, jnp.log1p(-jnp.exp(log_p)), jnp.log(-jnp.expm1(log_p)))


def _importance(inputs: Inputs, modes: Modes) -> jax.Array:
    """γ², from each variable's slope of g times its deviation as linearised at the design point.

    With dependence, α² would change with the order of the variables, and γ² does not (Der
    Kiureghian, "First- and second-order reliability methods"). Without, the two are the same.
    """
    if inputs.independent:
        return modes.alpha**2

    def gamma(mode: Modes) -> jax.Array:
        rows = unit(jax.jacfwd(inputs.basic_from_normal)(mode.u))
        return unit(jnp.linalg.solve(rows.T, mode.alpha))

    return jax.lax.map(gamma, modes) ** 2


@jax.jit
def _tangents(
    result: Approximation, moving: Any, fixed: Any, tangent: Any, factor: jax.Array
) -> dict[str, Any]:
    frozen = eqx.combine(moving, fixed)
    exact = result.step is None and differentiator(frozen) is not None
    if not exact:
        _check_only_the_distribution_moves(result, moving)

    def fields(moving: Any) -> dict[str, Any]:
        moved = eqx.combine(moving, fixed)
        modes = (follow if exact else follow_distribution)(moved, frozen, result.modes)
        figures = result._at(moved, modes)
        if not exact:
            return {name: figures[name] for name in ("log_pf", "index")}
        if modes.offsets.size > 1:
            # How several design points share the probability is not differentiated.
            del figures["log_bounds"], figures["importance"]
        blank = jax.tree.map(lambda _: None, modes)
        points = blank._replace(u=modes.u, normals=modes.normals, offsets=modes.offsets)
        return figures | {"modes": points, "physical": moved.inputs.from_normal(modes.u)}

    return jax.tree.map(lambda leaf: factor * leaf, jax.jvp(fields, (moving,), (tangent,))[1])


def _check_only_the_distribution_moves(result: DesignPointResult, moving: Any) -> None:
    if type(result) is not Approximation or result.modes.offsets.size > 1:
        raise NoDerivativeError(
            f"{result.method} has no derivative here: curvatures and several tangent planes move "
            "with higher derivatives of g, which finite differences did not take. Use line_sampling"
        )
    if jax.tree.leaves((moving.model, moving.inputs.constants, moving.inputs.fields)):
        raise NoDerivativeError(
            "with finite differences, form has derivatives in the parameters of marginals and "
            "copulas only: those of g, constants and random fields need a g that JAX differentiates"
        )
