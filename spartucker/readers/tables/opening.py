"""Which reader takes which table."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from spartucker.errors import InputError
from spartucker.files import locations
from spartucker.options import ReadOptions
from spartucker.readers.arrays.numpy_files import NPY_MAGIC
from spartucker.readers.arrays.scientific import is_scientific
from spartucker.readers.parts import PARQUET_MAGIC, parts_in
from spartucker.readers.streams import Stream, as_utf8, open_stream
from spartucker.readers.tables import delimited, frames, is_frame, is_typed_file, typed
from spartucker.readers.tables.advice import NAME_COLUMNS, options_for
from spartucker.readers.tables.columns import Table
from spartucker.readers.tables.labels import plain

if TYPE_CHECKING:
    from spartucker.runtime.job import Job

_SAMPLE_ROWS = 100


@contextmanager
def opened(source: Any, read: ReadOptions, job: "Job") -> Iterator[tuple[Table, ReadOptions]]:
    """The table in a frame, a folder, a file or a stream, and the options for reading it."""
    if is_frame(source):
        yield frames.open_frame(source, read)
        return
    if not isinstance(source, str | os.PathLike | Stream):
        raise InputError(
            f"modes names the columns of a table, but the input is a {type(source).__name__}; "
            "give a CSV or Parquet file or a data frame, or leave out modes"
        )
    new_file = partial(job.scratch.file, ".input")
    if not isinstance(source, Stream):
        name = os.fspath(source)
        if name != "-" and locations.is_folder(name):
            if not (parts := parts_in(name)):
                raise InputError(
                    f"{name} is a folder, and not one of Parquet files; name a table, "
                    "or leave out `modes` for a Zarr store"
                )
            yield typed.open_parts(name, parts), read
            return
        source = open_stream(name, new_file)
    with source as stream:
        if is_scientific(stream) or stream.peek(6).startswith((NPY_MAGIC, b"PK\x03\x04")):
            raise InputError(f"{stream.name} holds arrays, and no table; leave out `modes`")
        if not is_typed_file(stream):
            yield delimited.open_delimited(as_utf8(stream), read, job.warn), read
        elif stream.peek(4) == PARQUET_MAGIC:
            yield typed.open_parquet(stream.name, stream.as_file(new_file)), read
        else:
            yield typed.open_feather(stream.name, stream.as_file(new_file)), read


def advice_for(table: Table) -> str:
    """Options that read a table whose columns have types."""

    def texts(column: Any) -> list[str]:
        with suppress(pa.ArrowException):
            cells = plain(column[:_SAMPLE_ROWS]).cast(pa.string()).to_pylist()
            return [cell or "" for cell in cells]
        return [""] * min(len(column), _SAMPLE_ROWS)

    for batch in table.batches(list(range(len(table.header)))):
        columns = map(texts, batch.load())
        rows = list(zip(*columns, strict=True))
        # pandas stores an index without a name under this one.
        names = ["" if name.startswith("__index_level_") else name for name in table.header]
        if options := options_for(names, rows):
            return f"name those to use, for example with {options}"
        break
    return NAME_COLUMNS
