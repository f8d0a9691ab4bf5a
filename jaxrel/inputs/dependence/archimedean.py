"""The Clayton, Gumbel and Frank copulas: C(p) = ψ(t₁ + … + t_d), with tᵢ = ψ⁻¹(pᵢ).

Given k variables whose t sum to S, the next has the conditional CDF ψ⁽ᵏ⁾(S + t) / ψ⁽ᵏ⁾(S). Its
negative logarithm, the "exceedance" E, is written as a sum of positive terms, and t is held as its
logarithm, so that both tails keep their digits.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp, softplus

from jaxrel.inputs import normal_tails
from jaxrel.inputs.arrays import Omissible, as_float, fails, known, nan_unless, readable
from jaxrel.inputs.log_space import log_expm1, log_log1p, log_neg_log, log_rise, near_zero
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.roots import find_root

from .base import Copula, Names, clip_scores, score_limit

# The logarithm of a coefficient that is zero; −∞ would make derivatives NaN.
_ABSENT = -1e30


def _log_exceedance(v: Array) -> Array:
    """log(−log Φ(v))."""
    return normal_tails.to_log_exponential(-clip_scores(v))


def _score_of(log_exceedance: Array) -> Array:
    return -normal_tails.from_log_exponential(log_exceedance)


def _mixed_decay(log_weights: Array, decay: Array) -> Array:
    """−log Σ wⱼ exp(−decayⱼ) over the last axis, for weights of any scale and decays ≥ 0."""
    log_weights = jax.nn.log_softmax(log_weights)
    loss = -(jnp.exp(log_weights) * jnp.expm1(-decay)).sum(-1)
    small = loss < 0.5
    near = -jnp.log1p(-jnp.where(small, loss, 0.0))
    return jnp.where(small, near, -logsumexp(log_weights - decay, axis=-1))


class Archimedean(Copula):
    """An exchangeable copula with one parameter."""

    _theta_of: ClassVar[Callable]
    """θ from τ."""
    _allows: ClassVar[Callable]
    """Whether θ is valid for a number of variables; `_theta_range` says it in words."""
    _theta_range: ClassVar[str]
    # Where ψ⁽ᵏ⁾ holds a polynomial, the work for a point grows as the square of this.
    _most_variables: ClassVar[int] = 100

    def __init__(
        self, *, theta: Omissible = None, tau: Omissible = None, variables: Names = None
    ) -> None:
        if (theta is None) == (tau is None):
            raise TypeError(f"{type(self).__name__} takes exactly one of theta= and tau=")
        if tau is not None:
            tau = self._read_number("tau", tau)
            self._require("tau", tau, abs(tau) < 1, "lie strictly between -1 and 1")
            theta = self._theta_of(tau)
            if fails(self._allows(readable(theta), 2)):
                raise ValueError(
                    f"{type(self).__name__} cannot have tau={known(tau)}: "
                    f"theta must {self._theta_range}"
                )
        self.given = {"theta": self._read_number("theta", theta)}
        self.variables = self._read_variables(variables)
        self._check(2)

    def _check(self, size: int) -> None:
        theta = self.given["theta"]
        self._require("theta", theta, self._allows(readable(theta), size), self._theta_range)
        if size > self._most_variables:
            raise ValueError(
                f"{type(self).__name__} may join at most {self._most_variables:,} variables, "
                f"got {size:,}"
            )

    def _theta(self, size: int = 2) -> Array:
        theta = as_float(self.given["theta"])
        return nan_unless(self._allows(theta, size), theta)

    def _trusted_range(self) -> float:
        return score_limit()


class ClaytonCopula(Archimedean):
    """ψ(t) = (1 + t)^(−1/θ) with θ > 0: low values come together.

    Give ``theta``, or Kendall's ``tau`` = θ / (θ + 2). ``variables`` names the inputs that it
    joins, by default all.

    >>> import jaxrel as rel
    >>> print(f"{rel.ClaytonCopula(tau=0.5).tail_dependence[0]:.4f}")
    0.7071
    """

    _theta_range = "be positive and finite"
    _most_variables = 100_000
    _theta_of = staticmethod(lambda tau: 2 * tau / (1 - tau))
    _allows = staticmethod(lambda theta, size: (theta > 0) & (theta < np.inf))

    @property
    def tau(self) -> Array:
        """Kendall's τ."""
        return self._theta() / (self._theta() + 2)

    @property
    def tail_dependence(self) -> tuple[Array, Array]:
        """(2^(−1/θ), 0)."""
        return 2 ** (-1 / self._theta()), as_float(0.0)

    def _log_rates(self, like: Array) -> Array:
        """Each exceedance is its rate times the step that it makes in log(1 + S)."""
        return jnp.log(1 / self._theta() + jnp.arange(like.shape[-1]))

    def _log_generator(self, v: Array) -> Array:
        return log_expm1(jnp.log(self._theta()) + _log_exceedance(v))

    def _couple(self, u: Array) -> Array:
        log_steps = _log_exceedance(u) - self._log_rates(u)
        log_t = jnp.cumsum(jnp.exp(log_steps), axis=-1) + log_rise(log_steps)
        return _score_of(log_log1p(log_t) - jnp.log(self._theta()))

    def _uncouple(self, v: Array) -> Array:
        log_t = self._log_generator(v)
        terms = jnp.concatenate([jnp.zeros_like(v[..., :1]), log_t[..., :-1]], axis=-1)
        earlier = jax.lax.cumlogsumexp(terms, axis=v.ndim - 1)
        return _score_of(self._log_rates(v) + log_log1p(log_t - earlier))

    def _log_density(self, v: Array) -> Array:
        theta, size = self._theta(), v.shape[-1]
        total = softplus(logsumexp(self._log_generator(v), axis=-1))
        own = jnp.log1p(theta * jnp.arange(size)) + (1 + theta) * jnp.exp(_log_exceedance(v))
        return own.sum(-1) - (1 / theta + size) * total


