"""What every marginal distribution offers, and the base of the parametric families."""

import abc
import functools
import operator
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from . import normal_tails
from .arrays import Parameter, PlainModule, as_float, as_parameter, known, nan_unless


class Rule(NamedTuple):
    """A condition on one parameter; ``holds`` has an entry for each component."""

    name: str
    holds: Parameter
    demand: str


class Marginal(PlainModule):
    """A continuous random variable X, or a vector of independent ones.

    It is described by the increasing map x = F⁻¹(Φ(u)) from a standard normal u. Every method
    acts elementwise and broadcasts its argument against the parameters.

    >>> import jaxrel as rel
    >>> load = rel.Gumbel(mean=50.0, std=7.5)
    >>> print(f"{load.quantile(0.98):.2f} {load.cdf(50.0):.3f}")
    69.44 0.570
    """

    @jax.jit
    def from_normal(self, u: ArrayLike) -> Array:
        """x = F⁻¹(Φ(u)), computed from the small side of either tail."""
        return nan_unless(self._valid(), self._from_normal(as_float(u)))

    @jax.jit
    def to_normal(self, x: ArrayLike) -> Array:
        """u = Φ⁻¹(F(x)); infinite outside the support."""
        return nan_unless(self._valid(), self._to_normal(as_float(x)))

    @jax.jit
    def log_prob(self, x: ArrayLike) -> Array:
        """The logarithm of the density; −∞ outside the support."""
        return nan_unless(self._valid(), self._log_prob(as_float(x)))

    def cdf(self, x: ArrayLike) -> Array:
        """F(x) = P(X ≤ x)."""
        return normal_tails.tail(-self.to_normal(as_float(x)))

    def quantile(self, p: ArrayLike) -> Array:
        """F⁻¹(p). Near p = 1, `from_normal` keeps the digits that p itself cannot hold."""
        value = known(as_parameter(p, "p"))
        if value is not None and not np.all((value >= 0) & (value <= 1)):
            raise ValueError(f"p must be a probability, between 0 and 1, got {p}")
        return self.from_normal(ndtri(as_float(p)))

    @property
    def mean(self) -> Array:
        """The mean."""
        return self._checked_moments()[0]

    @property
    def std(self) -> Array:
        """The standard deviation."""
        return self._checked_moments()[1]

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """() for one variable, (n,) for a vector of n."""

    @abc.abstractmethod
    def _from_normal(self, u: Array) -> Array: ...

    @abc.abstractmethod
    def _to_normal(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _log_prob(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _moments(self) -> tuple[Array, Array]: ...

    @abc.abstractmethod
    def _parameters(self) -> dict[str, Parameter]:
        """The differentiable parameters, under the names the user knows."""

    @abc.abstractmethod
    def _with_parameters(self, values: Mapping[str, Parameter]) -> Self:
        """A copy of the same tree structure, unchecked."""

    @abc.abstractmethod
    def _needs_pathwise(self) -> Self:
        """A copy whose leaves say whether that leaf moves the support."""

    @jax.jit
    def _checked_moments(self) -> tuple[Array, ...]:
        valid = jnp.broadcast_to(self._valid(), self.shape)
        return tuple(nan_unless(valid, moment) for moment in self._moments())

    def _quadrature_moments(self) -> tuple[Array, Array]:
        """The moments by the trapezoidal rule in u; infinite where a tail has not died out."""
        reach = 16.0 if as_float(0.0).dtype == jnp.float64 else 9.0
        u = jnp.linspace(-reach, reach, 257).reshape((-1,) + (1,) * len(self.shape))
        weights = jax.nn.softmax(-u * u / 2, axis=0)
        x = self._from_normal(u)
        median, unit = jax.lax.stop_gradient((x[128], x[136] - x[120]))
        y = (x - median) / unit
        mean = (weights * y).sum(0)
        squares = (jnp.sqrt(weights) * (y - mean)) ** 2
        ends = weights[0] * (y[0] + y[-1])
        mean = jnp.where(jnp.abs(ends) > 1e-5, jnp.sign(ends) * jnp.inf, mean)
        converged = squares[0] + squares[-1] < 1e-5 * squares.sum(0)
        return median + unit * mean, jnp.where(converged, unit * jnp.sqrt(squares.sum(0)), jnp.inf)

    def _rules(self) -> Iterator[Rule]:
        """The conditions on the parameters, in operators that NumPy and JAX both have."""
        return iter(())

    def _valid(self) -> Parameter:
        return functools.reduce(operator.and_, (rule.holds for rule in self._rules()), True)

    def _check(self) -> None:
        """Raise for the first rule that a value known now breaks."""
        with np.errstate(all="ignore"):
            readable = jax.tree.map(lambda v: v if (k := known(v)) is None else k, self)
            for rule in readable._rules():
                holds = known(rule.holds)
                if holds is not None and not holds.all():
                    raise ValueError(readable._complaint(rule, holds))

    def _complaint(self, rule: Rule, holds: np.ndarray) -> str:
        index = tuple(np.argwhere(~np.broadcast_to(holds, self.shape))[0])
        values = ", ".join(
            f"{name}={np.broadcast_to(value, self.shape)[index]:g}"
            for name, value in self._parameters().items()
            if known(value) is not None
        )
        place = f"[{', '.join(map(str, index))}]" if index else ""
        return f"{self._family()}({values}): {rule.name}{place} must {rule.demand}"

    def _family(self) -> str:
        return type(self).__name__

    def _is_stackable(self) -> bool:
        """Whether every leaf broadcasts to `shape`, so that like marginals can be joined."""
        return True

    def _trusted_range(self) -> Any:
        """The |u| up to which the transform is accurate at the current precision."""
        return np.inf


class Family(Marginal):
    """A marginal whose leaves are its parameters, exactly as they were given.

    The names in ``given`` say which parametrisation is in use. Conversion to native parameters
    happens inside each compiled method, so a gradient in a leaf is one in the user's parameter.
    """

    given: dict[str, Parameter]

    _positive: ClassVar[tuple[str, ...]] = ("std", "scale", "shape", "rate")
    _moves_support: ClassVar[tuple[str, ...]] = ("shift", "low", "high")

    def __check_init__(self) -> None:
        self._check()

    @classmethod
    def _of(cls, **values: Any) -> Self:
        """Build from any parametrisation, whatever the signature of ``__init__``."""
        marginal = object.__new__(cls)
        object.__setattr__(marginal, "given", cls._gather(**values))
        marginal._check()
        return marginal

    @classmethod
    def _gather(cls, **values: Any) -> dict[str, Parameter]:
        given = {
            name: as_parameter(value, f"{cls.__name__}: {name}")
            for name, value in values.items()
            if value is not None or name != "shift"
        }
        shapes = {name: value.shape for name, value in given.items()}
        try:
            np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise ValueError(f"{cls.__name__}: the shapes {shapes} do not broadcast") from None
        return given

    @classmethod
    def _gather_moments(cls, mean: Any, std: Any, cov: Any, **others: Any) -> dict[str, Parameter]:
        if (std is None) == (cov is None):
            raise TypeError(f"{cls.__name__} takes mean= with exactly one of std= and cov=")
        if cov is None:
            return cls._gather(mean=mean, std=std, **others)
        given = cls._gather(mean=mean, cov=cov, **others)
        ratio, centre = known(given["cov"]), known(given["mean"])
        if ratio is not None and not np.all((ratio > 0) & np.isfinite(ratio)):
            raise ValueError(f"{cls.__name__}: cov must be positive and finite, got {ratio}")
        if centre is not None and np.any(centre == 0):
            raise ValueError(f"{cls.__name__}: cov has no meaning for a mean of 0; give std")
        given["std"] = abs(given["mean"]) * given.pop("cov")
        return given

    @property
    def shape(self) -> tuple[int, ...]:
        """() for one variable, (n,) for a vector of n."""
        return np.broadcast_shapes(*(np.shape(value) for value in self.given.values()))

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value}" for name, value in self.given.items())
        return f"{self._family()}({values})"

    def _get(self, *names: str) -> tuple[Array, ...]:
        return tuple(as_float(self.given[name]) for name in names)

    def _moments(self) -> tuple[Array, Array]:
        if "std" in self.given and "mean" in self.given:
            return as_float(self.given["mean"]), as_float(self.given["std"])
        return self._native_moments()

    @abc.abstractmethod
    def _native_moments(self) -> tuple[Array, Array]: ...

    def _rules(self) -> Iterator[Rule]:
        for name, value in self.given.items():
            if name in self._positive:
                yield Rule(name, (value > 0) & (value < np.inf), "be positive and finite")
            else:
                yield Rule(name, abs(value) < np.inf, "be finite")
        if "low" in self.given:
            yield Rule("low", self.given["low"] < self.given["high"], "be less than high")

    def _parameters(self) -> dict[str, Parameter]:
        return dict(self.given)

    def _with_parameters(self, values: Mapping[str, Parameter]) -> Self:
        return jax.tree.unflatten(jax.tree.structure(self), [values[k] for k in sorted(self.given)])

    def _needs_pathwise(self) -> Self:
        return self._with_parameters({name: name in self._moves_support for name in self.given})
