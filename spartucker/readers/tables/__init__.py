"""Tables of labels as tensors: CSV, TSV, Parquet and data frames."""

from typing import TYPE_CHECKING, Any

from spartucker.errors import OptionError, import_optional
from spartucker.options import ReadOptions
from spartucker.tensors.source import MAX_ORDER, EntrySource

if TYPE_CHECKING:
    from spartucker.runtime.job import Job


def open_table(source: Any, read: ReadOptions, job: "Job") -> EntrySource:
    """Read the columns that `read` names. Each distinct label becomes an index of its mode."""
    modes = tuple(read.modes or ())
    if not 2 <= len(modes) <= MAX_ORDER or not all(
        isinstance(name, str) and name for name in modes
    ):
        raise OptionError(
            f"`modes` must name 2 to {MAX_ORDER} columns, as in date,dest; got {list(modes)}"
        )
    if len({*modes, read.value}) <= len(modes):
        raise OptionError("a column is named twice in `modes` and `value`; name each once")
    if read.shape is not None or read.index_base is not None:
        raise OptionError("a table's labels fix its indices: leave out `shape` and `index_base`")
    import_optional("pyarrow", "reading a table", "pyarrow")

    from spartucker.readers.tables.source import read_table

    return read_table(source, modes, read.value, job)
