"""Any marginal, conditioned on an interval."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.inputs import normal_tails
from jaxrel.inputs.arrays import Parameter, as_float
from jaxrel.inputs.log_space import LOG_HALF, log1mexp
from jaxrel.inputs.normal_tails import log_cdf
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.modules import replace

from .base import Rule
from .law import NO_BOUND, Law, finite_score
from .wrapper import Wrapper


class _Point(NamedTuple):
    """A value, with its normal score and the logarithms of its tails under the whole marginal."""

    x: Array
    score: Array
    log_below: Array
    log_above: Array


def _unstack(ends: _Point) -> tuple[_Point, _Point]:
    return _Point(*(pair[0] for pair in ends)), _Point(*(pair[1] for pair in ends))


def _thin_share() -> float:
    """A slice with less than this share of its tail is better measured by the midpoint rule."""
    return float(jnp.finfo(jnp.result_type(float)).eps) ** (1 / 3)


class Truncation(Wrapper):
    """The numerics of `Truncated`, for a marginal that is jaxrel's already."""

    bounds: dict[str, Parameter]

    _own_parameters = ("low", "high")

    def __check_init__(self) -> None:
        if self.marginal._has_steps():
            raise TypeError(
                "Truncated takes no marginal with atoms: list the values in a Discrete, or "
                "truncate the components of the Mixture"
            )
        try:
            self._shape  # noqa: B018
        except ValueError:
            raise ValueError("Truncated: the bounds do not broadcast with the marginal") from None
        self._check()

    @property
    def _shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.marginal._shape, *map(np.shape, self.bounds.values()))

    def __repr__(self) -> str:
        bounds = "".join(f", {name}={value}" for name, value in self.bounds.items())
        return f"Truncated({self.marginal!r}{bounds})"

    def _law(self) -> Law:
        return Law(self._from_normal, self._to_normal, self._log_prob)

    def _limits(self) -> tuple[Parameter, Parameter]:
        return self.bounds.get("low", -np.inf), self.bounds.get("high", np.inf)

    def _locate(self, x: Array) -> _Point:
        score = finite_score(self.marginal._law().to_normal(x))
        return _Point(x, score, *log_cdf(jnp.stack([score, -score])))

    def _ends(self) -> _Point:
        """The two bounds, along a leading axis."""
        ends = [jnp.broadcast_to(as_float(end), self._shape) for end in self._limits()]
        return self._locate(jnp.stack(ends))

    def _log_between(self, left: _Point, right: _Point) -> Array:
        """The marginal's log probability between two points."""
        upper = left.score + right.score > 0
        outer = jnp.where(upper, left.log_above, right.log_below)
        inner = jnp.where(upper, right.log_above, left.log_below)
        thin = outer - inner < _thin_share()
        wide = outer + log1mexp(jnp.where(thin, -1.0, inner - outer))
        start, stop = jnp.where(thin, left.x, 0.0), jnp.where(thin, right.x, 1.0)
        midpoint = self._log_density_where(thin, (start + stop) / 2) + jnp.log(stop - start)
        return jnp.where(thin, midpoint, wide)

    def _log_density_where(self, wanted: Array, x: Array) -> Array:
        median = jax.lax.stop_gradient(self.marginal)._law().from_normal(as_float(0.0))
        return self.marginal._law().log_prob(jnp.where(wanted, x, median))

    @jax.jit
    def _log_mass(self) -> Array:
        return self._log_between(*_unstack(self._ends()))

    def _from_normal(self, u: Array) -> Array:
        ends = self._ends()
        a, b = _unstack(ends)
        p, q = (jnp.maximum(tail, jnp.finfo(u.dtype).tiny) for tail in normal_tails.both_tails(u))
        # Φ(v) = q Φ(a) + p Φ(b), and likewise above v: sums, so that nothing cancels.
        v = normal_tails.from_log_tails(
            b.log_below + jnp.log(p + q * jnp.exp(a.log_below - b.log_below)),
            a.log_above + jnp.log(q + p * jnp.exp(b.log_above - a.log_above)),
        )
        x = self.marginal._law().from_normal(jnp.where(jnp.isinf(u), u, v))
        x = jnp.where(x < a.x, a.x, jnp.where(x > b.x, b.x, x))

        # Next to a bound, v has lost the distance from it: take that from the density there.
        log_mass, log_tails = self._log_mass(), jnp.minimum(ends.log_below, ends.log_above)
        thin_below = _thin_share() * jnp.exp(log_tails - log_mass)
        cuts = jax.lax.stop_gradient(thin_below) > 0
        log_density = self._log_density_where(cuts, ends.x)
        fixed, at = jax.lax.stop_gradient((self, ends.x))
        _, slope = jax.jvp(partial(fixed._log_density_where, cuts), (at,), (jnp.ones_like(at),))
        most = np.log(jnp.finfo(u.dtype).max) - 1
        stretch = jnp.exp(jnp.minimum(jnp.where(cuts, log_mass - log_density, 0.0), most))
        lower = u < 0
        end, thin_below, stretch, slope = (
            jnp.where(lower, pair[0], pair[1]) for pair in (ends.x, thin_below, stretch, slope)
        )
        thin = jnp.minimum(p, q) < thin_below
        step = jnp.where(thin, jnp.where(lower, p, -q), 0.0) * stretch
        return jnp.where(thin, end + step * (1 - slope * step / 2), x)

    def _to_normal(self, x: Array) -> Array:
        (a, b), here = _unstack(self._ends()), self._locate(x)
        below = (x <= a.x) | (here.score <= -NO_BOUND)
        above = (x >= b.x) | (here.score >= NO_BOUND)
        outside = below | above

        def stack(*points: _Point) -> _Point:
            return jax.tree.map(lambda *v: jnp.stack(jnp.broadcast_arrays(*v)), *points)

        # Outside, measure the whole interval twice: any finite value keeps derivatives finite.
        or_a, or_b = (jax.tree.map(partial(jnp.where, outside), end, here) for end in (a, b))
        log_p, log_q = (
            self._log_between(stack(a, or_a), stack(or_b, b)) - self._log_mass() - outside
        )
        u = normal_tails.from_log_tails(log_p, log_q)
        return jnp.where(below, -jnp.inf, jnp.where(above, jnp.inf, u))

    def _log_prob(self, x: Array) -> Array:
        low, high = self._limits()
        inside = self.marginal._law().log_prob(x) - self._log_mass()
        return jnp.where((x < low) | (x > high), -jnp.inf, inside)

    def _rules(self) -> Iterator[Rule]:
        low, high = self._limits()
        yield from self.marginal._rules()
        yield Rule("low", low < high, "be less than high")
        demand = "hold some of the marginal's probability"
        yield Rule("the interval", self._meets_support(), demand)

    @compiled
    def _meets_support(self) -> Array:
        low, high = self._ends().score
        return (low < NO_BOUND / 2) & (high > -NO_BOUND / 2)

    def _parameters(self) -> dict[str, Parameter]:
        return self._inner_parameters() | self.bounds

    def _with_parameters(self, values: Mapping[str, Parameter]) -> Self:
        bounds = {name: values[name] for name in self.bounds}
        return replace(self, marginal=self._inner_with(values), bounds=bounds)

    def _needs_pathwise(self) -> Self:
        bounds = dict.fromkeys(self.bounds, True)
        return replace(self, marginal=self.marginal._needs_pathwise(), bounds=bounds)

    def _family(self) -> str:
        return f"Truncated {self.marginal._family()}"

    @compiled
    def _narrowed(self, limit: Array) -> Array:
        # The marginal resolves probabilities down to Φ(−limit), which the mass then divides.
        log_tail = log_cdf(-as_float(limit)) - jax.lax.stop_gradient(self)._log_mass()
        return -normal_tails.from_log_tails(jnp.minimum(log_tail, LOG_HALF), as_float(0.0))
