"""``--workers`` and ``--store``: a problem's ``g`` as a black box in processes of its own."""

import contextlib
import dataclasses
import functools
import hashlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax

from jaxrel.cli import model_file
from jaxrel.cli.arguments import UsageError
from jaxrel.model.black_box.box import BlackBox
from jaxrel.model.limit_state import example_point, lower
from jaxrel.model.problem import Problem


def configure_jax() -> None:
    """Turn on float64, which the library leaves to its user."""
    jax.config.update("jax_enable_x64", True)


class _Workers(ProcessPoolExecutor):
    """Processes that each load the problem themselves, so that its ``g`` need not be pickled."""

    def __init__(self, workers: int, source: str) -> None:
        super().__init__(workers, multiprocessing.get_context("spawn"), _start_worker, (source,))
        self._call = functools.partial(_call, source)
        # A worker inherits this until it has started, so that Ctrl-C prints no traceback from it.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            for _ in range(workers):  # They load while the analysis compiles.
                super().submit(os.getpid)
        finally:
            signal.signal(signal.SIGINT, handler)

    def submit(self, attempt: Any, /, _fn: Any, *args: Any) -> Future[Any]:  # type: ignore[override]
        return super().submit(attempt, self._call, *args)

    def __exit__(self, *_: Any) -> None:
        """End the processes now, even in mid-run."""
        for process in list(self._processes.values()):
            process.terminate()
        self.shutdown(cancel_futures=True)


@contextlib.contextmanager
def boxed(
    problem: Problem, source: str, workers: int | None, store: str | None, network_store: bool
) -> Iterator[Problem]:
    """The problem with the workers and the store that the command line gives it."""
    if network_store and store is None:
        raise UsageError("--network-store describes the file of --store, which was not given")
    if workers is None and store is None:
        yield problem
        return
    box = _as_box(problem, source)
    if workers is not None and box.executor is not None:
        raise UsageError(f"--workers does not apply: the BlackBox in {source} has an executor")
    settings = {field.name: getattr(box, field.name) for field in dataclasses.fields(BlackBox)}
    if store is not None:
        settings.update(store=store, network_store=network_store)
    with contextlib.ExitStack() as stack:
        if workers is not None:
            path = os.path.abspath(source) if os.path.isfile(source) else source
            settings["executor"] = stack.enter_context(_Workers(workers, path))
        box = BlackBox(**settings)
        yield Problem(box, problem.inputs, problem.params, problem.system, problem.on_nan)


def _as_box(problem: Problem, source: str) -> BlackBox:
    """A bare ``g`` has no tag to change, so it gets one that follows its formula or its file."""
    if isinstance(problem.g, BlackBox):
        return problem.g
    try:
        model = lower(problem).model
    except TypeError:  # JAX cannot trace it.
        return BlackBox(problem.g, tag=_file_tag(source))
    g, params = problem.g, () if problem.params is None else (problem.params,)
    at = jax.jit(lambda x: g(x, *params))
    # The lowered program spells out every constant, those of inner jit functions too.
    program = at.lower(example_point(problem.inputs)).as_text()
    # It does not say what a callback to Python does.
    tag = _file_tag(source) if "callback" in program else _tag("formula", program.encode())
    return BlackBox(lambda x, *_params: at(x), tag=tag, components=model.n_components)


def _file_tag(source: str) -> str:
    """The store does not take this tag for the user's word, and compares runs as with none."""
    return _tag("file", Path(source).read_bytes())


def _tag(kind: str, content: bytes) -> str:
    return f"{kind} {hashlib.sha256(content).hexdigest()[:12]}"


def _start_worker(source: str) -> None:
    signal.signal(signal.SIGINT, lambda *_: os._exit(1))
    parent: Any = multiprocessing.parent_process()
    # A pool's processes would wait for ever on a parent that was killed.
    threading.Thread(target=lambda: (parent.join(), os._exit(1)), daemon=True).start()
    configure_jax()
    with contextlib.suppress(Exception, SystemExit):  # The first call reports it.
        _function(source)


@functools.cache
def _function(source: str) -> Callable[..., Any]:
    return _as_box(model_file.load(source), source).fn


def _call(source: str, *arguments: Any) -> Any:
    try:
        fn = _function(source)
    except Exception as error:
        # Not an Exception, so that on_nan cannot take it for a failure of the structure.
        raise SystemExit(f"a worker could not load {source}: {error}") from None
    return fn(*arguments)
