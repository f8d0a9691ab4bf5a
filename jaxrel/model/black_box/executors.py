"""One face for thread pools, process pools, Dask clients and any other executor."""

import concurrent.futures
import os
import sys
from collections.abc import Callable
from typing import Any

from jaxrel.model.black_box.attempt import Attempt, attempt, attempt_after_fork


class Pool:
    """An executor, and how many runs to hand it at a time."""

    def __init__(self, executor: Any, workers: int | None) -> None:
        client = getattr(sys.modules.get("distributed"), "Client", ())
        if isinstance(executor, client):
            # Dask would otherwise take two runs at one point for one task.
            executor = executor.get_executor(pure=False)
        if not isinstance(executor, concurrent.futures.Executor):
            raise TypeError(
                "executor must be a concurrent.futures.Executor or a Dask Client, such as "
                f"ThreadPoolExecutor(8), not {executor!r}"
            )
        self._executor, self._workers = executor, workers
        owner: Any = getattr(executor, "_client", None)
        self._client = owner if isinstance(owner, client) else None
        context = getattr(executor, "_mp_context", None)
        self._forks = context is not None and context.get_start_method() == "fork"
        self.is_threads = isinstance(executor, concurrent.futures.ThreadPoolExecutor)

    @property
    def workers(self) -> int:
        """How many runs can be made at the same time, as of now."""
        if self._workers is not None:
            return self._workers
        if self._client is not None:
            return max(1, sum(self._client.nthreads().values()))
        # The Executor interface has no size; these are the standard library's and mpi4py's.
        sizes = (getattr(self._executor, name, None) for name in ("_max_workers", "num_workers"))
        return next((size for size in sizes if isinstance(size, int)), os.cpu_count() or 1)

    @property
    def window(self) -> int:
        """How many runs to keep submitted; a backlog makes an adaptive cluster grow."""
        return self.workers * (1 if self._client is None else 2)

    def submit(
        self, fn: Callable[..., Any], arguments: tuple[Any, ...]
    ) -> concurrent.futures.Future[Attempt]:
        """Start one call of ``fn``."""
        return self._executor.submit(attempt_after_fork if self._forks else attempt, fn, arguments)
