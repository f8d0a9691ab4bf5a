"""The Nataf model: the Gaussian copula under which the marginals have given Pearson correlations.

With each standardised marginal expanded in Hermite polynomials of its normal score, x = Σ aₖ hₖ(v),
Mehler's formula gives the Pearson correlation of a pair as Σ aₖ bₖ rᵏ, where r is that of the
scores. Unlike a double integral over the binormal density, this stays regular at r = ±1.
Liu and Der Kiureghian, "Multivariate distribution models with prescribed marginals and
covariances", describe the model.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.inputs.arrays import (
    Parameter,
    as_float,
    is_double,
    is_unlimited,
    known,
    nan_unless,
    readable,
    standardise,
)
from jaxrel.inputs.layout import Layout, merge
from jaxrel.inputs.marginals.base import Marginal
from jaxrel.inputs.marginals.positive import LogNormal
from jaxrel.inputs.marginals.unbounded import Normal
from jaxrel.options import is_traced
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.modules import replace
from jaxrel.runtime.roots import find_root

from .elliptical import Gaussian, fill_matrix
from .singular import cholesky, conflict, live_variables, nearest_valid

# The highest degree that the nodes of `_hermite_rule` resolve with room to spare.
_DEGREE = 127
# A series that misses more of a variance than this cannot give its correlations.
_MOST_UNRESOLVED_VARIANCE = 0.02


class Nataf(Gaussian):
    """Its leaf is the Cholesky factor of the scores' correlation, so a transform solves nothing."""

    factor: Parameter
    columns: tuple[int, ...] = eqx.field(static=True)
    pairs: tuple[tuple[int, int], ...] | None = eqx.field(static=True)
    """Positions in ``columns``, in the user's order; None for the whole upper triangle."""

    def _factor(self, size: int) -> Array:
        return as_float(self.factor)

    def indices(self) -> tuple[np.ndarray, ...]:
        """The first and the second member of each pair."""
        if self.pairs is None:
            return np.triu_indices(len(self.columns), 1)
        return tuple(np.array(self.pairs).T)

    def pearson(self, stacks: Sequence[Marginal], layout: Layout) -> Array:
        """The Pearson correlation of each pair."""
        return _run(_pearson, self, stacks, layout)

    def fitted(
        self, stacks: Sequence[Marginal], layout: Layout, pearson: Parameter, nearest: bool = False
    ) -> Self:
        """The model with these Pearson correlations; NaN if they are invalid and traced."""
        model = replace(self, factor=None)
        if not is_traced(pearson):
            first, second = self.indices()
            live = live_variables(fill_matrix(len(self.columns), first, second, pearson))
            model = model if live is None else replace(model, live=live)
        fit = _run(_fit, model, stacks, layout, pearson)
        factor, traced = known(fit.factor), is_traced(fit.factor)
        if factor is not None and np.isnan(factor).any():
            fit, labels = jax.tree.map(known, fit), [layout.labels[i] for i in self.columns]
            if not (nearest and np.isfinite(fit.matrix).all()):
                raise ValueError(_complaint(self, labels, readable(pearson), fit))
            if traced:
                raise ValueError("nearest_correlation with traced marginals needs a GaussianCopula")
            matrix = nearest_valid(np.asarray(fit.matrix, np.float64))
            model = replace(model, live=live_variables(matrix))
            factor = cholesky(matrix, model.live)
        return replace(model, factor=fit.factor if traced else np.asarray(factor, np.float64))


class _Link(NamedTuple):
    """The maps between the correlation of the scores and Pearson's, for each pair."""

    to_pearson: Callable[[Array], Array]
    from_pearson: Callable[[Array], Array]
    resolved: Array  # for each variable, whether its variance is finite and the series holds it


class _Fit(NamedTuple):
    matrix: Parameter
    factor: Array
    lowest: Array
    highest: Array
    resolved: Array


