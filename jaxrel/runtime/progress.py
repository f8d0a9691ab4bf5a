"""The line that ``progress=True`` shows on standard error, from host loops and compiled ones.

A public method is decorated with ``shows_progress`` and calls ``update`` in its loop. The line
lives on the host, so a compiled loop holds nothing that changes from one analysis to the next.
"""

import functools
import inspect
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp

from jaxrel import options
from jaxrel.runtime.compiling import is_staging

P = ParamSpec("P")
T = TypeVar("T")


class _Line:
    """One tqdm line, shared by nested analyses and written to from callback threads."""

    def __init__(self) -> None:
        self.labels: list[str] = []
        self._bar: Any = None
        self._lock = threading.RLock()

    def show(self, calls: Any, figures: dict[str, Any]) -> None:
        from tqdm import tqdm

        with self._lock:
            label = self.labels[-1] if self.labels else "jaxrel"
            if self._bar is None:
                layout = "{desc}: {n:,} calls [{elapsed}{postfix}]"
                self._bar = tqdm(desc=label, bar_format=layout, miniters=0, dynamic_ncols=True)
            text = ", ".join(f"{name} {float(value):.4g}" for name, value in figures.items())
            self._bar.desc, self._bar.postfix = label, text
            self._bar.update(int(calls) - self._bar.n)

    def advance(self, runs: int) -> None:
        with self._lock:
            if self.labels and self._bar is None:
                self.show(runs, {})
            elif self.labels:
                self._bar.update(runs)

    def close(self, *_after: Any) -> None:
        with self._lock:
            if self._bar is not None and not self.labels:
                self._bar.close()
                self._bar = None


_line = _Line()


def shows_progress(method: Callable[P, T]) -> Callable[P, T]:
    """Check a public method's ``progress=``, end its line however it ends, and note the call."""

    @functools.wraps(method)
    def with_line(*args: P.args, **kwargs: P.kwargs) -> T:
        progress = kwargs.get("progress", False)
        if not isinstance(progress, bool):
            raise TypeError(f"progress must be True or False, not {progress!r}")
        if not progress:
            return _with_origin(method(*args, **kwargs), method, args, kwargs)
        _line.labels.append(method.__name__)
        try:
            if not is_staging():
                _line.advance(0)  # Shows that the method has begun, while it compiles.
            result = method(*args, **kwargs)
            jax.effects_barrier()
        finally:
            _line.labels.pop()
            _line.close()
        calls = getattr(result, "n_calls", None)
        if options.is_traced(calls):
            # Depending on the result makes this callback the last one to run.
            _send(_line.close, calls, {})
        return _with_origin(result, method, args, kwargs)

    return with_line


def _with_origin(result: T, method: Any, args: tuple, kwargs: dict[str, Any]) -> T:
    """Note the call beside the result's fields, where it is no part of a program's identity."""
    given = dict(zip(_parameters(method), args, strict=False)) | kwargs
    key, problem = given.pop("key", None), given.pop("problem", None)
    if hasattr(result, "origin") and not options.is_traced((key, problem, result)):
        origin = {name: getattr(problem, name, None) for name in ("inputs", "system", "on_nan")}
        origin["tag"] = getattr(getattr(problem, "g", None), "tag", None)
        origin["key"] = key if key is None else jax.random.key_data(options.as_key(key)).tolist()
        vars(result)["origin"] = origin | {"options": given}
    return result


@functools.lru_cache(maxsize=64)
def _parameters(method: Any) -> tuple[str, ...]:
    return tuple(inspect.signature(method).parameters)


def update(progress: bool, calls: Any, **figures: Any) -> None:
    """Show the calls made so far and a few scalars. ``progress`` must be static under ``jit``."""
    if not progress:
        return
    if options.is_traced((calls, figures)):
        _send(_line.show, calls, figures)
    else:
        _line.show(calls, figures)


def count_runs(runs: int) -> None:
    """Count finished runs of a slow model, ahead of the loop's next update."""
    _line.advance(runs)


def _send(receive: Callable[..., None], calls: Any, figures: dict[str, Any]) -> None:
    @jax.custom_batching.custom_vmap
    def send(calls: jax.Array, figures: dict[str, jax.Array]) -> tuple[()]:
        jax.debug.callback(receive, calls, figures)
        return ()

    @send.def_vmap
    def send_summary(size: int, _batched: Any, calls: Any, figures: Any) -> tuple[Any, Any]:
        """A batch shows its total calls and mean figures; JAX would unroll a callback a member."""
        return send(jnp.broadcast_to(calls, size).sum(), jax.tree.map(jnp.nanmean, figures)), ()

    send(*jax.lax.stop_gradient(jax.tree.map(lambda v: jnp.asarray(v, float), (calls, figures))))
