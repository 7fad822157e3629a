"""A table as entries. No index is known before the last label is, so rows wait in scratch."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from spartucker.errors import BudgetError, InputError, SpartuckerError
from spartucker.files.locations import cause_of
from spartucker.readers.streams import as_utf8, open_stream
from spartucker.readers.tables.columns import Batch, CellError
from spartucker.readers.tables.delimited import delimited_batches
from spartucker.readers.tables.labels import LabelColumn, doubts
from spartucker.readers.tables.typed import frame_batches, parquet_batches
from spartucker.readers.tables.values import ValueColumn
from spartucker.readers.text.fields import excerpt
from spartucker.runtime.budget import Budget, resident
from spartucker.sizes import format_size
from spartucker.tensors.source import Description, Entries
from spartucker_kernels.parse import UNCLEAR_MARK

if TYPE_CHECKING:
    from spartucker.runtime.job import Job

_RENUMBER_ROWS = 2**18


@dataclass(frozen=True)
class _Rows:
    """A range of the records in scratch."""

    path: Path
    record: np.dtype
    start: int
    stop: int

    def read(self, emit: Callable[[Entries], None]) -> int:
        count = self.stop - self.start
        records = np.fromfile(
            self.path, self.record, count, offset=self.start * self.record.itemsize
        )
        values = records["value"].copy() if self.record.names != ("coords",) else np.ones(count)
        emit(Entries(records["coords"].copy(), values))
        return self.stop


@dataclass(frozen=True)
class TableSource:
    """A table that has been read to its end."""

    name: str
    description: Description
    rows: _Rows

    @property
    def shape_hint(self) -> tuple[int, ...]:
        return self.description.shape

    def pieces(self, size: int) -> Iterator[_Rows]:
        rows = self.rows
        for start in range(0, rows.stop, size):
            yield _Rows(rows.path, rows.record, start, min(start + size, rows.stop))

    def account(self, report: int) -> tuple[float, float | None]:
        return report, self.rows.stop

    def finish(self, lowest: Sequence[int], highest: Sequence[int]) -> Description:
        return self.description


def read_table(source: Any, modes: tuple[str, ...], value: str | None, job: "Job") -> TableSource:
    """Read a table once, keeping only its distinct labels in memory."""
    wanted = modes if value is None else (*modes, value)
    path = job.scratch.file(".rows").absolute()
    try:
        name, batches = _open(source, wanted, job)
        encoder = _Encoder(name, wanted, len(modes), job)
        with closing(batches), path.open("wb") as file:
            for batch in batches:
                file.write(encoder.encode(batch).data)
                job.progress.update(encoder.count, None)
        labels, indices = zip(*encoder.finish(), strict=True)
        _renumber(path, encoder.record, indices)
    except SpartuckerError:
        raise
    except OSError as error:
        raise SpartuckerError(
            f"cannot write to {path.parent}: {cause_of(error)}; choose another `scratch`"
        ) from error
    pa.default_memory_pool().release_unused()
    description = Description(
        tuple(map(len, labels)), labels=labels, mode_names=modes, counts_rows=value is None
    )
    rows = _Rows(path, encoder.record, 0, encoder.count)
    return TableSource(name, description, rows)


def _open(source: Any, wanted: Sequence[str], job: "Job") -> tuple[str, Any]:
    """The table's name and a generator of its batches."""
    if hasattr(source, "__arrow_c_stream__"):
        return "the table", frame_batches("the table", source, wanted)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"modes names the columns of a table, but the input is a {type(source).__name__}; "
            "give a CSV or Parquet file or a data frame, or leave out modes"
        )
    stream = open_stream(source, lambda: job.scratch.file(".zip"))

    def batches() -> Iterator[Batch]:
        with stream:
            if stream.peek(5) == b"PAR1\x15":
                location = stream.as_file(lambda: job.scratch.file(".parquet"))
                yield from parquet_batches(stream.name, location, wanted)
            else:
                yield from delimited_batches(as_utf8(stream), wanted, job.warn)

    return stream.name, batches()


class _Encoder:
    """Turns batches of cells into records of provisional indices and a value."""

    def __init__(self, name: str, wanted: Sequence[str], order: int, job: "Job") -> None:
        self._name, self._wanted, self._job = name, wanted, job
        self._labels = [LabelColumn() for _ in range(order)]
        self._values = ValueColumn()
        self._unclear = ""  # where the first number is whose comma could mean two things
        fields = [("coords", np.uint32, (order,)), ("value", np.float64, ())]
        self.record = np.dtype(fields if len(wanted) > order else fields[:1])
        self.count = 0
        # Not the job's own budget, which must be measured later, with the labels in memory.
        self._budget, self._resident = Budget(job.options.memory, job.warn), resident()

    def encode(self, batch: Batch) -> np.ndarray:
        records = np.empty(len(batch.columns[0]), self.record)
        faults = []
        for at, column in enumerate(batch.columns):
            try:
                if at < len(self._labels):
                    records["coords"][:, at] = self._labels[at].encode(column)
                else:
                    records["value"] = self._values.parse(column)
            except CellError as error:
                faults.append((error.row, at, str(error)))
        if faults:
            row, at, cause = min(faults)
            raise InputError(f"{self._cell(batch, row, at)}: {cause}")
        if not self._unclear and UNCLEAR_MARK in self._values.marks:
            self._unclear = self._cell(batch, self._values.marks[UNCLEAR_MARK][0], -1)
        self.count += len(records)
        self._check_memory()
        return records

    def finish(self) -> Iterator[tuple[list[str], np.ndarray]]:
        """Each mode's labels, and the index of each provisional one."""
        if not self.count:
            raise InputError(f"{self._name} has column names but no rows")
        if ambiguity := self._values.ambiguity():
            raise InputError(f"{self._unclear}: {ambiguity}")
        for name, column in zip(self._wanted, self._labels, strict=False):
            labels, indices = column.finish()
            for doubt in doubts(labels):
                self._job.warn(f"{self._name}, column {excerpt(name)}: {doubt}")
            yield labels, indices

    def _cell(self, batch: Batch, row: int, at: int) -> str:
        return f"{self._name}, {batch.place(row)}, column {excerpt(self._wanted[at])}"

    def _check_memory(self) -> None:
        sizes = [len(column) for column in self._labels]
        mode = sizes.index(max(sizes))
        growth = resident() - self._resident + self._labels[mode].bytes_to_sort
        if growth > self._budget.available():
            raise BudgetError(
                f"{self._name}: column {excerpt(self._wanted[mode])} has {sizes[mode]:,} labels "
                f"in its first {self.count:,} rows, too many to hold; raise `memory` "
                f"(now {format_size(self._budget.limit)}) or use a coarser column"
            )


def _renumber(path: Path, record: np.dtype, indices: Sequence[np.ndarray]) -> None:
    buffer = np.empty(_RENUMBER_ROWS, record)
    with path.open("r+b") as file:
        while length := file.readinto(buffer.view(np.uint8).data):
            records = buffer[: length // record.itemsize]
            for mode, final in enumerate(indices):
                records["coords"][:, mode] = final[records["coords"][:, mode]]
            file.seek(-length, os.SEEK_CUR)
            file.write(records.data)
