"""One call of the user's function, as a worker makes it. Nothing here imports JAX."""

import concurrent.futures
import contextlib
import functools
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

OVERDUE = "the run took longer than the timeout"
_FORKED = (
    "fn uses JAX, which does not survive a fork: give the ProcessPoolExecutor "
    "mp_context=multiprocessing.get_context('spawn')"
)


class Outcome(NamedTuple):
    """What a call returned or raised, and how many seconds it took."""

    value: Any
    error: Any
    duration: float

    def __reduce__(self) -> tuple[Any, ...]:
        error = None if self.error is None else _portable(self.error)
        return Outcome, (self.value, error, self.duration)


class _Overdue(BaseException):
    """Passes through the ``except Exception`` of a solver."""


def attempt(fn: Callable[..., Any], arguments: tuple, timeout: float | None, x64: bool) -> Outcome:
    """Call ``fn`` for at most ``timeout`` seconds, with JAX in float64 if ``x64``."""

    def run() -> Any:
        # `with jax.enable_x64()` holds in its own thread only.
        jax = sys.modules.get("jax") if x64 else None
        with jax.enable_x64(True) if jax else contextlib.nullcontext():
            return fn(*arguments)

    start = time.perf_counter()
    try:
        value = run() if timeout is None else _within(timeout, run)
        return Outcome(value, None, time.perf_counter() - start)
    except Exception as error:
        return Outcome(None, error, time.perf_counter() - start)
    except _Overdue:
        late = TimeoutError(f"{OVERDUE} of {timeout:g} s")
        return Outcome(None, late, time.perf_counter() - start)


def _within(seconds: float, run: Callable[[], Any]) -> Any:
    """Stop ``run`` with an alarm. Only the main thread gets one; elsewhere, leave it behind."""
    on_main = threading.current_thread() is threading.main_thread()
    if on_main and hasattr(signal, "setitimer") and not signal.getitimer(signal.ITIMER_REAL)[0]:

        def ring(*_: Any) -> None:
            raise _Overdue

        previous = signal.signal(signal.SIGALRM, ring)
        try:
            try:
                signal.setitimer(signal.ITIMER_REAL, seconds)
                return run()
            finally:
                signal.setitimer(signal.ITIMER_REAL, 0)
        finally:
            signal.signal(signal.SIGALRM, previous)
    outcome: concurrent.futures.Future[Any] = concurrent.futures.Future()

    def work() -> None:
        try:
            outcome.set_result(run())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    if not concurrent.futures.wait([outcome], seconds).done:
        raise _Overdue
    return outcome.result()


def attempt_after_fork(*call: Any) -> Outcome:
    """`attempt` in a forked worker, where JAX would hang, and so is made to raise instead."""
    jax = sys.modules["jax"]
    _forbid_compilation(jax)
    with jax.transfer_guard("disallow_explicit"):
        outcome = attempt(*call)
    if any(sign in str(outcome.error) for sign in (_FORKED, "Disallowed host-to-device")):
        raise RuntimeError(_FORKED)
    return outcome


@functools.cache
def _forbid_compilation(jax: Any) -> None:
    def refuse(*_event: Any, **_details: Any) -> None:
        raise RuntimeError(_FORKED)

    # JAX reports the time that tracing took before it starts to compile.
    jax.monitoring.register_event_duration_secs_listener(refuse)


def _portable(error: Exception) -> Any:
    """The most faithful form that survives pickling; one that does not would break a whole pool."""
    error.add_note("In the worker:\n" + "".join(traceback.format_exception(error)))
    # Dask's workers know a script's own classes only through cloudpickle.
    dumps = sys.modules.get("cloudpickle", pickle).dumps
    kind, notes = type(error), {"__notes__": error.__notes__}
    for form in (error, _Bare(kind, error.args, vars(error)), _Bare(kind, (str(error),), notes)):
        with contextlib.suppress(Exception):
            pickle.loads(dumps(form))
            return form
    return _Bare(RuntimeError, (f"{kind.__name__}: {error}",), notes)


class _Bare(NamedTuple):
    """Unpickles as an exception, without a call of its constructor."""

    kind: type
    args: tuple
    attributes: dict[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.kind.__new__, (self.kind, *self.args), self.attributes
