"""Between lists of entries and fibres: a key for each fibre, and a row for each entry."""

from typing import Any

import numpy as np

from spartucker_kernels.compiler import (
    Bytes,
    Coords,
    CoordsOut,
    Indices,
    IndicesOut,
    Integers,
    IntegersOut,
    Matrix,
    MatrixOut,
    Words,
    helper,
    kernel,
)


@kernel
def group(
    coords: Coords,
    layout: Integers,
    positions: Words,
    position_mask: int,
    keys: CoordsOut,
    starts: IndicesOut,
    rows: IndicesOut,
    tally: IntegersOut,
) -> bool:
    """Cut the entries, taken at `positions` or else as they come, into fibres.

    The last of `layout` gives the rows and the others the keys. The tally is of fibres and of
    entries that repeat the one before. Return False at the first entry that is out of order.
    """
    depth = len(layout) - 1
    lead = np.uint64(layout[depth])
    fibres = repeats = 0
    previous = np.uint64(0)
    for at in range(len(coords)):
        entry = positions[at] & np.uint64(position_mask) if len(positions) else np.uint64(at)
        changed = np.uint32(at == 0)
        for level in range(depth):
            column = np.uint64(layout[level])
            changed |= coords[entry, column] ^ coords[previous, column]
        row = coords[entry, lead]
        if changed:
            settled = at == 0
            for level in range(depth):
                column = np.uint64(layout[level])
                index, before = coords[entry, column], coords[previous, column]
                if index < before and not settled:
                    return False
                settled |= index > before
                keys[np.uint64(fibres), level] = index
            starts[np.uint64(fibres)] = at
            fibres += 1
        elif row <= coords[previous, lead]:
            if row < coords[previous, lead]:
                return False
            repeats += 1
        rows[at] = row
        previous = entry
    starts[fibres] = len(coords)
    tally[0], tally[1] = fibres, repeats
    return True


@kernel
def take_values(values: Matrix, positions: Words, position_mask: int, out: MatrixOut) -> None:
    """Copy the rows of `values` at `positions`."""
    if values.shape[1] == 1:
        for at in range(len(positions)):
            out[at, 0] = values[positions[at] & np.uint64(position_mask), 0]
        return
    for at in range(len(positions)):
        entry = positions[at] & np.uint64(position_mask)
        for part in range(values.shape[1]):
            out[at, part] = values[entry, part]


@kernel
def ungroup(keys: Coords, starts: Indices, rows: Indices, coords: CoordsOut) -> None:
    """Spell out each entry's key and row."""
    depth = keys.shape[1]
    for fibre in range(len(keys)):
        for entry in range(np.uint64(starts[fibre]), np.uint64(starts[fibre + 1])):
            for level in range(depth):
                coords[entry, level] = keys[fibre, level]
            coords[entry, depth] = rows[entry]


@kernel
def tidy(
    keys: CoordsOut, starts: IndicesOut, rows: IndicesOut, values: MatrixOut, fibres: int
) -> int:
    """In place, sum repeated entries and drop zeros and empty fibres. Return the fibres left."""
    kept = left = 0
    entry = 0
    for fibre in range(fibres):
        stop = starts[fibre + 1]
        first = kept
        while entry < stop:
            row, value = rows[entry], values[entry, 0]
            entry += 1
            while entry < stop and rows[entry] == row:
                value += values[entry, 0]
                entry += 1
            if value != 0:
                rows[kept], values[kept, 0] = row, value
                kept += 1
        if kept > first:
            for level in range(keys.shape[1]):
                keys[left, level] = keys[fibre, level]
            starts[left] = first
            left += 1
    starts[left] = kept
    return left


@helper
def _place(wanted: Any, row: int) -> int:
    """Where `row` is among ascending ones, or −1."""
    low, high = 0, len(wanted) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if wanted[middle] < row else (low, middle)
    return low if wanted[low] == row else -1


@kernel
def keep_rows(
    keys: Coords,
    starts: Indices,
    rows: Indices,
    values: Matrix,
    wanted: Indices,
    marks: Bytes,
    new_keys: CoordsOut,
    new_starts: IndicesOut,
    new_rows: IndicesOut,
    new_values: MatrixOut,
) -> int:
    """Compact to the entries in the `wanted` rows, renumbered, and return the fibres left.

    `marks` is set at each wanted row modulo its length, a power of two. The new arrays may be
    the old ones.
    """
    mask = np.uint64(len(marks) - 1)
    kept = left = 0
    entry = np.uint64(0)
    for fibre in range(len(keys)):
        stop = np.uint64(starts[fibre + 1])
        first = kept
        for at in range(entry, stop):
            if not marks[rows[at] & mask]:
                continue
            place = _place(wanted, rows[at])
            if place >= 0:
                new_rows[kept], new_values[kept, 0] = place, values[at, 0]
                kept += 1
        entry = stop
        if kept > first:
            for level in range(keys.shape[1]):
                new_keys[left, level] = keys[fibre, level]
            new_starts[left] = first
            left += 1
    new_starts[left] = kept
    return left


@kernel
def count_keys(first: int, origin: Integers, sizes: Integers, keys: CoordsOut) -> None:
    """List the index tuples of a box in row-major order, from the `first` of them on."""
    period = 1
    for level in range(len(sizes) - 1, -1, -1):
        index, repeated = first // period % sizes[level], first % period
        for at in range(len(keys)):
            keys[at, level] = origin[level] + index
            repeated += 1
            if repeated == period:
                repeated = 0
                index = index + 1 if index + 1 < sizes[level] else 0
        period *= sizes[level]
