"""One call of the user's function, as a worker makes it. Nothing here imports JAX."""

import contextlib
import dataclasses
import pickle
import sys
import time
import traceback
from collections.abc import Callable
from typing import Any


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


def attempt(fn: Callable[..., Any], arguments: tuple[Any, ...], forked: bool = False) -> Attempt:
    """Call ``fn``. In a ``forked`` worker JAX would hang, so it is made to raise instead."""
    start = time.perf_counter()
    try:
        with sys.modules["jax"].transfer_guard("disallow_explicit") if forked else _NO_GUARD:
            value = fn(*arguments)
    except Exception as error:
        if forked and "Disallowed host-to-device transfer" in str(error):
            raise RuntimeError(
                "fn uses JAX, which does not survive a fork: give the ProcessPoolExecutor "
                "mp_context=multiprocessing.get_context('spawn')"
            ) from None
        return Attempt(None, error, time.perf_counter() - start)
    return Attempt(value, None, time.perf_counter() - start)


_NO_GUARD = contextlib.nullcontext()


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
