"""NumPy's files as inputs: a dense .npy, and the .npz of `sparse` and SciPy."""

import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from spartucker.errors import InputError
from spartucker.files.locations import is_url, open_binary
from spartucker.readers.arrays.memory import (
    ArraySource,
    check_fill_value,
    open_compressed,
    open_dense,
    open_scipy,
)
from spartucker.readers.streams import Stream, reading
from spartucker.tensors.source import DenseSource

NPY_MAGIC = np.lib.format.MAGIC_PREFIX


class _ArrayFile:
    """An .npy file that is mapped for each read, so that its pages do not stay resident."""

    def __init__(self, path: str) -> None:
        self.map = partial(np.load, path, mmap_mode="r")
        array = self.map()
        self.shape, self.dtype = array.shape, array.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.array(self.map()[key])


def open_npy(stream: Stream, new_file: Callable[[], Path]) -> DenseSource:
    """Map a dense array. One that is compressed, piped or remote is first copied to a file."""
    with stream:
        if is_url(stream.location):
            stream.location = None
        path = stream.as_file(new_file)
    with _loading(stream.name):
        file = _ArrayFile(path)
    return open_dense(stream.name, file.map(), file.map)


def open_npz(stream: Stream, new_file: Callable[[], Path]) -> ArraySource | DenseSource:
    """Open a sparse array, or a single dense one. Its large parts are unpacked to files."""
    name, location = stream.name, stream.as_file(new_file)
    with stream, _loading(name), open_binary(location) as file, zipfile.ZipFile(file) as archive:
        keys = [key.removesuffix(".npy") for key in archive.namelist() if key.endswith(".npy")]

        def member(key: str) -> Stream:
            part = Stream(name, opened := archive.open(f"{key}.npy"))
            part.keep(opened)
            return part

        def small(key: str) -> np.ndarray:
            with member(key) as part:
                return np.lib.format.read_array(part)

        def large(key: str) -> _ArrayFile:
            with member(key) as part:
                return _ArrayFile(part.as_file(new_file))

        if len(keys) == 1:
            return open_npy(member(keys[0]), new_file)
        if not {"shape", "data"} <= set(keys):
            raise InputError(
                f"{name} holds several arrays ({', '.join(keys[:8])}) and no sparse tensor; "
                "write it with sparse.save_npz, scipy.sparse.save_npz or numpy.save"
            )
        shape = tuple(map(int, small("shape")))
        if "fill_value" in keys:
            check_fill_value(name, small("fill_value"))
        layout = small("format").astype(str).item() if "format" in keys else None
        if layout in ("bsr", "dia"):
            from scipy.sparse import load_npz

            file.seek(0)
            return open_scipy(name, load_npz(file))
        values = large("data")
        if len(values.shape) != 1:
            raise ValueError("its values are not a vector")
        if "indptr" in keys:
            is_matrix = layout in ("csr", "csc")
            axes = [int(layout == "csc")] if is_matrix else small("compressed_axes").tolist()
            return open_compressed(name, shape, axes, small("indptr"), large("indices"), values)
        if "coords" not in keys and len(shape) == 2:
            rows, columns = large("row"), large("col")
            return ArraySource(name, shape, lambda part: [rows[part], columns[part]], values)
        coords = large("coords")
        if coords.shape != (len(shape), *values.shape):
            raise ValueError("its coordinates do not match its shape and values")
        return ArraySource(name, shape, lambda part: list(coords[:, part]), values)


@contextmanager
def _loading(name: str) -> Iterator[None]:
    with reading(name):
        try:
            yield
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, IndexError, RuntimeError, TokenError) as error:
            raise InputError(
                f"{name} is truncated, damaged or not an array of numbers ({error})"
            ) from error
