"""The joint distribution of all inputs, as a map from independent standard normals."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.options import count, is_traced
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.modules import replace

from . import normal_tails
from .arrays import Parameter, as_float, as_points, is_unlimited, namespace
from .conditional import Dependent
from .dependence.base import clip_scores
from .dependence.coupling import read_dependence
from .fields.random_field import RandomField
from .layout import Entry, Layout, merge, take
from .marginals.base import Marginal
from .parameters import Parameters, read_parameters, write_parameters
from .stacking import Structure, read_variables, stack_variables
from .steps import moved_score
from .table import tabulate

# XLA does not vectorise a long formula over so short an axis, so the points go on the last one.
_FEW_COLUMNS = 16


class Inputs(Structure):
    """The random inputs of a model: marginals, constants, random fields and their dependence.

    A point has three forms. ``u`` holds ``dim`` independent standard normals. The basic variables
    ``z`` are the ``dim`` random physical values, with a field standing as its coefficients. ``x``
    is what the limit state receives. Every method takes any leading batch axes.

    Args:
        variables: A dict, and then ``x`` is a dict; or a list, and then ``x`` is a vector. A plain
            number is a constant, and a marginal with array parameters is a vector variable.
        correlation: The Pearson correlation of the physical variables (the Nataf model): a matrix
            with a row for each random variable, or a dict of pairs such as ``{("P", "M"): 0.5}``.
            Constants, fields and `Conditional` variables take no part in it.
        copula: A copula, or a list of copulas on separate variables.
        nearest_correlation: Where a correlation matrix is not positive semidefinite, use the
            nearest one that is, in place of an error.

    >>> import jaxrel as rel
    >>> inputs = rel.Inputs({"R": rel.Normal(mean=7.0, std=2.0), "span": 4.0})
    >>> {name: float(value) for name, value in inputs.from_normal([-1.0]).items()}
    {'R': 5.0, 'span': 4.0}
    """

    def __init__(
        self,
        variables: Any,
        correlation: Any = None,
        copula: Any = None,
        *,
        nearest_correlation: bool = False,
    ) -> None:
        found = read_variables(variables)
        entries, self.stacks, self.constants, self.fields = stack_variables(found)
        self.layout = layout = Layout(entries, named=isinstance(variables, Mapping)).noting(found)
        self.dependence, self.coupled = read_dependence(
            self.stacks, layout, correlation, copula, nearest_correlation
        )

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
        """Whether the basic variables are independent: no correlation, copula or conditional."""
        return not (self.dependence or self._has_conditionals)

    @property
    def steps(self) -> tuple[str, ...]:
        """The inputs that are discrete or have atoms, so that their transform has steps."""
        stepped = (e for e in self.layout.of_kind("marginal") if self.stacks[e.block]._has_steps())
        return tuple(entry.label for entry in stepped)

    @property
    def needs_host(self) -> bool:
        """Whether SciPy computes a marginal: directly on plain arrays, by a callback if traced."""
        marginals = (*self.stacks, *(field.marginal for field in self.fields))
        return any(marginal._needs_host() for marginal in marginals)

    @property
    def trusted_range(self) -> Parameter:
        """For each coordinate, the size of normal score up to which its transform holds.

        The score is ``u`` itself for an independent variable; `beyond_trusted_range` serves all.
        It is a NumPy array, unless a range depends on parameters that are traced.
        """
        parts = [(self._range_of(stack) + np.zeros(stack._shape)).ravel() for stack in self.stacks]
        columns = list(self.layout.stack_coordinates)
        for entry, field in self._placed_fields():
            limit = field.marginal._trusted_range()
            parts.append(namespace(limit).min(limit) + np.zeros(entry.dim))
            columns.append(entry.coordinates)
        of_dependence = np.full(self.dim, np.inf)
        for model, own in zip(self.dependence, self.coupled, strict=True):
            of_dependence[list(own)] = model._trusted_range()
        return namespace(*parts).minimum(merge(parts, columns), of_dependence)

    def _range_of(self, stack: Marginal) -> Parameter:
        if not isinstance(stack, Dependent):
            return stack._trusted_range()
        if stack.unlimited:
            return np.inf
        median = self.basic_from_normal(np.zeros(self.dim))
        return stack.given([self._value(e, median) for e in stack.parents])._trusted_range()

    def beyond_trusted_range(self, u: ArrayLike, limits: ArrayLike | None = None) -> Array:
        """For each point, whether some input lies further into a tail than it can be trusted.

        ``limits`` is `trusted_range`, for a caller who has it already.
        """
        limits = self.trusted_range if limits is None else limits
        return self._beyond(as_points(u, "u", self.dim), as_points(limits))

    @compiled
    def _beyond(self, u: Array, limits: Array) -> Array:
        beyond = (jnp.abs(self._by_dependence("_couple", u)) > limits).any(-1)
        for entry, field in self._placed_fields():
            if not is_unlimited(field.marginal._trusted_range()):
                beyond |= field._beyond(take(u, entry.coordinates), limits[entry.start])
        return beyond

    def from_normal(self, u: ArrayLike) -> Any:
        """The physical point ``x`` that belongs to the standard normal point ``u``."""
        return self._named(self._run("_from_normal", as_points(u, "u", self.dim)))

    def to_normal(self, x: Any) -> Array:
        """The inverse of `from_normal`. A dict may leave out the constants."""
        return self.basic_to_normal(self._basic(x))

    def log_prob(self, x: Any) -> Array:
        """The joint log density, copula included; for a field, that of its coefficients."""
        return self.basic_log_prob(self._basic(x))

    def sample(self, key: Array, n: int) -> Any:
        """``n`` independent points, along a leading axis."""
        if isinstance(n, float) and n % 1:
            raise TypeError(f"n must be an integer, not {n!r}")
        return self.from_normal(jax.random.normal(key, (count("n", n, least=0), self.dim)))

    def basic_from_normal(self, u: ArrayLike) -> Array:
        """The basic variables ``z`` at ``u``."""
        return self._run("_basic_from_normal", as_points(u, "u", self.dim))

    def basic_to_normal(self, z: ArrayLike) -> Array:
        """The inverse of `basic_from_normal`."""
        return self._run("_basic_to_normal", as_points(z, "z", self.dim))

    def basic_log_prob(self, z: ArrayLike) -> Array:
        """The joint log density of the basic variables, copula included."""
        coupled = {column for own in self.coupled for column in own}
        if self._is_singular or coupled & self._stepped_coordinates():
            raise ValueError(
                "these inputs have no density in closed form: their correlation is singular, or a "
                "copula joins a variable with atoms"
            )
        return self._run_compiled("_basic_log_prob", as_points(z, "z", self.dim))

    def assemble(self, z: ArrayLike) -> Any:
        """The point ``x`` of the basic variables: constants are added and fields expanded."""
        return self._named(self._run("_assemble", as_points(z, "z", self.dim)))

    def basic(self, x: Any) -> Array:
        """The basic variables of ``x``, the inverse of `assemble`."""
        return jax.device_put(self._basic(x))

    def _basic(self, x: Any) -> Parameter:
        layout = self.layout
        if layout.named:
            return self._basic_of_dict(x)
        x = as_points(x, "x", sum(entry.size for entry in layout.entries))
        parts = [take(x, layout.positions_of("marginal"))]
        parts += [field.to_normal(take(x, e.positions)) for e, field in self._placed_fields()]
        fields = (entry.coordinates for entry in layout.of_kind("field"))
        return merge(parts, [layout.coordinates_of("marginal"), *fields])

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

        Those are the constants, the parameters of fields, and whatever moves a support, as every
        marginal under a singular correlation does.
        """
        everything = jax.tree.map(lambda _: True, self)
        models = list(zip(self.dependence, self.coupled, strict=True))
        tied = {column for model, own in models if model.live is not None for column in own}
        stacks = zip(self.stacks, everything.stacks, self.layout.stack_coordinates, strict=True)
        return replace(
            everything,
            stacks=tuple(
                every if tied & set(own) else one._needs_pathwise() for one, every, own in stacks
            ),
            dependence=tuple(jax.tree.map(lambda _, m=m: m.live is not None, m) for m, _ in models),
        )

    @property
    def _is_singular(self) -> bool:
        return any(model.live is not None for model in self.dependence)

    def _stepped_coordinates(self) -> set[int]:
        stacks = zip(self.stacks, self.layout.stack_coordinates, strict=True)
        return {column for stack, own in stacks if stack._has_steps() for column in own.tolist()}

    def _crosses_step(self, u: Array, other: Array) -> Array:
        """For each pair of points, whether an input enters or leaves an atom between them."""
        z = self._basic_from_normal(jnp.stack([u, other]))
        return (self._elementwise("is_atom", z, jnp.zeros_like).any(0) & (z[0] != z[1])).any(-1)

    @property
    def _has_conditionals(self) -> bool:
        return any(isinstance(stack, Dependent) for stack in self.stacks)

    def _placed_fields(self) -> Iterator[tuple[Entry, RandomField]]:
        return zip(self.layout.of_kind("field"), self.fields, strict=True)

    def _run(self, method: str, points: Parameter) -> Any:
        """One of the methods below: as one program, or stack by stack if SciPy can be called."""
        if self.needs_host and not is_traced((self, points)):
            return jax.device_put(getattr(self, method)(np.asarray(points, np.float64)))
        return self._run_compiled(method, points)

    # The inner jit keeps the trace, and those of its derivatives, from one formula to the next.
    @compiled
    @functools.partial(jax.jit, static_argnums=1)
    def _run_compiled(self, method: str, points: Parameter) -> Any:
        return getattr(self, method)(as_float(points))

    def _named(self, values: Any) -> Any:
        names = (entry.name for entry in self.layout.entries)
        return dict(zip(names, values, strict=True)) if self.layout.named else values

    def _elementwise(self, method: str, points: Array, for_fields: Any = lambda v: v) -> Array:
        """Apply one method of the marginals to every coordinate."""
        parts, z = [], points
        fills_in = method == "from_normal" and self._has_conditionals
        for stack, columns in zip(self.stacks, self.layout.stack_coordinates, strict=True):
            own = take(points, columns)
            if isinstance(stack, Dependent):
                parents = [self._value(e, z.reshape(-1, self.dim)) for e in stack.parents]
                values = stack.apply_given(method, parents, own.reshape(-1, *stack._shape))
            elif own.ndim > 1 and 1 < len(columns) <= _FEW_COLUMNS and stack._is_stackable():
                upright = jax.tree.map(lambda leaf: leaf[:, None], stack)
                values = upright._apply(method, own.reshape(-1, len(columns)).T).T
            else:
                values = stack._apply(method, own.reshape(own.shape[:-1] + stack._shape))
            parts.append(namespace(values).asarray(values).reshape(own.shape))
            if fills_in:
                # Stacks are in order of first appearance, so a parent is done before its child.
                z = jnp.asarray(z).at[..., columns].set(parts[-1])
        columns = self.layout.coordinates_of("field")
        if len(columns):
            parts.append(for_fields(take(points, columns)))
        return merge(parts, [*self.layout.stack_coordinates, columns])

    def _by_dependence(self, method: str, points: Array) -> Array:
        """Apply one method of each model of dependence to its coordinates."""
        if not self.dependence:
            return points
        return _by_each_model(self.dependence, self.coupled, method, points)

    def _from_normal(self, u: Array) -> Any:
        return self._assemble(self._basic_from_normal(u))

    def _basic_from_normal(self, u: Array) -> Array:
        return self._elementwise("from_normal", self._by_dependence("_couple", u))

    def _basic_to_normal(self, z: Array) -> Array:
        return self._by_dependence("_uncouple", self._elementwise("to_normal", z))

    def _basic_log_prob(self, z: Array, u: Array | None = None) -> Array:
        """Given the ``u`` of ``z``, its derivative is the score even where atoms are coupled."""
        total = self._elementwise("log_prob", z, normal_tails.log_pdf).sum(-1)
        if self.dependence:
            # On or past a bound the score is infinite, and the marginal's density must decide.
            scores = self._elementwise("to_normal", z)
            scores = jnp.where(jnp.isinf(scores), clip_scores(scores), scores)
            if self.steps and u is not None:
                within = jax.lax.stop_gradient(self._by_dependence("_couple", u))
                span = (self._elementwise(end, z) for end in ("score_below", "score_at"))
                atoms = self._elementwise("is_atom", z, jnp.zeros_like) > 0
                scores = jnp.where(atoms, moved_score(within, *span), scores)
            for model, columns in zip(self.dependence, self.coupled, strict=True):
                total += model._log_density(take(scores, columns)) if model.live is None else 0
        return total

    def _value(self, entry: Entry, z: Array) -> Array:
        shape, own = z.shape[:-1] + entry.shape, z[..., entry.start : entry.start + entry.dim]
        if entry.kind == "constant":
            return namespace(self.constants).broadcast_to(self._variable(entry), shape)
        return (
            self._variable(entry).from_normal(own) if entry.kind == "field" else own.reshape(shape)
        )

    def _assemble(self, z: Array) -> Any:
        layout, constants = self.layout, self.constants
        if layout.named:
            return [self._value(entry, z) for entry in layout.entries]
        # All marginals and all constants at once, so that a long list makes no long program.
        fields = layout.of_kind("field")
        parts = [take(z, layout.coordinates_of("marginal")), *(self._value(e, z) for e in fields)]
        if constants is not None:
            parts.append(
                namespace(constants).broadcast_to(constants, z.shape[:-1] + constants.shape)
            )
        places = [layout.positions_of("marginal"), *(entry.positions for entry in fields)]
        return merge(parts, [*places, layout.positions_of("constant")])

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
            value = as_points(x[entry.name], f"x[{entry.name!r}]")
            batch = value.shape[: max(value.ndim - len(entry.shape), 0)]
            if value.shape != batch + entry.shape:
                raise ValueError(
                    f"the shape of x[{entry.name!r}] must end in {entry.shape}, got {value.shape}"
                )
            if entry.kind == "field":
                value = self.fields[entry.block].to_normal(value)
            parts.append(namespace(value).asarray(value).reshape((*batch, entry.dim)))
        try:
            batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        except ValueError:
            raise ValueError("the entries of x hold different numbers of points") from None
        xp = namespace(*parts)
        return xp.concatenate([xp.broadcast_to(p, batch + p.shape[-1:]) for p in parts], -1)


@compiled
def _by_each_model(models: tuple, coupled: tuple, method: str, points: Array) -> Array:
    parts = [getattr(m, method)(take(points, own)) for m, own in zip(models, coupled, strict=True)]
    free = np.setdiff1d(np.arange(points.shape[-1]), np.concatenate(coupled))
    return merge([*parts, take(points, free)], [*coupled, free])
