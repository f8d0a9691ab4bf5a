"""Compile a recipe's steps side by side, the first time that a machine meets them.

Step by step, Python traces while XLA waits and XLA compiles while Python waits. So when a step is
found neither in memory nor on disk, the recipe is first run on shapes alone. Each step that it
meets is handed to another thread, and the real run then finds it compiled or on its way.
"""

import contextlib
import contextvars
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

# Python traces about as fast as two threads compile, so more than this would idle.
_MOST_THREADS = 4


class _Rehearsal:
    def __init__(self, run: Callable[[], Any]) -> None:
        self.run = run
        self.compilers: ThreadPoolExecutor | None = None
        self.under_way = False


class _InnerRecipe(Exception):
    """Ends a rehearsal. An inner recipe may never be reached, and has its own if it is."""


_current: contextvars.ContextVar[_Rehearsal | None] = contextvars.ContextVar("recipe", default=None)


def perform(run: Callable[[], Any]) -> Any:
    """Run a recipe eagerly, rehearsing it first if `rehearse` is called meanwhile."""
    if is_under_way():
        raise _InnerRecipe
    own = _Rehearsal(run)
    token = _current.set(own)
    try:
        return run()
    finally:
        _current.reset(token)
        if own.compilers is not None:
            own.compilers.shutdown()


def rehearse() -> None:
    """Run the present recipe on shapes, once, if there is a second core to compile on."""
    own, limit = _current.get(), os.environ.get("NPROC", "")  # XLA's own limit on its threads.
    cores = int(limit) if limit.isdigit() else os.cpu_count() or 1
    if own is None or own.compilers is not None or cores < 2:
        return
    own.compilers = ThreadPoolExecutor(min(_MOST_THREADS, cores))
    own.under_way = True
    try:
        # A user's part may need values. Whatever is a true error, the real run will raise.
        with contextlib.suppress(Exception):
            jax.eval_shape(lambda: own.run() and None)
    finally:
        own.under_way = False


def is_under_way() -> bool:
    """Whether steps are only being met, and are not to be run."""
    own = _current.get()
    return own is not None and own.under_way


def start(compile_program: Callable[[], Any]) -> Callable[..., Any]:
    """The program; in a rehearsal, a stand-in that waits for it while another thread compiles."""
    own = _current.get()
    if own is None or own.compilers is None or not own.under_way:
        return compile_program()
    future = own.compilers.submit(compile_program)
    return lambda *data: future.result()(*data)
