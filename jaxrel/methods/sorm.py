"""The second-order reliability method."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxrel import options
from jaxrel.inputs import Inputs
from jaxrel.inputs.normal_tails import from_log_tails, log_cdf, log_pdf
from jaxrel.methods.approximation import (
    Approximation,
    approximate,
    assemble,
    first_order,
    reuse,
)
from jaxrel.model.problem import Problem
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.progress import shows_progress
from jaxrel.sampling.population import take
from jaxrel.search.curvatures import Curvatures, measure_curvatures, moving_curvatures
from jaxrel.search.design_points import CutSets, DesignPoints, Search
from jaxrel.search.hlrf import MAX_ITERATIONS, Limits
from jaxrel.search.multistart import find_design_point
from jaxrel.search.results import FormResult
from jaxrel.search.slopes import Slopes
from jaxrel.status import Status

FORMULAS = ("hohenbichler", "breitung", "tvedt")

_SINGULAR = 1e-3
"""A factor 1 + βκ this small cannot be told from 0, where the formulas are infinite."""


class SormResult(Approximation):
    """A second-order approximation. It has no sampling error, so ``cov`` is NaN."""

    _: dataclasses.KW_ONLY
    formula: str = eqx.field(static=True)
    all_curvatures: jax.Array
    form_beta: jax.Array
    """The first-order index at the same design points."""
    _order = 2

    @property
    def curvatures(self) -> jax.Array:
        """The principal curvatures at ``design_point``; positive ones lower pf."""
        return self._first(self.all_curvatures)

    def _at(self, points: DesignPoints, inputs: Inputs, cuts: CutSets, live: Any) -> dict[str, Any]:
        # Rows that hold no design point borrow one, so that they put no NaN into a derivative.
        stand_ins = take(points, jnp.where(points.found, jnp.arange(len(points.used)), 0))
        rows = stand_ins, jnp.asarray(cuts.members)[stand_ins.cut]
        curvatures = jax.lax.map(lambda row: moving_curvatures(live, *row), rows)
        curvatures = jnp.where(points.found[:, None], curvatures, 0.0)
        offsets, fields, _ = _second_order(points, curvatures, cuts, self.formula)
        return first_order(points, inputs, cuts, offsets) | fields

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
    look_around: bool | None = None,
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
        look_around: As for ``form``.
        progress: Show a line of progress.

    >>> import jaxrel as rel
    >>> result = rel.sorm(rel.catalog.get("rackwitz-2").problem)
    >>> print(f"{result.form_beta:.2f} {result.beta:.2f}")
    2.67 2.57
    """
    options.choice("formula", formula, FORMULAS)
    rounds = None if max_iterations == MAX_ITERATIONS else max_iterations
    of_search = {"start": start, "tolerance": tolerance, "max_iterations": rounds}
    of_search["look_around"] = look_around
    if form is not None and (given := [name for name, v in of_search.items() if v is not None]):
        raise ValueError(f"{given[0]} belongs to a search, and with form= none is made")
    limits = Limits.read(max_iterations, tolerance)

    def run(slopes: Slopes) -> SormResult:
        if form is None:
            search, slopes = find_design_point(slopes, limits, start, look_around)
        else:
            search, slopes = reuse(form, slopes)
        curvatures, slopes = measure_curvatures(slopes, search.points)
        cuts = CutSets.of(slopes.G.limit_state)
        search, offsets, fields = _corrected(search, curvatures, cuts, formula)
        return assemble(
            SormResult, search, slopes, offsets, method="sorm", formula=formula, **fields
        )

    return approximate(run, problem, max_calls, step, progress)


@compiled
def _corrected(search: Search, curvatures: Curvatures, cuts: CutSets, formula: str) -> tuple:
    """The search, failed if the curvatures did; the planes' new offsets; and SORM's own fields."""
    offsets, fields, defined = _second_order(search.points, curvatures.values, cuts, formula)
    code = jnp.where(curvatures.fits, search.code, Status.SEARCH_FAILED.value)
    search = search._replace(code=jnp.where(curvatures.left > 0, Status.TARGET_NOT_MET.value, code))
    fields = jax.tree.map(lambda leaf: jnp.where(search.is_void, jnp.nan, leaf), fields)
    code = jnp.where(search.has_points & ~defined, Status.FORMULA_UNDEFINED.value, search.code)
    return search, offsets, fields | {"code": code}


def _second_order(points: DesignPoints, curvatures: Any, cuts: CutSets, formula: str) -> tuple:
    """Each point's planes move along its α to the index that the formula gives it."""
    beta = jnp.where(points.found, points.beta, 1.0)
    index, defined = jax.vmap(functools.partial(_index, formula=formula))(beta, curvatures)
    all_defined = (defined | ~points.found).all()
    shift = jnp.where(points.found & all_defined, index - beta, 0.0)
    lean = jnp.einsum("kmd,kd->km", points.normals, points.alpha)
    fields = {"all_curvatures": curvatures, "form_beta": first_order(points, None, cuts)["index"]}
    return points.offsets + shift[:, None] * lean, fields, all_defined


def _index(beta: jax.Array, curvatures: jax.Array, formula: str) -> tuple[jax.Array, jax.Array]:
    """The second-order index of one design point, and whether the formula has a value."""
    side = jnp.where(beta < 0, -1.0, 1.0)
    beta, curvatures = side * beta, side * curvatures
    log_tail = log_cdf(-beta)
    hazard = jnp.exp(log_pdf(beta) - log_tail)
    steepest = {"hohenbichler": hazard, "breitung": beta, "tvedt": beta + 1}[formula]
    defined = (1 + steepest * curvatures > _SINGULAR).all()
    curvatures = jnp.where(defined, curvatures, 0.0)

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
