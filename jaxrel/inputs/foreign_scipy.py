"""SciPy distributions as marginals, through calls to the host."""

import functools
import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from . import normal_tails
from .arrays import Parameter, as_float
from .foreign import Foreign

# The frozen distributions' names for what SciPy's newer random variables offer.
_NEWER_NAMES = {"ppf": "icdf", "isf": "iccdf", "sf": "ccdf", "std": "standard_deviation"}
_PROBES = np.arange(2.0, 37.5, 0.5)
_TAIL_TOLERANCE = 1e-3


class Host:
    """The NumPy side of one distribution. Hosts with equal keys share compiled code."""

    def __init__(self, distribution: Any, name: str, key: Hashable) -> None:
        self.distribution, self.name, self._key = distribution, name, key
        self.support = tuple(np.asarray(end, float) for end in distribution.support())
        self.median, self.spread = self.call("ppf", 0.5), np.subtract(*map(self._ppf, (0.75, 0.25)))
        self.shape = self.median.shape

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Host) and self._key == other._key

    def call(self, method: str, *arguments: Any) -> np.ndarray:
        """One of the distribution's methods, without the warnings of its far tails."""
        name = method if hasattr(self.distribution, method) else _NEWER_NAMES[method]
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            return np.asarray(getattr(self.distribution, name)(*arguments), float)

    def _ppf(self, p: float) -> np.ndarray:
        return self.call("ppf", p)

    def from_normal(self, u: np.ndarray) -> np.ndarray:
        p = scipy.special.ndtr(-np.abs(u))
        # SciPy returns a bound for 0 at once, so each point costs one inversion.
        below = self.call("ppf", np.where(u < 0, p, 0.0))
        return np.where(u < 0, below, self.call("isf", np.where(u < 0, 0.0, p)))

    def to_normal(self, x: np.ndarray) -> np.ndarray:
        below, above = self.call("cdf", x), self.call("sf", x)
        return np.where(below < above, scipy.special.ndtri(below), -scipy.special.ndtri(above))

    def log_prob(self, x: np.ndarray) -> np.ndarray:
        return self.call("logpdf", x)

    def log_prob_slope(self, x: np.ndarray) -> np.ndarray:
        low, high = self.support
        room = np.minimum(np.minimum(x - low, high - x), self.spread + np.abs(x - self.median))
        left, right = x - 1e-5 * room, x + 1e-5 * room
        with np.errstate(all="ignore"):
            slope = (self.log_prob(right) - self.log_prob(left)) / (right - left)
        return np.where(right > left, slope, 0.0)

    @functools.cached_property
    def trusted_range(self) -> np.ndarray:
        """The last |u| at which the CDF gives back, to 0.1%, the tail that the quantile was of."""
        limit, holds = np.ones(self.shape), np.ones(self.shape, bool)
        for u in _PROBES:
            p = scipy.special.ndtr(-u)
            try:
                for inverse, forward in (("ppf", "cdf"), ("isf", "sf")):
                    x = self.call(inverse, p)
                    rounding = 8 * np.spacing(np.abs(np.nan_to_num(x)) / 2)
                    tails = np.array([self.call(forward, x + s * rounding) for s in (-1, 1)]) / p
                    holds &= np.isfinite(x) & (tails.min(0) < 1 + _TAIL_TOLERANCE)
                    holds &= tails.max(0) > 1 - _TAIL_TOLERANCE
            except (ArithmeticError, RuntimeError, ValueError):
                break
            if not holds.any():
                break
            limit = np.where(holds, u, limit)
        return limit


def _on_host(function: Callable[[np.ndarray], np.ndarray], host: Host, x: Array) -> Array:
    x = jnp.broadcast_to(x, np.broadcast_shapes(x.shape, host.shape))

    def guarded(x: np.ndarray) -> np.ndarray:
        # An exception inside a callback is undefined behaviour; a NaN is reported by the caller.
        try:
            return np.asarray(function(np.asarray(x, np.float64)), x.dtype)
        except Exception:
            return np.full(x.shape, np.nan, x.dtype)

    result = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(guarded, result, x, vmap_method="expand_dims")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _from_normal(host: Host, u: Array) -> Array:
    return _on_host(host.from_normal, host, u)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _to_normal(host: Host, x: Array) -> Array:
    return _on_host(host.to_normal, host, x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_prob(host: Host, x: Array) -> Array:
    return _on_host(host.log_prob, host, x)


@_from_normal.defjvp
def _from_normal_jvp(host: Host, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    x = _from_normal(host, *primals)
    log_density = _log_prob(host, x)
    # The density is 0 only where x has rounded onto a bound, and has stopped moving.
    log_density = jnp.where(log_density == -jnp.inf, jnp.inf, log_density)
    return x, jnp.exp(normal_tails.log_pdf(*primals) - log_density) * tangents[0]


@_to_normal.defjvp
def _to_normal_jvp(host: Host, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    u = _to_normal(host, *primals)
    log_slope = _log_prob(host, *primals) - normal_tails.log_pdf(u)
    return u, jnp.exp(jnp.where(jnp.isinf(u), -jnp.inf, log_slope)) * tangents[0]


@_log_prob.defjvp
def _log_prob_jvp(host: Host, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _log_prob(host, *primals), _on_host(host.log_prob_slope, host, *primals) * tangents[0]


class ScipyMarginal(Foreign):
    """A SciPy distribution. It has derivatives in its argument, and no parameters."""

    host: Host = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """() for one variable, (n,) for a vector of n."""
        return self.host.shape

    def __repr__(self) -> str:
        return self.host.name

    def _trusted_from_normal(self, u: Array) -> Array:
        return _from_normal(self.host, u)

    def _to_normal(self, x: Array) -> Array:
        return _to_normal(self.host, x)

    def _log_prob(self, x: Array) -> Array:
        return _log_prob(self.host, x)

    def _support(self) -> tuple[Any, ...]:  # type: ignore[override]
        return self.host.support

    def _moments(self) -> tuple[Array, Array]:
        return as_float(self.host.call("mean")), as_float(self.host.call("std"))

    def _parameters(self) -> dict[str, Parameter]:
        return {}

    def _with_parameters(self, values: Mapping[str, Parameter]) -> Self:
        return self

    def _needs_pathwise(self) -> Self:
        return self

    def _family(self) -> str:
        return self.host.name

    def _is_stackable(self) -> bool:
        return False

    def _trusted_range(self) -> np.ndarray:
        return self.host.trusted_range
