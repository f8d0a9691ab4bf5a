"""The largest and the smallest of independent repetitions, which change a reference period."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.modules import replace

from .adapters import as_marginal
from .arrays import Parameter, as_float, as_parameter
from .log_space import log1mexp
from .marginals.base import Rule
from .marginals.law import GUMBEL, Law, finite_score
from .marginals.wrapper import Wrapper
from .normal_tails import log_cdf, log_pdf


class Extreme(Wrapper):
    """On the scale of a Gumbel variable, the largest of n repetitions is larger by log n."""

    n: Parameter

    _own_parameters = ("n",)

    _sign: ClassVar[float]

    def __init__(self, marginal: Any, n: ArrayLike) -> None:
        name = type(self).__name__
        self.marginal = as_marginal(marginal, f"{name}: marginal")
        self.n = as_parameter(n, f"{name}: n")
        try:
            self._shape  # noqa: B018
        except ValueError:
            raise ValueError(f"{name}: n does not broadcast with the marginal") from None

    def __check_init__(self) -> None:
        self._check()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.marginal!r}, n={self.n})"

    @property
    def _shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.marginal._shape, np.shape(self.n))

    def _shifted(self, score: Array, way: int) -> Array:
        """One repetition's score from the extreme's if ``way`` is 1, and back if it is −1."""
        gumbel = GUMBEL.from_normal(self._sign * finite_score(score)) + way * jnp.log(self.n)
        return jnp.where(jnp.isinf(score), score, self._sign * GUMBEL.to_normal(gumbel))

    def _law(self) -> Law:
        one, n = self.marginal._law(), as_float(self.n)

        def log_prob(x: Array) -> Array:
            density = one.log_prob(x)
            found = (
                jnp.log(n)
                + (n - 1) * log_cdf(self._sign * finite_score(one.to_normal(x)))
                + density
            )
            if self._has_steps():
                tails, atom = n * log_cdf(self._sign * jnp.stack(one.span(x))), self._is_atom(x)
                mass = tails.max(0) + log1mexp(jnp.where(atom, tails.min(0) - tails.max(0), -1.0))
                found = jnp.where(atom, mass, found)
            return found

        return Law(
            lambda u: one.from_normal(self._shifted(u, 1)),
            lambda x: self._shifted(one.to_normal(x), -1),
            log_prob,
        )

    def _moments(self) -> tuple[Array, ...]:
        if not self._has_steps():
            return super()._moments()
        # A staircase needs many nodes: these place each step within 3e-4 of a deviation.
        u = jnp.linspace(-9.0, 9.0, 2**15).reshape((-1,) + (1,) * len(self._shape))
        x, weights = self._law().from_normal(u), jax.nn.softmax(log_pdf(u), 0)
        mean = (weights * x).sum(0)
        return mean, jnp.sqrt((weights * (x - mean) ** 2).sum(0))

    def _has_steps(self) -> bool:
        return self.marginal._has_steps()

    def _is_atom(self, x: Array) -> Array:
        return self.marginal._is_atom(x)

    def _atom_at(self, x: Array) -> Array:
        return self.marginal._atom_at(x)

    def _rules(self) -> Iterator[Rule]:
        yield from self.marginal._rules()
        yield Rule("n", (self.n > 0) & (self.n < np.inf), "be positive and finite")

    def _parameters(self) -> dict[str, Parameter]:
        return self._inner_parameters() | {"n": self.n}

    def _with_parameters(self, values: Mapping[str, Parameter]) -> Self:
        return replace(self, marginal=self._inner_with(values), n=values["n"])

    def _needs_pathwise(self) -> Self:
        return replace(self, marginal=self.marginal._needs_pathwise(), n=False)

    def _family(self) -> str:
        return f"{type(self).__name__} of {self.marginal._family()}"

    @compiled
    def _narrowed(self, limit: Array) -> Array:
        fixed, limit = jax.lax.stop_gradient(self), as_float(limit)
        return jnp.minimum(fixed._shifted(limit, -1), -fixed._shifted(-limit, -1))


class Maximum(Extreme):
    """The largest of ``n`` independent repetitions, F(x)ⁿ. ``n`` need not be whole.

    >>> import jaxrel as rel
    >>> yearly = rel.Gumbel.from_loc_scale(loc=0.0, scale=1.0)
    >>> print(f"{rel.Maximum(yearly, n=50).mean - yearly.mean:.3f}")  # log 50
    3.912
    """

    _sign = 1.0


class Minimum(Extreme):
    """The smallest of ``n`` independent repetitions, 1 − (1 − F(x))ⁿ, as of a chain's links."""

    _sign = -1.0
