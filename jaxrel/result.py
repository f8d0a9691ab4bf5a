"""What an analysis returns."""

import dataclasses
import html
import math
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxrel import options
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.modules import Module, replace
from jaxrel.runtime.tally import Tally
from jaxrel.status import Status


class _Rows(NamedTuple):
    u: jax.Array
    x: Any
    weights: jax.Array
    """They sum to 1, or are all 0 if no failure was seen. Meta-IS has some negative ones."""
    components: jax.Array
    """Each component's value; the second axis is empty unless the problem is a system."""
    group: jax.Array
    """Labels below the sample's length; rows with different labels are independent."""


class FailureSample(_Rows):
    """Points that stand for the inputs given failure: E[h | failure] ≈ Σ weights · h(x).

    The arrays have a fixed length, and rows that only fill it have weight 0.
    """

    __slots__ = ()

    @property
    def x(self) -> Any:
        """The points as ``g`` receives them. Random fields are large, and computed on demand."""
        held = self[1]
        if not hasattr(held, "from_normal"):
            return held
        expand = type(held).from_normal
        for _ in self.u.shape[:-2]:
            expand = jax.vmap(expand)
        return expand(held, self.u)


def failure_sample(points: Any, weights: jax.Array, group: Any = None) -> FailureSample:
    """From points, and weights of any scale that are 0 where a point is safe; ``x`` comes later."""
    total = weights.sum()
    weights = weights / jnp.where(total == 0, 1.0, total)
    group = jnp.arange(len(weights)) if group is None else group
    return FailureSample(points.u, None, weights, points.components, group)


class Outcome(Module):
    """What every analysis reports: its cost and how it ended."""

    _: dataclasses.KW_ONLY
    method: str = eqx.field(static=True)
    code: jax.Array
    tally: Tally
    recognised: str | None = eqx.field(static=True, default=None)
    """The system that the method found in the formula of ``g`` and used, in words."""
    steps: tuple[str, ...] = eqx.field(static=True, default=())
    """The inputs that are discrete or have atoms."""

    origin: ClassVar[dict[str, Any] | None] = None
    """The key, options and inputs of the eager call that returned it, which ``save`` records."""

    @property
    def status(self) -> Any:
        """A ``Status``, or an array of their values when traced or batched."""
        return Status(int(self.code)) if self._is_plain else self.code

    @property
    def converged(self) -> jax.Array:
        """Whether the analysis met its target and its checks."""
        return self.code == Status.CONVERGED.value

    @property
    def message(self) -> str:
        """The status in words, with the remedy if there is one."""
        if options.is_traced(self.code):
            return "the status is not known while tracing"
        if self._is_plain:
            blamed = self.steps and self.status in (Status.STEP_IN_INPUTS, Status.STALLED)
            named = f" (the transform has steps in {', '.join(self.steps[:10])})" if blamed else ""
            return self.status.message + named
        codes, counts = np.unique(self.code, return_counts=True)
        parts = zip(counts, map(Status, codes), strict=True)
        return "; ".join(f"{n} of {self.code.size}: {status.message}" for n, status in parts)

    @property
    def n_calls(self) -> jax.Array:
        """The points at which ``g`` was evaluated."""
        return self.tally.calls - self.tally.reused

    @property
    def n_reused(self) -> jax.Array:
        """The values that came from a store instead of a run."""
        return self.tally.reused

    @property
    def n_gradient_calls(self) -> jax.Array:
        """The gradients of ``g`` that were evaluated."""
        return self.tally.gradients

    @property
    def n_nan(self) -> jax.Array:
        """The evaluations that gave no value, and that ``on_nan`` classed."""
        return self.tally.nans

    def to_dict(self) -> dict[str, Any]:
        """The figures as plain Python values, ready for JSON; what is not finite is ``None``."""
        names = np.vectorize(lambda code: Status(code).name.lower())(self.code)
        return _plain(
            {
                "method": self.method,
                **self._figures(),
                **self._system(),
                "n_calls": self.n_calls,
                "n_gradient_calls": self.n_gradient_calls,
                "n_reused": self.n_reused,
                "n_nan": self.n_nan,
                "converged": self.converged,
                "status": names,
                "message": self.message,
            }
        )

    def _figures(self) -> dict[str, Any]:
        """What is printed and exported beside the cost and status; subclasses add to it."""
        return {}

    def _system(self) -> dict[str, str]:
        return {} if self.recognised is None else {"recognised": self.recognised}

    def _replace(self, **changes: Any) -> Self:
        return replace(self, **changes)

    @property
    def _is_plain(self) -> bool:
        return not options.is_traced(self.code) and np.ndim(self.code) == 0

    def _rows(self) -> list[tuple[str, str]]:
        counts = {"gradients": self.n_gradient_calls, "reused": self.n_reused, "NaN": self.n_nan}
        shown = {name: n for name, n in counts.items() if np.any(n)}
        figures = self._figures() | self._system() | {"calls": self.n_calls} | shown
        figures |= {"status": self.message}
        return [(_LABELS.get(name, name), _show(value)) for name, value in figures.items()]

    def __repr__(self) -> str:
        if options.is_traced(self):
            return f"{type(self).__name__}(method={self.method!r}, traced)"
        rows = self._rows()
        width = max(len(name) for name, _ in rows)
        return "\n".join([self.method, *(f"  {name:<{width}}  {text}" for name, text in rows)])

    def _repr_html_(self) -> str:
        cells = "".join(
            f"<tr><th>{html.escape(name)}</th><td>{html.escape(text)}</td></tr>"
            for name, text in self._rows()
        )
        return f"<table><caption>{html.escape(self.method)}</caption>{cells}</table>"


