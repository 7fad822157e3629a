"""The work of `compress`, for one input or many."""

import gc
import os
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

from spartucker.cli import output, paths
from spartucker.cli.origin import Origin, difference, is_stream, origin_of, stored_origin
from spartucker.cli.progress import shown_job
from spartucker.cli.spread import is_small, result_if_done, start_on_worker
from spartucker.cli.summary import Failure, Summary, say_batch, say_summary
from spartucker.errors import OptionError, StoreError
from spartucker.formats import locations
from spartucker.formats.store import check_target, read_header, verify_store, write_result
from spartucker.options import MethodOptions, ReadOptions, RunOptions
from spartucker.runtime.budget import peak_resident
from spartucker.runtime.connection import connected


@dataclass(frozen=True)
class Request:
    """Everything on the command line but the inputs and the output."""

    read: ReadOptions
    options: MethodOptions
    compact: bool
    run: RunOptions
    force: bool
    as_json: bool


class Early(NamedTuple):
    """An input that a worker has been given whole, and how it stood at that time."""

    origin: Origin
    future: Any


def compress_all(inputs: Sequence[str], target: str | None, request: Request) -> bool:
    """Compress and report every input, and say whether all of them have a result."""
    if target in ("", "-"):
        raise OptionError("a result is a Zarr folder: give -o a name, such as result.zarr")
    if len(inputs) > 1 or paths.is_plain_folder(inputs[0]) or _names_folder(target):
        return _compress_batch(inputs, target, request)
    source = inputs[0]
    with output.failure_as_json([source], request.as_json):
        target = target or paths.default_target(source)
        request = _with_own_labels(source, request)
        _check(source, target, request)
        with connected(request.run) as run:
            summary = _compress(source, target, replace(request, run=run))
    if request.as_json:
        output.say_json(asdict(summary))
    else:
        say_summary(summary)
    return True


def _names_folder(target: str | None) -> bool:
    if target is None or target.rstrip("/").lower().endswith(".zarr"):
        return False
    return target.endswith(("/", os.sep)) or paths.is_plain_folder(target)


def _compress_batch(inputs: Sequence[str], folder: str | None, request: Request) -> bool:
    with ExitStack() as stack:
        with output.failure_as_json(inputs, request.as_json):
            if folder is not None and locations.exists(folder):
                _check_batch_folder(folder)
            sources = paths.expand(inputs)
            targets = paths.batch_targets(sources, folder)
            request = replace(request, run=stack.enter_context(connected(request.run)))
        outcomes = []
        for source, target, early in _with_head_start(sources, targets, request):
            outcomes.append(_attempt(source, target, request, early))
            if request.as_json:
                output.say_json(asdict(outcomes[-1]))
            # A failed job's arrays hang in its traceback's cycles, and count against the next.
            gc.collect()
    if not request.as_json:
        say_batch(outcomes)
    return not any(isinstance(outcome, Failure) for outcome in outcomes)


def _check_batch_folder(folder: str) -> None:
    if not locations.is_folder(folder) or locations.exists(locations.join(folder, "zarr.json")):
        raise OptionError(f"{folder} is not a plain folder; a batch needs one for -o")


def _with_head_start(
    sources: Sequence[str], targets: Sequence[str], request: Request
) -> Iterator[tuple[str, str, Early | None]]:
    """Each input in turn, while a cluster's workers are already at the small ones after it."""
    client = request.run.client
    ahead = 0 if client is None else 2 * sum(client.nthreads().values())
    waiting: deque[tuple[str, str, Early | None]] = deque()
    for source, target in zip(sources, targets, strict=True):
        early = None
        # Whatever is wrong with an input is reported when its turn comes.
        with suppress(Exception):
            if ahead and is_small(source) and (request.force or not locations.exists(target)):
                own = _with_own_labels(source, request)
                job = (source, own.read, own.options, own.compact, own.run)
                early = Early(_origin(source, own), start_on_worker(*job))
        waiting.append((source, target, early))
        if len(waiting) > ahead:
            yield waiting.popleft()
    yield from waiting


def _attempt(source: str, target: str, request: Request, early: Early | None) -> Summary | Failure:
    """Compress one input of a batch, unless its result is up to date."""
    started = time.perf_counter()
    try:
        request = _with_own_labels(source, request)
        if not request.force and _is_same_job(source, target, request):
            try:
                verify_store(target)
                return _summary(source, target, started, skipped=True)
            except StoreError:
                output.warn(f"{target} is damaged, and is made again from the same input")
                request = replace(request, force=True)
        _check(source, target, request)
        if early is not None and (result := result_if_done(early.future)) is not None:
            write_result(result, target, force=request.force, origin=early.origin)
            for message in result.warnings:
                output.warn(output.about(source, message))
            return _summary(source, target, started)
        return _compress(source, target, request, is_named=True)
    except Exception as error:
        message = output.explain(error)
        output.fail(output.about(source, message))
        return Failure(source, message)


def _with_own_labels(source: str, request: Request) -> Request:
    if request.read.labels is None:
        return request
    labels = paths.labels_for(source, os.fspath(request.read.labels))
    return replace(request, read=replace(request.read, labels=labels))


def _origin(source: str, request: Request) -> Origin:
    return origin_of(source, request.read, request.options, request.compact)


def _is_same_job(source: str, target: str, request: Request) -> bool:
    """Whether `target` was made from this very input and options. Refuse one that was not."""
    if (old := stored_origin(target)) is None:
        return False
    if source != "-":
        locations.size_of(source)  # A missing input is reported as such, not as a changed one.
    if reason := difference(old, _origin(source, request)):
        raise StoreError(f"{target} was made from {reason}; replace it with --force")
    return True


def _check(source: str, target: str, request: Request) -> None:
    paths.check_apart(source, target)
    check_target(target, request.force, "result")


def _compress(source: str, target: str, request: Request, is_named: bool = False) -> Summary:
    started = time.perf_counter()
    from spartucker.engine import decompose

    # Taken before the input is read, so that a change during the run does not pass for done.
    origin = _origin(source, request)
    with shown_job(source, request.run, is_named=is_named) as job:
        result = decompose(source, request.read, request.options, job, compact=request.compact)
        job.phase("saving")
        write_result(result, target, force=request.force, origin=origin)
        phases = job.timings
    return replace(_summary(source, target, started), phases=phases)


def _summary(source: str, target: str, started: float, skipped: bool = False) -> Summary:
    header = read_header(target)
    return Summary(
        input=source,
        output=target,
        shape=tuple(header["shape"]),
        nnz=header["source_nnz"],
        method=header["method"],
        rank=tuple(header["rank"]),
        core_nnz=header["core_nnz"],
        relative_error=float(header["relative_error"]),
        error_is_bound=header["error_is_bound"],
        input_bytes=None if is_stream(source) else locations.size_of(source),
        output_bytes=locations.size_of(target),
        seconds=time.perf_counter() - started,
        peak_memory_bytes=peak_resident(),
        phases={},
        skipped=skipped,
        warnings=header["warnings"],
    )
