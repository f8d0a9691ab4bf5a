"""``call_host``: the one way from a traced program to a Python function of arrays.

``jax.pure_callback`` first copies its operands to a device. That can wait for a thread of XLA's
pool while every such thread runs a device or waits for this one, and the process hangs. It also
narrows float64 to float32 under ``with jax.enable_x64()``, which XLA's threads do not see.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxrel.options import is_traced
from jaxrel.runtime.compiling import is_staging

_host_call = core.Primitive("jaxrel_callback")
_host_call.multiple_results = True


def call_host(
    function: Callable[..., Sequence[Any]],
    results: Sequence[jax.ShapeDtypeStruct],
    *operands: Any,
    batched: bool = False,
    refusal: str = "",
) -> list[Any]:
    """``function(*operands)`` on NumPy arrays, giving a list of arrays like ``results``.

    Outside ``jit`` and ``vmap`` it is a plain call. Inside, it runs on a thread of XLA's, must not
    raise, and is dropped if no result is used. In a program over several devices each calls it,
    unless a ``refusal`` is given to raise. Under ``vmap`` it is called for each member in turn or,
    if ``batched``, with a leading axis on every operand and result. It has no derivative.
    """
    kinds = tuple((result.shape, np.dtype(result.dtype)) for result in results)
    if not (is_traced(operands) or is_staging()):
        return _call(*operands, function=function, kinds=kinds)
    arrays = map(jnp.asarray, operands)
    return _host_call.bind(
        *arrays, function=function, kinds=kinds, batched=batched, refusal=refusal
    )


def _call(*operands: Any, function: Any, kinds: tuple, **_: Any) -> list[np.ndarray]:
    # A copy, since XLA's buffer lasts only as long as the call.
    values = function(*map(np.array, operands))
    with np.errstate(over="ignore"):
        return [np.asarray(value, dtype) for value, (_, dtype) in zip(values, kinds, strict=True)]


def _lower(
    context: Any, *operands: Any, function: Any, kinds: tuple, refusal: str, **_: Any
) -> Any:
    """Results of 64 bits come back as pairs of words, which no setting narrows."""
    place = context.module_context.axis_context
    if refusal and (getattr(place, "num_devices", None) or place.mesh.size) > 1:
        raise ValueError(refusal)
    wide = [dtype.itemsize == 8 for _, dtype in kinds]
    words = [
        jax.core.ShapedArray((*shape, 2), np.uint32)
        if split
        else jax.core.ShapedArray(shape, dtype)
        for (shape, dtype), split in zip(kinds, wide, strict=True)
    ]

    def serve(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        values = zip(_call(*arrays, function=function, kinds=kinds), wide, strict=True)
        return tuple(v.copy()[..., None].view(np.uint32) if split else v for v, split in values)

    def join(*parts: jax.Array) -> list[jax.Array]:
        pairs = zip(parts, kinds, strict=True)
        return [jax.lax.bitcast_convert_type(part, dtype) for part, (_, dtype) in pairs]

    parts, *_rest = mlir.emit_python_callback(
        context.replace(avals_out=words),
        serve,
        None,
        list(operands),
        context.avals_in,
        words,
        has_side_effect=False,
        returns_token=False,
    )
    return mlir.lower_fun(join)(context.replace(avals_in=words, primitive=None), *parts)


def _over_members(operands: Any, axes: Any, *, kinds: tuple, batched: bool, **settings: Any) -> Any:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    stacked = [batching.bdim_at_front(operand, axis, size) for operand, axis in pairs]

    def bind(arrays: Any) -> Any:
        return _host_call.bind(*arrays, kinds=kinds, batched=batched, **settings)

    if batched:
        kinds = tuple(((size, *shape), dtype) for shape, dtype in kinds)
    return bind(stacked) if batched else jax.lax.map(bind, stacked), [0] * len(kinds)


def _refuse_derivative(*_: Any, **_settings: Any) -> Any:
    raise ValueError("a call to Python, such as a BlackBox, cannot be differentiated")


_host_call.def_impl(lambda *operands, **settings: [*map(jnp.asarray, _call(*operands, **settings))])
_host_call.def_abstract_eval(lambda *_, kinds, **__: [jax.core.ShapedArray(*k) for k in kinds])
ad.primitive_jvps[_host_call] = _refuse_derivative
batching.primitive_batchers[_host_call] = _over_members
# On a TPU each call needs a channel of its own, so its lowering must not be shared.
mlir.register_lowering(_host_call, _lower, cacheable=False)
