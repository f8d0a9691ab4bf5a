"""One call of the user's function, as a worker makes it. Nothing here imports JAX."""

import contextlib
import dataclasses
import functools
import pickle
import sys
import time
import traceback
from collections.abc import Callable
from typing import Any

_FORKED = (
    "fn uses JAX, which does not survive a fork: give the ProcessPoolExecutor "
    "mp_context=multiprocessing.get_context('spawn')"
)


@dataclasses.dataclass(frozen=True)
class Attempt:
    """What a call returned or raised, and how many seconds it took."""

    value: Any
    error: Exception | None
    duration: float

    def __reduce__(self) -> tuple[Any, ...]:
        # An exception that cannot be rebuilt would break a whole process pool.
        packed = None if self.error is None else _pack(self.error)
        return _unpack, (self.value, packed, self.duration)


def attempt(fn: Callable[..., Any], arguments: tuple[Any, ...]) -> Attempt:
    """Call ``fn``."""
    start = time.perf_counter()
    try:
        return Attempt(fn(*arguments), None, time.perf_counter() - start)
    except Exception as error:
        return Attempt(None, error, time.perf_counter() - start)


def attempt_after_fork(fn: Callable[..., Any], arguments: tuple[Any, ...]) -> Attempt:
    """Call ``fn`` in a forked worker, where JAX would hang, and so is made to raise instead."""
    jax = sys.modules["jax"]
    _forbid_compilation(jax)
    with jax.transfer_guard("disallow_explicit"):
        outcome = attempt(fn, arguments)
    if any(sign in str(outcome.error) for sign in (_FORKED, "Disallowed host-to-device")):
        raise RuntimeError(_FORKED)
    return outcome


@functools.cache
def _forbid_compilation(jax: Any) -> None:
    def refuse(*_event: Any, **_details: Any) -> None:
        raise RuntimeError(_FORKED)

    # JAX reports the time that tracing took before it starts to compile.
    jax.monitoring.register_event_duration_secs_listener(refuse)


def _pack(error: Exception) -> tuple[list[bytes], str]:
    """Each way to pickle the exception, the most faithful first, and its traceback as text."""
    # Dask's workers know a script's own classes only through cloudpickle.
    dumps = sys.modules.get("cloudpickle", pickle).dumps
    kind = type(error)
    forms = []
    for form in (error, (kind, error.args, vars(error)), (kind, (str(error),), {})):
        with contextlib.suppress(Exception):
            forms.append(dumps(form))
    forms.append(dumps(RuntimeError(f"{kind.__name__}: {error}")))
    return forms, "".join(traceback.format_exception(error))


def _unpack(value: Any, packed: tuple[list[bytes], str] | None, duration: float) -> Attempt:
    if packed is None:
        return Attempt(value, None, duration)
    forms, trace = packed
    for form in forms:
        with contextlib.suppress(Exception):
            error = pickle.loads(form)
            if isinstance(error, tuple):
                kind, args, attributes = error
                error = kind.__new__(kind, *args)
                vars(error).update(attributes)
            break
    error.add_note(f"In the worker:\n{trace}")
    return Attempt(None, error, duration)
