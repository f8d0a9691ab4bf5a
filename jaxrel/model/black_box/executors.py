"""One face for thread pools, process pools, Dask clients, any other executor, and none."""

import os
import sys
import time
from collections.abc import Collection
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any

from jaxrel.errors import ModelError, warn
from jaxrel.model.black_box.attempt import Outcome, attempt, attempt_after_fork

_PATIENCE_SECONDS = 10.0  # Dask restarts a worker that died in a few seconds.


class Pool:
    """An executor, and how many runs to hand it at a time."""

    def __init__(self, executor: Any, workers: int | None) -> None:
        client = getattr(sys.modules.get("distributed"), "Client", ())
        if isinstance(executor, client):
            # Dask would otherwise take two runs at one point for one task.
            executor = executor.get_executor(pure=False)
        if not isinstance(executor, Executor | None):
            raise TypeError(
                "executor must be a concurrent.futures.Executor or a Dask Client, such as "
                f"ThreadPoolExecutor(8), not {executor!r}"
            )
        self._executor, self._workers = executor, 1 if executor is None else workers
        owner: Any = getattr(executor, "_client", None)
        self._client = owner if isinstance(owner, client) else None
        context = getattr(executor, "_mp_context", None)
        self._forks = context is not None and context.get_start_method() == "fork"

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

    def submit(self, *call: Any) -> Future[Outcome]:
        """Start an `attempt`; with no executor, make it. The future holds any failure to start."""
        future: Future[Outcome] = Future()
        try:
            if self._executor is not None:
                return self._executor.submit(attempt_after_fork if self._forks else attempt, *call)
            future.set_result(attempt(*call))
        except Exception as error:
            future.set_exception(error)
        return future

    def wait(self, running: Collection[Future[Outcome]]) -> set[Future[Outcome]]:
        """The first of the calls to end. A cluster with no worker is reported."""
        idle_since, warned = time.monotonic(), False
        while not (done := wait(running, _PATIENCE_SECONDS / 5, FIRST_COMPLETED).done):
            if self._client is None or self._client.nthreads():
                idle_since = time.monotonic()
            elif time.monotonic() - idle_since > _PATIENCE_SECONDS:
                trouble = f"the Dask client has had no worker for {_PATIENCE_SECONDS:g} s"
                # A queue may hold workers back for hours, and a bare address tells nothing of it.
                cluster = self._client.cluster
                if not (getattr(cluster, "plan", True) or getattr(cluster, "_adaptive", None)):
                    for future in running:
                        future.cancel()
                    raise ModelError(
                        f"{trouble}, and its cluster has asked for none: call cluster.scale(n), "
                        "or client.wait_for_workers(1) before the analysis"
                    )
                if not warned:
                    warn(f"{trouble}; the analysis waits for one, or for Ctrl-C", RuntimeWarning)
                    warned = True
        return done
