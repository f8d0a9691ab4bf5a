"""Any marginal, conditioned on an interval."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from jax.typing import ArrayLike

from . import normal_tails
from .arrays import Parameter, as_float, as_parameter, known, replace
from .log_space import log1mexp
from .marginal import Marginal, Rule
from .normal_tails import log_cdf

# Stands for an infinite normal score, whose derivatives would be NaN.
_NO_BOUND = 1e4


def _log_thin() -> float:
    """A slice with less than this share of its tail is better measured by the midpoint rule."""
    return float(np.log(jnp.finfo(as_float(0.0).dtype).eps)) / 3


class Truncated(Marginal):
    """``marginal`` given that low ≤ X ≤ high: F(x) = (G(x) − G(low)) / (G(high) − G(low)).

    Either bound may be left out. The interval may lie far in a tail of ``marginal``. `mean` and
    `std` are those of the truncated variable.

    >>> import jaxrel as rel
    >>> far = rel.Truncated(rel.Normal(mean=0.0, std=1.0), low=8.0, high=9.0)
    >>> print(f"{far.cdf(8.1):.4f}")
    0.5584
    """

    marginal: Marginal
    bounds: dict[str, Parameter]

    def __init__(
        self, marginal: Any, *, low: ArrayLike | None = None, high: ArrayLike | None = None
    ) -> None:
        # The adapters build truncated marginals themselves, so they import this module.
        from .adapters import as_marginal

        self.marginal = as_marginal(marginal, "Truncated: marginal")
        given = {"low": low, "high": high}
        self.bounds = {
            name: as_parameter(value, f"Truncated: {name}")
            for name, value in given.items()
            if value is not None
        }
        if not self.bounds:
            raise TypeError("Truncated needs low=, high= or both")

    def __check_init__(self) -> None:
        try:
            self.shape  # noqa: B018
        except ValueError:
            raise ValueError("Truncated: the bounds do not broadcast with the marginal") from None
        self._check()

    @property
    def shape(self) -> tuple[int, ...]:
        """() for one variable, (n,) for a vector of n."""
        return np.broadcast_shapes(self.marginal.shape, *map(np.shape, self.bounds.values()))

    def __repr__(self) -> str:
        bounds = "".join(f", {name}={value}" for name, value in self.bounds.items())
        return f"Truncated({self.marginal!r}{bounds})"

    def _limits(self) -> tuple[Parameter, Parameter]:
        return self.bounds.get("low", -np.inf), self.bounds.get("high", np.inf)

    def _ends(self) -> tuple[Array, Array]:
        """The two bounds along a leading axis, and their normal scores under the marginal."""
        ends = jnp.stack([jnp.broadcast_to(as_float(end), self.shape) for end in self._limits()])
        return ends, self._score(ends)

    def _score(self, x: Array) -> Array:
        return jnp.clip(self.marginal.to_normal(x), -_NO_BOUND, _NO_BOUND)

    def _log_between(self, x: tuple[Array, Array], v: tuple[Array, Array]) -> Array:
        """The marginal's log probability between two points x with normal scores v."""
        upper = v[0] + v[1] > 0
        outer, inner = (
            log_cdf(jnp.where(upper, -v[0], v[1])),
            log_cdf(jnp.where(upper, -v[1], v[0])),
        )
        thin = outer - inner < np.exp(_log_thin())
        wide = outer + log1mexp(jnp.where(thin, -1.0, inner - outer))
        left, right = jnp.where(thin, x[0], 0.0), jnp.where(thin, x[1], 1.0)
        midpoint = self._log_density_where(thin, (left + right) / 2) + jnp.log(right - left)
        return jnp.where(thin, midpoint, wide)

    def _log_density_where(self, wanted: Array, x: Array) -> Array:
        median = jax.lax.stop_gradient(self.marginal).from_normal(0.0)
        return self.marginal.log_prob(jnp.where(wanted, x, median))

    @jax.jit
    def _log_mass(self) -> Array:
        (low, high), (a, b) = self._ends()
        return self._log_between((low, high), (a, b))

    def _from_normal(self, u: Array) -> Array:
        (low, high), (a, b) = self._ends()
        log_p, log_q = log_cdf(u), log_cdf(-u)
        # Φ(v) = (1 − p) Φ(a) + p Φ(b), and likewise above v: sums, so that nothing cancels.
        v = normal_tails.from_log_tails(
            jnp.logaddexp(log_q + log_cdf(a), log_p + log_cdf(b)),
            jnp.logaddexp(log_q + log_cdf(-a), log_p + log_cdf(-b)),
        )
        x = self.marginal.from_normal(jnp.where(jnp.isinf(u), u, v))

        # Next to a bound, v has lost the distance from it: take that from the density.
        lower = u < 0
        end, inward = jnp.where(lower, low, high), jnp.where(lower, 1.0, -1.0)
        log_slice = jnp.where(lower, log_p, log_q) + self._log_mass()
        thin = log_slice - log_cdf(-jnp.abs(jnp.where(lower, a, b))) < _log_thin()
        log_slice, width = jnp.where(thin, log_slice, 0.0), jnp.zeros_like(x)
        for _ in range(2):
            width = jnp.exp(log_slice - self._log_density_where(thin, end + inward * width / 2))
        x = jnp.where(x < low, low, jnp.where(x > high, high, x))
        return jnp.where(thin, end + inward * width, x)

    def _to_normal(self, x: Array) -> Array:
        (low, high), (a, b) = self._ends()
        v = self._score(x)
        below, above = (x <= low) | (v <= -_NO_BOUND), (x >= high) | (v >= _NO_BOUND)
        outside = below | above
        # Outside, measure the whole interval twice: any finite value keeps derivatives finite.
        log_p = self._log_between((low, jnp.where(outside, high, x)), (a, jnp.where(outside, b, v)))
        log_q = self._log_between((jnp.where(outside, low, x), high), (jnp.where(outside, a, v), b))
        log_mass = self._log_mass() + outside
        u = normal_tails.from_log_tails(log_p - log_mass, log_q - log_mass)
        return jnp.where(below, -jnp.inf, jnp.where(above, jnp.inf, u))

    def _log_prob(self, x: Array) -> Array:
        low, high = self._limits()
        inside = self.marginal.log_prob(x) - self._log_mass()
        return jnp.where((x < low) | (x > high), -jnp.inf, inside)

    def _moments(self) -> tuple[Array, Array]:
        return self._quadrature_moments()

    def _rules(self) -> Iterator[Rule]:
        low, high = self._limits()
        yield from self.marginal._rules()
        yield Rule("low", low < high, "be less than high")
        demand = "hold some of the marginal's probability"
        yield Rule("the interval", self._log_mass() > -(_NO_BOUND**2) / 4, demand)

    def _own_name(self, name: str) -> str:
        """The marginal's parameters keep their names, unless that would hide one."""
        return f"marginal.{name}" if name.rpartition(".")[2] in ("low", "high") else name

    def _parameters(self) -> dict[str, Parameter]:
        inner = self.marginal._parameters()
        return {self._own_name(name): value for name, value in inner.items()} | self.bounds

    def _with_parameters(self, values: Mapping[str, Parameter]) -> Self:
        inner = {name: values[self._own_name(name)] for name in self.marginal._parameters()}
        bounds = {name: values[name] for name in self.bounds}
        return replace(self, marginal=self.marginal._with_parameters(inner), bounds=bounds)

    def _needs_pathwise(self) -> Self:
        bounds = dict.fromkeys(self.bounds, True)
        return replace(self, marginal=self.marginal._needs_pathwise(), bounds=bounds)

    def _family(self) -> str:
        return f"Truncated {self.marginal._family()}"

    def _is_stackable(self) -> bool:
        return self.marginal._is_stackable()

    def _trusted_range(self) -> Any:
        limit = self.marginal._trusted_range()
        if np.all(np.isinf(limit)):
            return limit
        # The marginal resolves probabilities down to Φ(−limit); truncation divides them by the mass.
        leaves = [known(leaf) for leaf in jax.tree.leaves(self)]
        if any(leaf is None for leaf in leaves):
            return limit
        with jax.ensure_compile_time_eval():
            log_mass = np.asarray(jax.tree.unflatten(jax.tree.structure(self), leaves)._log_mass())
        log_tail = scipy.special.log_ndtr(-limit) - log_mass
        return -scipy.special.ndtri_exp(np.minimum(log_tail, np.log(0.5)))