def _members(nataf: Nataf, stacks: Sequence[Marginal], layout: Layout) -> list[tuple]:
    """For each stack involved: a marginal, its components that count, and their positions."""
    members = []
    for stack, own in zip(stacks, layout.stack_coordinates, strict=True):
        chosen = np.flatnonzero(np.isin(own, nataf.columns))
        positions = np.searchsorted(nataf.columns, own[chosen])
        if len(chosen) and stack._is_stackable():
            stack = jax.tree.map(lambda leaf, chosen=chosen: leaf[chosen], stack)
            chosen = np.arange(len(chosen))
        if len(chosen):
            members.append((stack, chosen, positions))
    return members


@functools.cache
def _hermite_rule(reach: float) -> tuple[np.ndarray, ...]:
    """Trapezoidal nodes, the roots of their normal weights, and h₁ … h_degree times those roots."""
    nodes = np.linspace(-reach, reach, round(32 * reach) + 1)
    root = np.exp(-(nodes**2) / 4)
    rows = [root / np.linalg.norm(root), nodes * root / np.linalg.norm(root)]
    for k in range(1, _DEGREE):
        rows.append((nodes * rows[k] - np.sqrt(k) * rows[k - 1]) / np.sqrt(k + 1))
    return nodes, rows[0], np.array(rows[1:])


def _hermite_coefficients(marginal: Marginal) -> Array:
    """a₁ … a_degree of each standardised component, along the first axis."""
    # As far out as a heavy tail can go before its square overflows.
    nodes, root, basis = _hermite_rule(18.0 if is_double() else 11.0)
    u: Any = nodes.reshape((-1,) + (1,) * len(marginal._shape))
    if not is_unlimited(limit := marginal._trusted_range()):
        # Past its trusted range, a formula may overflow.
        finite = jnp.isfinite(jax.lax.stop_gradient(marginal)._apply("from_normal", as_float(u)))
        u = jnp.where(finite, u, jnp.clip(u, -limit, limit))
    x = marginal._apply("from_normal", as_float(u))
    mean, std = (moment.ravel() for moment in marginal._checked_moments())
    finite = jnp.isfinite(std)
    centred = jnp.where(finite, x.reshape(len(nodes), -1) - mean, 0.0)
    scaled = standardise(centred, jnp.where(finite, std, 1.0))
    return as_float(basis * root) @ scaled


def _series_link(members: list[tuple], first: np.ndarray, second: np.ndarray) -> _Link:
    parts = [_hermite_coefficients(marginal)[:, chosen] for marginal, chosen, _ in members]
    a = merge(parts, [positions for *_, positions in members])
    resolved = jnp.abs((a * a).sum(0) - 1) < _MOST_UNRESOLVED_VARIANCE
    a = jnp.where(resolved, a, jnp.eye(_DEGREE, 1))
    # What the series misses goes to its last term, so that like marginals reach exactly 1.
    held = (a[:-1] ** 2).sum(0)
    rest = jax.lax.stop_gradient(jnp.sqrt(jnp.maximum(1 - held, 0.0)))
    a = a.at[-1].set(rest) / jnp.sqrt(jnp.maximum(jax.lax.stop_gradient(held), 1.0))

    def to_pearson(r: Array) -> Array:
        def horner(total: Array, row: Array) -> tuple[Array, None]:
            return (total + row[first] * row[second]) * r, None

        return jax.lax.scan(horner, jnp.zeros_like(r), a, reverse=True)[0]

    def from_pearson(pearson: Array) -> Array:
        return find_root(lambda r: to_pearson(r) - pearson, -1.0, 1.0, start=pearson)

    return _Link(to_pearson, from_pearson, resolved)


def _lognormal_link(members: list[tuple], xp: Any, first: np.ndarray, second: np.ndarray) -> _Link:
    """ρ = expm1(r σ₁ σ₂) / (δ₁ δ₂) with δ² = expm1(σ²); a normal is the limit of a small σ."""
    parts = [
        marginal._sigma() if isinstance(marginal, LogNormal) else np.full(len(chosen), 1e-17)
        for marginal, chosen, _ in members
    ]
    sigma = merge(parts, [positions for *_, positions in members])
    delta = xp.sqrt(xp.expm1(sigma**2))
    sigmas, deltas = sigma[first] * sigma[second], delta[first] * delta[second]
    # A pair with a normal in it is linear to every digit.
    linear = sigmas < 1e-15
    ratio = sigma / delta
    slope = ratio[first] * ratio[second]
    sigmas, deltas = xp.where(linear, 1.0, sigmas), xp.where(linear, 0.5, deltas)
    return _Link(
        lambda r: xp.where(linear, r * slope, xp.expm1(r * sigmas) / deltas),
        lambda rho: xp.where(linear, rho / slope, xp.log1p(rho * deltas) / sigmas),
        xp.isfinite(delta),
    )


