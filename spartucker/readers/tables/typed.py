"""Tables whose columns have types: Parquet files and data frames."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import pyarrow as pa

from spartucker.errors import InputError
from spartucker.files.locations import open_binary
from spartucker.readers.tables.columns import Batch, find_columns

BATCH_ROWS = 2**17


def parquet_batches(name: str, location: str, wanted: Sequence[str]) -> Iterator[Batch]:
    """The wanted columns of a Parquet file. The others are never read."""
    from pyarrow.parquet import ParquetFile

    with open_binary(location) as file, _reading(name, "is truncated or damaged"):
        # With a buffer, a row group is streamed and not held whole.
        table = ParquetFile(
            file, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True
        )
        header = table.schema_arrow.names
        names = [header[at] for at in find_columns(name, wanted, header)]
        batches = table.iter_batches(BATCH_ROWS, columns=names, use_threads=False)
        yield from _numbered(batches, names)


def frame_batches(name: str, frame: Any, wanted: Sequence[str]) -> Iterator[Batch]:
    """The wanted columns of anything that offers an Arrow stream."""
    with _reading(name, "cannot be converted to Arrow"):
        reader = pa.RecordBatchReader.from_stream(frame)
        yield from _numbered(reader, find_columns(name, wanted, reader.schema.names))


def _numbered(batches: Iterable[pa.RecordBatch], keys: Sequence[str | int]) -> Iterator[Batch]:
    done = 0
    for batch in batches:
        for start in range(0, len(batch), BATCH_ROWS):
            columns = [_plain(batch.column(key).slice(start, BATCH_ROWS)) for key in keys]
            yield Batch(columns, partial(_place, done + start))
        done += len(batch)


def _plain(column: pa.Array) -> pa.Array:
    """A column without its dictionary, whose unused entries must not become slices."""
    if pa.types.is_dictionary(column.type):
        return _plain(column.dictionary).take(column.indices)
    is_text = pa.types.is_string(column.type) or pa.types.is_string_view(column.type)
    return column.cast(pa.large_string()) if is_text else column


def _place(before: int, row: int) -> str:
    return f"row {before + row + 1}"


@contextmanager
def _reading(name: str, problem: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise InputError(f"{name} {problem}: {error}") from error
