"""SciPy distributions as marginals, computed by SciPy: directly, or by a callback once traced."""

import contextlib
import threading
import warnings
from collections.abc import Hashable
from functools import cached_property, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from jaxrel.inputs.arrays import Parameter
from jaxrel.inputs.marginals.base import Marginal
from jaxrel.inputs.marginals.definitions import TAIL_TOLERANCE, continued
from jaxrel.inputs.marginals.law import Function, Law
from jaxrel.inputs.normal_tails import log_pdf
from jaxrel.options import is_traced
from jaxrel.runtime.host import call_host

# The frozen distributions' names for what SciPy's newer random variables offer.
_NEWER_NAMES = {"ppf": "icdf", "isf": "iccdf", "sf": "ccdf", "std": "standard_deviation"}
# Out to the smallest float64, and coarse, since a probe may cost SciPy two root searches.
_PROBES = np.arange(2.0, 37.5, 0.5)


class Host:
    """The NumPy side of one distribution. Hosts with equal keys share compiled code."""

    def __init__(self, distribution: Any, name: str, key: Hashable) -> None:
        self.distribution, self.name, self._key = distribution, name, key
        self.support = tuple(np.asarray(end, float) for end in distribution.support())
        lower, self.median, upper = (self.call("ppf", p) for p in (0.25, 0.5, 0.75))
        self.spread = upper - lower
        self.shape = self.median.shape

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Host) and self._key == other._key

    def call(self, method: str, *arguments: Any) -> np.ndarray:
        """One of the distribution's methods, without the warnings of its far tails."""
        name = method if hasattr(self.distribution, method) else _NEWER_NAMES[method]
        # The filters belong to the whole process, so XLA's threads must leave them alone.
        on_main = threading.current_thread() is threading.main_thread()
        quiet = warnings.catch_warnings(action="ignore") if on_main else contextlib.nullcontext()
        with np.errstate(all="ignore"), quiet:
            return np.asarray(getattr(self.distribution, name)(*arguments), float)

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
        # Near the cube root of the rounding error, the best step for a central difference.
        left, right = x - 1e-5 * room, x + 1e-5 * room
        with np.errstate(all="ignore"):
            slope = (self.log_prob(right) - self.log_prob(left)) / (right - left)
        return np.where(right > left, slope, 0.0)

    @cached_property
    def trusted_range(self) -> np.ndarray:
        """The last |u| at which the CDF gives back the tail that the quantile was of."""
        limit, holds = np.ones(self.shape), np.ones(self.shape, bool)
        for u in _PROBES:
            p = scipy.special.ndtr(-u)
            try:
                for inverse, forward in (("ppf", "cdf"), ("isf", "sf")):
                    x = self.call(inverse, p)
                    # Near a bound, a few roundings of x hold all of the tail.
                    rounding = 8 * np.spacing(np.abs(np.nan_to_num(x)) / 2)
                    tails = np.array([self.call(forward, x + s * rounding) for s in (-1, 1)]) / p
                    holds &= np.isfinite(x) & (tails.min(0) < 1 + TAIL_TOLERANCE)
                    holds &= tails.max(0) > 1 - TAIL_TOLERANCE
            except (ArithmeticError, RuntimeError, ValueError):
                break
            if not holds.any():
                break
            limit = np.where(holds, u, limit)
        return limit


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _by_callback(host: Host, method: str, x: Array) -> Array:
    x = jnp.broadcast_to(x, np.broadcast_shapes(x.shape, host.shape))

    def guarded(x: np.ndarray) -> list[np.ndarray]:
        # An exception inside a callback is undefined behaviour; a NaN is reported by the caller.
        try:
            return [getattr(host, method)(np.asarray(x, np.float64))]
        except Exception:
            return [np.full(x.shape, np.nan)]

    return jnp.asarray(
        call_host(guarded, [jax.ShapeDtypeStruct(x.shape, x.dtype)], x, batched=True)[0]
    )


@_by_callback.defjvp
def _by_callback_jvp(host: Host, method: str, primals: tuple, tangents: tuple) -> tuple:
    (point,), value = primals, _by_callback(host, method, *primals)
    if method == "from_normal":
        log_density = _by_callback(host, "log_prob", value)
        # The density is 0 only where x has rounded onto a bound, and has stopped moving.
        slope = jnp.exp(log_pdf(point) - jnp.where(log_density == -jnp.inf, jnp.inf, log_density))
    elif method == "to_normal":
        log_slope = _by_callback(host, "log_prob", point) - log_pdf(value)
        slope = jnp.exp(jnp.where(jnp.isinf(value), -jnp.inf, log_slope))
    elif method == "log_prob":
        slope = _by_callback(host, "log_prob_slope", point)
    else:
        raise ValueError(f"the log density of {host.name} has only a first derivative")
    return value, slope * tangents[0]


class ScipyMarginal(Marginal):
    """A SciPy distribution. It has derivatives in its argument, and no parameters."""

    host: Host = eqx.field(static=True)

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.host.shape

    def __repr__(self) -> str:
        return self.host.name

    def _law(self) -> Law:
        return self._continued(*(partial(_by_callback, self.host, name) for name in Law._fields))

    def _apply(self, method: str, x: Parameter) -> Array:
        if is_traced(x) or method not in Law._fields:
            return super()._apply(method, x)
        law = self._continued(self.host.from_normal, self.host.to_normal, self.host.log_prob)
        with np.errstate(all="ignore"):
            return jax.device_put(getattr(law, method)(np.asarray(x, np.float64)))

    def _continued(self, from_normal: Function, to_normal: Function, log_prob: Function) -> Law:
        def transform(u: Parameter) -> Parameter:
            xp, limit = np if isinstance(u, np.ndarray) else jnp, self.host.trusted_range
            edge = xp.where(abs(u) > limit, xp.sign(u) * limit, u)
            x = from_normal(edge)
            if xp is np and np.all(edge == u):
                return x
            log_density = log_prob(x if xp is np else jax.lax.stop_gradient(x))
            return continued(u, edge, x, log_density, self.host.support)

        return Law(transform, to_normal, log_prob)

    def _checked_moments(self) -> tuple[Array, ...]:
        return jax.device_put((self.host.call("mean"), self.host.call("std")))

    def _family(self) -> str:
        return self.host.name

    def _needs_host(self) -> bool:
        return True

    def _trusted_range(self) -> np.ndarray:
        return self.host.trusted_range
