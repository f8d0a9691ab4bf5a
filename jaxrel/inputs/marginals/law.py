"""A distribution as three functions, and the changes of variable that make one from another."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import log_sigmoid, logsumexp
from jax.scipy.special import ndtri

from jaxrel.inputs import normal_tails
from jaxrel.inputs.arrays import standardise
from jaxrel.inputs.log_space import LOG_HALF, log1mexp
from jaxrel.inputs.normal_tails import from_log_tails, log_cdf

Function = Callable[[Any], Any]

NO_BOUND = 1e4
"""Stands for an infinite normal score, whose derivatives would be NaN."""


def finite_score(score: Array) -> Array:
    """The score, with `NO_BOUND` for an infinite one."""
    return jnp.clip(score, -NO_BOUND, NO_BOUND)


def just_below(x: Array) -> Array:
    """Less by a few roundings, so that a score on the edge of a step takes the lower value."""
    eps = jnp.finfo(x.dtype).eps
    return jnp.where(jnp.isinf(x), x, x - 8 * eps * jnp.maximum(jnp.abs(x), 1.0))


class Law(NamedTuple):
    """The elementwise methods of `Marginal`, at parameters that they close over."""

    from_normal: Function
    to_normal: Function
    log_prob: Function

    def cdf(self, x: Array) -> Array:
        return normal_tails.tail(-self.to_normal(x))

    def quantile(self, p: Array) -> Array:
        return self.from_normal(ndtri(p))

    def span(self, x: Array) -> tuple[Array, Array]:
        """The finite scores of P(X < x) and P(X ≤ x), which differ at an atom."""
        floats = jnp.finfo(x.dtype)
        before = x - jnp.maximum(jnp.abs(x) * floats.eps, floats.tiny)
        before = jnp.where(jnp.isinf(x), x, before)
        return finite_score(self.to_normal(before)), finite_score(self.to_normal(x))

    def score_below(self, x: Array) -> Array:
        return self.span(x)[0]

    def score_at(self, x: Array) -> Array:
        return self.span(x)[1]

    def middle(self, x: Array) -> Array:
        """The score that halves the probability of `span`."""
        span = jnp.stack(self.span(x))
        u = from_log_tails(*(logsumexp(log_cdf(jnp.stack([span, -span])), 1) + LOG_HALF))
        return jnp.where(jnp.abs(u) > NO_BOUND / 2, jax.lax.stop_gradient(u) * jnp.inf, u)

    def mapped(self, forward: Function, inverse: Function, log_slope: Function) -> "Law":
        """The law of x = forward(t), which rises; ``log_slope`` gives log dx/dt from x."""
        return Law(
            lambda u: forward(self.from_normal(u)),
            lambda x: self.to_normal(inverse(x)),
            lambda x: self.log_prob(inverse(x)) - log_slope(x),
        )

    def affine(self, loc: Any, scale: Any) -> "Law":
        """The law of loc + scale · t."""
        return self.mapped(
            lambda t: loc + scale * t,
            lambda x: standardise(x - loc, scale),
            lambda _: jnp.log(scale),
        )

    def exp(self, k: Any, order: Any = jnp.inf) -> "Law":
        """The law of exp(k t) for k > 0, whose density next to 0 goes as x^(order − 1)."""
        law = self.mapped(
            lambda t: jnp.exp(k * t), lambda x: jnp.log(x) / k, lambda x: jnp.log(x) + jnp.log(k)
        )
        at_zero = jnp.where(order == 1, 0.0, jnp.where(order < 1, jnp.inf, -jnp.inf))
        return law.within(0.0, jnp.inf, 1.0, at_low=at_zero)

    def within(
        self, low: Any, high: Any, inside: Any, *, closed: bool = False, at_low: Any = -jnp.inf
    ) -> "Law":
        """The law on the whole line, where its formulas hold only between two bounds.

        Elsewhere they are given the point ``inside``, which keeps their derivatives finite. On a
        bound the log density is the formula's if ``closed``, and else ``at_low`` or −∞.
        """

        def to_normal(x: Array) -> Array:
            u = self.to_normal(jnp.where((x <= low) | (x >= high), inside, x))
            return jnp.where(x <= low, -jnp.inf, jnp.where(x >= high, jnp.inf, u))

        def log_prob(x: Array) -> Array:
            outside = (x < low) | (x > high) | jnp.isinf(x) if closed else (x <= low) | (x >= high)
            found = self.log_prob(jnp.where(outside, inside, x))
            return jnp.where(outside, jnp.where(x == low, at_low, -jnp.inf), found)

        return Law(self.from_normal, to_normal, log_prob)


NORMAL = Law(lambda u: u, lambda t: t, normal_tails.log_pdf)
# log E and −log E, with E a unit exponential variable.
GUMBEL_MIN = Law(
    normal_tails.to_log_exponential, normal_tails.from_log_exponential, lambda t: t - jnp.exp(t)
)
GUMBEL = Law(
    lambda u: -GUMBEL_MIN.from_normal(-u),
    lambda t: -GUMBEL_MIN.to_normal(-t),
    lambda t: GUMBEL_MIN.log_prob(-t),
)
EXPONENTIAL = Law(
    lambda u: -log_cdf(-u), lambda t: from_log_tails(log1mexp(-t), -t), lambda t: -t
).within(0.0, jnp.inf, 1.0, at_low=0.0)
LOGISTIC = Law(
    lambda u: log_cdf(u) - log_cdf(-u),
    lambda t: from_log_tails(log_sigmoid(t), log_sigmoid(-t)),
    lambda t: log_sigmoid(t) + log_sigmoid(-t),
)
