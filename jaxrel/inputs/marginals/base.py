"""What every marginal distribution offers, and what it gets from the little that it defines."""

import functools
import hashlib
import inspect
import itertools
import operator
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.inputs.arrays import (
    Parameter,
    PlainModule,
    as_float,
    as_parameter,
    as_points,
    fails,
    known,
    nan_unless,
    readable,
)
from jaxrel.options import is_traced
from jaxrel.runtime.compiling import compiled

from . import definitions
from .law import Law


class Rule(NamedTuple):
    """A condition on one parameter; ``holds`` has an entry for each component."""

    name: str
    holds: Parameter
    demand: str


class _Hidden:
    """Hides an inherited property from the dataclass, so that a field can have its name."""

    def __get__(self, *_: Any) -> None:
        raise AttributeError


class Marginal(PlainModule):
    """A random variable X, or a vector of independent ones.

    It is described by the increasing map x = F⁻¹(Φ(u)) from a standard normal u. Every method
    acts elementwise and broadcasts its argument against the parameters.

    A subclass defines `from_normal`, or `cdf` and `quantile`, in ``jax.numpy``, and inherits the
    rest. Its fields are its parameters, as in any Equinox module.

    >>> import jax.numpy as jnp, jaxrel as rel
    >>> class JohnsonSU(rel.Marginal):
    ...     skew: float
    ...     def from_normal(self, u):
    ...         return jnp.sinh(u + self.skew)
    >>> print(f"{JohnsonSU(0.5).mean:.4f} {JohnsonSU(0.5).cdf(0.0):.4f}")
    0.8591 0.3085
    """

    smooth_fields: ClassVar[tuple[str, ...]] = ()
    """The fields of a subclass that move no bound and no jump of the density.

    The score gives the derivatives in these, which needs no derivative of ``g``.
    """

    # Programs are kept by class, and this tells apart a class's instances where a global changed.
    _formula: str = eqx.field(static=True, init=False, repr=False, default="")

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        bare = inspect.get_annotations(cls).keys() - vars(cls).keys()
        for name in bare & {"mean", "std", "shape"}:
            setattr(cls, name, _Hidden())

    def __check_init__(self) -> None:
        if not self._is_derived():
            return
        name = self._family()
        if not (self._defines("from_normal") or all(map(self._defines, ("cdf", "quantile")))):
            raise TypeError(f"{name} must define from_normal, or both cdf and quantile")
        fields = self._parameters()
        for field, value in fields.items():
            if not isinstance(value, int | float | np.number | np.ndarray | jax.Array):
                raise TypeError(
                    f"{name}: the field {field} must hold numbers, or be declared with "
                    f"equinox.field(static=True); got {value!r}"
                )
        if unknown := set(self.smooth_fields) - {field.split(".")[0] for field in fields}:
            raise TypeError(f"{name}: smooth_fields names {sorted(unknown)}, not among its fields")
        object.__setattr__(self, "_formula", _fingerprint(self))

    def from_normal(self, u: ArrayLike) -> Array:
        """x = F⁻¹(Φ(u)), computed from the small side of either tail."""
        return self._apply("from_normal", as_points(u))

    def to_normal(self, x: ArrayLike) -> Array:
        """u = Φ⁻¹(F(x)); infinite outside the support, and the middle of its step for an atom."""
        return self._apply("to_normal", as_points(x))

    def log_prob(self, x: ArrayLike) -> Array:
        """The logarithm of the density, or of an atom's probability; −∞ outside the support."""
        return self._apply("log_prob", as_points(x))

    def cdf(self, x: ArrayLike) -> Array:
        """F(x) = P(X ≤ x)."""
        return self._apply("cdf", as_points(x))

    def quantile(self, p: ArrayLike) -> Array:
        """F⁻¹(p). Near p = 1, `from_normal` keeps the digits that p itself cannot hold."""
        value = readable(as_parameter(p, "p"))
        if fails((value >= 0) & (value <= 1)):
            raise ValueError(f"p must be a probability, between 0 and 1, got {p}")
        return self._apply("quantile", as_points(p))

    @property
    def mean(self) -> Array:
        """The mean."""
        return self._checked_moments()[0]

    @property
    def std(self) -> Array:
        """The standard deviation."""
        return self._checked_moments()[1]

    @property
    def shape(self) -> tuple[int, ...]:
        """() for one variable, (n,) for a vector of n."""
        return self._shape

    # The package calls only what follows, for a subclass's fields may hide the names above. The
    # defaults serve a user's subclass, and jaxrel's own families put exact formulas in their place.

    def _defines(self, name: str) -> bool:
        return getattr(type(self), name) is not getattr(Marginal, name)

    def _is_derived(self) -> bool:
        """Whether its numerics come from the public methods that a user wrote."""
        return not self._defines("_law")

    def _law(self) -> Law:
        if self._defines("from_normal"):
            law = definitions.by_transform(self.from_normal)
        else:
            ends = (jax.lax.stop_gradient(self.quantile(as_float(p))) for p in (0.0, 1.0))
            support, lowest = definitions.bounds(*ends), -definitions.last_score()
            law = definitions.by_probabilities(self.cdf, self.quantile, support, lowest)
        return law._replace(**{n: getattr(self, n) for n in Law._fields if self._defines(n)})

    def _moments(self) -> tuple[Array, ...]:
        transform = self._law().from_normal
        return definitions.quadrature_moments(transform, self._trusted_range(), self._shape)

    @compiled
    def _apply(self, method: str, x: Parameter) -> Array:
        """One of the law's methods; NaN where the parameters are invalid."""
        if method == "is_atom":
            return as_float(self._is_atom(as_float(x)))
        method = "middle" if method == "to_normal" and self._has_steps() else method
        return nan_unless(self._valid(), getattr(self._law(), method)(as_float(x)))

    @compiled
    def _checked_moments(self) -> tuple[Array, ...]:
        valid = jnp.broadcast_to(self._valid(), self._shape)
        return tuple(nan_unless(valid, moment) for moment in self._moments())

    @property
    def _shape(self) -> tuple[int, ...]:
        return jax.eval_shape(_median, self).shape

    def _trusted_range(self) -> Parameter:
        """The |u| up to which the transform is accurate at the current precision."""
        return readable(readable(self)._measured_range())

    @compiled
    def _measured_range(self) -> Array:
        law, direct = jax.lax.stop_gradient(self)._law(), self._defines("from_normal")
        inverse = law.to_normal if self._defines("to_normal") or not direct else None
        reach = definitions.last_score() if direct else definitions.last_score_below_one()
        return definitions.measured_range(law.from_normal, inverse, reach, self._shape)

    def _parameters(self) -> dict[str, Parameter]:
        """The differentiable parameters, under the names the user knows."""
        return {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(self)}

    def _with_parameters(self, values: Mapping[str, Parameter]) -> Self:
        """A copy of the same tree structure, unchecked."""
        return jax.tree.map_with_path(lambda path, _: values[_name(path)], self)

    def _needs_pathwise(self) -> Self:
        """A copy whose leaves say whether the score misses the derivative in that leaf."""
        return jax.tree.map_with_path(lambda path, _: path[0].name not in self.smooth_fields, self)

    def _rules(self) -> Iterator[Rule]:
        """The conditions on the parameters, in operators that NumPy and JAX both have."""
        return iter(())

    def _valid(self) -> Parameter:
        return functools.reduce(operator.and_, (rule.holds for rule in self._rules()), True)

    def _check(self) -> None:
        """Raise for the first rule that a value known now breaks."""
        marginal, rules = readable(self), []
        if self._is_derived():
            demand = "be finite and increasing, have a derivative, and agree with its inverse"
            name = "from_normal" if self._defines("from_normal") else "quantile"
            rules.append(Rule(name, self._trusted_range() > 0, demand))
        with np.errstate(all="ignore"):
            for rule in itertools.chain(rules, marginal._rules()):
                if fails(rule.holds):
                    raise ValueError(marginal._complaint(rule))

    def _complaint(self, rule: Rule) -> str:
        index = tuple(np.argwhere(~np.broadcast_to(readable(rule.holds), self._shape))[0])
        values = ", ".join(
            f"{name}={np.broadcast_to(value, self._shape)[index]:g}"
            for name, value in self._parameters().items()
            if known(value) is not None and (self._is_stackable() or not np.ndim(value))
        )
        place = f"[{', '.join(map(str, index))}]" if index else ""
        return f"{self._family()}({values}): {rule.name}{place} must {rule.demand}"

    def _family(self) -> str:
        return type(self).__name__

    def _is_stackable(self) -> bool:
        """Whether every leaf broadcasts to `shape`, so that like marginals can be joined."""
        return False

    def _has_steps(self) -> bool:
        """Whether it has atoms: values with a probability of their own."""
        return False

    def _is_atom(self, x: Array) -> Array:
        return jnp.zeros(x.shape, bool)

    def _atom_at(self, x: Array) -> Array:
        """An atom x again, as a function of the parameters that place it."""
        return x

    def _needs_host(self) -> bool:
        """Whether Python, and not JAX, computes it."""
        return False


def _fingerprint(marginal: Marginal) -> str:
    """A digest of what a subclass's methods compute, with every number that they close over."""
    names = [name for name in (*Law._fields, "cdf", "quantile") if marginal._defines(name)]
    scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
    shapes = jax.tree.map(lambda leaf: scalar.update(shape=np.shape(leaf)), marginal)
    try:
        program = jax.make_jaxpr(lambda own, x: [getattr(own, n)(x) for n in names])(shapes, scalar)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"write {marginal._family()} in jax.numpy, with jnp.where in place of if, and declare "
            "a field that is no parameter with equinox.field(static=True)"
        ) from error
    if is_traced(program.consts):
        raise TypeError(f"{marginal._family()} closes over a traced value: make that a field")
    numbers = b"".join(np.asarray(constant).tobytes() for constant in program.consts)
    return hashlib.sha256(str(program).encode() + numbers).hexdigest()


def _median(marginal: Marginal) -> Array:
    return marginal._law().from_normal(as_float(0.0))


def _name(path: tuple) -> str:
    keys = jax.tree_util.keystr(path, simple=True, separator=".").split(".")
    return ".".join([*(key for key in keys[:-1] if key != "given"), keys[-1]])
