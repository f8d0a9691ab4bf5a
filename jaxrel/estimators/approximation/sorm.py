"""The second-order reliability method."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxrel import options
from jaxrel.estimators.approximation.curvature import at_each_point, bending, principal
from jaxrel.estimators.approximation.descent import Limits, choose
from jaxrel.estimators.approximation.first_order import (
    Approximation,
    approximate,
    assemble,
    first_order_fields,
    located,
    reuse,
)
from jaxrel.estimators.approximation.modes import Modes
from jaxrel.estimators.approximation.results import FormResult
from jaxrel.estimators.approximation.search import (
    MAX_ITERATIONS,
    Search,
    find_design_point,
    has_points,
    search_limits,
)
from jaxrel.estimators.approximation.slopes import Slopes
from jaxrel.inputs.normal_tails import from_log_tails, log_cdf, log_pdf
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem
from jaxrel.progress import shows_progress
from jaxrel.result import Tally
from jaxrel.sampling.population import take
from jaxrel.status import Status

FORMULAS = ("hohenbichler", "breitung", "tvedt")

_SINGULAR = 1e-3
"""A factor 1 + βκ this small cannot be told from 0, where the formulas are infinite."""
_LARGEST_MISFIT = 0.1


class SormResult(Approximation):
    """A second-order approximation. It has no sampling error, so ``cov`` is NaN."""

    _: dataclasses.KW_ONLY
    formula: str = eqx.field(static=True)
    all_curvatures: jax.Array
    form_beta: jax.Array
    """The first-order index at the same design points."""

    @property
    def curvatures(self) -> jax.Array:
        """The principal curvatures at ``design_point``; positive ones lower pf."""
        return self._first(self.all_curvatures)

    def _at(self, limit_state: LimitState, modes: Modes) -> dict[str, Any]:
        slopes, blank = Slopes(limit_state, None), Tally.empty(limit_state.dim)
        stand_ins = take(modes, jnp.where(self._found, jnp.arange(len(modes.used)), 0))
        curvatures = jax.lax.map(lambda m: principal(bending(slopes, m, blank)[0], m), stand_ins)
        curvatures = jnp.where(self._found[:, None], curvatures, 0.0)
        return _second_order_fields(limit_state, modes, curvatures, self.formula)[0]

    def _figures(self) -> dict[str, Any]:
        return super()._figures() | {"form_beta": self.form_beta, "curvatures": self.curvatures}


@shows_progress
def sorm(
    problem: Problem,
    formula: str = "hohenbichler",
    *,
    form: FormResult | None = None,
    start: Any = None,
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    max_calls: int | None = None,
    step: float | None = None,
    progress: bool = False,
) -> SormResult:
    """pf ≈ Φ(−β) ∏ (1 + θ κᵢ)^(−1/2), with the principal curvatures κ at the design point.

    θ is φ(β)/Φ(−β) in Hohenbichler and Rackwitz, "Improvement of second-order reliability
    estimates by importance sampling", and β in Breitung, "Asymptotic approximations for multinormal
    integrals", to which Tvedt adds two terms. If the origin fails, the formula gives the safe side.
    Where it has no value, the status says so and the result is FORM's.

    Args:
        problem: The limit state and its inputs.
        formula: ``"hohenbichler"``, ``"breitung"`` or ``"tvedt"``.
        form: A result of ``form`` or ``multi_form`` for this problem, to use in place of a search.
            Each of its design points is corrected. Its calls are not counted again.
        start: As for ``form``.
        tolerance: As for ``form``.
        max_iterations: As for ``form``.
        max_calls: The most evaluations of ``g``.
        step: As for ``form``; second differences take its square root.
        progress: Show a line of progress.

    >>> import jaxrel as rel
    >>> result = rel.sorm(rel.catalog.get("rackwitz-2").problem)
    >>> print(f"{result.form_beta:.2f} {result.beta:.2f}")
    2.67 2.57
    """
    options.choice("formula", formula, FORMULAS)
    rounds = None if max_iterations == MAX_ITERATIONS else max_iterations
    of_search = {"start": start, "tolerance": tolerance, "max_iterations": rounds}
    if form is not None and (given := [name for name, v in of_search.items() if v is not None]):
        raise ValueError(f"{given[0]} belongs to a search, and with form= none is made")
    limits = search_limits(max_iterations, max_calls, tolerance, step)

    def run(limit_state: LimitState) -> SormResult:
        if form is None:
            search = find_design_point(limit_state, start, limits, progress)
            return _second_order(limit_state, search, limits, formula)
        search = reuse(form, limit_state)
        inherited = limits._replace(step=form.step if step is None else limits.step)
        return _second_order(limit_state, search, jax.lax.stop_gradient(inherited), formula)

    return approximate(run, problem)


@functools.partial(jax.jit, static_argnames="formula")
def _second_order(
    limit_state: LimitState, search: Search, limits: Limits, formula: str
) -> SormResult:
    slopes, modes = Slopes(limit_state, limits.step), located(search, limit_state.inputs)["modes"]
    curvatures, misfit, tally = at_each_point(
        slopes, modes, principal, limits.max_calls, search.tally
    )
    fields, defined = _second_order_fields(limit_state, modes, curvatures, formula)
    code = jnp.select(
        [~has_points(search.code), jnp.isinf(misfit), misfit > _LARGEST_MISFIT, ~defined],
        [
            search.code,
            Status.TARGET_NOT_MET.value,
            Status.SEARCH_FAILED.value,
            Status.FORMULA_UNDEFINED.value,
        ],
        search.code,
    )
    kept = code == Status.FORMULA_UNDEFINED.value
    search = search._replace(code=jnp.where(kept, search.code, code), tally=tally)
    others = {"method": "sorm", "formula": formula, "step": limits.step}
    return assemble(SormResult, limit_state, search, fields, **others)._replace(code=code)


def _second_order_fields(
    limit_state: LimitState, modes: Modes, curvatures: jax.Array, formula: str
) -> tuple[dict[str, Any], jax.Array]:
    """Each mode moves along its α to the index that the formula gives it."""
    real = modes.used & jnp.isfinite(modes.beta)
    beta = jnp.where(real, modes.beta, 1.0)
    index, defined = jax.vmap(functools.partial(_index, formula=formula))(beta, curvatures)
    all_defined = (defined | ~real).all()
    shift = jnp.where(real & all_defined, index - beta, 0.0)
    lean = jnp.einsum("kmd,kd->km", modes.normals, modes.alpha)
    moved = modes._replace(offsets=modes.offsets + shift[:, None] * lean)
    fields = first_order_fields(limit_state, modes, moved)
    form_beta = first_order_fields(limit_state, modes)["index"]
    return fields | {"all_curvatures": curvatures, "form_beta": form_beta}, all_defined


def _index(beta: jax.Array, curvatures: jax.Array, formula: str) -> tuple[jax.Array, jax.Array]:
    """The second-order index of one design point, and whether the formula has a value."""
    side = jnp.where(beta < 0, -1.0, 1.0)
    beta, curvatures = side * beta, side * curvatures
    log_tail = log_cdf(-beta)
    hazard = jnp.exp(log_pdf(beta) - log_tail)
    steepest = {"hohenbichler": hazard, "breitung": beta, "tvedt": beta + 1}[formula]
    defined = (1 + steepest * curvatures > _SINGULAR).all()
    curvatures = choose(defined, curvatures, 0.0)

    def log_factor(theta: jax.Array) -> jax.Array:
        return -jnp.log1p(theta * curvatures).sum() / 2

    log_p = log_tail + log_factor(hazard if formula == "hohenbichler" else beta)
    if formula == "tvedt":
        real, imaginary = (jnp.exp(log_factor(beta + z) - log_factor(beta)) for z in (1, 1j))
        extra = (beta - hazard) * (1 - real + (beta + 1) * (1 - imaginary.real))
        defined &= extra > -1
        log_p += jnp.log1p(jnp.where(defined, extra, 0.0))
    defined &= log_p < 0
    log_p = jnp.where(defined, log_p, log_tail)
    return -side * from_log_tails(log_p, jnp.log(-jnp.expm1(log_p))), defined
