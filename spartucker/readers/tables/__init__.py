"""Tables of labels as tensors: delimited text, Parquet, Feather and data frames."""

from typing import TYPE_CHECKING, Any

from spartucker.errors import InputError, OptionError, import_optional
from spartucker.options import ReadOptions
from spartucker.readers.checks import is_instance
from spartucker.readers.parts import PARQUET_MAGIC
from spartucker.readers.streams import Stream
from spartucker.tensors.source import MAX_ORDER, EntrySource

if TYPE_CHECKING:
    from spartucker.runtime.job import Job

_FRAMES = [("polars", "LazyFrame"), ("pyarrow.dataset", "Dataset"), ("dask.dataframe", "DataFrame")]
_FRAMES += [("pyarrow.dataset", "Scanner"), ("pyarrow.parquet", "ParquetDataset")]


def is_frame(source: Any) -> bool:
    """Whether this is a table in Python."""
    if is_instance(source, "pandas", "Series"):
        return source.index.nlevels > 1
    if is_instance(source, "xarray", "DataArray") or is_instance(source, "xarray", "Dataset"):
        return False  # They offer Arrow a row for every cell.
    is_eager = hasattr(type(source), "__arrow_c_stream__")
    return is_eager or any(is_instance(source, *kind) for kind in _FRAMES)


def is_typed_file(stream: Stream) -> bool:
    """Whether these bytes are Parquet or Feather."""
    return stream.peek(8).startswith((PARQUET_MAGIC + b"\x15", b"ARROW1\0\0", b"\xff\xff\xff\xff"))


def open_table(source: Any, read: ReadOptions, job: "Job") -> EntrySource:
    """Read the columns that `read` names. Each distinct label becomes an index of its mode.

    Without any, the refusal suggests some.
    """
    if read.modes is not None and not 2 <= len(read.modes) <= MAX_ORDER:
        raise OptionError(
            f"`modes` must name 2 to {MAX_ORDER} columns, as in date,dest; got {list(read.modes)}"
        )
    if len(set(read.columns)) < len(read.columns):
        raise OptionError("a column is named twice in `modes` and `value`; name each once")
    if read.modes is not None and (read.shape is not None or read.index_base is not None):
        raise OptionError("a table's labels fix its indices: leave out `shape` and `index_base`")
    import_optional("pyarrow", "reading a table", "pyarrow")

    from spartucker.readers.tables.opening import advice_for, opened
    from spartucker.readers.tables.source import read_table

    with opened(source, read, job) as (table, read):
        if read.modes is None:
            raise InputError(f"{table.name} has columns; {advice_for(table)}")
        return read_table(table, read, job)
