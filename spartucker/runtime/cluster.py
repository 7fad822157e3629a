"""The executor on a Dask cluster, whose workers share the scratch folder."""

import itertools
import logging
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from spartucker.errors import ClusterError, import_optional
from spartucker.options import RunOptions
from spartucker.runtime import arena
from spartucker.runtime.blas import single_threaded_blas
from spartucker.runtime.executor import Weighted, balanced, run_framed
from spartucker.runtime.progress import Progress
from spartucker.runtime.scratch import Scratch

T = TypeVar("T")

_CONNECT_SECONDS = 8
_WORKER_SECONDS = 60

# A task costs the scheduler milliseconds, so it takes several items.
_TASKS_PER_THREAD = 2
_MOST_ITEMS = 256
_FAN_IN = 4


@contextmanager
def connected(options: RunOptions) -> Iterator[RunOptions]:
    """The options with their scheduler, if they name one, turned into a client."""
    if options.scheduler is None:
        yield options
        return
    distributed = import_optional("distributed", "--scheduler", "spartucker[dask]")
    with ExitStack() as stack:
        address = options.scheduler
        if address == "local":
            address = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=options.threads,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ClusterError(
                f"no Dask scheduler answers at {options.scheduler}: check the address, "
                "or start one with `dask scheduler`"
            ) from error
        stack.callback(client.close)
        yield replace(options, scheduler=None, client=client)


class Cluster:
    """An executor whose tasks run on Dask workers."""

    def __init__(self, client: Any, workspace: int, scratch: Scratch, progress: Progress) -> None:
        self._client = client
        self._workspace = workspace
        self._progress = progress
        self._running: set[Any] = set()
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError as error:
            raise ClusterError(
                "the Dask scheduler has no workers: start some with `dask worker ADDRESS`"
            ) from error
        self.count = sum(client.nthreads().values())
        self.require_visible(scratch.folder, "give --scratch a folder that all workers share")

    def require_visible(self, path: Path, way_out: str) -> None:
        """Refuse to go on unless every worker finds `path`."""
        seen = self._client.run(_exists, path, on_error="return")
        for worker, answer in seen.items():
            if isinstance(answer, ImportError):
                raise ClusterError(f"worker {worker} lacks spartucker: install it there")
            if answer is False:
                raise ClusterError(f"worker {worker} cannot see {path}; {way_out}")

    def close(self) -> None:
        """Withdraw the tasks that are left."""
        with suppress(Exception):
            self._client.cancel(list(self._running))

    def map(self, task: Callable[..., T], items: Iterable[Any], *shared: Any) -> Iterator[T]:
        """Yield `task(item, *shared)` in order, drawing only a few items ahead."""
        total = len(items) if isinstance(items, Sequence) else None
        size = min(-(-(total or 1) // (self.count * 2 * _TASKS_PER_THREAD)), _MOST_ITEMS)
        common = self._share(task, shared)
        remaining = iter(items)
        pending: deque[Any] = deque()
        done = 0
        while True:
            while len(pending) < 3 * self.count and (
                batch := list(itertools.islice(remaining, size))
            ):
                pending.append(self._submit(_map_batch, _Sealed(batch), common))
            if not pending:
                return
            results = self._result(pending.popleft()).content
            done += len(results)
            if total:
                self._progress.update(done, total)
            yield from results

    def sum(
        self,
        task: Callable[..., None],
        items: Sequence[Weighted],
        shape: tuple[int, ...],
        *shared: Any,
    ) -> np.ndarray:
        """Add up fixed shares in a tree of fixed shape, whichever worker computes each."""
        common = self._share(task, shared)
        count = max(self.count, -(-len(items) // _MOST_ITEMS))
        level = [
            self._submit(_sum_share, _Sealed(share), shape, common)
            for share in balanced(items, count)
        ]
        while len(level) > 1:
            groups = [level[start : start + _FAN_IN] for start in range(0, len(level), _FAN_IN)]
            self._running.difference_update(level)
            level = [self._submit(_add, *group) for group in groups]
        return np.require(self._result(level[0]), requirements="W")

    def _share(self, task: Callable[..., Any], shared: tuple[Any, ...]) -> Any:
        # A task rather than scattered data: the scheduler can repeat it if its worker dies.
        future = self._submit(_unseal, _Sealed((task, shared, self._workspace)))
        self._running.discard(future)
        return future

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        key = f"spartucker{function.__name__.replace('_', '-')}-{uuid.uuid4().hex}"
        future = self._client.submit(function, *arguments, key=key)
        self._running.add(future)
        return future

    def _result(self, future: Any) -> Any:
        from distributed import KilledWorker
        from distributed.client import FutureCancelledError

        try:
            return future.result()
        except KilledWorker as error:
            raise ClusterError(
                "workers keep dying on one task, most likely for lack of memory: "
                "give each more, or lower --rank"
            ) from error
        except FutureCancelledError as error:
            raise ClusterError("the Dask scheduler went away during the job") from error
        finally:
            self._running.discard(future)


class _Sealed:
    """Keeps Dask from searching a value for tasks."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _exists(path: Path) -> bool:
    return path.exists()


def _unseal(sealed: _Sealed) -> _Sealed:
    return sealed


def _map_batch(batch: _Sealed, common: _Sealed) -> _Sealed:
    task, shared, workspace = common.content
    arena.provide(workspace)
    with single_threaded_blas():
        return _Sealed([run_framed(task, item, *shared) for item in batch.content])


def _sum_share(share: _Sealed, shape: tuple[int, ...], common: _Sealed) -> np.ndarray:
    task, shared, workspace = common.content
    arena.provide(workspace)
    total = arena.aligned_zeros(shape)
    with single_threaded_blas():
        for item in share.content:
            run_framed(task, item, total, *shared)
    return total


def _add(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    return sum(others, first)
