"""The two functions that Python users start from."""

import os
from collections.abc import Sequence
from typing import Any

from spartucker.engine import decompose
from spartucker.options import MethodOptions, Rank, ReadOptions, RunOptions, Tolerance
from spartucker.runtime.job import Job, reporting
from spartucker.tucker import Tucker


def compress(
    source: Any,
    rank: Rank | None = None,
    *,
    tol: Tolerance | None = None,
    method: str | None = None,
    oversample: int = 5,
    power_iters: int = 1,
    refit: int | None = None,
    sweeps: int | None = None,
    select: str = "srrqr",
    order: Sequence[int] | None = None,
    seed: int = 0,
    block_size: int = 16,
    max_rank: int | None = None,
    memory: int | str | None = None,
    threads: int | None = None,
    scratch: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    client: Any = None,
    shape: Sequence[int] | None = None,
    index_base: int | Sequence[int] | None = None,
    modes: Sequence[str] | None = None,
    value: str | None = None,
    labels: str | os.PathLike[str] | None = None,
    compact: bool = False,
) -> Tucker:
    """Compress a tensor into Tucker form. Modes and indices count from 0.

    Args:
        source: A path or URL, sparse.COO, scipy.sparse matrix, ndarray or Zarr array. It is
            never changed.
        rank: The size of the core: one number, or one for each mode, where None leaves the mode
            uncompressed. A rank that the data cannot supply is lowered, with a warning.
        tol: In place of `rank`, the relative error to stay within: one number, or one for each
            mode, where 0 leaves the mode uncompressed and the squares add up.
        method: sp-sthosvd, sp-hosvd or sp-hooi for a core of the tensor's own entries;
            r-sthosvd, r-hosvd, sthosvd, hosvd or hooi for orthonormal factors. The default is
            sp-sthosvd for a sparse source with `rank`, else r-sthosvd.
        oversample: The columns of a sketch beyond the rank.
        power_iters: Passes that sharpen each sketch.
        refit: Least-squares sweeps over the factors of an sp-* method: by default 2, and 10
            for sp-hooi. With 0, each factor keeps an identity in the selected rows.
        sweeps: The most sweeps of HOOI. By default it runs until the error settles.
        select: How the sp-* methods choose slices: srrqr, pivoted-qr, deim, leverage or uniform.
        order: The order in which modes are processed. By default the largest comes first.
        seed: Fixes the result, whatever the threads, the budget or the order of the entries.
        block_size: The least number of columns by which `tol` grows a basis.
        max_rank: The largest rank that `tol` may reach.
        memory: The cap on the resident size of the whole process, in bytes or as text such as
            "2GB". By default the job may add half of the memory that is available.
        threads: By default, one for each core.
        scratch: The folder for what does not fit in memory. By default, the temporary folder.
        scheduler: The address of a Dask scheduler, or "local" to start one.
        client: A `distributed.Client`, in place of `scheduler`.
        shape: The shape of a file that declares none.
        index_base: The first index of a text file, 0 or 1: for all modes or for each.
        modes: The columns of a table that are the modes.
        value: The table's column of values. Without one, rows are counted.
        labels: A folder of FROSTT `.map` files.
        compact: Renumber away empty slices, and keep the old indices as labels.

    Raises:
        SpartuckerError: With a message that gives the cause and the way out.

    >>> import sparse
    >>> counts = sparse.COO([[0, 1, 2], [0, 1, 2], [0, 1, 1]], [5, 3, 1], shape=(3, 3, 2))
    >>> result = compress(counts, rank=2)
    >>> result.core.data.tolist(), round(result.relative_error, 3)
    ([5, 3], 0.169)
    """
    read = ReadOptions(shape=shape, index_base=index_base, modes=modes, value=value, labels=labels)
    options = MethodOptions(
        rank=rank,
        tol=tol,
        method=method,
        oversample=oversample,
        power_iters=power_iters,
        refit=refit,
        sweeps=sweeps,
        select=select,
        order=order,
        seed=seed,
        block_size=block_size,
        max_rank=max_rank,
    )
    run = RunOptions(
        memory=memory, threads=threads, scratch=scratch, scheduler=scheduler, client=client
    )
    with reporting(Job(run)) as job:
        return decompose(source, read, options, job, compact=compact)


def load(path: str | os.PathLike[str], *, lazy: bool = False) -> Tucker:
    """Open a stored result, and check all of it against its digests.

    With `lazy`, rows of the factors are read, and checked, only when they are needed.
    """
    from spartucker.formats.store import read_result

    return Tucker(**vars(read_result(path, lazy=lazy)))
