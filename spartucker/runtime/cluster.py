"""The executor on a Dask cluster, whose workers share the scratch folder."""

import itertools
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from spartucker.errors import ClusterError
from spartucker.files.scratch import Scratch
from spartucker.runtime import arena
from spartucker.runtime.blas import single_threaded_blas
from spartucker.runtime.connection import wait_for_workers
from spartucker.runtime.executor import Adding, Shape, Total, Weighted, balanced, run_framed
from spartucker.runtime.parcel import SMALL_BYTES, Parcel
from spartucker.runtime.progress import Progress

T = TypeVar("T")

# A task costs the scheduler milliseconds, so it takes several items.
_TASKS_PER_THREAD = 4
_MOST_ITEMS = 256
_FAN_IN = 4

_POLL_SECONDS = 5
_NO_WORKERS = "the Dask scheduler has no workers: start some with `dask worker ADDRESS`"


class Cluster:
    """An executor whose tasks run on Dask workers."""

    def __init__(self, client: Any, workspace: int, scratch: Scratch, progress: Progress) -> None:
        self._client = client
        self._workspace = workspace
        self._progress = progress
        self._running: set[Any] = set()
        wait_for_workers(client, 1, _NO_WORKERS)
        self.count = max(sum(client.nthreads().values()), 1)
        self._require_package()
        self.require_visible(scratch.folder, Path.exists, "give `scratch` a folder that all share")

    def require_visible(self, location: T, exists: Callable[[T], bool], way_out: str) -> None:
        """Refuse to go on unless every worker finds a path or URL."""
        for worker, answer in self._client.run(exists, location, on_error="return").items():
            if answer is not True and not _has_left(answer):
                raise ClusterError(f"Dask worker {worker} cannot see {location}; {way_out}")

    def _require_package(self) -> None:
        # Asked through the standard library, which every worker can unpickle.
        own = version("spartucker")
        for worker, theirs in self._client.run(version, "spartucker", on_error="return").items():
            if theirs != own and not _has_left(theirs):
                raise ClusterError(f"Dask worker {worker} needs spartucker {own}; install it there")

    def close(self) -> None:
        """Withdraw the tasks that are left."""
        with suppress(Exception):
            self._client.cancel(list(self._running))

    def map(self, task: Callable[..., T], items: Iterable[Any], *shared: Any) -> Iterator[T]:
        """Yield `task(item, *shared)` in order, drawing only a few items ahead."""
        total = len(items) if isinstance(items, Sequence) else None
        common, turns = self._share(task, shared), self._turns()
        batches = _batches(items, total, self.count * _TASKS_PER_THREAD)
        pending: deque[Any] = deque()
        # An item that carries data, such as text from a stream, says so with `nbytes`.
        carried: deque[int] = deque()
        done = 0
        while True:
            while (
                len(pending) < 3 * self.count
                and sum(carried) < self._workspace
                and (batch := next(batches, None))
            ):
                carried.append(sum(getattr(item, "nbytes", 0) for item in batch))
                pending.append(self._submit(_map_batch, Parcel(batch), common, on=next(turns)))
            if not pending:
                return
            results = self._result(pending.popleft()).content
            carried.popleft()
            done += len(results)
            if total:
                self._progress.update(done, total)
            yield from results

    def sum(self, task: Adding, items: Sequence[Weighted], shape: Shape, *shared: Any) -> Total:
        """Add up fixed shares in a tree of fixed shape, whichever worker computes each."""
        common, turns = self._share(task, shared), self._turns()
        count = max(self.count, -(-len(items) // _MOST_ITEMS))
        level = [
            self._submit(_sum_share, Parcel(share), shape, common, on=next(turns))
            for share in balanced(items, count)
        ]
        while len(level) > 1:
            groups = [level[start : start + _FAN_IN] for start in range(0, len(level), _FAN_IN)]
            self._running.difference_update(level)
            level = [self._submit(_add, *group) for group in groups]
        return np.require(self._result(level[0]), requirements="W")

    def _share(self, task: Callable[..., Any], shared: tuple[Any, ...]) -> Any:
        """What all tasks of a pass need: sent with each if it is small, else once to a worker."""
        parcel = Parcel((task, shared, self._workspace))
        if parcel.nbytes < SMALL_BYTES:
            return parcel
        # A task rather than scattered data: the scheduler can repeat it if its worker dies.
        future = self._submit(_hold, parcel)
        self._running.discard(future)
        return future

    def _turns(self) -> Iterator[str | None]:
        """The workers in rotation. Left alone, Dask puts all of a pass where its factors are."""
        threads = self._client.nthreads()
        places = sorted((slot, worker) for worker in threads for slot in range(threads[worker]))
        return itertools.cycle([worker for _, worker in places] or [None])

    def _submit(self, function: Callable[..., Any], *arguments: Any, on: str | None = None) -> Any:
        preference = {"workers": [on], "allow_other_workers": True} if on else {}
        key = f"spartucker{function.__name__.replace('_', '-')}-{uuid.uuid4().hex}"
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            future = self._client.submit(function, *arguments, key=key, **preference)
        self._running.add(future)
        return future

    def _result(self, future: Any) -> Any:
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        try:
            while not future.done():
                with suppress(TimeoutError):
                    future.exception(timeout=_POLL_SECONDS)
                if not future.done():
                    wait_for_workers(self._client, 1, _NO_WORKERS)
            return future.result()
        except KilledWorker as error:
            raise ClusterError(
                "workers keep dying on one task, most likely for lack of memory: "
                "give each more, or lower `rank`"
            ) from error
        except (CancelledError, CommClosedError) as error:
            raise ClusterError("the Dask scheduler went away during the job") from error
        finally:
            self._running.discard(future)


def _batches(items: Iterable[Any], total: int | None, count: int) -> Iterator[list[Any]]:
    """About `count` batches. Without a total, each is that share of the items so far.

    An item that carries data ends its batch.
    """
    batch = []
    for drawn, item in enumerate(items, 1):
        batch.append(item)
        if getattr(item, "nbytes", 0) or len(batch) >= min((total or drawn) / count, _MOST_ITEMS):
            yield batch
            batch = []
    if batch:
        yield batch


def _has_left(answer: Any) -> bool:
    from distributed.comm import CommClosedError

    return isinstance(answer, CommClosedError)


def _hold(parcel: Parcel) -> Parcel:
    return parcel


def _map_batch(batch: Parcel, common: Parcel) -> Parcel:
    task, shared, workspace = common.content
    arena.provide(workspace)
    with single_threaded_blas():
        return Parcel([run_framed(task, item, *shared) for item in batch.content])


def _sum_share(share: Parcel, shape: tuple[int, ...], common: Parcel) -> np.ndarray:
    task, shared, workspace = common.content
    arena.provide(workspace)
    total = arena.aligned_zeros(shape)
    with single_threaded_blas():
        for item in share.content:
            run_framed(task, item, total, *shared)
    return total


def _add(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    return sum(others, first)
