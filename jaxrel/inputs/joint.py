"""The joint distribution of all inputs, as a map from independent standard normals."""

import operator
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from . import normal_tails
from .arrays import Parameter, as_float, replace
from .coupling import Columns, read_dependence
from .dependence import Dependence, clip_scores
from .field import RandomField
from .layout import Entry, Layout, merge, take
from .marginal import Marginal
from .parameters import Parameters, read_parameters, write_parameters
from .stacking import stack_variables
from .table import tabulate


class Inputs(eqx.Module):
    """The random inputs of a model: marginals, constants, random fields and their dependence.

    A point has three forms. ``u`` holds ``dim`` independent standard normals. The basic variables
    ``z`` are the ``dim`` random physical values, with a field standing as its coefficients. ``x``
    is what the limit state receives. Every method takes any leading batch axes.

    Args:
        variables: A dict, and then ``x`` is a dict; or a list, and then ``x`` is a vector. A plain
            number is a constant, and a marginal with array parameters is a vector variable.
        correlation: The Pearson correlation of the physical variables (the Nataf model): a matrix
            with a row for each random variable, or a dict of pairs such as ``{("P", "M"): 0.5}``.
            Constants and fields take no part in dependence.
        copula: A copula, or a list of copulas on separate variables.

    >>> import jaxrel as rel
    >>> inputs = rel.Inputs({"R": rel.Normal(mean=7.0, std=2.0), "span": 4.0})
    >>> {name: float(value) for name, value in inputs.from_normal([-1.0]).items()}
    {'R': 5.0, 'span': 4.0}
    """

    stacks: tuple[Marginal, ...]
    constants: Parameter
    fields: tuple[RandomField, ...]
    dependence: tuple[Dependence, ...]
    coupled: tuple[Columns, ...] = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)

    def __init__(self, variables: Any, correlation: Any = None, copula: Any = None) -> None:
        self.layout, self.stacks, self.constants, self.fields = stack_variables(variables)
        self.dependence, self.coupled = read_dependence(self, correlation, copula)

    def __repr__(self) -> str:
        if not all(eqx.is_inexact_array_like(leaf) for leaf in jax.tree.leaves(self)):
            return eqx.tree_pformat(self)
        return tabulate(self)

    @property
    def dim(self) -> int:
        """The number of random coordinates; constants have none."""
        return self.layout.dim

    @property
    def labels(self) -> tuple[str, ...]:
        """A name for each coordinate, such as ``"R"``, ``"load[3]"`` or ``"x[0]"``."""
        return self.layout.labels

    @property
    def independent(self) -> bool:
        """Whether the basic variables are independent: there is no correlation and no copula."""
        return not self.dependence

    @property
    def trusted_range(self) -> np.ndarray:
        """For each coordinate, the size of normal score up to which its transform holds.

        The score is ``u`` itself for an independent variable; `beyond_trusted_range` serves all.
        """
        limits = np.full(self.dim, np.inf)
        for stack, own in zip(self.stacks, self.layout.stack_coordinates, strict=True):
            limits[own] = np.broadcast_to(stack._trusted_range(), stack.shape).ravel()
        for model, columns in zip(self.dependence, self.coupled, strict=True):
            limits[list(columns)] = np.minimum(limits[list(columns)], model._trusted_range())
        for entry in self.layout.entries:
            if entry.kind == "field":
                limits[entry.coordinates] = np.min(
                    self.fields[entry.block].marginal._trusted_range()
                )
        return limits

    def beyond_trusted_range(self, u: ArrayLike, limits: ArrayLike | None = None) -> Array:
        """For each point, whether some input lies further into a tail than it can be trusted.

        Under ``jit``, pass the `trusted_range` of the untraced inputs as ``limits``: that of a
        truncated distribution of another library depends on its parameters.
        """
        u = self._as_points(u, "u", self.dim)
        limits = as_float(self.trusted_range if limits is None else limits)
        beyond = (jnp.abs(self._by_dependence("_couple", u)) > limits).any(-1)
        for entry in self.layout.entries:
            if entry.kind == "field":
                scores = u[..., entry.coordinates] @ as_float(self.fields[entry.block].modes).T
                beyond |= (jnp.abs(scores) > limits[entry.start]).any(-1)
        return beyond

    def from_normal(self, u: ArrayLike) -> Any:
        """The physical point ``x`` that belongs to the standard normal point ``u``."""
        return self.assemble(self.basic_from_normal(u))

    def to_normal(self, x: Any) -> Array:
        """The inverse of `from_normal`. A dict may leave out the constants."""
        return self.basic_to_normal(self.basic(x))

    def log_prob(self, x: Any) -> Array:
        """The joint log density, copula included; for a field, that of its coefficients."""
        return self.basic_log_prob(self.basic(x))

    def sample(self, key: Array, n: int) -> Any:
        """``n`` independent points, along a leading axis."""
        if isinstance(n, bool) or not hasattr(n, "__index__"):
            raise TypeError(f"n must be an integer, got {n!r}")
        if operator.index(n) < 0:
            raise ValueError(f"n must not be negative, got {n}")
        return self.from_normal(jax.random.normal(key, (operator.index(n), self.dim)))

    def basic_from_normal(self, u: ArrayLike) -> Array:
        """The basic variables ``z`` at ``u``."""
        return self._basic_from_normal(self._as_points(u, "u", self.dim))

    def basic_to_normal(self, z: ArrayLike) -> Array:
        """The inverse of `basic_from_normal`."""
        return self._basic_to_normal(self._as_points(z, "z", self.dim))

    def basic_log_prob(self, z: ArrayLike) -> Array:
        """The joint log density of the basic variables, copula included."""
        return self._basic_log_prob(self._as_points(z, "z", self.dim))

    def assemble(self, z: ArrayLike) -> Any:
        """The point ``x`` of the basic variables: constants are added and fields expanded."""
        values = self._assemble(self._as_points(z, "z", self.dim))
        if not self.layout.named:
            return values
        return {e.name: value for e, value in zip(self.layout.entries, values, strict=True)}

    def basic(self, x: Any) -> Array:
        """The basic variables of ``x``, the inverse of `assemble`."""
        layout = self.layout
        if layout.named:
            return self._basic_of_dict(x)
        x = self._as_points(x, "x", sum(entry.size for entry in layout.entries))
        parts, columns = [take(x, layout.positions_of("marginal"))], [layout.marginal_coordinates]
        for entry, places in zip(layout.entries, layout.positions, strict=True):
            if entry.kind == "field":
                parts.append(self.fields[entry.block].to_normal(take(x, places)))
                columns.append(np.array(entry.coordinates))
        return merge(parts, columns)

    def parameters(self) -> Parameters:
        """``{input: {parameter: value}}``, under the names that the inputs were built with.

        A list's inputs go by their position. A marginal given by ``cov`` shows its ``std``, a
        constant its ``value``, and a vector variable one value for each component. Dependence
        comes last, under ``"correlation"`` and ``"copula"``.
        """
        return read_parameters(self)

    def with_parameters(self, parameters: Mapping[Any, Mapping[str, Any]]) -> "Inputs":
        """A copy with some or all of `parameters` replaced, and differentiable in them."""
        return write_parameters(self, parameters)

    def needs_pathwise(self) -> "Inputs":
        """A tree of bools like this one: True where the score misses the leaf's derivative.

        Those are the constants, the parameters of fields, and whatever moves a support.
        """
        everything = jax.tree.map(lambda _: True, self)
        return replace(
            everything,
            stacks=tuple(stack._needs_pathwise() for stack in self.stacks),
            dependence=jax.tree.map(lambda _: False, self.dependence),
        )

    @staticmethod
    def _as_points(value: Any, name: str, width: int) -> Array:
        if isinstance(value, Mapping):
            raise TypeError(f"{name} must be an array whose last axis has length {width}")
        points = as_float(value)
        if points.shape[-1:] != (width,):
            raise ValueError(
                f"the last axis of {name} must have length {width}, got shape {points.shape}"
            )
        return points

    def _elementwise(self, method: str, points: Array, for_fields: Any = lambda v: v) -> Array:
        """Apply one method of the marginals to every coordinate."""
        parts = []
        for stack, columns in zip(self.stacks, self.layout.stack_coordinates, strict=True):
            own = take(points, columns)
            values = getattr(stack, method)(own.reshape(own.shape[:-1] + stack.shape))
            parts.append(values.reshape(own.shape))
        columns = self.layout.field_coordinates
        if len(columns):
            parts.append(for_fields(take(points, columns)))
        return merge(parts, [*self.layout.stack_coordinates, columns])

    def _by_dependence(self, method: str, points: Array) -> Array:
        """Apply one method of each model of dependence to its coordinates."""
        if not self.dependence:
            return points
        columns = [np.array(own) for own in self.coupled]
        models = zip(self.dependence, columns, strict=True)
        parts = [getattr(model, method)(take(points, own)) for model, own in models]
        free = np.setdiff1d(np.arange(self.dim), np.concatenate(columns))
        return merge([*parts, take(points, free)], [*columns, free])

    @jax.jit
    def _basic_from_normal(self, u: Array) -> Array:
        return self._elementwise("from_normal", self._by_dependence("_couple", u))

    @jax.jit
    def _basic_to_normal(self, z: Array) -> Array:
        return self._by_dependence("_uncouple", self._elementwise("to_normal", z))

    @jax.jit
    def _basic_log_prob(self, z: Array) -> Array:
        total = self._elementwise("log_prob", z, normal_tails.log_pdf).sum(-1)
        if self.dependence:
            # On or past a bound the score is infinite, and the marginal's density must decide.
            scores = self._elementwise("to_normal", z)
            scores = jnp.where(jnp.isinf(scores), clip_scores(scores), scores)
            for model, columns in zip(self.dependence, self.coupled, strict=True):
                total += model._log_density(take(scores, np.array(columns)))
        return total

    def _value(self, entry: Entry, z: Array) -> Array:
        batch = z.shape[:-1]
        if entry.kind == "constant":
            value = as_float(self.constants)[entry.offset : entry.offset + entry.size]
            return jnp.broadcast_to(value.reshape(entry.shape), batch + entry.shape)
        own = z[..., entry.start : entry.start + entry.dim]
        if entry.kind == "field":
            return self.fields[entry.block].from_normal(own)
        return own.reshape(batch + entry.shape)

    @jax.jit
    def _assemble(self, z: Array) -> Any:
        layout = self.layout
        if layout.named:
            return [self._value(entry, z) for entry in layout.entries]
        parts, columns = [take(z, layout.marginal_coordinates)], [layout.positions_of("marginal")]
        if self.constants is not None:
            constants = as_float(self.constants)
            parts.append(jnp.broadcast_to(constants, z.shape[:-1] + constants.shape))
            columns.append(layout.positions_of("constant"))
        for entry, places in zip(layout.entries, layout.positions, strict=True):
            if entry.kind == "field":
                parts.append(self._value(entry, z))
                columns.append(places)
        return merge(parts, columns)

    def _basic_of_dict(self, x: Any) -> Array:
        names = [entry.name for entry in self.layout.entries]
        if not hasattr(x, "keys"):
            raise TypeError(f"x must be a dict with the keys {names}, got {type(x).__name__}")
        if unknown := set(x.keys()) - set(names):
            raise ValueError(f"x holds {sorted(unknown, key=str)}, not among the inputs {names}")
        parts = []
        for entry in self.layout.entries:
            if entry.kind == "constant":
                continue
            if entry.name not in x:
                raise ValueError(f"x lacks the input {entry.name!r}")
            value = as_float(x[entry.name])
            batch = value.shape[: max(value.ndim - len(entry.shape), 0)]
            if value.shape != batch + entry.shape:
                raise ValueError(
                    f"the shape of x[{entry.name!r}] must end in {entry.shape}, got {value.shape}"
                )
            if entry.kind == "field":
                value = self.fields[entry.block].to_normal(value)
            parts.append(value.reshape((*batch, entry.dim)))
        try:
            batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        except ValueError:
            raise ValueError("the entries of x hold different numbers of points") from None
        return jnp.concatenate([jnp.broadcast_to(p, batch + p.shape[-1:]) for p in parts], -1)
