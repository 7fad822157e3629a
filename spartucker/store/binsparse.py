"""Writing a sparse tensor as a Binsparse COO group."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from spartucker.store.chunks import ArrayWriter, Grid, even_cut, write_array

CHUNK_ENTRIES = 2**18

Batch = tuple[np.ndarray, np.ndarray]  # coordinates, n × order, and values


def write_coo(
    folder: Path, batches: Iterable[Batch], shape: Sequence[int], nnz: int, dtype: np.dtype
) -> tuple[dict[str, Any], dict[str, str]]:
    """Write sorted, unique entries. Return the group's attribute and the arrays' digests."""
    # Signed, because unsigned indices turn into floats or wrap around in other people's code.
    index_type = np.dtype("<i4" if max(shape) < 2**31 else "<i8")
    value_type = _value_type(dtype)
    types = {f"indices_{mode}": index_type for mode in range(len(shape))} | {"values": value_type}
    length = even_cut(nnz, CHUNK_ENTRIES)
    writers = {
        name: ArrayWriter(folder / name, Grid((nnz,), (length,), column_type))
        for name, column_type in types.items()
    }
    checked = _checked(batches, shape, nnz)
    for columns in _regrouped(checked, length, list(types.values())):
        for writer, column in zip(writers.values(), columns, strict=True):
            writer.append(column)
    digests = {name: writer.finish() for name, writer in writers.items()}
    digests["fill_value"] = write_array(folder / "fill_value", np.zeros(1), value_type)

    value_name = "bint8" if dtype.kind == "b" else value_type.name
    data_types = dict.fromkeys(types, index_type.name)
    descriptor: dict[str, Any] = {
        "version": "0.1.0",
        "format": "COOR" if len(shape) == 2 else "custom",
        "shape": list(map(int, shape)),
        "number_of_stored_values": nnz,
        "fill": True,
        "data_types": data_types | {"values": value_name, "fill_value": value_name},
    }
    if len(shape) != 2:
        level = {"level_desc": "sparse", "rank": len(shape), "level": {"level_desc": "element"}}
        descriptor["custom"] = {"level": level}
    return {"binsparse": descriptor}, digests


def is_ascending(coords: np.ndarray) -> bool:
    """Whether the rows are unique and in lexicographic order, with no linear index to overflow."""
    later = np.zeros(max(len(coords) - 1, 0), bool)
    for column in coords.T[::-1]:
        later &= column[1:] == column[:-1]
        later |= column[1:] > column[:-1]
    return bool(later.all())


def _value_type(dtype: np.dtype) -> np.dtype:
    """The nearest type that Binsparse has."""
    if dtype.kind == "f":
        return np.dtype("<f4" if dtype.itemsize <= 4 else "<f8")
    return np.dtype(np.uint8) if dtype.kind == "b" else dtype.newbyteorder("<")


def _checked(batches: Iterable[Batch], shape: Sequence[int], nnz: int) -> Iterator[Batch]:
    """Hold the entries to what the descriptor promises."""
    count = 0
    last: list[int] = []
    for coords, values in batches:
        if not len(values):
            continue
        count += len(values)
        if count > nnz:
            break
        if coords[0].tolist() <= last or not is_ascending(coords):
            raise ValueError("entries must be sorted and unique")
        if any(column.max() >= size for column, size in zip(coords.T, shape, strict=True)):
            raise ValueError(f"an entry lies outside the shape {tuple(shape)}")
        last = coords[-1].tolist()
        yield coords, values
    if count != nnz:
        raise ValueError(f"{nnz} entries were announced, but {count} arrived")


def _regrouped(
    batches: Iterable[Batch], length: int, types: Sequence[np.dtype]
) -> Iterator[list[np.ndarray]]:
    """Columns of `length` entries, but for the last, in buffers that are reused."""
    buffers = [np.empty(length, column_type) for column_type in types]
    used = 0
    for coords, values in batches:
        start = 0
        while count := min(length - used, len(values) - start):
            for buffer, column in zip(buffers, [*coords.T, values], strict=True):
                buffer[used : used + count] = column[start : start + count]
            start, used = start + count, used + count
            if used == length:
                yield buffers
                used = 0
    if used:
        yield [buffer[:used] for buffer in buffers]