def _has_closed_form(members: list[tuple]) -> bool:
    return all(type(marginal) in (Normal, LogNormal) for marginal, *_ in members)


def _run(
    task: Callable, nataf: Nataf, stacks: Sequence[Marginal], layout: Layout, *rest: Any
) -> Any:
    """``task(nataf, link, *rest)``; in NumPy, which compiles nothing, if there is a closed form."""
    members = [] if is_traced((nataf, stacks, rest)) else _members(nataf, readable(stacks), layout)
    if not members or not _has_closed_form(members):
        return _run_compiled(task, layout, nataf, stacks, *rest)
    with np.errstate(all="ignore"):
        return task(
            readable(nataf), _lognormal_link(members, np, *nataf.indices()), *readable(rest)
        )


@compiled
def _run_compiled(task: Callable, layout: Layout, nataf: Nataf, stacks: Any, *rest: Any) -> Any:
    members, rest = _members(nataf, stacks, layout), tuple(map(as_float, rest))
    if _has_closed_form(members):
        return task(nataf, _lognormal_link(members, jnp, *nataf.indices()), *rest)
    return task(nataf, _series_link(members, *nataf.indices()), *rest)


def _pearson(nataf: Nataf, link: _Link) -> Parameter:
    return link.to_pearson((nataf.factor @ nataf.factor.T)[nataf.indices()])


def _fit(nataf: Nataf, link: _Link, pearson: Parameter) -> _Fit:
    xp, (first, second) = (np if isinstance(pearson, np.ndarray) else jnp), nataf.indices()
    lowest, highest = link.to_pearson(xp.outer(xp.array([-1.0, 1.0]), xp.ones(len(first))))
    inside, perfect = _reaches(pearson, lowest, highest)
    valid = ((inside | perfect) & link.resolved[first] & link.resolved[second]) | (pearson == 0)
    r = xp.where(perfect, pearson, link.from_pearson(xp.where(valid & inside, pearson, 0.0)))
    matrix = fill_matrix(len(nataf.columns), first, second, nan_unless(valid, r))
    return _Fit(matrix, cholesky(xp.asarray(matrix), nataf.live), lowest, highest, link.resolved)


def _reaches(pearson: Parameter, lowest: Parameter, highest: Parameter) -> tuple[Any, Any]:
    """Whether a value is inside its range; and whether it is ±1, which like marginals reach."""
    inside = (lowest < pearson) & (pearson < highest) & (abs(pearson) < 1)
    return inside, (abs(pearson) == 1) & (lowest - 1e-5 < pearson) & (pearson < highest + 1e-5)


def _complaint(nataf: Nataf, labels: list[str], pearson: np.ndarray, fit: _Fit) -> str:
    first, second = nataf.indices()
    for k in np.flatnonzero(pearson != 0):
        pair = f"correlation of {labels[first[k]]!r} and {labels[second[k]]!r}"
        for member in (first[k], second[k]):
            if not fit.resolved[member]:
                return (
                    f"the {pair} cannot be set: the variance of {labels[member]!r} is infinite, or "
                    "its distribution too extreme to integrate. Use copula= instead"
                )
        if not any(_reaches(pearson[k], fit.lowest[k], fit.highest[k])):
            return (
                f"the {pair} is {pearson[k]:g}, but with their marginals it must lie between "
                f"{fit.lowest[k]:.6g} and {fit.highest[k]:.6g}"
            )
    least = np.linalg.eigvalsh(fill_matrix(len(labels), first, second, pearson))[0]
    when = " once it is corrected for the marginals" if least > -1e-10 else ""
    if np.linalg.eigvalsh(fit.matrix)[0] > 1e-10:
        return "correlation is singular, which these marginals cannot be: use copula= instead"
    return f"correlation is not positive definite{when}: {conflict(fit.matrix, labels)}"