class Result(Outcome):
    """An estimate of a failure probability. Each method's result adds its own fields."""

    _: dataclasses.KW_ONLY
    log_pf: jax.Array
    cov: jax.Array
    """The standard error over pf: NaN for an approximation, infinite if no failure was seen."""
    dof: jax.Array | float = math.inf
    """The degrees of freedom behind ``cov``; few of them widen the interval."""
    resolution: jax.Array | float = math.inf
    """The probability that one sample stood for; it bounds pf when none failed, or all did."""
    failures: FailureSample | None = None

    @property
    def pf(self) -> jax.Array:
        """The failure probability."""
        return _exp(self.log_pf)

    @property
    def beta(self) -> jax.Array:
        """The generalised reliability index, −Φ⁻¹(pf)."""
        return reliability_index(self.log_pf)

    @property
    def component_shares(self) -> jax.Array | None:
        """For a system, P(component fails | system fails); overlaps make the sum exceed 1."""
        if self.failures is None or self.failures.components.shape[-1] == 0:
            return None
        failed = jnp.heaviside(-self.failures.components, 1.0)
        return jnp.sum(self.failures.weights[..., None] * failed, axis=-2)

    def interval(self, level: float = 0.95) -> tuple[jax.Array, jax.Array]:
        """A confidence interval for pf; (0, an upper bound) if no failure was seen."""
        level = options.fraction("level", level)
        return _logit_interval(self.log_pf, self.cov, self.dof, self.resolution, level)

    def _figures(self) -> dict[str, Any]:
        figures = {"pf": self.pf, "beta": self.beta, "cov": self.cov, "interval": self.interval()}
        shares = self.component_shares
        return figures if shares is None else figures | {"component_shares": shares}


@compiled
def _exp(x: jax.Array) -> jax.Array:
    return jnp.exp(x)


@jax.custom_jvp
@compiled
def reliability_index(log_pf: jax.Array) -> jax.Array:
    """−Φ⁻¹(pf), from whichever tail is the smaller."""
    upper = log_pf > -math.log(2)
    tail = ndtri(jnp.where(upper, -jnp.expm1(log_pf), jnp.exp(log_pf)))
    return jnp.where(upper, tail, -tail)


@reliability_index.defjvp
def _reliability_index_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    """−pf / φ(β). It is NaN where β is infinite, at which ``ndtri`` would give a slope of 0."""
    beta = reliability_index(*primals)
    return beta, -math.sqrt(2 * math.pi) * jnp.exp(primals[0] + beta**2 / 2) * tangents[0]


def student_quantile(p: Any, dof: Any) -> jax.Array:
    """Student's quantile by its expansion in 1/dof; at p = 0.975, within 1% from 2 degrees up."""
    z = ndtri(p)
    s, inverse = z * z, 1 / jnp.maximum(dof, 1.0)
    terms = [
        ((((79 * s + 776) * s + 1482) * s - 1920) * s - 945) / 92160,
        (((3 * s + 19) * s + 17) * s - 15) / 384,
        ((5 * s + 16) * s + 3) / 96,
        (s + 1) / 4,
    ]
    series = jnp.zeros_like(inverse)
    for term in terms:
        series = (series + term) * inverse
    return z * (1 + series)


@compiled
def _logit_interval(
    log_pf: jax.Array, cov: jax.Array, dof: Any, resolution: Any, level: float
) -> tuple[jax.Array, jax.Array]:
    """Symmetric in the log-odds, where the errors of products and of weights are near normal."""
    safe = -jnp.expm1(log_pf)
    centre = log_pf - jnp.log(safe)
    half_width = student_quantile((1 + level) / 2, dof) * cov / safe
    low, high = jax.nn.sigmoid(centre - half_width), jax.nn.sigmoid(centre + half_width)
    # An error as large as the estimate says nothing of how small pf may be.
    low = jnp.where(cov >= 1, 0.0, low)
    unseen = -jnp.expm1(jnp.log1p(-level) * resolution)
    none, every = jnp.isneginf(log_pf), log_pf >= 0
    low = jnp.where(none, 0.0, jnp.where(every, jnp.maximum(1 - unseen, 0.0), low))
    high = jnp.where(none, unseen, jnp.where(every, 1.0, high))
    return jnp.where(jnp.isnan(cov), jnp.nan, low), jnp.where(jnp.isnan(cov), jnp.nan, high)


_LABELS = {"interval": "95% interval"}


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _show(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, dict):
        shown = [f"{name} = {_show(item)}" for name, item in list(value.items())[:12]]
        return ", ".join(shown) + (", ..." if len(value) > 12 else "")
    if isinstance(value, tuple | list):
        return "[" + ", ".join(map(_show, value)) + "]"
    styles: Any = {"float_kind": "{:.5g}".format, "int_kind": "{:,}".format}
    return np.array2string(np.asarray(value), 10**6, separator=", ", threshold=12, formatter=styles)


def assumptions(search_power: Any) -> dict[str, str]:
    """The line of a printed result that says what a surrogate's interval rests on."""
    words = "that no failure region lies where no run hinted at one"
    if (
        search_power is not None
        and np.ndim(search_power) == 0
        and not options.is_traced(search_power)
    ):
        words += (
            f"; the runs rule out {search_power:.0%} of the flat modes that would add a tenth to "
            "pf, and a small or narrow region needs far more"
        )
    return {"assumes": f"{words}: check by raising look_elsewhere, or with sis if g is cheap"}
