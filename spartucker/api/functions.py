"""The functions that Python users start from."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

from spartucker.api.engine import decompose
from spartucker.api.tucker import Tucker
from spartucker.files.locations import Location
from spartucker.options import KINDS, SETTINGS, MethodOptions, ReadOptions, RunOptions
from spartucker.options.method import Rank, Tolerance
from spartucker.options.read import Bins, Column
from spartucker.options.settings import check_known, each_of
from spartucker.runtime.job import Job, reporting


def compress(
    source: Any,
    rank: Rank | None = None,
    *,
    tol: Tolerance | None = None,
    method: str | None = None,
    oversample: int = MethodOptions.oversample,
    power_iters: int = MethodOptions.power_iters,
    refit: int | None = None,
    sweeps: int | None = None,
    select: str = MethodOptions.select,
    order: Sequence[int] | None = None,
    seed: int = MethodOptions.seed,
    block_size: int = MethodOptions.block_size,
    max_rank: int | None = None,
    memory: int | str | None = None,
    threads: int | None = None,
    scratch: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    client: Any = None,
    shape: Sequence[int] | None = None,
    index_base: int | Sequence[int] | None = None,
    modes: Sequence[Column] | None = None,
    value: Column | None = None,
    header: bool | None = None,
    bin: Bins | None = None,
    day_first: bool | None = None,
    skip_incomplete: bool = False,
    variable: str | None = None,
    labels: str | os.PathLike[str] | None = None,
    compact: bool = False,
) -> Tucker:
    """Compress a tensor into Tucker form. Modes and indices count from 0.

    Args:
        source: A path or URL, a sparse or dense array, `(indices, values[, shape])` or a data
            frame. It is never changed. Columns that are given as integers count from 0.
        {options}

    Raises:
        SpartuckerError: With a message that gives the cause and the way out.

    >>> import sparse
    >>> counts = sparse.COO([[0, 1, 2], [0, 1, 2], [0, 1, 1]], [5, 3, 1], shape=(3, 3, 2))
    >>> result = compress(counts, rank=2)
    >>> result.core.data.tolist(), round(result.relative_error, 3)
    ([5, 3], 0.169)
    """
    given = locals()
    read, options = ReadOptions.among(given), MethodOptions.among(given)
    with reporting(Job(RunOptions.among(given))) as job:
        return decompose(source, read, options, job)


compress.__doc__ = (compress.__doc__ or "").format(
    options="\n        ".join(f"{name}: {each.described}" for name, each in SETTINGS.items())
)


def compress_batch(
    inputs: Location | Iterable[Location],
    output: Location | None = None,
    *,
    force: bool = False,
    **options: Any,
) -> list[dict[str, Any]]:
    """Compress files, or folders of them, into the folder `output`, with the options of `compress`.

    A failure does not stop the batch, and a result that is up to date is skipped. Each input gets
    a dict with the keys of `spartucker compress --json`.
    """
    from spartucker.api.batch import Observer, Request, run_batch

    check_known(options, *KINDS)
    names = [os.fspath(each) for each in each_of(inputs)]
    folder = None if output is None else os.fspath(output)
    outcomes = run_batch(names, folder, Request.of(options, force), Observer())
    return [asdict(outcome) for outcome in outcomes]


def load(path: str | os.PathLike[str], *, lazy: bool = False) -> Tucker:
    """Open a stored result, and check all of it against its digests.

    With `lazy`, rows of the factors are read, and checked, only when they are needed.
    """
    from spartucker.store import read_result

    return Tucker(*read_result(path, lazy=lazy))
