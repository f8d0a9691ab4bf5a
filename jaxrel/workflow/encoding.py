"""jaxrel's objects as JSON and arrays. Decoding sets fields, and runs nothing of a file's."""

import dataclasses
import enum
import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import jax
import numpy as np

from jaxrel.inputs import Inputs
from jaxrel.surrogates.limit_state import Foreign
from jaxrel.workflow import tags

_OWN_CLASS = re.compile(r"jaxrel(\.[a-z]\w*)+:\w+")
_CONTAINERS = {"list": list, "tuple": tuple, "frozenset": frozenset}


class HoldsCodeError(TypeError):
    """Something is not data."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Missing:
    """Stands for a part that held the user's code. Using it is an error that says what to do."""

    role: str
    description: str
    variables: int = 0
    """How many a trend is a function of, where it must be traced again."""

    def __call__(self, *_: Any, **_options: Any) -> NoReturn:
        raise ValueError(f"{self} cannot be saved: pass it as load(path, {self.role}=...)")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        # The figures that are printed ask a surrogate's model only this.
        return True if name == "physical" else self()

    def __str__(self) -> str:
        return f"the {self.role} ({self.description})"


class Encoder:
    """Gathers the arrays of what it encodes.

    What is ``transient`` is read only by the very code that wrote it. It may hold any of jaxrel's
    classes, and can leave out no part.
    """

    def __init__(self, transient: bool = False) -> None:
        self.arrays: list[np.ndarray] = []
        self.missing: list[Missing] = []
        self._transient = transient

    def __call__(self, value: Any, field: str = "", owner: Any = None) -> Any:
        """The JSON of a value, in which every object has one key that says what it is."""
        if value is None or type(value) in (bool, int, str):
            return value
        if type(value) is float:
            return value if math.isfinite(value) else {"float": repr(value)}
        if isinstance(value, jax.Array | np.ndarray | np.generic):
            return self._array(value)
        if type(value) is dict:
            return {"dict": [[self(key), self(item)] for key, item in value.items()]}
        if type(value) is range:
            return {"range": [value.start, value.stop, value.step]}
        if type(value) in _CONTAINERS.values():
            return {type(value).__name__: [*map(self, value)]}
        if isinstance(value, Missing):
            return {"missing": [*dataclasses.astuple(value)]}
        count = len(self.arrays)
        try:
            return self._record(value)
        except HoldsCodeError as error:
            if self._transient or (role := _role(value, field)) is None:
                raise
            del self.arrays[count:]
            self.missing.append(
                Missing(role, _describe(value, error), np.size(getattr(owner, "centre", ())))
            )
            return self(self.missing[-1])

    def _array(self, value: Any) -> Any:
        if isinstance(value, jax.core.Tracer):
            raise TypeError("a value traced by jit, vmap or grad cannot be saved")
        kind = "jax" if isinstance(value, jax.Array) else "numpy"
        if kind == "jax" and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            if "threefry2x32" not in str(jax.random.key_impl(value)):
                raise HoldsCodeError("a key of another generator")
            kind, value = "key", jax.random.key_data(value)
        if value.dtype.kind not in "biuf":
            raise HoldsCodeError(f"an array of {value.dtype}")
        self.arrays.append(np.asarray(value))
        return {"scalar" if isinstance(value, np.generic) else kind: len(self.arrays) - 1}

    def _record(self, value: Any) -> Any:
        kind = type(value)
        if (tag := tags.tag_of(kind)) is not None:
            fields = {
                tags.stored_name(tag, field): self(item, field, value)
                for field, item in _held(value).items()
            }
            return {"record": [tag, fields]}
        place = tags.place_of(kind)
        if not (self._transient and _OWN_CLASS.fullmatch(place)):
            raise HoldsCodeError(getattr(value, "__name__", kind.__name__))
        content = value.value if isinstance(value, enum.Enum) else _held(value)
        return {"transient": [place, self(content)]}


