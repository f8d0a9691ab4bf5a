"""NumPyro and TensorFlow Probability distributions as marginals, through their own functions."""

import abc
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import normal_tails
from .arrays import Parameter, as_float, replace
from .foreign import Foreign
from .marginal import Rule
from .roots import bisection_root


class Constructor(NamedTuple):
    """Rebuilds a plain distribution from its named parameters."""

    family: type

    def __call__(self, values: Mapping[str, Array]) -> Any:
        return self.family(**values, validate_args=False)


class Unflattener(NamedTuple):
    """Rebuilds a distribution that is made of others from its leaves, which have no names."""

    structure: Any
    shape: tuple[int, ...]

    def __call__(self, values: Mapping[str, Array]) -> Any:
        return jax.tree.unflatten(self.structure, [values[str(i)] for i in range(len(values))])


class JaxForeign(Foreign):
    """A distribution written in JAX. It is rebuilt in each call, in the working precision."""

    values: dict[str, Parameter]
    recipe: Constructor | Unflattener = eqx.field(static=True)
    name: str = eqx.field(static=True)

    @staticmethod
    @abc.abstractmethod
    def _library_quantile(distribution: Any, p: Array) -> Array: ...

    @staticmethod
    @abc.abstractmethod
    def _library_moments(distribution: Any) -> tuple[Array, Array]:
        """The mean and the variance."""

    @property
    def shape(self) -> tuple[int, ...]:
        """() for one variable, (n,) for a vector of n."""
        if isinstance(self.recipe, Unflattener):
            return self.recipe.shape
        return np.broadcast_shapes(*map(np.shape, self.values.values()))

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value}" for name, value in self._parameters().items())
        return f"{self.name}({values})"

    def offers_cdf(self) -> bool:
        """Whether the library implements the CDF."""
        return self._offers(lambda distribution: distribution.cdf(as_float(0.5)))

    def _distribution(self) -> Any:
        return self.recipe(jax.tree.map(as_float, self.values))

    def _offers(self, function: Callable[[Any], Any]) -> bool:
        try:
            jax.eval_shape(lambda: function(self._distribution()))
        except (NotImplementedError, ImportError, AttributeError):
            return False
        return True

    def _interior(self) -> Array:
        low, high = self._support()
        has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
        low, high = jnp.where(has_low, low, 0.0), jnp.where(has_high, high, 0.0)
        one_sided = jnp.where(has_low, low + 1 + jnp.abs(low), high - 1 - jnp.abs(high))
        return jax.lax.stop_gradient(jnp.where(has_low == has_high, (low + high) / 2, one_sided))

    def _inside(self, x: Array) -> tuple[Array, Array, Array]:
        """Where x is at or past each end of the support, and x with harmless values there."""
        low, high = self._support()
        below, above = x <= low, x >= high
        return below, above, jnp.where(below | above, self._interior(), x)

    def _trusted_from_normal(self, u: Array) -> Array:
        p = normal_tails.both_tails(u)[0]
        p = jnp.broadcast_to(p, np.broadcast_shapes(p.shape, self.shape))
        distribution = self._distribution()
        if self._offers(lambda other: self._library_quantile(other, as_float(0.5))):
            return self._library_quantile(distribution, p)
        low, high = (jnp.broadcast_to(as_float(end), p.shape) for end in self._support())
        return bisection_root(lambda x: distribution.cdf(x) - p, low, high)

    def _to_normal(self, x: Array) -> Array:
        below, above, x = self._inside(x)
        p = jnp.clip(self._distribution().cdf(x), 0.0, 1.0)
        below, above = below | (p == 0), above | (p == 1)
        u = jax.scipy.special.ndtri(jnp.where(below | above, 0.5, p))
        return jnp.where(below, -jnp.inf, jnp.where(above, jnp.inf, u))

    def _log_prob(self, x: Array) -> Array:
        low, high = self._support()
        outside = (x < low) | (x > high) | jnp.isinf(x)
        inside = self._distribution().log_prob(jnp.where(outside, self._interior(), x))
        return jnp.where(outside, -jnp.inf, inside)

    def _moments(self) -> tuple[Array, Array]:
        if not self._offers(self._library_moments):
            return self._quadrature_moments()
        mean, variance = self._library_moments(self._distribution())
        return as_float(mean), jnp.sqrt(as_float(variance))

    def _rules(self) -> Iterator[Rule]:
        if self._is_stackable():
            yield Rule("the parameters", self._has_density(), "be in the range that it allows")

    @jax.jit
    def _has_density(self) -> Array:
        low, high = self._support()
        return (low < high) & ~jnp.isnan(self._distribution().log_prob(self._interior()))

    def _parameters(self) -> dict[str, Parameter]:
        return dict(self.values) if self._is_stackable() else {}

    def _with_parameters(self, values: Mapping[str, Parameter]) -> Self:
        return replace(self, values=dict(values)) if self._is_stackable() else self

    def _needs_pathwise(self) -> Self:
        if not self._is_stackable():
            # A compound distribution may declare a wider support than it has.
            return replace(self, values=dict.fromkeys(self.values, True))
        program = jax.make_jaxpr(lambda values: replace(self, values=values)._support())
        jaxpr = program(self.values).jaxpr
        needed = {id(variable) for variable in jaxpr.outvars}
        for equation in reversed(jaxpr.eqns):
            if any(id(variable) in needed for variable in equation.outvars):
                needed.update(map(id, equation.invars))
        moves = (id(variable) in needed for variable in jaxpr.invars)
        return replace(self, values=dict(zip(sorted(self.values), moves, strict=True)))

    def _family(self) -> str:
        return self.name

    def _is_stackable(self) -> bool:
        return isinstance(self.recipe, Constructor)

    def _trusted_range(self) -> float:
        # There a probability next to 1 still holds three digits of its tail.
        return 7.0 if as_float(0.0).dtype == jnp.float64 else 3.8


class NumPyroMarginal(JaxForeign):
    """A NumPyro distribution."""

    @staticmethod
    def _library_quantile(distribution: Any, p: Array) -> Array:
        return distribution.icdf(p)

    @staticmethod
    def _library_moments(distribution: Any) -> tuple[Array, Array]:
        return distribution.mean, distribution.variance

    def _support(self) -> tuple[Array, Array]:
        support = self._distribution().support
        low, high = (
            getattr(support, "lower_bound", -np.inf),
            getattr(support, "upper_bound", np.inf),
        )
        return as_float(low), as_float(high)


class TfpMarginal(JaxForeign):
    """A TensorFlow Probability distribution of the JAX substrate."""

    @staticmethod
    def _library_quantile(distribution: Any, p: Array) -> Array:
        return distribution.quantile(p)

    @staticmethod
    def _library_moments(distribution: Any) -> tuple[Array, Array]:
        return distribution.mean(), distribution.variance()

    def _support(self) -> tuple[Array, Array]:
        def ends(distribution: Any) -> list[Array]:
            onto = distribution.experimental_default_event_space_bijector()
            return [onto.forward(jnp.full(self.shape, end, float)) for end in (-np.inf, np.inf)]

        if not self._offers(ends):
            return as_float(-np.inf), as_float(np.inf)
        first, last = ends(jax.lax.stop_gradient(self)._distribution())
        low, high = jnp.where(last < first, last, first), jnp.where(last < first, first, last)
        return jnp.where(jnp.isnan(low), -np.inf, low), jnp.where(jnp.isnan(high), np.inf, high)
