"""NumPyro and TensorFlow Probability distributions as marginals, through their own functions."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.inputs.arrays import Parameter, as_float, leaves_reaching
from jaxrel.inputs.marginals import definitions
from jaxrel.inputs.marginals.base import Rule
from jaxrel.inputs.marginals.family import Family
from jaxrel.inputs.marginals.law import Law
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.modules import replace


class Library(NamedTuple):
    """How to ask a library's distribution for what each names differently."""

    quantile: Callable[[Any, Array], Array]
    mean_and_variance: Callable[[Any], tuple[Array, Array]]
    support: Callable[[Any], Any]


def _tfp_support(distribution: Any) -> tuple[Array, Array]:
    onto, shape = distribution.experimental_default_event_space_bijector(), distribution.batch_shape
    ends = [onto.forward(jnp.full(tuple(shape), end, float)) for end in (-np.inf, np.inf)]
    a, b = jax.lax.stop_gradient(ends)
    return definitions.bounds(jnp.where(b < a, b, a), jnp.where(b < a, a, b))


def _numpyro_support(distribution: Any) -> tuple[Any, Any]:
    support = distribution.support
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


_LIBRARIES = {
    "numpyro": Library(lambda d, p: d.icdf(p), lambda d: (d.mean, d.variance), _numpyro_support),
    "tfp": Library(lambda d, p: d.quantile(p), lambda d: (d.mean(), d.variance()), _tfp_support),
}


class JaxForeign(Family):
    """A distribution written in JAX. It is rebuilt in each call, in the working precision."""

    recipe: Any = eqx.field(static=True)
    """Its class; or its tree structure if it is made of others, whose leaves have only numbers."""
    compound_shape: tuple[int, ...] | None = eqx.field(static=True)
    name: str = eqx.field(static=True)

    @property
    def _library(self) -> Library:
        return _LIBRARIES[self.name.partition(".")[0]]

    @property
    def _shape(self) -> tuple[int, ...]:
        return super()._shape if self.compound_shape is None else self.compound_shape

    def __check_init__(self) -> None:
        if not self._offers(lambda distribution: distribution.cdf(as_float(0.5))):
            need = "which the map from a standard normal needs"
            raise TypeError(f"{self.name} implements no CDF, {need}")

    def _distribution(self) -> Any:
        values = jax.tree.map(as_float, self.given)
        if self._is_stackable():
            return self.recipe(**values, validate_args=False)
        return jax.tree.unflatten(self.recipe, [values[str(i)] for i in range(len(values))])

    def _offers(self, function: Callable[[Any], Any]) -> bool:
        """Whether the library implements this function of the distribution."""
        try:
            jax.eval_shape(lambda: function(self._distribution()))
        except (NotImplementedError, ImportError, AttributeError):
            return False
        return True

    def _support(self) -> tuple[Array, ...]:
        known = self._offers(self._library.support)
        ends = self._library.support(self._distribution()) if known else (-np.inf, np.inf)
        return tuple(map(as_float, ends))

    def _law(self) -> Law:
        distribution, support = self._distribution(), self._support()

        def quantile(p: Array) -> Array:
            p = jnp.broadcast_to(p, np.broadcast_shapes(p.shape, self._shape))
            if self._offers(lambda other: self._library.quantile(other, as_float(0.5))):
                return self._library.quantile(distribution, p)
            return definitions.invert(distribution.cdf, p, *support)

        # A library's lower tail is often 1 less the upper one, and no better.
        cdf, lowest = distribution.cdf, -self._trusted_range()
        return definitions.by_probabilities(cdf, quantile, support, lowest, distribution.log_prob)

    def _moments(self) -> tuple[Array, ...]:
        if not self._offers(self._library.mean_and_variance):
            return super()._moments()
        mean, variance = self._library.mean_and_variance(self._distribution())
        return as_float(mean), jnp.sqrt(as_float(variance))

    def _rules(self) -> Iterator[Rule]:
        if self._is_stackable():
            yield Rule("the parameters", self._has_density(), "be in the range that it allows")

    @compiled
    def _has_density(self) -> Array:
        low, high = self._support()
        log_density = self._distribution().log_prob(definitions.interior(low, high))
        return (low < high) & ~jnp.isnan(log_density)

    def _parameters(self) -> dict[str, Parameter]:
        return dict(self.given) if self._is_stackable() else {}

    def _with_parameters(self, values: Mapping[str, Parameter]) -> Self:
        return replace(self, given=dict(values)) if self._is_stackable() else self

    def _needs_pathwise(self) -> Self:
        if not self._is_stackable():
            # A compound distribution may declare a wider support than it has.
            return replace(self, given=dict.fromkeys(self.given, True))
        return leaves_reaching(JaxForeign._support, self)

    def _family(self) -> str:
        return self.name

    def _is_stackable(self) -> bool:
        return self.compound_shape is None

    def _trusted_range(self) -> float:
        return definitions.last_score_below_one()