class PolynomialArchimedean(Archimedean):
    """A copula whose ψ⁽ᵏ⁾ holds a polynomial with positive coefficients, found by recursion."""

    @abc.abstractmethod
    def _log_generator(self, v: Array) -> Array:
        """log ψ⁻¹(Φ(v))."""

    @abc.abstractmethod
    def _score(self, log_t: Array) -> Array:
        """The inverse of `_log_generator`."""

    @abc.abstractmethod
    def _recursion(self, k: Array, j: Array) -> tuple[Any, Any]:
        """(p, q) in c[k + 1, j] = p c[k, j] + q c[k, j − 1], where c[1] = (1, 0, 0, …)."""

    @abc.abstractmethod
    def _log_derivative(self, k: int, row: Array, log_t: Array) -> Array:
        """log |ψ⁽ᵏ⁾(t)|, with ``row`` = log c[k]."""

    @abc.abstractmethod
    def _exceedance(self, k: Array, row: Array, log_sum: Array, log_t: Array) -> Array: ...

    def _signs(self, size: int) -> Array:
        """What each score is multiplied by first; NaN for an invalid θ."""
        return nan_unless(~jnp.isnan(self._theta(size)), jnp.ones(size))

    def _log_coefficients(self, size: int) -> Array:
        """log c[k] for k = 1 … size."""
        j = jnp.arange(size, dtype=float)

        def step(row: Array, k: Array) -> tuple[Array, Array]:
            p, q = (jnp.log(jnp.where(j <= k, f, 1.0) + 1e-30) for f in self._recursion(k, j))
            return jnp.logaddexp(p + row, q + jnp.roll(row, 1).at[0].set(_ABSENT)), row

        return jax.lax.scan(step, jnp.where(j == 0, 0.0, _ABSENT), j + 1)[1]

    def _sweep(self, step: Any, first: Array, later: Array) -> Array:
        """Scan the variables after the first, carrying log S."""
        size = later.shape[-1] + 1
        steps = jnp.arange(1.0, size), self._log_coefficients(size - 1), jnp.moveaxis(later, -1, 0)
        return jnp.moveaxis(jax.lax.scan(step, self._log_generator(first), steps)[1], 0, -1)

    def _couple(self, u: Array) -> Array:
        def step(log_sum: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
            k, row, target = now
            log_t = find_root(
                lambda log_t: jnp.log(self._exceedance(k, row, log_sum, log_t)) - target,
                start=log_sum + target,
            )
            return jnp.logaddexp(log_sum, log_t), log_t

        signs = self._signs(u.shape[-1])
        u = u * signs
        later = self._score(self._sweep(step, u[..., 0], _log_exceedance(u[..., 1:])))
        return jnp.concatenate([u[..., :1], later], axis=-1) * signs

    def _uncouple(self, v: Array) -> Array:
        def step(log_sum: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
            k, row, log_t = now
            return jnp.logaddexp(log_sum, log_t), self._exceedance(k, row, log_sum, log_t)

        signs = self._signs(v.shape[-1])
        v = v * signs
        later = _score_of(jnp.log(self._sweep(step, v[..., 0], self._log_generator(v[..., 1:]))))
        return jnp.concatenate([v[..., :1], later], axis=-1) * signs

    def _log_density(self, v: Array) -> Array:
        size = v.shape[-1]
        log_t = self._log_generator(v * self._signs(size))
        joint = self._log_derivative(size, self._log_coefficients(size)[-1], logsumexp(log_t, -1))
        return joint - self._log_derivative(1, jnp.zeros(1), log_t).sum(-1)


class GumbelCopula(PolynomialArchimedean):
    """ψ(t) = exp(−t^(1/θ)) with θ ≥ 1: high values come together.

    Give ``theta``, or Kendall's ``tau`` = 1 − 1/θ. ``variables`` names the inputs that it joins,
    by default all.

    >>> import jaxrel as rel
    >>> print(f"{rel.GumbelCopula(tau=0.5).tail_dependence[1]:.4f}")
    0.5858
    """

    _theta_range = "be finite and at least 1"
    _theta_of = staticmethod(lambda tau: 1 / (1 - tau))
    _allows = staticmethod(lambda theta, size: (theta >= 1) & (theta < np.inf))

    @property
    def tau(self) -> Array:
        """Kendall's τ."""
        return (self._theta() - 1) / self._theta()

    @property
    def tail_dependence(self) -> tuple[Array, Array]:
        """(0, 2 − 2^(1/θ))."""
        return as_float(0.0), 2 - 2 ** (1 / self._theta())

    # With y = t^(1/θ), |ψ⁽ᵏ⁾(t)| = e⁻ʸ t⁻ᵏ Σ c[k, j] y^(j + 1) / θ.

    def _log_generator(self, v: Array) -> Array:
        return self._theta() * _log_exceedance(v)

    def _score(self, log_t: Array) -> Array:
        return _score_of(log_t / self._theta())

    def _decay_rates(self, k: Array, j: Array) -> Array:
        """k − (j + 1) / θ, in terms that do not cancel at θ = 1."""
        return jnp.where(j < k, (k - j - 1) + (j + 1) * self.tau, 0.0)

    def _recursion(self, k: Array, j: Array) -> tuple[Array, Array]:
        return self._decay_rates(k, j), 1 / self._theta()

    def _log_derivative(self, k: int, row: Array, log_t: Array) -> Array:
        log_y = log_t / self._theta()
        polynomial = logsumexp(row + jnp.arange(1, len(row) + 1) * log_y[..., None], axis=-1)
        return polynomial - jnp.exp(log_y) - k * log_t - jnp.log(self._theta())

    def _exceedance(self, k: Array, row: Array, log_sum: Array, log_t: Array) -> Array:
        j, log_y = jnp.arange(len(row)), log_sum / self._theta()
        log_growth = log_log1p(log_t - log_sum)
        rise = jnp.exp(log_y + log_expm1(log_growth - jnp.log(self._theta())))
        decay = self._decay_rates(k, j) * jnp.exp(log_growth)[..., None]
        return rise + _mixed_decay(row + j * log_y[..., None], decay)


@compiled
def _frank_tau(theta: Array) -> Array:
    """τ = 4 θ⁻² ∫ (x coth x − 1) dt over 0 < t < θ, with x = t / 2."""
    nodes, weights = np.polynomial.legendre.leggauss(48)
    size = jnp.abs(theta)
    x = jnp.minimum(size, 40.0) * as_float(nodes + 1) / 4
    series = [2 / 93555, 0, -1 / 4725, 0, 2 / 945, 0, -1 / 45, 0, 1 / 3, 0, 0]
    integrand = near_zero(x, 0.2, series, lambda x: x / jnp.tanh(x) - 1)
    # From 40 on, the integral's exponential terms are below rounding error.
    large = 1 - 4 / size + 2 * math.pi**2 / (3 * size**2)
    return jnp.sign(theta) * jnp.where(size < 40, 2 / size * (integrand @ weights), large)


@compiled
def _frank_theta(tau: Array) -> Array:
    size = jnp.abs(tau)
    root = find_root(lambda x: jnp.log(_frank_tau(jnp.exp(x)) / size), start=jnp.log(9 * size))
    return jnp.sign(tau) * jnp.exp(root)


class FrankCopula(PolynomialArchimedean):
    """ψ(t) = −log(1 − (1 − exp(−θ)) e⁻ᵗ) / θ: dependence in the middle and none in the tails.

    Give ``theta``, or Kendall's ``tau``; either may be negative for a pair. ``variables`` names
    the inputs that it joins, by default all.

    >>> import jaxrel as rel
    >>> print(f"{rel.FrankCopula(theta=5.0).tau:.4f}")
    0.4567
    """

    _theta_range = "be finite and not 0, and positive for more than two variables"
    _theta_of = staticmethod(_frank_theta)

    @staticmethod
    def _allows(theta: Any, size: int) -> Any:
        return ((abs(theta) if size == 2 else theta) > 0) & (abs(theta) < np.inf)

    @property
    def tau(self) -> Array:
        """Kendall's τ."""
        return _frank_tau(self._theta())

    @property
    def tail_dependence(self) -> tuple[Array, Array]:
        """(0, 0)."""
        return as_float(0.0), as_float(0.0)

    # With z = e⁻ˢ = (1 − exp(−θ)) e⁻ᵗ, |ψ⁽ᵏ⁾(t)| = z (1 − z)⁻ᵏ Σ c[k, j] zʲ / θ: Eulerian numbers.

    def _signs(self, size: int) -> Array:
        # A negative θ is the positive one with the second variable mirrored.
        return super()._signs(size).at[1].multiply(jnp.sign(self._theta()))

    def _strength(self) -> tuple[Array, Array, Array]:
        """|θ|, its logarithm, and log(1 − exp(−|θ|))."""
        theta = jnp.abs(self._theta())
        return theta, jnp.log(theta), log_rise(jnp.log(theta))

    def _log_s(self, log_t: Array) -> Array:
        theta, _, log_c = self._strength()
        return jnp.logaddexp(log_neg_log(log_c, -theta), log_t)

    def _log_generator(self, v: Array) -> Array:
        _, log_theta, log_c = self._strength()
        v = clip_scores(v)
        below, above = log_theta + normal_tails.log_cdf(v), log_theta + normal_tails.log_cdf(-v)
        return log_neg_log(log_rise(below) - log_c, log_rise(above) - jnp.exp(below) - log_c)

    def _score(self, log_t: Array) -> Array:
        (theta, log_theta, log_c), log_s = self._strength(), self._log_s(log_t)
        below = log_neg_log(log_rise(log_s), -jnp.exp(log_s))
        above = log_log1p(log_c + log_rise(log_t) + theta)
        return normal_tails.from_log_tails(below - log_theta, above - log_theta)

    def _recursion(self, k: Array, j: Array) -> tuple[Array, Array]:
        return j + 1, k - j

    def _log_derivative(self, k: int, row: Array, log_t: Array) -> Array:
        log_s = self._log_s(log_t)
        powers = -jnp.arange(1, len(row) + 1) * jnp.exp(log_s)[..., None]
        return logsumexp(row + powers, axis=-1) - k * log_rise(log_s) - self._strength()[1]

    def _exceedance(self, k: Array, row: Array, log_sum: Array, log_t: Array) -> Array:
        j, log_s = jnp.arange(len(row)), self._log_s(log_sum)
        s, t = jnp.exp(log_s), jnp.exp(log_t)
        pole = softplus(log_rise(log_t) - s - log_rise(log_s))
        return t + k * pole + _mixed_decay(row - j * s[..., None], j * t[..., None])
