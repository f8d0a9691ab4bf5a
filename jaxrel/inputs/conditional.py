"""Variables whose law depends on earlier ones: one step each of the Rosenblatt transform."""

import dataclasses
import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.modules import replace
from jaxrel.runtime.tracing import TracedFunction, trace

from .adapters import as_marginal
from .arrays import Parameter, as_float, is_unlimited, leaves_reaching
from .layout import Entry
from .marginals.base import Marginal
from .switches import leaves_switching


@dataclasses.dataclass(frozen=True)
class Conditional:
    """A variable whose distribution depends on the inputs listed before it.

    Args:
        marginal: A JAX function from those inputs, indexed as ``g`` indexes them, to a marginal.

    >>> import jaxrel as rel
    >>> b = rel.Conditional(lambda x: rel.Normal(mean=x["a"], std=0.5))
    >>> inputs = rel.Inputs({"a": rel.Normal(mean=3.0, std=1.0), "b": b})
    >>> float(inputs.from_normal([1.0, 2.0])["b"])
    5.0
    """

    marginal: Callable[[Any], Any]

    def __post_init__(self) -> None:
        if not callable(self.marginal):
            raise TypeError(
                "Conditional takes a function from the earlier inputs to a marginal, got "
                f"{self.marginal!r}"
            )


class _Earlier:
    """What the function of a `Conditional` receives. JAX would clamp an index that is too large."""

    def __init__(self, entries: Sequence[Entry], named: bool, read: Callable[[Entry], Any]) -> None:
        self._entries, self._named, self._read = entries, named, read

    def __getitem__(self, key: Any) -> Array:
        if self._named:
            for entry in self._entries:
                if entry.name == key:
                    return self._read(entry)
            known = f"those are {[entry.name for entry in self._entries]}"
        else:
            owners = np.repeat(np.arange(len(self._entries)), [e.size for e in self._entries])
            try:
                places = np.arange(len(owners))[key]
            except IndexError:
                known = f"the list has {len(owners)} values before it"
            else:
                read = [self._entries[i] for i in np.unique(owners[places])]
                positions = np.concatenate([entry.positions for entry in read])
                values = jnp.concatenate([self._read(entry).ravel() for entry in read])
                return values[np.searchsorted(positions, places)]
        raise ValueError(f"a Conditional may read only earlier inputs, and not {key!r}: {known}")


class Dependent(Marginal):
    """A `Conditional` in its place among the inputs. Its leaves are the function's numbers."""

    function: TracedFunction
    """From the values of ``parents`` to the leaves of the marginal."""
    parents: tuple[Entry, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    own_shape: tuple[int, ...] = eqx.field(static=True)
    unlimited: bool = eqx.field(static=True)
    family: str = eqx.field(static=True)
    host: bool = eqx.field(static=True)
    stepped: bool = eqx.field(static=True)

    def __init__(self, conditional: Conditional, earlier: Sequence[Entry], named: bool) -> None:
        read: dict[Entry, None] = {}

        def marginal_at(value_of: Callable[[Entry], Array]) -> Marginal:
            found = conditional.marginal(_Earlier(earlier, named, value_of))
            return as_marginal(found, "what a Conditional returns")

        def note(entry: Entry) -> Array:
            read[entry] = None
            return jnp.zeros(entry.shape)

        def describe() -> None:
            found = marginal_at(note)
            self.structure, self.own_shape = jax.tree.structure(found), found._shape
            self.family, self.host = found._family(), found._needs_host()
            self.stepped = found._has_steps()
            self.unlimited = is_unlimited(found._trusted_range())

        def leaves(*values: Array) -> list[Array]:
            found = marginal_at(dict(zip(read, values, strict=True)).__getitem__)
            return [as_float(leaf) for leaf in jax.tree.leaves(found)]

        try:
            jax.eval_shape(describe)
            self.parents = tuple(read)
            wraps = "a Conditional", conditional.marginal
            self.function = trace(leaves, *self._examples(), wraps=wraps)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                "write a Conditional in jax.numpy, with jnp.where in place of if, and have it "
                "return one of jaxrel's or NumPyro's distributions"
            ) from error

    def _examples(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(e.shape, jnp.result_type(float)) for e in self.parents]

    def given(self, parents: Sequence[Array]) -> Marginal:
        """The marginal at one value of each parent."""
        return jax.tree.unflatten(self.structure, self.function.outputs(*parents))

    @compiled
    def apply_given(self, method: str, parents: Sequence[Array], x: Array) -> Array:
        """One of the law's methods, on values that have one leading axis."""
        return jax.vmap(lambda own, x: self.given(own)._apply(method, x))(parents, x)

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.own_shape

    def _is_derived(self) -> bool:
        return False

    def _family(self) -> str:
        names = ", ".join(entry.label for entry in self.parents)
        return f"{self.family} given {names or 'nothing'}"

    def _has_steps(self) -> bool:
        return self.stepped

    def _needs_host(self) -> bool:
        return self.host

    def _parameters(self) -> dict[str, Parameter]:
        return {}

    def _with_parameters(self, values: Mapping[str, Parameter]) -> Self:
        return self

    def _needs_pathwise(self) -> Self:
        def moving_support(own: Self, parents: list[Array]) -> Any:
            marginal = own.given(parents)
            flags = jax.tree.leaves(marginal._needs_pathwise())
            return list(itertools.compress(jax.tree.leaves(marginal), flags))

        # The density jumps at a threshold, as it does at the end of a support.
        at_thresholds = replace(self, function=leaves_switching(self.function))
        at_supports = leaves_reaching(moving_support, self, self._examples())
        return jax.tree.map(operator.or_, at_supports, at_thresholds)
