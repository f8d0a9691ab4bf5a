"""A variable that follows one of several laws, chosen at random."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp

from jaxrel.runtime.modules import replace
from jaxrel.runtime.roots import find_root

from .adapters import as_marginal
from .arrays import Omissible, Parameter, as_float, namespace
from .marginals.base import Marginal, Rule
from .marginals.discrete import Stepped, log_shares, read_shares, share_rule
from .marginals.law import Law, finite_score, just_below
from .normal_tails import both_tails, from_log_tails, log_cdf

# Each is traced by itself. Parameters that vary over many values belong in a Conditional.
_MOST_COMPONENTS = 100


class Atom(Stepped):
    """A plain number in a mixture."""

    _moves_support = ("value",)

    def __repr__(self) -> str:
        return str(self.given["value"])

    def _law(self) -> Law:
        (value,) = self._get("value")
        return Law(
            lambda u: value + jnp.zeros_like(u),
            lambda x: jnp.where(x < value, -jnp.inf, jnp.inf),
            lambda x: jnp.where(x == value, 0.0, -jnp.inf),
        )

    def _atom_at(self, x: Array) -> Array:
        return self._get("value")[0]

    def _moments(self) -> tuple[Array, Array]:
        return self._get("value")[0], as_float(0.0)


class Mixture(Marginal):
    """F(x) = Σ weights · Fᵢ(x), over marginals and plain numbers, which are atoms.

    The weights sum to 1, and are equal by default. At an atom, `log_prob` is that of its mass.

    >>> import jaxrel as rel
    >>> snow = rel.Mixture([0.0, rel.Gumbel(mean=5.0, std=1.0)], weights=[0.75, 0.25])
    >>> print(f"{snow.mean:.2f} {snow.quantile(0.5):.0f}")
    1.25 0
    """

    components: tuple[Marginal, ...]
    weights: Parameter

    def __init__(self, components: Sequence[Any], weights: Omissible = None) -> None:
        if not isinstance(components, list | tuple) or not 0 < len(components) <= _MOST_COMPONENTS:
            raise TypeError(
                f"Mixture takes a list of 1 to {_MOST_COMPONENTS} marginals and numbers"
            )
        self.components = tuple(
            _component(one, f"Mixture: component {i}") for i, one in enumerate(components)
        )
        self.weights = read_shares(weights, len(components), "Mixture: weights")
        try:
            self._shape  # noqa: B018
        except ValueError:
            raise ValueError("Mixture: the shapes of the components do not broadcast") from None

    def __check_init__(self) -> None:
        self._check()

    def __repr__(self) -> str:
        return f"Mixture({list(self.components)}, weights={self.weights})"

    @property
    def _shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(one._shape for one in self.components))

    def _law(self) -> Law:
        one_law = (
            sum(not isinstance(one, Atom) for one in self.components) == 1 < len(self.components)
        )
        return Law(
            self._between_atoms if one_law else self._by_bisection, self._to_normal, self._log_prob
        )

    def _each(self, function: Any, x: Array) -> Array:
        """A function of each component and x, along a last axis."""
        shape = np.broadcast_shapes(x.shape, self._shape)
        return jnp.stack([jnp.broadcast_to(function(c, x), shape) for c in self.components], -1)

    def _log_tail(self, scores: Array) -> Array:
        return logsumexp(log_shares(self.weights) + log_cdf(finite_score(scores)), -1)

    def _scores(self, x: Array) -> Array:
        return self._each(lambda one, x: one._law().to_normal(x), x)

    def _to_normal(self, x: Array) -> Array:
        scores = self._scores(x)
        u = from_log_tails(*self._log_tail(jnp.stack([scores, -scores])))
        outside = (scores == scores[..., :1]).all(-1) & jnp.isinf(scores[..., 0])
        return jnp.where(outside, scores[..., 0], u)

    def _between_atoms(self, u: Array) -> Array:
        """The transform of atoms and one other law, which has the probability that they leave."""
        places = np.array([isinstance(one, Atom) for one in self.components])
        weights, other = jnp.exp(log_shares(self.weights)), self.components[places.argmin()]
        atoms = self._each(lambda one, x: one._atom_at(x), as_float(0.0))[..., places]
        span = (
            jax.lax.stop_gradient(self)
            ._law()
            .span(jnp.moveaxis(jax.lax.stop_gradient(atoms), -1, 0))
        )
        start, end = (jnp.moveaxis(scores, 0, -1) for scores in span)
        score = finite_score(just_below(u))[..., None]
        passed, hit = score > end, (score >= start) & (score <= end)
        on_atom, (p, q) = hit.any(-1), both_tails(u)
        left = jnp.stack(
            jnp.broadcast_arrays(p - passed @ weights[places], q - ~passed @ weights[places])
        )
        left = jnp.maximum(
            jnp.where(on_atom, 0.5, left / weights[places.argmin()]), jnp.finfo(u.dtype).tiny
        )
        x = other._law().from_normal(jnp.where(jnp.isinf(u), u, from_log_tails(*jnp.log(left))))
        return jnp.where(on_atom, (atoms * (hit & (hit.cumsum(-1) == 1))).sum(-1), x)

    def _by_bisection(self, u: Array) -> Array:
        fixed, still = jax.lax.stop_gradient((self, u))
        side, quantiles = (
            jnp.where(still < 0, 1.0, -1.0),
            fixed._each(lambda one, u: one._law().from_normal(u), still),
        )
        target = log_cdf(side * (just_below(still) if self._has_steps() else still))

        def excess(x: Array) -> Array:
            return side * (fixed._log_tail(side[..., None] * fixed._scores(x)) - target)

        # The quantile lies among those of the components.
        low, high = quantiles.min(-1), quantiles.max(-1)
        root = find_root(excess, just_below(low), high, implicit=False)
        # Comparisons take a subnormal number for 0, which a black box would not.
        root = jnp.where(jnp.abs(root) < jnp.finfo(root.dtype).tiny, 0.0, root)
        root = jnp.where(still < jnp.inf, jnp.clip(root, low, high), high)
        root = jnp.where(still == -jnp.inf, low, root)
        # On an atom, and where x has rounded onto a bound, it does not move with u.
        atom = fixed._is_atom(root)
        flat = (
            atom | ~(jnp.abs(fixed._log_prob(root)) < jnp.inf) | jnp.isinf(fixed._to_normal(root))
        )

        def residual(x: Array) -> Array:
            held = x - jnp.where(atom, self._atom_at(root), root)
            return jnp.where(flat, held, self._to_normal(x) - u)

        return jax.lax.custom_root(
            residual, root, lambda _, x: x, lambda slope, y: y / slope(jnp.ones_like(y))
        )

    def _log_terms(self, x: Array) -> Array:
        """Each component's part of the density; on an atom, of its mass."""
        atoms = self._each(lambda one, x: one._is_atom(x), x)
        terms = self._each(lambda one, x: one._law().log_prob(x), x)
        counts = (atoms | ~atoms.any(-1, keepdims=True)) & (terms != -jnp.inf)
        return jnp.where(counts, log_shares(self.weights) + terms, -jnp.inf)

    def _log_prob(self, x: Array) -> Array:
        return logsumexp(self._log_terms(x), -1)

    def _has_steps(self) -> bool:
        return any(one._has_steps() for one in self.components)

    def _is_atom(self, x: Array) -> Array:
        return self._each(lambda one, x: one._is_atom(x), x).any(-1)

    def _atom_at(self, x: Array) -> Array:
        shares = jax.lax.stop_gradient(jnp.nan_to_num(jax.nn.softmax(self._log_terms(x))))
        return (shares * self._each(lambda one, x: one._atom_at(x), x)).sum(-1)

    def _moments(self) -> tuple[Array, Array]:
        p, zero = jnp.exp(log_shares(self.weights)), as_float(0.0)
        means, stds = (
            self._each(lambda one, _, k=k: one._checked_moments()[k], zero) for k in (0, 1)
        )
        mean = means @ p
        return mean, jnp.sqrt((stds**2 + (means - mean[..., None]) ** 2) @ p)

    def _rules(self) -> Iterator[Rule]:
        yield share_rule("weights", self.weights)
        for one in self.components:
            yield from one._rules()

    def _parameters(self) -> dict[str, Parameter]:
        named = enumerate(one._parameters() for one in self.components)
        return {"weights": self.weights} | {
            f"{i}.{k}": v for i, own in named for k, v in own.items()
        }

    def _with_parameters(self, values: Mapping[str, Parameter]) -> Self:
        components = tuple(
            one._with_parameters({name: values[f"{i}.{name}"] for name in one._parameters()})
            for i, one in enumerate(self.components)
        )
        return replace(self, components=components, weights=values["weights"])

    def _needs_pathwise(self) -> Self:
        components = tuple(one._needs_pathwise() for one in self.components)
        return replace(self, components=components, weights=False)

    def _needs_host(self) -> bool:
        return any(one._needs_host() for one in self.components)

    def _trusted_range(self) -> Parameter:
        limits = [one._trusted_range() + np.zeros(self._shape) for one in self.components]
        return namespace(*limits).stack(limits).min(0)


def _component(value: Any, label: str) -> Marginal:
    is_number = isinstance(value, int | float | np.number | np.ndarray | jax.Array)
    return Atom._of(value=value) if is_number else as_marginal(value, label)