class Decoder:
    """``supplied`` maps a role to what gives its part; ``transient`` is as for `Encoder`."""

    def __init__(
        self, array: Callable[[int], Any], supplied: Mapping[str, Any], transient: bool = False
    ) -> None:
        self._array, self._supplied, self._transient = array, supplied, transient
        self.missing: list[Missing] = []
        self.used: set[str] = set()

    def __call__(self, encoded: Any) -> Any:
        """The inverse of `Encoder`."""
        if not isinstance(encoded, dict):
            return encoded
        ((kind, content),) = encoded.items()
        if kind in _CONTAINERS:
            return _CONTAINERS[kind](map(self, content))
        readers: dict[str, Callable[[Any], Any]] = {
            "float": float,
            "range": lambda ends: range(*ends),
            "dict": lambda pairs: {self(key): self(item) for key, item in pairs},
            "numpy": self._array,
            "scalar": lambda number: self._array(number)[()],
            "jax": lambda number: jax.device_put(self._array(number)),
            "key": lambda number: jax.random.wrap_key_data(
                self._array(number), impl="threefry2x32"
            ),
            "missing": lambda words: self._part(Missing(*words)),
            "record": lambda parts: self._record(*parts),
            "transient": lambda parts: self._any_class(*parts),
        }
        return readers[kind](content)

    def _part(self, missing: Missing) -> Any:
        if missing.role in self._supplied:
            self.used.add(missing.role)
            return self._supplied[missing.role](missing.variables)
        self.missing.append(missing)
        return missing

    def _record(self, tag: str, stored: dict[str, Any]) -> Any:
        if tag not in tags.PLACES:
            raise ValueError(f"it names {tag!r:.80}, which is no class of this jaxrel's")
        kind = tags.class_at(tags.PLACES[tag])
        fields = {tags.stored_name(tag, field): field for field in _fields(kind)}
        if unknown := stored.keys() - fields.keys():
            raise ValueError(f"its {tag} has the field {unknown.pop()!r:.80}, unknown here")
        values = {fields[name]: self(item) for name, item in stored.items()}
        for name, field in fields.items():
            # A default is an attribute of the class.
            if name not in stored and not hasattr(kind, field):
                raise ValueError(f"its {tag} lacks the field {name!r}")
        return _made(kind, values)

    def _any_class(self, place: str, content: Any) -> Any:
        kind = tags.class_at(place) if self._transient and _OWN_CLASS.fullmatch(place) else None
        if not isinstance(kind, type) or tags.place_of(kind) != place:
            raise ValueError(f"it names {place!r:.80}, which is no class of jaxrel's")
        return kind(content) if issubclass(kind, enum.Enum) else _made(kind, self(content))


def _fields(kind: Any) -> tuple[str, ...]:
    if dataclasses.is_dataclass(kind):
        return tuple(field.name for field in dataclasses.fields(kind))
    return kind._fields


def _held(value: Any) -> dict[str, Any]:
    """The fields that are set. Equinox tells one that is left at its default from one that is."""
    if isinstance(value, tuple):
        return {field: getattr(value, field) for field in _fields(type(value))}
    if dataclasses.is_dataclass(value):
        return {field: vars(value)[field] for field in _fields(value) if field in vars(value)}
    return vars(value)


def _made(kind: type, values: dict[str, Any]) -> Any:
    if issubclass(kind, tuple):
        return kind(**values)
    made: Any = object.__new__(kind)
    vars(made).update(values)
    return made


def _role(value: Any, field: str) -> str | None:
    """The name under which `load` takes a part that holds a user's code."""
    if isinstance(value, Inputs | Foreign):
        return "inputs" if isinstance(value, Inputs) else "surrogate"
    return field if field in ("kernel", "trend") else None


def _describe(value: Any, error: HoldsCodeError) -> str:
    if isinstance(value, Inputs):
        names = [str(entry.name) for entry in value.layout.entries if entry.conditional]
        return f"the Conditional {', '.join(names)}" if names else f"it holds {error}"
    return type(value.surrogate).__name__ if isinstance(value, Foreign) else "your own function"
