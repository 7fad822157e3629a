"""Open any input, by what it holds and not by its name."""

import os
import sys
from functools import partial
from typing import Any

from spartucker.errors import InputError
from spartucker.files import locations
from spartucker.options import ReadOptions
from spartucker.readers.arrays.memory import open_array
from spartucker.readers.arrays.numpy_files import NPY_MAGIC, open_npy, open_npz
from spartucker.readers.checks import check_declared_shape
from spartucker.readers.labels import with_labels
from spartucker.readers.streams import is_zip, open_stream
from spartucker.runtime.job import Job
from spartucker.tensors.source import DenseSource, EntrySource

_OTHER_FORMATS = {
    b"PAR1": "a Parquet table; name the columns that are modes with `modes`",
    b"MATLAB ": "a MATLAB file; write the tensor as text with Tensor Toolbox's export_data",
    b"\x89HDF": "an HDF5 file; save the tensor as text, .npz, .npy or Zarr",
}


def open_source(source: Any, read: ReadOptions, job: Job) -> EntrySource | DenseSource:
    """Open a path, a URL, "-" for standard input, or an array in memory."""
    opened = _open(os.fsdecode(source) if isinstance(source, os.PathLike) else source, read, job)
    return opened if read.labels is None else with_labels(opened, read.labels, job.warn)


def _open(source: Any, read: ReadOptions, job: Job) -> EntrySource | DenseSource:
    if read.modes is not None:
        from spartucker.readers.tables import open_table

        return open_table(source, read, job)
    if _is_zarr(source):
        from spartucker.readers.arrays.stored import open_stored

        return _checked(open_stored(source), read, job)
    if isinstance(source, str):
        return _open_file(source, read, job)
    return _checked(open_array(source), read, job)


def _is_zarr(source: Any) -> bool:
    if not isinstance(source, str):
        zarr = sys.modules.get("zarr")
        return zarr is not None and isinstance(source, zarr.Array | zarr.Group)
    if not source:
        raise InputError("the input's name is empty")
    if source == "-" or (locations.exists(source) and not locations.is_folder(source)):
        return False

    from spartucker.store import kind_of

    if kind_of(source):
        return True
    return any(locations.exists(locations.join(source, f)) for f in ("zarr.json", ".zgroup"))


def _open_file(source: str, read: ReadOptions, job: Job) -> EntrySource | DenseSource:
    new_file = partial(job.scratch.file, ".input")
    stream = open_stream(source, new_file)
    try:
        head = stream.peek(8)
        if head.startswith(NPY_MAGIC):
            return _checked(open_npy(stream, new_file), read, job)
        if is_zip(head):
            return _checked(open_npz(stream, new_file), read, job)
        for magic, kind in _OTHER_FORMATS.items():
            if head.startswith(magic) and b"\0" in stream.peek(256):
                raise InputError(f"{stream.name} is {kind}")

        from spartucker.readers.text.reader import TextSource

        return TextSource(stream, read, job.warn)
    except BaseException:
        stream.close()
        raise


def _checked(source: Any, read: ReadOptions, job: Job) -> EntrySource | DenseSource:
    shape = source.array.shape if isinstance(source, DenseSource) else source.shape_hint
    check_declared_shape(source.name, shape, read)
    if read.index_base:
        job.warn(f"{source.name} is an array, so the index base has no effect on it")
    return source
