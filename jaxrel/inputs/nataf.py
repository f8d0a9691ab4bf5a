"""The Nataf model: the Gaussian copula under which the marginals have given Pearson correlations.

With each standardised marginal expanded in Hermite polynomials of its normal score, x = Σ aₖ hₖ(v),
Mehler's formula gives the Pearson correlation of a pair as Σ aₖ bₖ rᵏ, where r is that of the
scores. Unlike a double integral over the binormal density, this stays regular at r = ±1.
Liu and Der Kiureghian, "Multivariate distribution models with prescribed marginals and
covariances", describe the model.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import Parameter, as_float, known, nan_unless, replace, standardise
from .dependence import Dependence, fill_matrix, gaussian_log_density, whiten
from .layout import Layout, merge
from .location_scale import Normal
from .marginal import Marginal
from .positive import LogNormal
from .roots import newton_root

if TYPE_CHECKING:
    from .joint import Inputs

_DEGREE = 127
_MOST_UNRESOLVED_VARIANCE = 0.02


class Nataf(Dependence):
    """Its leaf is the Cholesky factor of the scores' correlation, so a transform solves nothing."""

    factor: Parameter
    columns: tuple[int, ...] = eqx.field(static=True)
    pairs: tuple[tuple[int, int], ...] | None = eqx.field(static=True)
    """Positions in ``columns``, in the user's order; None for the whole upper triangle."""

    def _couple(self, u: Array) -> Array:
        return u @ as_float(self.factor).T

    def _uncouple(self, v: Array) -> Array:
        return whiten(as_float(self.factor), v)

    def _log_density(self, v: Array) -> Array:
        return gaussian_log_density(as_float(self.factor), v)

    def indices(self) -> tuple[np.ndarray, ...]:
        """The first and the second member of each pair."""
        if self.pairs is None:
            return np.triu_indices(len(self.columns), 1)
        return tuple(np.array(self.pairs).T)

    def pearson(self, inputs: "Inputs") -> Array:
        """The Pearson correlation of each pair."""
        return _pearson(self, inputs.stacks, inputs.layout)

    def fitted(self, inputs: "Inputs", pearson: Parameter) -> Self:
        """The model with these Pearson correlations; NaN if they are invalid and traced."""
        fit = _fit(replace(self, factor=None), inputs.stacks, inputs.layout, pearson)
        factor = known(fit.factor)
        if factor is not None and np.isnan(factor).any():
            labels = [inputs.layout.labels[column] for column in self.columns]
            raise ValueError(_complaint(self, labels, *jax.tree.map(known, (pearson, fit))))
        traced = isinstance(fit.factor, jax.core.Tracer)
        return replace(self, factor=fit.factor if traced else np.asarray(factor, np.float64))


class _Link(NamedTuple):
    """The maps between the correlation of the scores and Pearson's, for each pair."""

    to_pearson: Callable[[Array], Array]
    from_pearson: Callable[[Array], Array]
    resolved: Array  # for each variable, whether its variance is finite and the series holds it


class _Fit(NamedTuple):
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
            stack = jax.tree.map(lambda leaf, chosen=chosen: as_float(leaf)[chosen], stack)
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
    nodes, root, basis = _hermite_rule(18.0 if as_float(0.0).dtype == jnp.float64 else 11.0)
    x = marginal.from_normal(nodes.reshape((-1,) + (1,) * len(marginal.shape)))
    mean, std = (moment.ravel() for moment in marginal._checked_moments())
    finite = jnp.isfinite(std)
    centred = jnp.where(finite, x.reshape(len(nodes), -1) - mean, 0.0)
    scaled = standardise(centred, jnp.where(finite, std, 1.0))
    return as_float(basis) @ (as_float(root)[:, None] * scaled)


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
        return newton_root(lambda r: to_pearson(r) - pearson, pearson, -1.0, 1.0)

    return _Link(to_pearson, from_pearson, resolved)


def _lognormal_link(members: list[tuple], first: np.ndarray, second: np.ndarray) -> _Link:
    """ρ = expm1(r σ₁ σ₂) / (δ₁ δ₂) with δ² = expm1(σ²); a normal is the limit of a small σ."""
    parts = [
        marginal._native()[1] if isinstance(marginal, LogNormal) else jnp.full(len(chosen), 1e-17)
        for marginal, chosen, _ in members
    ]
    sigma = merge(parts, [positions for *_, positions in members])
    delta = jnp.sqrt(jnp.expm1(sigma**2))
    sigmas, deltas = sigma[first] * sigma[second], delta[first] * delta[second]
    linear = sigmas < 1e-15
    ratio = sigma / delta
    slope = ratio[first] * ratio[second]
    sigmas, deltas = jnp.where(linear, 1.0, sigmas), jnp.where(linear, 0.5, deltas)
    return _Link(
        lambda r: jnp.where(linear, r * slope, jnp.expm1(r * sigmas) / deltas),
        lambda rho: jnp.where(linear, rho / slope, jnp.log1p(rho * deltas) / sigmas),
        jnp.isfinite(delta),
    )


def _link(nataf: Nataf, stacks: Sequence[Marginal], layout: Layout) -> _Link:
    members = _members(nataf, stacks, layout)
    closed_form = all(type(marginal) in (Normal, LogNormal) for marginal, *_ in members)
    return (_lognormal_link if closed_form else _series_link)(members, *nataf.indices())


@functools.partial(jax.jit, static_argnames="layout")
def _pearson(nataf: Nataf, stacks: Sequence[Marginal], layout: Layout) -> Array:
    factor = as_float(nataf.factor)
    return _link(nataf, stacks, layout).to_pearson((factor @ factor.T)[nataf.indices()])


@functools.partial(jax.jit, static_argnames="layout")
def _fit(nataf: Nataf, stacks: Sequence[Marginal], layout: Layout, pearson: Parameter) -> _Fit:
    link, (first, second) = _link(nataf, stacks, layout), nataf.indices()
    pearson = as_float(pearson)
    lowest, highest = jax.vmap(link.to_pearson)(jnp.outer(as_float([-1, 1]), jnp.ones(len(first))))
    reachable = (lowest < pearson) & (pearson < highest) & (jnp.abs(pearson) < 1)
    valid = (reachable & link.resolved[first] & link.resolved[second]) | (pearson == 0)
    r = nan_unless(valid, link.from_pearson(jnp.where(valid, pearson, 0.0)))
    factor = jnp.linalg.cholesky(fill_matrix(len(nataf.columns), first, second, r))
    return _Fit(factor, lowest, highest, link.resolved)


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
        if not (fit.lowest[k] < pearson[k] < fit.highest[k] and abs(pearson[k]) < 1):
            return (
                f"the {pair} is {pearson[k]:g}, but with their marginals it must lie strictly "
                f"between {fit.lowest[k]:.6g} and {fit.highest[k]:.6g}"
            )
    values, vectors = np.linalg.eigh(fill_matrix(len(labels), first, second, pearson))
    weights = np.abs(vectors[:, 0])
    culprits = [labels[i] for i in np.flatnonzero(weights > 0.2 * weights.max())][:10]
    when = " once it is corrected for the marginals" if values[0] > 1e-12 else ""
    return f"correlation is not positive definite{when}: the values among {culprits} conflict"
