"""Variables that take separate values, so that their transform is a staircase."""

import abc
from collections.abc import Iterator, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, ndtri
from jax.typing import ArrayLike

from jaxrel.inputs.arrays import Omissible, Parameter, as_float, as_parameter
from jaxrel.inputs.normal_tails import from_log_tails
from jaxrel.runtime.modules import replace
from jaxrel.runtime.roots import find_root

from . import log_concave
from .base import Rule
from .definitions import last_score
from .family import Family
from .law import Law, just_below

MOST_VALUES = 2**20


def read_shares(shares: Any, size: int, label: str) -> Parameter:
    """One probability for each of ``size`` outcomes; equal ones if none is given."""
    shares = np.full(size, 1 / size) if shares is None else as_parameter(shares, label)
    if shares.shape != (size,):
        raise ValueError(f"{label} must be a list of {size} numbers, got shape {shares.shape}")
    return shares


def share_rule(name: str, shares: Parameter) -> Rule:
    """Shares may be as far from a sum of 1 as float32 leaves them."""
    holds = (shares >= 0).all() & (abs(shares.sum() - 1) < 1e-5)
    return Rule(name, holds, "be at least 0, and sum to 1")


def log_shares(shares: Parameter) -> Array:
    """Normalised. A share of 0 moves the support, and gives a NaN derivative, not a wrong one."""
    return jax.nn.log_softmax(jnp.log(as_float(shares)))


class Stepped(Family):
    """A family whose probability lies all in atoms. `log_prob` is the logarithm of their mass."""

    def _has_steps(self) -> bool:
        return True

    def _is_atom(self, x: Array) -> Array:
        return self._law().log_prob(x) > -jnp.inf


class Discrete(Stepped):
    """A variable that takes each of ``values`` with its probability; by default, equal ones.

    >>> import jaxrel as rel
    >>> lanes = rel.Discrete(values=[1, 2, 4], probabilities=[0.5, 0.3, 0.2])
    >>> print(f"{lanes.mean:.1f} {lanes.quantile(0.8):.0f}")
    1.9 2
    """

    _moves_support = ("values",)

    def __init__(self, *, values: ArrayLike, probabilities: Omissible = None) -> None:
        own = as_parameter(values, "Discrete: values")
        if own.ndim != 1 or not 0 < len(own) <= MOST_VALUES:
            raise ValueError(
                f"Discrete: values must be a list of 1 to {MOST_VALUES:,} numbers, got shape "
                f"{own.shape}"
            )
        shares = read_shares(probabilities, len(own), "Discrete: probabilities")
        self.given = {"values": own, "probabilities": shares}

    @property
    def _shape(self) -> tuple[int, ...]:
        return ()

    def _is_stackable(self) -> bool:
        return False

    def _rules(self) -> Iterator[Rule]:
        yield Rule("values", (abs(self.given["values"]) < np.inf).all(), "be finite")
        yield share_rule("probabilities", self.given["probabilities"])

    def _table(self) -> tuple[Array, Array]:
        values = as_float(self.given["values"])
        order = jnp.argsort(values)
        return values[order], jnp.exp(log_shares(self.given["probabilities"]))[order]

    def _law(self) -> Law:
        values, p = self._table()
        inner = from_log_tails(jnp.log(jnp.cumsum(p)[:-1]), jnp.log(jnp.cumsum(p[::-1])[-2::-1]))
        scores = jnp.concatenate([as_float([-np.inf]), inner, as_float([np.inf])])

        def from_normal(u: Array) -> Array:
            place = jnp.searchsorted(inner, jnp.maximum(just_below(u), -1e30))
            return jnp.where(jnp.isnan(u), u, values[place])

        def to_normal(x: Array) -> Array:
            return jnp.where(jnp.isnan(x), x, scores[jnp.searchsorted(values, x, "right")])

        def log_prob(x: Array) -> Array:
            # Equal values pool their probability at the first of them.
            pooled = jax.ops.segment_sum(p, jnp.searchsorted(values, values), len(p))
            place = jnp.minimum(jnp.searchsorted(values, x), len(p) - 1)
            return jnp.where(values[place] == x, jnp.log(pooled[place]), -jnp.inf)

        return Law(from_normal, to_normal, log_prob)

    def _atom_at(self, x: Array) -> Array:
        values = self._table()[0]
        return values[jnp.minimum(jnp.searchsorted(values, x), len(values) - 1)]

    def _moments(self) -> tuple[Array, Array]:
        values, p = self._table()
        return p @ values, jnp.sqrt(p @ (values - p @ values) ** 2)


