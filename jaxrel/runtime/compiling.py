"""``compiled``: how every step of a method becomes a program, and how long that is kept."""

import collections
import contextvars
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import mlir

from jaxrel.options import is_traced, is_tracer
from jaxrel.runtime import disk_cache, effort, rehearsal

F = TypeVar("F", bound=Callable[..., Any])

# A program holds up to one memory map for two operations, and Linux allows a process 65,530 maps.
MOST_OPERATIONS = 40_000
# However long a formula is, the few programs of one analysis stay together.
_LARGEST_SHARE = 1 / 16

_HOST_DATA = (np.ndarray, np.generic, float)
_config: Any = jax.config
_staging = contextvars.ContextVar("staging", default=False)

# A zero that is traced under jit, where every argument may be known, and is free to make eagerly.
_witness = core.Primitive("witness")
_witness.def_impl(lambda: np.int32(0))
_witness.def_abstract_eval(lambda: jax.core.ShapedArray((), np.int32))
mlir.register_lowering(_witness, mlir.lower_fun(lambda: np.int32(0), multiple_results=False))


def compiled(function: F, *, thorough: bool | None = None) -> F:
    """Like ``jax.jit``, for a step of a method.

    Arrays and Python floats among the arguments are data. Every other leaf (an ``int``, a ``bool``,
    a string, a function) is part of the program, so a count that varies must be a NumPy integer.
    Matrix products ask for full precision. A step with little work is compiled quickly;
    ``thorough`` overrules. Programs long unused are released, and jaxrel's own are kept on disk.
    """

    @functools.wraps(function)
    def step(*args: Any, **kwargs: Any) -> Any:
        if _staging.get() or _config.jax_disable_jit:
            args, kwargs = jax.tree.map(_on_device, (args, kwargs))
            return function(*args, **kwargs)
        leaves, structure = jax.tree.flatten((args, kwargs))
        data, kinds, left_to_jax = _sort_leaves(leaves)
        rehearsing = rehearsal.is_under_way()
        left_to_jax = (left_to_jax and not rehearsing) or _config.jax_default_device is not None
        settings = (_config.jax_enable_x64, _config.jax_threefry_partitionable)
        identity = (step, structure, kinds, settings, left_to_jax)
        program = _programs.find(identity)
        if program is None:
            jitted = _jit(function, structure, kinds)
            if left_to_jax:
                traced = jitted.trace(*data)
                program = _Program(jitted, effort.measure(traced.jaxpr.jaxpr)[0], traced.out_info)
            else:
                program = _load_or_compile(jitted, identity, thorough)
            _programs.keep(identity, program)
        if rehearsing:
            return jax.tree.map(lambda kind: jax.lax.empty(kind.shape, kind.dtype), program.results)
        return program.run(*data)

    return step  # type: ignore[return-value]


def compiled_quickly(function: F) -> F:
    """`compiled`, for a step that runs too seldom to repay optimising, whatever its size."""
    return compiled(function, thorough=False)


def recipe(function: F) -> F:
    """A method's steps and loops: plain Python when called eagerly, and else one kept program."""
    whole = compiled(functools.wraps(function)(lambda _, *a, **k: function(*a, **k)))

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        witness = _witness.bind()
        if _staging.get():
            return function(*args, **kwargs)
        if is_traced((witness, args, kwargs)) and not rehearsal.is_under_way():
            return whole(witness, *args, **kwargs)
        return rehearsal.perform(functools.partial(function, *args, **kwargs))

    return run  # type: ignore[return-value]


def is_within_step() -> bool:
    """Whether the caller is being traced as part of a `compiled` step."""
    return _staging.get()


def is_staging() -> bool:
    """Whether the caller is being traced into a program, as under ``jit``."""
    return _staging.get() or is_traced(_witness.bind())


class _Program(NamedTuple):
    run: Callable[..., Any]
    size: int
    results: Any
    """Their shapes and types."""


class _Programs:
    """The programs used last, up to a total size."""

    def __init__(self) -> None:
        self._held: collections.OrderedDict[Hashable, _Program] = collections.OrderedDict()
        self._lock = threading.Lock()

    def find(self, identity: Hashable) -> _Program | None:
        with self._lock:
            program = self._held.get(identity)
            if program is not None:
                self._held.move_to_end(identity)
        return program

    def keep(self, identity: Hashable, program: _Program) -> None:
        size = min(program.size, int(_LARGEST_SHARE * MOST_OPERATIONS))
        with self._lock:
            self._held[identity] = program._replace(size=size)
            excess = sum(held.size for held in self._held.values()) - MOST_OPERATIONS
            while excess > 0:
                excess -= self._held.popitem(last=False)[1].size


_programs = _Programs()


def _on_device(leaf: Any) -> Any:
    """A step may index its data with traced values, within another step as on its own."""
    return jnp.asarray(leaf) if isinstance(leaf, np.ndarray) and leaf.ndim else leaf


def _sort_leaves(leaves: list[Any]) -> tuple[list[Any], tuple, bool]:
    """The data; each leaf's (shape, type) or (None, type, value); and whether JAX must dispatch."""
    kinds: list[tuple] = []
    data, left_to_jax = [], False
    for leaf in leaves:
        if isinstance(leaf, jax.Array):
            left_to_jax = left_to_jax or is_tracer(leaf) or leaf.committed
            kinds.append((leaf.shape, leaf.dtype))
        elif isinstance(leaf, _HOST_DATA):
            leaf = np.asarray(leaf)
            leaf = leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype), copy=False)
            kinds.append((leaf.shape, leaf.dtype))
        else:
            left_to_jax = left_to_jax or type(leaf) is jax.sharding.Mesh
            kinds.append((None, type(leaf), leaf))
            continue
        data.append(leaf)
    return data, tuple(kinds), left_to_jax


def _jit(function: Callable[..., Any], structure: Any, kinds: tuple) -> Any:
    def of_data(*data: Any) -> Any:
        remaining = iter(data)
        leaves = [kind[2] if kind[0] is None else next(remaining) for kind in kinds]
        args, kwargs = jax.tree.unflatten(structure, leaves)
        token = _staging.set(True)
        try:
            # Accelerators otherwise round the factors of a float32 product to 8 or 11 bits.
            with jax.default_matmul_precision("highest"):
                return function(*args, **kwargs)
        finally:
            _staging.reset(token)

    of_data.__name__ = getattr(function, "__name__", "step")
    return jax.jit(of_data)


def _load_or_compile(jitted: Any, identity: tuple, thorough: bool | None) -> _Program:
    step, structure, kinds, *settings = identity
    named = [kind if kind[0] is None else (kind[0], str(kind[1])) for kind in kinds]
    name = disk_cache.name_for((step, structure, named, settings))
    if name is not None:
        if found := disk_cache.load(name):
            return _Program(*found, found[0].out_info)
        rehearsal.rehearse()
        if met := _programs.find(identity):
            return met
    traced = jitted.trace(*(jax.ShapeDtypeStruct(*kind) for kind in kinds if kind[0] is not None))
    size, work = effort.measure(traced.jaxpr.jaxpr)
    work = {None: work / size, True: np.inf, False: 0}[thorough]
    chosen = effort.options_for(work, lasting=name is not None)
    job = functools.partial(disk_cache.compile_and_file, traced.lower(), chosen, name, size)
    return _Program(rehearsal.start(job), size, traced.out_info)