class Counting(Stepped):
    """A sum of independent noughts and ones, or the limit of one."""

    @abc.abstractmethod
    def _most(self) -> Any: ...

    @abc.abstractmethod
    def _score(self, k: Array) -> Array:
        """Φ⁻¹ P(X ≤ k), for a whole k from 0 to below the largest value."""

    @abc.abstractmethod
    def _log_mass(self, k: Array) -> Array: ...

    def _law(self) -> Law:
        return Law(self._from_normal, self._to_normal, self._log_prob)

    def _from_normal(self, u: Array) -> Array:
        fixed, u = jax.lax.stop_gradient((self, u))
        (mean, std), score = fixed._moments(), jnp.clip(just_below(u), -last_score(), last_score())
        # Bernstein's inequality leaves a bracket that a few halvings close.
        depth = score**2 / 2 + jnp.abs(score) + 1
        reach = depth / 3 + jnp.sqrt(depth**2 / 9 + 2 * depth * std**2) + 1
        low, high = jnp.maximum(mean - reach, -0.25), jnp.minimum(mean + reach, fixed._most())
        root = find_root(
            lambda x: fixed._to_normal(x) - score, low, high, tolerance=0.5, implicit=False
        )
        return jnp.where(u < jnp.inf, jnp.floor(root), jnp.where(u > 0, fixed._most(), u))

    def _to_normal(self, x: Array) -> Array:
        below, above = x < 0, x >= self._most()
        score = self._score(jnp.where(below | above, 0.0, jnp.floor(x)))
        return jnp.where(below, -jnp.inf, jnp.where(above, jnp.inf, score))

    def _is_atom(self, x: Array) -> Array:
        return (x >= 0) & (x <= self._most()) & (x % 1 == 0)

    def _log_prob(self, x: Array) -> Array:
        taken = self._is_atom(x)
        return jnp.where(taken, self._log_mass(jnp.where(taken, x, 0.0)), -jnp.inf)

    def _inside(self, name: str, high: Any = np.inf) -> Array:
        """A parameter moved just off an end of its range, where it has no derivative."""
        (value,) = self._get(name)
        floats = jnp.finfo(value.dtype)
        return _clipped(value, as_float(floats.tiny**0.5), as_float(high * (1 - floats.epsneg)))


@jax.custom_jvp
def _clipped(value: Array, low: Array, high: Array) -> Array:
    return jnp.clip(value, low, high)


_clipped.defjvps(lambda t, out, value, *_: t * jnp.where(out == value, 1.0, jnp.nan), None, None)


def _whole_numbers() -> float:
    """The largest count about which the floats still hold halves."""
    return 0.125 / float(jnp.finfo(jnp.result_type(float)).eps)


class Poisson(Counting):
    """The number of independent events in a period, P(k) = meanᵏ exp(−mean) / k!."""

    def __init__(self, *, mean: ArrayLike) -> None:
        self.given = self._gather(mean=mean)

    def _rules(self) -> Iterator[Rule]:
        mean, most = self.given["mean"], _whole_numbers()
        yield Rule("mean", (mean >= 0) & (mean <= most), f"lie between 0 and {most:.0e}")

    def _most(self) -> float:
        return np.inf

    def _score(self, k: Array) -> Array:
        # At most k events have come if the next one, a gamma variable, comes after the period.
        wait = log_concave.law(log_concave.LogGamma(k + 1))
        return -wait.to_normal(jnp.log(self._inside("mean") / (k + 1)))

    def _log_mass(self, k: Array) -> Array:
        mean = self._inside("mean")
        return k * jnp.log(mean) - mean - gammaln(k + 1)

    def _moments(self) -> tuple[Array, Array]:
        (mean,) = self._get("mean")
        return mean, jnp.sqrt(mean)


class Binomial(Counting):
    """The number of successes in ``n`` independent trials, each with probability ``p``.

    >>> import jaxrel as rel
    >>> print(f"{rel.Binomial(n=16, p=0.75).quantile(0.95):.0f}")
    15
    """

    def __init__(self, *, n: ArrayLike, p: ArrayLike) -> None:
        self.given = self._gather(n=n, p=p)

    def _rules(self) -> Iterator[Rule]:
        n, p, most = self.given.get("n", 1.0), self.given["p"], _whole_numbers()
        yield Rule(
            "n", (n >= 0) & (n <= most) & (n % 1 == 0), f"be a whole number up to {most:.0e}"
        )
        yield Rule("p", (p >= 0) & (p <= 1), "lie between 0 and 1")

    def _most(self) -> Array:
        return as_float(self.given.get("n", 1.0))

    def _score(self, k: Array) -> Array:
        # At most k of n uniform variables lie below p if the next one, a beta variable, is above.
        a, b, p = k + 1, jnp.maximum(self._most() - k, 1.0), self._inside("p", 1.0)
        order_statistic = log_concave.law(log_concave.LogitBeta(a, b))
        return -order_statistic.to_normal(jnp.log(p / (1 - p) * (b / a)))

    def _log_mass(self, k: Array) -> Array:
        n, p = self._most(), self._inside("p", 1.0)
        ways = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
        return ways + k * jnp.log(p) + (n - k) * jnp.log1p(-p)

    def _moments(self) -> tuple[Array, Array]:
        n, (p,) = self._most(), self._get("p")
        return n * p, jnp.sqrt(n * p * (1 - p))

    def _parameters(self) -> dict[str, Parameter]:
        return {"p": self.given["p"]}

    def _with_parameters(self, values: Mapping[str, Parameter]) -> Self:
        return replace(self, given=self.given | dict(values))

    def _is_stackable(self) -> bool:
        # Each keeps its own n, which is no parameter.
        return "n" not in self.given

    def __repr__(self) -> str:
        return f"{self._family()}({', '.join(f'{k}={v}' for k, v in self.given.items())})"


class Bernoulli(Binomial):
    """1 with probability ``p``, and otherwise 0."""

    def __init__(self, *, p: ArrayLike) -> None:
        self.given = self._gather(p=p)

    def _score(self, k: Array) -> Array:
        return -ndtri(self._inside("p", 1.0)) + jnp.zeros_like(k)

    def _from_normal(self, u: Array) -> Array:
        return jnp.where(jnp.isnan(u), u, as_float(just_below(u) > -ndtri(self._get("p")[0])))
